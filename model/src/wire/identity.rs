//! Keys, revocations and secrets.

use cellgate_proto::v1;

use super::{InvalidRecord, items, messages, optional_time, tenant_names, texts, time_field};
use crate::{AccountName, Epoch, Key, Revocation, Rights, Secrets, Timestamp};

impl TryFrom<v1::Key> for Key {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Key) -> Result<Self, InvalidRecord> {
        Ok(Self {
            id: wire.id,
            secret_sha256: wire.secret_sha256,
            account: AccountName::lossy(&wire.account),
            tenants: tenant_names(&wire.tenants)?,
            all_tenants: wire.all_tenants,
            rights: Rights::from_bits(wire.rights),
            created_at: Timestamp::from_millis(wire.created_at),
            expires_at: optional_time(wire.expires_at),
            revoked_at: optional_time(wire.revoked_at),
            revocation_seal: wire.revocation_seal,
        })
    }
}

impl From<&Key> for v1::Key {
    fn from(key: &Key) -> Self {
        Self {
            id: key.id.clone(),
            secret_sha256: key.secret_sha256.clone(),
            account: key.account.to_string(),
            tenants: texts(&key.tenants),
            all_tenants: key.all_tenants,
            rights: key.rights.bits(),
            created_at: key.created_at.millis(),
            expires_at: time_field(key.expires_at),
            revoked_at: time_field(key.revoked_at),
            revocation_seal: key.revocation_seal.clone(),
        }
    }
}

impl From<v1::Revocation> for Revocation {
    fn from(wire: v1::Revocation) -> Self {
        Self { id: wire.id, at: optional_time(wire.at), until: optional_time(wire.until), seal: wire.seal }
    }
}

impl From<&Revocation> for v1::Revocation {
    fn from(revocation: &Revocation) -> Self {
        Self {
            id: revocation.id.clone(),
            at: time_field(revocation.at),
            until: time_field(revocation.until),
            seal: revocation.seal.clone(),
        }
    }
}

impl From<v1::Epoch> for Epoch {
    fn from(wire: v1::Epoch) -> Self {
        Self { number: wire.number, secret: wire.secret, retire_at: optional_time(wire.retire_at) }
    }
}

impl From<&Epoch> for v1::Epoch {
    fn from(epoch: &Epoch) -> Self {
        Self { number: epoch.number, secret: epoch.secret.clone(), retire_at: time_field(epoch.retire_at) }
    }
}

impl From<v1::Secrets> for Secrets {
    fn from(wire: v1::Secrets) -> Self {
        Self { epochs: items(wire.epochs), active: wire.active }
    }
}

impl From<&Secrets> for v1::Secrets {
    fn from(secrets: &Secrets) -> Self {
        Self { epochs: messages(&secrets.epochs), active: secrets.active }
    }
}
