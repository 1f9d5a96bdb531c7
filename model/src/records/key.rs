//! API keys, and the end of any credential.

use bytes::Bytes;
use subtle::ConstantTimeEq;

use crate::{AccountName, Rights, TenantName, Timestamp, key, token::Secret};

/// An API key. Only the hash of its text is kept.
#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    pub id: String,
    pub secret_sha256: Bytes,
    pub account: AccountName,
    pub tenants: Vec<TenantName>,
    /// It covers every tenant, also those that come later, and names none.
    pub all_tenants: bool,
    pub rights: Rights,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
    /// At a router: the seal of [`Self::revocation`].
    pub revocation_seal: Bytes,
}

impl Key {
    pub fn covers(&self, tenant: &str) -> bool {
        self.all_tenants || self.tenants.iter().any(|name| name.as_str() == tenant)
    }

    /// What a revoked key still tells, when the record of its revocation has long been forgotten.
    pub fn revocation(&self) -> Option<Revocation> {
        let at = Some(self.revoked_at?);
        Some(Revocation { id: self.id.clone(), at, until: None, seal: self.revocation_seal.clone() })
    }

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
    /// At a router or a cell: proves that topology made it, so that it can be handed back after a restore.
    pub seal: Bytes,
}

impl Revocation {
    pub fn new(id: String, at: Timestamp, until: Option<Timestamp>) -> Self {
        Self { id, at: Some(at), until, seal: Bytes::new() }
    }

    /// `root` is the content of the cluster's secret file.
    pub fn seal_under(&self, root: &Secret) -> Bytes {
        let [at, until] = [self.at, self.until].map(|moment| moment.map_or(0, Timestamp::millis).to_be_bytes());
        root.seal(&[&at[..], &until[..], self.id.as_bytes()].concat()).to_vec().into()
    }

    pub fn is_sealed_by(&self, root: &Secret) -> bool {
        self.seal_under(root).ct_eq(&self.seal).into()
    }

    /// The name whose certificates it voids, if it is of that kind.
    pub fn identity(&self) -> Option<&str> {
        self.id.strip_prefix("cert:")
    }

    /// The id under which the certificates of one name are revoked.
    pub fn id_of_identity(name: &str) -> String {
        format!("cert:{name}")
    }
}
