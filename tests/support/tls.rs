//! A CA for the router's public certificate and for client certificates.

use std::{
    fs,
    path::{Path, PathBuf},
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::Cluster;

pub struct TestCa {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// Its certificate.
    pub path: PathBuf,
}

impl TestCa {
    pub fn new(folder: &Path, name: &str) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let (issuer, path) = (
            CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap(),
            folder.join(format!("{name}.crt")),
        );
        fs::write(&path, issuer.pem()).unwrap();
        Self { issuer, path }
    }

    pub fn pem(&self) -> String {
        self.issuer.pem()
    }

    /// A certificate for `localhost` and 127.0.0.1, and its key.
    pub fn issue(&self, common_name: &str) -> (String, String) {
        let (key, mut parameters) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap());
        parameters.distinguished_name.push(DnType::CommonName, common_name);
        (parameters.signed_by(&key, &self.issuer).unwrap().pem(), key.serialize_pem())
    }

    /// Writes a new certificate for a router, and has the router use these files from its next start.
    pub fn secure(&self, cluster: &mut Cluster, router: &str) {
        let [certificate, key] = ["crt", "key"].map(|ending| cluster.scratch().join(format!("{router}.{ending}")));
        let (certificate_pem, key_pem) = self.issue("router");
        fs::write(&certificate, certificate_pem).and_then(|()| fs::write(&key, key_pem)).unwrap();
        let [certificate, key, ca] = [&certificate, &key, &self.path].map(|path| path.to_str().unwrap());
        cluster.set_arguments(router, &["--tls-cert", certificate, "--tls-key", key, "--tls-client-ca", ca]);
    }
}
