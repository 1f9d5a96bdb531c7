//! Who is calling, and what they may do.

use std::{rc::Rc, sync::Arc};

use cellgate_model::{AccountName, CertificateAccount, Key, Rights, Snapshot, TenantName, Timestamp};
use cellgate_proto::Refusal;

/// What audit records and cell tokens say of a caller.
pub struct Credential {
    pub account: AccountName,
    pub key_id: Option<Arc<str>>,
    /// Revoking any of these ends it.
    pub ids: Vec<String>,
}

/// How a caller showed who it is.
#[derive(Clone, PartialEq)]
pub enum Proof {
    None,
    Key,
    Session { id: String },
    Issuer,
    Certificate,
}

/// A caller whose credential was verified, or one that showed none.
pub struct Caller {
    pub proof: Proof,
    pub credential: Rc<Credential>,
    /// Its rights, by tenant. A tenant may come more than once.
    pub coverage: Vec<(TenantName, Rights)>,
    /// Of a key for all tenants, whose coverage lists each of them.
    pub rights_on_all: Option<Rights>,
    pub expires_at: Option<Timestamp>,
}

impl Caller {
    /// One that no key stands behind.
    pub(super) fn new(proof: Proof, account: AccountName, coverage: Vec<(TenantName, Rights)>) -> Self {
        let credential = Rc::new(Credential { account, key_id: None, ids: Vec::new() });
        Self { proof, credential, coverage, rights_on_all: None, expires_at: None }
    }

    pub fn anonymous() -> Self {
        Self::new(Proof::None, AccountName::anonymous(), Vec::new())
    }

    pub fn of_certificate(entry: &CertificateAccount) -> Self {
        Self::new(Proof::Certificate, entry.account.clone(), covering(&entry.tenants, entry.rights))
    }

    pub fn of_key(key: &Key, snapshot: &Snapshot, now: Timestamp) -> Result<Self, Refusal> {
        check_key(key, now)?;
        let coverage = match key.all_tenants {
            true => snapshot.tenants.keys().map(|name| (name.clone(), key.rights)).collect(),
            false => covering(&key.tenants, key.rights),
        };
        let credential = Credential {
            account: key.account.clone(),
            key_id: Some(key.id.as_str().into()),
            ids: vec![key.id.clone()],
        };
        Ok(Self {
            proof: Proof::Key,
            credential: Rc::new(credential),
            coverage,
            rights_on_all: key.all_tenants.then_some(key.rights),
            expires_at: key.expires_at,
        })
    }

    pub fn is_anonymous(&self) -> bool {
        self.proof == Proof::None
    }

    /// Anyone can have a public issuer sign a token, so a valid one that covers nothing earns no trust.
    pub fn covers_any_tenant(&self) -> bool {
        !self.coverage.is_empty()
    }

    pub fn rights_on(&self, tenant: &TenantName) -> Rights {
        let of_tenant = self.coverage.iter().filter(|(name, _)| name == tenant);
        of_tenant.fold(Rights::NONE, |all, (_, rights)| all.or(*rights))
    }

    /// `moment`, unless the credential expires sooner.
    pub fn valid_until(&self, moment: Timestamp) -> Timestamp {
        self.expires_at.map_or(moment, |expiry| expiry.min(moment))
    }
}

/// Fails for a key that was revoked or has expired.
pub fn check_key(key: &Key, now: Timestamp) -> Result<(), Refusal> {
    if key.revoked_at.is_some() {
        return Err(Refusal::unauthenticated("this key was revoked"));
    }
    match key.expires_at.filter(|expiry| *expiry <= now) {
        Some(expiry) => Err(Refusal::unauthenticated(format!("this key expired at {expiry}"))),
        None => Ok(()),
    }
}

/// The same rights on each of some tenants.
pub fn covering(tenants: &[TenantName], rights: Rights) -> Vec<(TenantName, Rights)> {
    tenants.iter().map(|tenant| (tenant.clone(), rights)).collect()
}
