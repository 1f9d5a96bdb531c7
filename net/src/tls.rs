//! Certificates: the cluster's own, the router's public one, and those of outside servers.

mod certificate;
mod identity;
mod public;

use std::sync::Arc;

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use cellgate_model::{Credentials, Role, time::clock};
use rustls::{
    CipherSuite, ClientConfig, ConfigBuilder, RootCertStore, ServerConfig, SignatureScheme, SupportedCipherSuite,
    client::{ResolvesClientCert, WantsClientCert},
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ClientHello, ResolvesServerCert, danger::ClientCertVerifier},
    sign::CertifiedKey,
    time_provider::TimeProvider,
};

pub use self::{certificate::Certificate, identity::Identity, public::PublicTls};

/// How much rustls encrypts ahead of the socket. Its default would split each large frame into several writes.
pub(crate) const BUFFER_BYTES: usize = 320 * 1024;

/// The name under which a role's certificate is checked. It is never looked up.
pub fn dns_name(role: Role) -> String {
    format!("{role}.cellgate.internal")
}

pub(crate) fn server_name(role: Role) -> ServerName<'static> {
    ServerName::try_from(dns_name(role)).expect("a role's name is a DNS label")
}

fn provider() -> Arc<CryptoProvider> {
    let mut provider = aws_lc_rs::default_provider();
    // AES-128 takes fewer rounds than AES-256, which comes first by default.
    let is_aes_128 = |suite: &SupportedCipherSuite| suite.suite() == CipherSuite::TLS13_AES_128_GCM_SHA256;
    provider.cipher_suites.sort_by_key(|suite| !is_aes_128(suite));
    // The library gathers entropy for a fifth of a second at its first use, which must not count against a handshake.
    let _ = provider.secure_random.fill(&mut [0]);
    Arc::new(provider)
}

/// Makes rustls judge certificates by the cluster's time, and not by the machine's.
#[derive(Debug)]
struct ClusterTime;

impl TimeProvider for ClusterTime {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(clock::since_epoch()))
    }
}

fn client_trusting(roots: Arc<RootCertStore>) -> anyhow::Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    Ok(ClientConfig::builder_with_details(provider(), Arc::new(ClusterTime))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots))
}

fn server_config(verifier: Arc<dyn ClientCertVerifier>, key: Arc<Swappable>) -> anyhow::Result<ServerConfig> {
    let builder =
        ServerConfig::builder_with_details(provider(), Arc::new(ClusterTime)).with_safe_default_protocol_versions()?;
    let mut config = builder.with_client_cert_verifier(verifier).with_cert_resolver(key);
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(config)
}

fn certificates(pem: &[u8]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let certificates =
        CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().context("it is not valid PEM")?;
    ensure!(!certificates.is_empty(), "it holds no PEM certificate");
    Ok(certificates)
}

fn roots(certificates: Vec<CertificateDer<'static>>) -> anyhow::Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    ensure!(!roots.is_empty(), "there is no usable CA certificate");
    Ok(Arc::new(roots))
}

fn certified_key(chain: Vec<CertificateDer<'static>>, key_pem: &[u8]) -> anyhow::Result<CertifiedKey> {
    let key = PrivateKeyDer::from_pem_slice(key_pem).ok().context("there is no private key in PEM form")?;
    CertifiedKey::from_der(chain, key, &provider()).context("the key does not fit the certificate")
}

/// Trusts `ca_pem`, or else the system's roots, and speaks HTTP/2.
pub fn outside_client_config(credentials: &Credentials) -> anyhow::Result<Arc<ClientConfig>> {
    let trusted = match &credentials.ca_pem {
        None => rustls_native_certs::load_native_certs().certs,
        Some(pem) => certificates(pem.as_bytes()).context("cannot use the CA file")?,
    };
    let builder = client_trusting(roots(trusted)?)?;
    let mut config = match credentials.identity_pem.as_deref().map(str::as_bytes) {
        None => builder.with_no_client_auth(),
        Some(pem) => {
            let key = certificates(pem).and_then(|chain| certified_key(chain, pem));
            builder.with_client_cert_resolver(Swappable::new(key.context("cannot use the client certificate")?))
        }
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config))
}

/// A certificate that can be replaced while connections stay open.
#[derive(Debug)]
struct Swappable(ArcSwap<CertifiedKey>);

impl Swappable {
    fn new(key: CertifiedKey) -> Arc<Self> {
        Arc::new(Self(ArcSwap::from_pointee(key)))
    }
}

impl ResolvesServerCert for Swappable {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}

impl ResolvesClientCert for Swappable {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }

    fn has_certs(&self) -> bool {
        true
    }
}
