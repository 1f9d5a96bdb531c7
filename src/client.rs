//! The flags and the connections of commands that act as a client of a router.

use std::{error::Error, fmt, io, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use cellgate_client::Connection;
use cellgate_model::{Address, Credentials};
use cellgate_net::{Dialer, files, tls};

use crate::{output, values::is_typed};

const ROUTER_PORT: u16 = 8980;

/// A router's address. As in Bazel, it uses TLS unless it says otherwise, except on loopback.
#[derive(Clone)]
pub struct Endpoint(pub Address);

impl std::str::FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (text, port) = match text.split_once("://") {
            Some(("https", rest)) => (format!("grpcs://{rest}"), 443),
            Some(("http", rest)) => (format!("grpc://{rest}"), 80),
            _ => (text.to_owned(), ROUTER_PORT),
        };
        let mut address = cellgate_config::parse_address(&text, port)?;
        address.plaintext |= cellgate_model::is_loopback(&address.host) && !text.contains("://");
        Ok(Self(address))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}://{}", if self.0.plaintext { "grpc" } else { "grpcs" }, self.0)
    }
}

impl Endpoint {
    /// Why there was no answer from here, and what to try, in place of the libraries' own words.
    pub fn explain(&self, error: &(dyn Error + 'static)) -> String {
        if let Some(fault) = tls::Fault::behind(error) {
            return fault.to_string();
        }
        let causes = || std::iter::successors(Some(error), |cause| (*cause).source());
        if causes().filter_map(|cause| cause.downcast_ref::<reqwest::Error>()).any(reqwest::Error::is_timeout) {
            return "there was no answer in time".into();
        }
        let broken = [io::ErrorKind::ConnectionReset, io::ErrorKind::BrokenPipe, io::ErrorKind::UnexpectedEof];
        match causes().filter_map(|cause| cause.downcast_ref::<io::Error>()).last() {
            Some(io) if io.kind() == io::ErrorKind::ConnectionRefused => {
                "nothing listens there: check the port, and that the router is running".into()
            }
            Some(io) if !broken.contains(&io.kind()) => format!("{io}: check the address"),
            _ if self.0.plaintext => {
                "the connection broke: if the router uses TLS, write grpcs:// instead of grpc://".into()
            }
            _ => "the connection broke: if the router does not use TLS, write grpc:// instead of grpcs://".into(),
        }
    }

    /// A call to here that failed.
    pub fn failure(&self, status: &tonic::Status) -> anyhow::Error {
        let message = output::plain(status.message());
        match status.code() {
            // A status with a source was made on this side, from a fault of the connection.
            _ if status.source().is_some() => anyhow::anyhow!("{self}: {}", self.explain(status)),
            // A server that lacks a call says nothing more, unless it is a router that lists those it has.
            tonic::Code::Unimplemented if message.is_empty() || message.starts_with("the catalog has") => {
                anyhow::anyhow!(
                    "{self} cannot do this: the router or its topology is of an older release, or it is another server"
                )
            }
            tonic::Code::Unauthenticated => anyhow::anyhow!("{self}: {message}; pass a key with --key or CELLGATE_KEY"),
            _ => anyhow::anyhow!("{self}: {message}"),
        }
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", if self.0.plaintext { "http" } else { "https" }, self.0)
    }
}

// How a command proves who it is, and whom it trusts. clap would show a doc comment as the command's help.
#[derive(clap::Args, Clone)]
pub struct Credential {
    /// A key or a token. Prefer the variable: other users can see flags
    #[arg(long)]
    key: Option<String>,
    /// A file that holds the key
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The CA that signed the router's certificate [default: the system's]
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// A client certificate and its key, in one PEM file
    #[arg(long, value_name = "FILE")]
    tls_identity: Option<PathBuf>,
}

fn pem_of(path: Option<&PathBuf>) -> anyhow::Result<Option<String>> {
    path.map(|path| Ok(tls::pem_text(&files::read(path)?))).transpose()
}

impl Credential {
    /// Where the key comes from, in words, and never the key itself.
    pub fn describe(&self) -> String {
        let source = match (&self.key_file, is_typed("--key")) {
            (Some(file), false) => file.display().to_string(),
            (_, true) => "--key".into(),
            (None, false) => "CELLGATE_KEY".into(),
        };
        match self.key().ok().flatten() {
            Some(key) => match cellgate_model::key::id_of(&key) {
                Some(id) => format!("the key {id} from {source}"),
                None => format!("the token from {source}"),
            },
            None if self.tls_identity.is_some() => "the client certificate".into(),
            None => "no credential".into(),
        }
    }

    pub fn key(&self) -> anyhow::Result<Option<String>> {
        let file = self.key_file.as_ref().filter(|_| !is_typed("--key"));
        let key = match file {
            // A key is ASCII, like PEM, and its file may have been saved in as many ways.
            Some(_) => pem_of(file)?,
            None => self.key.clone(),
        };
        let key = key.map(|key| key.trim().to_owned());
        if let Some(file) = file {
            ensure!(key.as_deref() != Some(""), "{} is empty, and should hold the key", file.display());
        }
        let key = key.filter(|key| !key.is_empty());
        ensure!(
            key.iter().flat_map(|key| key.bytes()).all(|b| b.is_ascii_graphic()),
            "the key must be one word, as `cellgate key create` prints it"
        );
        Ok(key)
    }

    fn tls(&self) -> anyhow::Result<Credentials> {
        let ca_pem = pem_of(self.tls_ca.as_ref())?;
        let identity_pem = pem_of(self.tls_identity.as_ref())?;
        if let Some((path, pem)) = self.tls_identity.as_ref().zip(identity_pem.as_ref()) {
            tls::check_client_certificate(pem).with_context(|| format!("cannot use {}", path.display()))?;
        }
        Ok(Credentials { ca_pem, identity_pem, ..Credentials::default() })
    }

    pub fn dialer(&self, endpoint: &Endpoint) -> anyhow::Result<Dialer> {
        Dialer::to_outsider(&endpoint.0, &self.tls()?)
    }

    /// For gRPC. It connects on first use.
    pub fn connect(&self, endpoint: &Endpoint) -> anyhow::Result<Connection> {
        let credential = self.key()?.map(|key| cellgate_client::Credential::bearer(&key)).transpose()?;
        Ok(Connection::new(self.dialer(endpoint)?.channel(), credential))
    }

    pub fn http(&self, endpoint: &Endpoint) -> anyhow::Result<reqwest::Client> {
        // No proxy, as with gRPC; and no redirect, which could take the key elsewhere.
        let builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_secs(8));
        let builder = match endpoint.0.plaintext {
            true => builder.tls_certs_only([]),
            false => {
                builder.tls_backend_preconfigured((*cellgate_net::tls::outside_client_config(&self.tls()?)?).clone())
            }
        };
        builder.build().context("cannot set up an HTTP client")
    }
}
