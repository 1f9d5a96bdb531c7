//! Outgoing connections.

use std::{io, sync::Arc, time::Duration};

use anyhow::Context;
use cellgate_model::{Address, Credentials, Role};
use hyper_util::rt::TokioIo;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, TlsStream};
use tokio_util::either::Either;
use tonic::transport::{Channel, Endpoint};

use crate::{
    read_ahead::ReadAhead,
    snapshots::Snapshots,
    tls::{self, Certificate, Fault, Identity},
};

/// A connection, with TLS or without.
pub type Stream = Either<ReadAhead, Box<TlsStream<ReadAhead>>>;

/// Short enough that a cell which does not answer is reported within two seconds.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);

/// Opens connections to one server.
#[derive(Clone)]
pub struct Dialer {
    address: Address,
    tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    revocations: Option<Snapshots>,
    is_member: bool,
}

impl Dialer {
    /// To a process of the cluster, which must prove its role whatever its address.
    pub fn to_member(address: &Address, role: Role, identity: &Identity, revocations: Option<&Snapshots>) -> Self {
        let tls = (!address.plaintext).then(|| (identity.client_config(), tls::server_name(role)));
        Self { address: address.clone(), tls, revocations: revocations.cloned(), is_member: true }
    }

    /// To any other server, which must prove its host name.
    pub fn to_outsider(address: &Address, credentials: &Credentials) -> anyhow::Result<Self> {
        let secure = || {
            let name = ServerName::try_from(address.host.clone()).context("not a valid host name")?;
            anyhow::Ok((tls::outside_client_config(credentials)?, name))
        };
        let tls =
            (!address.plaintext).then(secure).transpose().with_context(|| format!("cannot set up TLS to {address}"))?;
        Ok(Self { address: address.clone(), tls, revocations: None, is_member: false })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Whether the server is a process of the cluster, which may be pinged often and whose certificate can be revoked.
    pub fn is_member(&self) -> bool {
        self.is_member
    }

    pub async fn connect(&self) -> io::Result<(Stream, Option<Certificate>)> {
        let no_answer = |_| io::Error::new(io::ErrorKind::TimedOut, "no answer");
        tokio::time::timeout(CONNECT_TIMEOUT, self.open()).await.map_err(no_answer)?
    }

    async fn open(&self) -> io::Result<(Stream, Option<Certificate>)> {
        let tcp = TcpStream::connect((self.address.host.as_str(), self.address.port)).await?;
        let tcp = crate::socket::tuned(tcp);
        let Some((config, name)) = &self.tls else { return Ok((Either::Left(tcp), None)) };
        let secured = TlsConnector::from(config.clone()).connect(name.clone(), tcp).await;
        let mut stream = secured.map_err(|error| self.in_words(error))?;
        stream.get_mut().1.set_buffer_limit(Some(tls::BUFFER_BYTES));
        let certificate = Certificate::of_peer(stream.get_ref().1);
        if let (Some(snapshots), Some(certificate)) = (&self.revocations, &certificate)
            && certificate.is_revoked(&snapshots.load())
        {
            return Err(io::Error::other("its certificate was revoked"));
        }
        Ok((Either::Right(Box::new(stream.into())), certificate))
    }

    fn in_words(&self, error: io::Error) -> io::Error {
        let fault = match Fault::behind(&error) {
            Some(Fault::UnknownIssuer | Fault::Unsupported) if self.is_member => Fault::OtherCluster,
            // A member's name is its role, and its address is never written with a scheme that could cure this.
            Some(Fault::WrongName { .. } | Fault::NotTls) if self.is_member => {
                return io::Error::new(
                    error.kind(),
                    "another kind of server, or another cell, listens there: check the address",
                );
            }
            Some(fault) => fault,
            None => return error,
        };
        io::Error::new(error.kind(), fault)
    }

    /// A channel that connects on first use, and again after each failure.
    pub fn channel(&self) -> Channel {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        // The endpoint's own URI stays plain, since TLS is added below it.
        let mut endpoint = Endpoint::from_static("http://cellgate")
            .initial_stream_window_size(1 << 20)
            .initial_connection_window_size(1 << 30)
            .max_frame_size(256 * 1024);
        if let Ok(origin) = format!("{scheme}://{}", self.address).parse() {
            endpoint = endpoint.origin(origin);
        }
        // Servers written in Go hang up on a client that pings more often than every five minutes.
        if self.is_member {
            endpoint =
                endpoint.http2_keep_alive_interval(Duration::from_millis(500)).keep_alive_timeout(CONNECT_TIMEOUT);
        }
        let dialer = self.clone();
        endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
            let dialer = dialer.clone();
            async move { dialer.connect().await.map(|(stream, _)| TokioIo::new(stream)) }
        }))
    }
}
