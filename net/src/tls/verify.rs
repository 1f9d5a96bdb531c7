//! Checks the certificates of those outside the cluster.
//!
//! A certificate that itself stands in the CA file is trusted as it is. That is what `openssl req -x509` makes and curl
//! accepts. rustls alone refuses it, since it is marked as a CA's. The handshake still proves that the peer has its key.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{
        ParsedCertificate, WebPkiClientVerifier,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
};
use x509_parser::{extensions::ExtendedKeyUsage, parse_x509_certificate};

use super::{Certificate, Fault};

/// Anyone can cause a refusal, so no more than one is logged in this time.
const LOG_EVERY: Duration = Duration::from_secs(1);

type Signed = Result<HandshakeSignatureValid, Error>;

/// What is left to check of a certificate that is trusted as it is.
fn check_trusted(der: &CertificateDer, now: UnixTime, allows: fn(&ExtendedKeyUsage) -> bool) -> Result<(), Error> {
    ParsedCertificate::try_from(der)?;
    let (_, certificate) = parse_x509_certificate(der).map_err(|_| CertificateError::BadEncoding)?;
    let moment = |secs: i64| UnixTime::since_unix_epoch(Duration::from_secs(secs.try_into().unwrap_or(0)));
    let not_before = moment(certificate.validity().not_before.timestamp());
    let not_after = moment(certificate.validity().not_after.timestamp());
    if now < not_before {
        return Err(CertificateError::NotValidYetContext { time: now, not_before }.into());
    }
    if now > not_after {
        return Err(CertificateError::ExpiredContext { time: now, not_after }.into());
    }
    let usage = certificate.extended_key_usage().map_err(|_| CertificateError::BadEncoding)?;
    if usage.is_some_and(|usage| !usage.value.any && !allows(usage.value)) {
        return Err(CertificateError::InvalidPurpose.into());
    }
    Ok(())
}

/// rustls passes on some of its verifier's errors without a name of its own.
fn with_known_cause(error: Error, der: &CertificateDer) -> Error {
    match error {
        Error::InvalidCertificate(CertificateError::Other(_)) => Fault::in_form_of(der).map_or(error, Error::from),
        _ => error,
    }
}

/// Checks the certificate of a server.
#[derive(Debug)]
pub struct Servers {
    trusted: Vec<CertificateDer<'static>>,
    chains: Arc<WebPkiServerVerifier>,
}

impl Servers {
    pub fn trusting(trusted: Vec<CertificateDer<'static>>) -> anyhow::Result<Arc<Self>> {
        let chains = WebPkiServerVerifier::builder_with_provider(super::roots(trusted.clone())?, super::provider());
        Ok(Arc::new(Self { trusted, chains: chains.build()? }))
    }
}

impl ServerCertVerifier for Servers {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let outcome = if self.trusted.iter().any(|trusted| trusted == own) {
            check_trusted(own, now, |usage| usage.server_auth)
                .and_then(|()| verify_server_name(&ParsedCertificate::try_from(own)?, name))
                .map(|()| ServerCertVerified::assertion())
        } else {
            self.chains.verify_server_cert(own, issuers, name, ocsp, now)
        };
        outcome.map_err(|error| with_known_cause(error, own))
    }

    fn verify_tls12_signature(&self, message: &[u8], own: &CertificateDer<'_>, by: &DigitallySignedStruct) -> Signed {
        self.chains.verify_tls12_signature(message, own, by)
    }

    fn verify_tls13_signature(&self, message: &[u8], own: &CertificateDer<'_>, by: &DigitallySignedStruct) -> Signed {
        self.chains.verify_tls13_signature(message, own, by)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}

/// Checks the certificate of a client that shows one. TLS tells the client next to nothing, so a refusal is logged.
#[derive(Debug)]
pub struct Clients {
    trusted: Vec<CertificateDer<'static>>,
    chains: Arc<dyn ClientCertVerifier>,
    logged_at: Mutex<Option<Instant>>,
}

impl Clients {
    pub fn trusting(trusted: Vec<CertificateDer<'static>>) -> anyhow::Result<Arc<Self>> {
        let chains = WebPkiClientVerifier::builder_with_provider(super::roots(trusted.clone())?, super::provider());
        Ok(Arc::new(Self { trusted, chains: chains.build()?, logged_at: Mutex::default() }))
    }

    fn log(&self, error: &Error, der: &CertificateDer) {
        let mut logged_at = self.logged_at.lock();
        if logged_at.is_some_and(|at| at.elapsed() < LOG_EVERY) {
            return;
        }
        *logged_at = Some(Instant::now());
        let fault = Fault::of(error).unwrap_or(Fault::Unsupported);
        let cure =
            if fault == Fault::UnknownIssuer { "add its CA to the file of --tls-client-ca" } else { fault.cure() };
        let name = Certificate::parse(der).map(|certificate| certificate.name).unwrap_or_default();
        tracing::warn!("refused the client {}: {}: {cure}", cellgate_proto::quoted(&name), fault.cause());
    }
}

impl ClientCertVerifier for Clients {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let outcome = if self.trusted.iter().any(|trusted| trusted == own) {
            check_trusted(own, now, |usage| usage.client_auth).map(|()| ClientCertVerified::assertion())
        } else {
            self.chains.verify_client_cert(own, issuers, now)
        };
        outcome.map_err(|error| with_known_cause(error, own)).inspect_err(|error| self.log(error, own))
    }

    fn verify_tls12_signature(&self, message: &[u8], own: &CertificateDer<'_>, by: &DigitallySignedStruct) -> Signed {
        self.chains.verify_tls12_signature(message, own, by)
    }

    fn verify_tls13_signature(&self, message: &[u8], own: &CertificateDer<'_>, by: &DigitallySignedStruct) -> Signed {
        self.chains.verify_tls13_signature(message, own, by)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
