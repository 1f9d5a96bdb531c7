//! The certificate that clients see.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use cellgate_model::{Timestamp, status::troubles::CERTIFICATE_NOTICE};
use rustls::{ServerConfig, server::WebPkiClientVerifier, sign::CertifiedKey};
use x509_parser::parse_x509_certificate;

use super::{Certificate, Fault, Swappable, verify};
use crate::files;

const REMIND_EVERY: Duration = Duration::from_hours(1);

/// The router's certificate and key, which follow their files.
#[derive(Clone)]
pub struct PublicTls {
    certificate_path: PathBuf,
    key_path: PathBuf,
    key: Arc<Swappable>,
    config: Arc<ServerConfig>,
}

fn read(certificate: &Path, key: &Path) -> anyhow::Result<CertifiedKey> {
    let (chain, key_pem) = (files::read(certificate)?, files::read(key)?);
    let certified = super::certificates(&chain).and_then(|chain| super::certified_key(chain, &key_pem));
    let certified =
        certified.and_then(|certified| match certified.cert.first().and_then(|own| Fault::in_form_of(own)) {
            // It cannot name a host, so no client would accept it.
            Some(Fault::Version1) => Err(Fault::NoName.into()),
            _ => Ok(certified),
        });
    certified.with_context(|| format!("cannot use {} with {}", certificate.display(), key.display()))
}

/// How near a certificate is to its end.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Soon(Timestamp),
    Past(Timestamp),
}

impl Ending {
    fn of(expires_at: Timestamp, now: Timestamp) -> Option<Self> {
        if expires_at <= now {
            Some(Self::Past(expires_at))
        } else {
            (expires_at.since(now) < CERTIFICATE_NOTICE).then_some(Self::Soon(expires_at))
        }
    }

    fn log(self, file: &Path) {
        let file = file.display();
        match self {
            Self::Soon(at) => tracing::warn!("the certificate {file} expires at {at}: replace it and its key"),
            Self::Past(at) => {
                tracing::error!("the certificate {file} expired at {at}, so clients refuse it: replace it and its key");
            }
        }
    }
}

impl PublicTls {
    /// With `client_ca`, clients may show a certificate that it signed. None has to.
    pub fn load(certificate: &Path, key: &Path, client_ca: Option<&Path>) -> anyhow::Result<Self> {
        let verifier = match client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => {
                let clients = super::certificates(&files::read(path)?).and_then(verify::Clients::trusting);
                clients.with_context(|| format!("cannot use {}", path.display()))?
            }
        };
        let swappable = Swappable::new(read(certificate, key)?);
        let config = super::server_config(verifier, swappable.clone())?;
        Ok(Self {
            certificate_path: certificate.into(),
            key_path: key.into(),
            key: swappable,
            config: Arc::new(config),
        })
    }

    pub fn config(&self) -> Arc<ServerConfig> {
        self.config.clone()
    }

    /// The one that is being served.
    pub fn certificate(&self) -> Option<Certificate> {
        Certificate::parse(self.key.0.load().cert.first()?)
    }

    /// When the chain stops being valid. A root that comes with it does not count, since clients have their own.
    pub fn expires_at(&self) -> Option<Timestamp> {
        let key = self.key.0.load();
        let chain = key.cert.iter().filter_map(|der| parse_x509_certificate(der).ok()).map(|(_, parsed)| parsed);
        let needed = chain.enumerate().filter(|(at, parsed)| *at == 0 || parsed.subject() != parsed.issuer());
        let end = needed.map(|(_, parsed)| parsed.validity().not_after.timestamp()).min()?;
        Some(Timestamp::from_secs(end.try_into().unwrap_or(0)))
    }

    /// Serves a replaced pair of files as soon as the two fit each other.
    pub async fn follow_files(self) {
        let expiry = metrics::gauge!("cellgate_certificate_expiry_timestamp_seconds", "name" => "public");
        let mut last_fault = None;
        let mut logged: Option<(Ending, Instant)> = None;
        loop {
            let pair = read(&self.certificate_path, &self.key_path).map_err(|error| format!("{error:#}"));
            let earlier_fault = std::mem::replace(&mut last_fault, pair.as_ref().err().cloned());
            match pair {
                Ok(key) if key.cert == self.key.0.load().cert => {}
                Ok(key) => {
                    tracing::info!(file = %self.certificate_path.display(), "serving a new certificate");
                    self.key.0.store(Arc::new(key));
                }
                Err(fault) if earlier_fault.as_ref() == Some(&fault) => {}
                Err(fault) => tracing::warn!("keeping the old certificate: {fault}"),
            }
            if let Some(expires_at) = self.expires_at() {
                expiry.set(expires_at.secs() as f64);
                if let Some(ending) = Ending::of(expires_at, Timestamp::now())
                    && logged.is_none_or(|(last, at)| last != ending || at.elapsed() >= REMIND_EVERY)
                {
                    ending.log(&self.certificate_path);
                    logged = Some((ending, Instant::now()));
                }
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}
