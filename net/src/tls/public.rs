//! The certificate that clients see.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use rustls::{ServerConfig, server::WebPkiClientVerifier, sign::CertifiedKey};

use super::{Certificate, Swappable};
use crate::files;

/// The router's certificate and key, which follow their files.
pub struct PublicTls {
    certificate_path: PathBuf,
    key_path: PathBuf,
    key: Arc<Swappable>,
    config: Arc<ServerConfig>,
}

fn read(certificate: &Path, key: &Path) -> anyhow::Result<CertifiedKey> {
    let (chain, key_pem) = (files::read(certificate)?, files::read(key)?);
    let certified = super::certificates(&chain).and_then(|chain| super::certified_key(chain, &key_pem));
    certified.with_context(|| format!("cannot use {} with {}", certificate.display(), key.display()))
}

impl PublicTls {
    /// With `client_ca`, clients may show a certificate that it signed. None has to.
    pub fn load(certificate: &Path, key: &Path, client_ca: Option<&Path>) -> anyhow::Result<Self> {
        let verifier = match client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => {
                let roots = super::certificates(&files::read(path)?).and_then(super::roots);
                let roots = roots.with_context(|| format!("cannot use {}", path.display()))?;
                WebPkiClientVerifier::builder_with_provider(roots, super::provider()).allow_unauthenticated().build()?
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

    /// Serves a replaced pair of files as soon as the two fit each other.
    pub async fn follow_files(self) {
        let expiry = metrics::gauge!("cellgate_certificate_expiry_timestamp_seconds", "name" => "public");
        let mut last_fault = None;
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
            if let Some(certificate) = self.certificate() {
                expiry.set(certificate.expires_at.secs() as f64);
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}
