//! The cluster's certificate authority.

use std::path::Path;

use anyhow::{Context, ensure};
use cellgate_model::{
    Role,
    time::{DAY, HOUR, Millis, SECOND, now},
};
use cellgate_net::{
    files,
    tls::{self, Certificate, Identity},
};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PublicKeyData,
};
use time::OffsetDateTime;

use crate::folder::ClusterFolder;

/// Each process renews its own halfway through.
pub const LIFETIME: Millis = 365 * DAY;
const CA_LIFETIME: Millis = 30 * 365 * DAY;
/// For hosts whose clock is behind.
const BACKDATED: Millis = HOUR;

/// Signs the certificates of the cluster's processes.
pub struct Ca {
    issuer: Issuer<'static, KeyPair>,
    certificate_pem: String,
}

fn parameters(name: &str, alternative_names: Vec<String>, lifetime: Millis) -> anyhow::Result<CertificateParams> {
    let (now, mut parameters) = (now(), CertificateParams::new(alternative_names)?);
    let date = |moment: Millis| OffsetDateTime::from_unix_timestamp((moment / SECOND) as i64);
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.serial_number = Some(Certificate::serial_number(now).into());
    (parameters.not_before, parameters.not_after) = (date(now - BACKDATED)?, date(now + lifetime + SECOND - 1)?);
    Ok(parameters)
}

impl Ca {
    pub(crate) fn create(folder: &ClusterFolder) -> anyhow::Result<Self> {
        let (key, mut parameters) = (KeyPair::generate()?, parameters("cellgate cluster CA", Vec::new(), CA_LIFETIME)?);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        files::write_private(&folder.ca_key(), key.serialize_pem().as_bytes())?;
        let certificate_pem = parameters.self_signed(&key)?.pem();
        files::write_private(&folder.ca_certificate(), certificate_pem.as_bytes())?;
        Ok(Self { issuer: Issuer::new(parameters, key), certificate_pem })
    }

    pub fn load(folder: &ClusterFolder) -> anyhow::Result<Self> {
        folder.check_exists()?;
        let text = |path: &Path| anyhow::Ok(String::from_utf8(files::read(path)?)?);
        let (key, certificate_pem) = (text(&folder.ca_key())?, text(&folder.ca_certificate())?);
        let issuer = KeyPair::from_pem(&key).and_then(|key| Issuer::from_ca_cert_pem(&certificate_pem, key));
        Ok(Self {
            issuer: issuer.with_context(|| format!("the CA in {} is damaged", folder.0.display()))?,
            certificate_pem,
        })
    }

    /// The certificate, followed by the CA's.
    fn sign(&self, name: &str, lifetime: Millis, key: &impl PublicKeyData) -> anyhow::Result<String> {
        let role: Role = name.parse()?;
        let mut names = vec![tls::dns_name(role)];
        // So that curl can reach /v1/classify on topology's own host.
        names.extend(["localhost", "127.0.0.1"].map(String::from).into_iter().filter(|_| role == Role::Topology));
        let mut parameters = parameters(name, names, lifetime)?;
        parameters.use_authority_key_identifier_extension = true;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        parameters
            .extended_key_usages
            .extend(matches!(role, Role::Topology | Role::Cell(_)).then_some(ExtendedKeyUsagePurpose::ServerAuth));
        Ok(parameters.signed_by(key, &self.issuer)?.pem() + &self.certificate_pem)
    }

    /// Writes an identity file with a new key.
    pub fn issue(&self, name: &str, lifetime: Millis, path: &Path) -> anyhow::Result<()> {
        ensure!((SECOND..=CA_LIFETIME).contains(&lifetime), "a certificate may last from one second to 30 years");
        let key = KeyPair::generate()?;
        files::write_private(path, (self.sign(name, lifetime, &key)? + &key.serialize_pem()).as_bytes())
    }

    /// The name and the lifetime are those of `old`, whatever the request says.
    pub(crate) fn renew(&self, old: &Certificate, request_pem: &str) -> anyhow::Result<String> {
        let request =
            CertificateSigningRequestParams::from_pem(request_pem).context("the signing request is not valid")?;
        let lifetime = old.expires_at.saturating_sub(old.issued_at) / SECOND * SECOND;
        self.sign(&old.name, lifetime.clamp(SECOND, CA_LIFETIME), &request.public_key)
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
