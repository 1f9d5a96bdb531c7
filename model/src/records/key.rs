//! API keys, and the end of any credential.

use bytes::Bytes;
use subtle::ConstantTimeEq;

use crate::{AccountName, Rights, TenantName, Timestamp, key};

/// An API key. Only the hash of its text is kept.
#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    pub id: String,
    pub secret_sha256: Bytes,
    pub account: AccountName,
    pub tenants: Vec<TenantName>,
    pub rights: Rights,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
}

impl Key {
    pub fn matches(&self, text: &str) -> bool {
        key::hash(text).ct_eq(&self.secret_sha256).into()
    }
}

/// Ends a key, a session token, or the certificates of one name.
#[derive(Clone, Debug, PartialEq)]
pub struct Revocation {
    /// A key's id, a session token's id, or what [`Self::id_of_identity`] gives.
    pub id: String,
    /// An identity's certificates are void if they were issued up to this moment.
    pub at: Option<Timestamp>,
    /// Nothing that it concerns is valid after this, so it is then forgotten.
    pub until: Option<Timestamp>,
}

impl Revocation {
    /// The id under which the certificates of one name are revoked.
    pub fn id_of_identity(name: &str) -> String {
        format!("cert:{name}")
    }
}
