//! Why a handshake failed, and what cures it, in words for people.

use std::{error::Error, fmt, io, sync::Arc};

use cellgate_model::Timestamp;
use rustls::{CertificateError, OtherError};
use x509_parser::{parse_x509_certificate, x509::X509Version};

/// The alerts with which a server turns a client's certificate down, as rustls names them.
const REFUSALS: [&str; 8] = [
    "BadCertificate",
    "UnsupportedCertificate",
    "CertificateRevoked",
    "CertificateExpired",
    "CertificateUnknown",
    "CertificateRequired",
    "UnknownCA",
    "DecryptError",
];

/// A failure of TLS that a person can do something about.
#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    UnknownIssuer,
    /// An unknown issuer, between processes of a cluster.
    OtherCluster,
    Expired(Timestamp),
    NotValidYet(Timestamp),
    WrongName {
        expected: String,
    },
    NoName,
    WrongPurpose,
    MarkedAsCa,
    Version1,
    Unsupported,
    /// The server turned the client's certificate down.
    Refused,
    NotTls,
}

impl Fault {
    /// The fault behind an error, however many libraries have wrapped it.
    pub fn behind(error: &(dyn Error + 'static)) -> Option<Self> {
        if let Some(fault) = error.downcast_ref::<Self>() {
            return Some(fault.clone());
        }
        if let Some(fault) = error.downcast_ref().and_then(Self::of) {
            return Some(fault);
        }
        // The source of an I/O error is not the error inside it, but that one's source.
        let inner = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
        match inner.map(|inner| inner as &dyn Error).or_else(|| error.source()) {
            Some(cause) => Self::behind(cause),
            // An alert comes after the handshake, and h2 keeps only the text of what it has read.
            None => {
                let text = error.to_string();
                let (_, alert) = text.split_once("received fatal alert: ")?;
                REFUSALS.iter().any(|name| alert.starts_with(name)).then_some(Self::Refused)
            }
        }
    }

    pub(super) fn of(error: &rustls::Error) -> Option<Self> {
        let error = match error {
            rustls::Error::InvalidCertificate(error) => error,
            rustls::Error::InvalidMessage(_) => return Some(Self::NotTls),
            _ => return None,
        };
        Some(match error {
            CertificateError::UnknownIssuer | CertificateError::BadSignature => Self::UnknownIssuer,
            CertificateError::ExpiredContext { not_after, .. } => {
                Self::Expired(Timestamp::from_secs(not_after.as_secs()))
            }
            CertificateError::NotValidYetContext { not_before, .. } => {
                Self::NotValidYet(Timestamp::from_secs(not_before.as_secs()))
            }
            CertificateError::NotValidForNameContext { presented, .. } if presented.is_empty() => Self::NoName,
            CertificateError::NotValidForNameContext { expected, .. } => {
                Self::WrongName { expected: expected.to_str().into() }
            }
            CertificateError::InvalidPurpose | CertificateError::InvalidPurposeContext { .. } => Self::WrongPurpose,
            CertificateError::Other(other) => other.0.downcast_ref().cloned().unwrap_or(Self::Unsupported),
            _ => Self::Unsupported,
        })
    }

    /// What keeps rustls from taking a certificate as its holder's own, whoever has signed it.
    pub fn in_form_of(der: &[u8]) -> Option<Self> {
        let (_, certificate) = parse_x509_certificate(der).ok()?;
        if certificate.version() != X509Version::V3 {
            Some(Self::Version1)
        } else if !certificate.is_ca() {
            None
        } else if certificate.subject() == certificate.issuer() {
            Some(Self::UnknownIssuer)
        } else {
            Some(Self::MarkedAsCa)
        }
    }

    pub fn cause(&self) -> String {
        match self {
            Self::UnknownIssuer => "no trusted CA has signed the certificate".into(),
            Self::OtherCluster => "its certificate is not from this cluster's CA".into(),
            Self::Expired(at) => format!("the certificate expired at {at}"),
            Self::NotValidYet(at) => format!("the certificate is not valid before {at}"),
            Self::WrongName { expected } => format!("the certificate is not valid for the name {expected}"),
            Self::NoName => "the certificate has no subjectAltName, and its common name does not count".into(),
            Self::WrongPurpose => "the certificate's extendedKeyUsage does not allow this use".into(),
            Self::MarkedAsCa => "the certificate is marked as a CA's".into(),
            Self::Version1 => "the certificate is of X.509 version 1, and version 3 is needed".into(),
            Self::Unsupported => {
                "the certificate has an algorithm or an extension that cellgate does not accept".into()
            }
            Self::Refused => "the server does not accept this client's certificate".into(),
            Self::NotTls => "the answer is not TLS".into(),
        }
    }

    pub fn cure(&self) -> &'static str {
        match self {
            Self::UnknownIssuer => {
                "name its CA, or the certificate itself if it is self-signed, with --tls-ca or with ca_file in config.toml"
            }
            Self::OtherCluster => "check the address, and that the folder or the identity is of this cluster",
            Self::Expired(_) => "renew it or, if that date has not come, correct this machine's clock",
            Self::NotValidYet(_) => "correct this machine's clock, or that of the machine that issued it",
            Self::WrongName { .. } => "use a host name that it holds, or issue it again with this one",
            Self::NoName => "issue it again, giving `openssl req` -addext subjectAltName=DNS:HOST",
            Self::WrongPurpose => "issue it again, with serverAuth for a server or clientAuth for a client",
            Self::MarkedAsCa => "issue it again, giving `openssl req` -addext basicConstraints=critical,CA:FALSE",
            Self::Version1 => {
                "sign it again with any extension, giving `openssl x509 -req` -extfile <(echo basicConstraints=CA:FALSE)"
            }
            Self::Unsupported => "issue it again, with SHA-256 and a key of RSA 2048, P-256 or stronger",
            Self::Refused => "check its dates, and that the server trusts its CA; a router logs the reason",
            Self::NotTls => "the server may not use TLS, so try grpc:// instead of grpcs://",
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.cause(), self.cure())
    }
}

impl Error for Fault {}

impl From<Fault> for rustls::Error {
    fn from(fault: Fault) -> Self {
        CertificateError::Other(OtherError(Arc::new(fault))).into()
    }
}
