//! How to reach a server.

use std::fmt;

/// A host and a port. It prints as `host:port`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub host: String,
    pub port: u16,
    /// Without TLS.
    pub plaintext: bool,
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(out, "[{}]:{}", self.host, self.port)
        } else {
            write!(out, "{}:{}", self.host, self.port)
        }
    }
}

/// What a server that is not cellgate's expects of its clients, and how to know it.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Credentials {
    /// The value of the authorization header.
    pub authorization: Option<String>,
    /// Without it, the system's roots are trusted.
    pub ca_pem: Option<String>,
    /// A client certificate and its key.
    pub identity_pem: Option<String>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Credentials(…)")
    }
}
