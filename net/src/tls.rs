//! Certificates: the cluster's own, the router's public one, and those of outside servers.

mod certificate;
mod fault;
mod identity;
mod pem;
mod public;
mod verify;

use std::sync::Arc;

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use cellgate_model::{Credentials, Role, time::clock};
use rustls::{
    CipherSuite, ClientConfig, ConfigBuilder, RootCertStore, ServerConfig, SignatureScheme, SupportedCipherSuite,
    client::{ResolvesClientCert, WantsClientCert},
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{ClientHello, ResolvesServerCert, danger::ClientCertVerifier},
    sign::CertifiedKey,
    time_provider::TimeProvider,
};

use self::pem::{certificates, certified_key};
pub use self::{certificate::Certificate, fault::Fault, identity::Identity, pem::text as pem_text, public::PublicTls};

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

fn roots(certificates: Vec<CertificateDer<'static>>) -> anyhow::Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    ensure!(!roots.is_empty(), "there is no usable CA certificate");
    Ok(Arc::new(roots))
}

/// Fails for a client certificate that a router would refuse, whoever has signed it.
pub fn check_client_certificate(pem: &str) -> anyhow::Result<()> {
    let key = certified_key(certificates(pem.as_bytes())?, pem.as_bytes())?;
    match key.cert.first().and_then(|own| Fault::in_form_of(own)) {
        Some(fault @ Fault::Version1) => Err(fault.into()),
        _ => Ok(()),
    }
}

/// Trusts `ca_pem`, or else the system's roots, and speaks HTTP/2.
pub fn outside_client_config(credentials: &Credentials) -> anyhow::Result<Arc<ClientConfig>> {
    let trusted = match &credentials.ca_pem {
        None => rustls_native_certs::load_native_certs().certs,
        Some(pem) => certificates(pem.as_bytes()).context("cannot use the CA file")?,
    };
    let builder =
        ClientConfig::builder_with_details(provider(), Arc::new(ClusterTime)).with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(verify::Servers::trusting(trusted)?);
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
