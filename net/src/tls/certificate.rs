//! What a certificate says of its holder.

use cellgate_model::{Role, Snapshot, Timestamp};
use x509_parser::{extensions::GeneralName, parse_x509_certificate};

/// The names and the dates in a certificate.
#[derive(Clone, Debug, PartialEq)]
pub struct Certificate {
    /// The common name.
    pub name: String,
    /// Its DNS names, URIs and e-mail addresses.
    pub alternative_names: Vec<String>,
    /// Of a cluster certificate, whose serial number begins with it: validity is backdated, and counts only seconds.
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
}

impl Certificate {
    pub fn parse(der: &[u8]) -> Option<Self> {
        let (_, parsed) = parse_x509_certificate(der).ok()?;
        let alternatives = parsed.subject_alternative_name().ok()?;
        let alternatives = alternatives.iter().flat_map(|extension| &extension.value.general_names);
        let name = parsed.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
        let issued_at = parsed.raw_serial().get(1..9).and_then(|bytes| bytes.try_into().ok());
        Some(Self {
            name: name.unwrap_or("").into(),
            alternative_names: alternatives
                .filter_map(|name| match name {
                    GeneralName::DNSName(text) | GeneralName::URI(text) | GeneralName::RFC822Name(text) => {
                        Some((*text).to_owned())
                    }
                    _ => None,
                })
                .collect(),
            issued_at: Timestamp::from_millis(issued_at.map_or(0, u64::from_be_bytes)),
            expires_at: Timestamp::from_secs(parsed.validity().not_after.timestamp().try_into().unwrap_or(0)),
        })
    }

    /// The first certificate of a PEM file.
    pub fn first_in(file: &[u8]) -> Option<Self> {
        Self::parse(super::pem::certificates(file).ok()?.first()?)
    }

    pub(crate) fn of_peer(connection: &rustls::CommonState) -> Option<Self> {
        Self::parse(connection.peer_certificates()?.first()?)
    }

    /// The serial number of a cluster certificate: a format byte, the time, and randomness.
    pub fn serial_number(issued_at: Timestamp) -> Vec<u8> {
        [&[1], &issued_at.millis().to_be_bytes()[..], &crate::random::bytes::<10>()].concat()
    }

    /// Whether this cluster certificate was revoked.
    pub fn is_revoked(&self, snapshot: &Snapshot) -> bool {
        snapshot.is_identity_revoked(&self.name, self.issued_at)
    }

    /// Means something only for a certificate of the cluster's CA.
    pub fn role(&self) -> Option<Role> {
        self.name.parse().ok()
    }
}
