//! The cluster's certificate authority.

use std::{path::Path, time::Duration};

use anyhow::{Context, ensure};
use cellgate_model::{Role, Timestamp};
use cellgate_net::{
    files,
    tls::{self, Certificate, Identity},
};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PublicKeyData,
};
use time::OffsetDateTime;

use crate::folder::{ClusterFolder, fingerprints};

/// Each process renews its own halfway through.
pub const LIFETIME: Duration = Duration::from_hours(365 * 24);
const CA_LIFETIME: Duration = Duration::from_hours(30 * 365 * 24);
const MIN_LIFETIME: Duration = Duration::from_secs(1);

/// Signs the certificates of the cluster's processes.
pub struct Ca {
    issuer: Issuer<'static, KeyPair>,
    certificate_pem: String,
}

fn parameters(name: &str, alternative_names: Vec<String>, lifetime: Duration) -> anyhow::Result<CertificateParams> {
    let now = Timestamp::now();
    let mut parameters = CertificateParams::new(alternative_names)?;
    let date = |moment: Timestamp| OffsetDateTime::from_unix_timestamp(moment.secs() as i64);
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.serial_number = Some(Certificate::serial_number(now).into());
    // It must hold for a host whose clock is behind, and after this one's was ahead.
    parameters.not_before = OffsetDateTime::UNIX_EPOCH;
    // A certificate counts whole seconds, so its end is rounded up.
    parameters.not_after = date(now + lifetime + Duration::from_millis(999))?;
    Ok(parameters)
}

impl Ca {
    pub(crate) fn create(folder: &ClusterFolder) -> anyhow::Result<Self> {
        let key = KeyPair::generate()?;
        let mut parameters = parameters("cellgate cluster CA", Vec::new(), CA_LIFETIME)?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        files::write_private(&folder.ca_key(), key.serialize_pem().as_bytes())?;
        let certificate_pem = parameters.self_signed(&key)?.pem();
        files::write_private(&folder.ca_certificate(), certificate_pem.as_bytes())?;
        Ok(Self { issuer: Issuer::new(parameters, key), certificate_pem })
    }

    pub fn load(folder: &ClusterFolder) -> anyhow::Result<Self> {
        folder.check_exists()?;
        fingerprints::check(folder)?;
        let text = |path: &Path| anyhow::Ok(String::from_utf8_lossy(&files::read(path)?).into_owned());
        let key =
            KeyPair::from_pem(&text(&folder.ca_key())?).with_context(|| folder.damaged_secret(&folder.ca_key()))?;
        let certificate_pem = text(&folder.ca_certificate())?;
        let issuer = Issuer::from_ca_cert_pem(&certificate_pem, key);
        Ok(Self { issuer: issuer.with_context(|| folder.damaged_secret(&folder.ca_certificate()))?, certificate_pem })
    }

    /// The certificate, followed by the CA's.
    fn sign(&self, name: &str, lifetime: Duration, key: &impl PublicKeyData) -> anyhow::Result<String> {
        let role: Role = name.parse()?;
        let mut names = vec![tls::dns_name(role)];
        if role == Role::Topology {
            // With these names, curl can reach /v1/classify on topology's own host.
            names.extend(["localhost".into(), "127.0.0.1".into()]);
        }
        let mut parameters = parameters(name, names, lifetime)?;
        parameters.use_authority_key_identifier_extension = true;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if matches!(role, Role::Topology | Role::Cell(_)) {
            parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        Ok(parameters.signed_by(key, &self.issuer)?.pem() + &self.certificate_pem)
    }

    /// Writes an identity file with a new key.
    pub fn issue(&self, name: &str, lifetime: Duration, path: &Path) -> anyhow::Result<()> {
        ensure!((MIN_LIFETIME..=CA_LIFETIME).contains(&lifetime), "a certificate may last from one second to 30 years");
        let key = KeyPair::generate()?;
        files::write_private(path, (self.sign(name, lifetime, &key)? + &key.serialize_pem()).as_bytes())
    }

    /// The name and the lifetime are those of `old`, whatever the request says.
    pub(crate) fn renew(&self, old: &Certificate, request_pem: &str) -> anyhow::Result<String> {
        let request =
            CertificateSigningRequestParams::from_pem(request_pem).context("the signing request is not valid")?;
        let lifetime = Duration::from_secs(old.expires_at.since(old.issued_at).as_secs());
        self.sign(&old.name, lifetime.clamp(MIN_LIFETIME, CA_LIFETIME), &request.public_key)
    }

    /// The identity of a role in the cluster folder. One that has expired unused is issued anew, since the CA is at hand.
    pub fn own_identity(&self, folder: &ClusterFolder, role: Role) -> anyhow::Result<Identity> {
        let (name, state) = (role.to_string(), folder.topology_state());
        let load = || Identity::load(&folder.identity(&name), (role == Role::Topology).then_some(&state));
        load().or_else(|error| {
            self.issue(&name, LIFETIME, &folder.identity(&name)).map_err(|_| error).and_then(|()| load())
        })
    }
}
