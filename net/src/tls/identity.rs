//! A process's own certificate, for mutual TLS within the cluster.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use arc_swap::ArcSwap;
use cellgate_model::{Role, Timestamp};
use rustls::{
    ClientConfig, ServerConfig,
    client::Resumption,
    pki_types::{CertificateDer, UnixTime},
    server::{NoServerSessionStorage, WebPkiClientVerifier},
    sign::CertifiedKey,
};

use super::{Certificate, Swappable};
use crate::files;

/// Read from one PEM file that holds the certificate, then the CA's, then the key.
#[derive(Clone)]
pub struct Identity(Arc<Inner>);

struct Inner {
    path: PathBuf,
    /// Where a renewed certificate goes if `path` cannot be written, as with a Kubernetes secret.
    spare_path: Option<PathBuf>,
    role: Role,
    ca: CertificateDer<'static>,
    certificate: ArcSwap<Certificate>,
    key: Arc<Swappable>,
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

struct Parsed {
    certificate: Certificate,
    ca: CertificateDer<'static>,
    key: CertifiedKey,
}

fn parse(pem: &[u8]) -> anyhow::Result<Parsed> {
    let Ok([own, ca]) = <[_; 2]>::try_from(super::certificates(pem)?) else {
        bail!("it must hold a certificate, the CA's certificate and a key, as `cellgate cert issue` writes them");
    };
    let certificate = Certificate::parse(&own).context("its certificate is damaged")?;
    // A flipped bit can leave a certificate well-formed. Whether it has expired is another question.
    let last_moment = UnixTime::since_unix_epoch(Duration::from_secs(certificate.expires_at.secs()));
    let verifier = WebPkiClientVerifier::builder_with_provider(super::roots(vec![ca.clone()])?, super::provider());
    let verified = verifier.build()?.verify_client_cert(&own, &[], last_moment);
    verified.ok().context("it is damaged: its certificate is not one that the CA in it has signed")?;
    Ok(Parsed { certificate, ca, key: super::certified_key(vec![own], pem)? })
}

impl Identity {
    /// `state_dir` may hold a renewal that is newer than the file.
    pub fn load(path: &Path, state_dir: Option<&Path>) -> anyhow::Result<Self> {
        let unusable = || {
            let name = path.file_stem().and_then(|name| name.to_str()).filter(|name| name.parse::<Role>().is_ok());
            let cure = format!("`cellgate cert issue {}` makes a new one", name.unwrap_or("NAME"));
            format!("cannot use the identity {} ({cure})", path.display())
        };
        let Parsed { certificate, ca, key } = parse(&files::read(path)?).with_context(unusable)?;
        let role = certificate.name.parse().with_context(unusable)?;
        let (roots, key) = (super::roots(vec![ca.clone()])?, Swappable::new(key));

        let mut client = super::client_trusting(roots.clone())?.with_client_cert_resolver(key.clone());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, super::provider()).build()?;
        let mut server = super::server_config(verifier, key.clone())?;
        client.alpn_protocols = vec![b"h2".to_vec()];
        // A resumed session would skip the check of a certificate that has expired since.
        client.resumption = Resumption::disabled();
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        let identity = Self(Arc::new(Inner {
            path: path.into(),
            spare_path: state_dir.map(|dir| dir.join("renewed-identity.pem")),
            role,
            ca,
            certificate: ArcSwap::from_pointee(certificate),
            key,
            client: Arc::new(client),
            server: Arc::new(server),
        }));
        identity.reload();
        let Certificate { name, expires_at, .. } = &*identity.certificate();
        ensure!(
            *expires_at > Timestamp::now(),
            "{} expired at {expires_at}: run `cellgate cert issue {name}`, or correct this machine's clock if it is not {}",
            path.display(),
            Timestamp::now()
        );
        Ok(identity)
    }

    pub fn role(&self) -> Role {
        self.0.role
    }

    pub fn certificate(&self) -> Arc<Certificate> {
        self.0.certificate.load_full()
    }

    /// The certificate of the cluster's CA, as DER.
    pub fn ca(&self) -> &[u8] {
        &self.0.ca
    }

    pub fn client_config(&self) -> Arc<ClientConfig> {
        self.0.client.clone()
    }

    pub fn server_config(&self) -> Arc<ServerConfig> {
        self.0.server.clone()
    }

    /// Takes a certificate into use if it is a newer one for the same name and CA.
    fn adopt(&self, pem: &[u8]) -> anyhow::Result<()> {
        let (new, old) = (parse(pem)?, self.certificate());
        // Only the CA's name and key count, so damage to the rest of its certificate stops no renewal.
        let is_same_ca = super::roots(vec![new.ca])?.roots == super::roots(vec![self.0.ca.clone()])?.roots;
        ensure!(is_same_ca && new.certificate.name == old.name, "it is for another name or cluster");
        if new.certificate.issued_at > old.issued_at {
            self.0.key.0.store(Arc::new(new.key));
            self.0.certificate.store(Arc::new(new.certificate));
        }
        Ok(())
    }

    fn reload(&self) {
        for path in [&self.0.path].into_iter().chain(&self.0.spare_path) {
            // An absent or half-copied file changes nothing.
            let _ = fs::read(path).map(|pem| self.adopt(&pem));
        }
    }

    /// Renews a certificate that is past half its life. `sign` turns a signing request into a certificate and the CA's.
    pub async fn renew_if_due<F>(&self, sign: impl FnOnce(String) -> F) -> anyhow::Result<()>
    where
        F: Future<Output = anyhow::Result<String>>,
    {
        let certificate = self.certificate();
        let lifetime = certificate.expires_at.since(certificate.issued_at);
        if Timestamp::now() < certificate.issued_at + lifetime / 2 {
            return Ok(());
        }
        let key = rcgen::KeyPair::generate()?;
        let request = rcgen::CertificateParams::default().serialize_request(&key)?.pem()?;
        let pem = sign(request).await? + &key.serialize_pem();
        self.adopt(pem.as_bytes())?;
        tracing::info!(name = certificate.name, "renewed the certificate");
        files::write_private(&self.0.path, pem.as_bytes()).or_else(|error| match &self.0.spare_path {
            Some(spare) => files::write_private(spare, pem.as_bytes()),
            None => Err(error),
        })
    }

    /// Follows the file, and renews the certificate whenever that is due.
    pub async fn keep_fresh<F>(self, sign: impl Fn(String) -> F)
    where
        F: Future<Output = anyhow::Result<String>>,
    {
        let name = self.certificate().name.clone();
        let expiry = metrics::gauge!("cellgate_certificate_expiry_timestamp_seconds", "name" => name);
        let mut warned_at: Option<Instant> = None;
        loop {
            self.reload();
            if let Err(error) = self.renew_if_due(&sign).await
                && warned_at.is_none_or(|at| at.elapsed() > Duration::from_hours(1))
            {
                warned_at = Some(Instant::now());
                tracing::warn!("cannot renew the certificate, and will keep trying: {error:#}");
            }
            expiry.set(self.certificate().expires_at.secs() as f64);
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}
