//! What a token opens.

use std::sync::Arc;

use cellgate_model::{
    CellId, Snapshot, Tenant, TenantName, Timestamp, access,
    token::{Principal, Verified},
};
use cellgate_net::cluster::Snapshots;
use cellgate_proto::Refusal;

use crate::{
    fence::Fence,
    hooks::Hooks,
    known_outputs::KnownOutputs,
    local::LocalCopy,
    memory::{Allowance, Stages},
};

/// What all sessions of one tenant share. It outlasts snapshots.
pub(crate) struct TenantShares {
    pub fence: Arc<Fence>,
    pub memory: Arc<Stages<Allowance>>,
    /// Held while a large field of a stored message is decoded.
    pub large_field: tokio::sync::Mutex<()>,
}

/// One token's access to one tenant, under one snapshot.
pub struct Session {
    pub snapshot: Arc<Snapshot>,
    pub token: Verified,
    pub record: Arc<Tenant>,
    pub(crate) cell: CellId,
    pub(crate) snapshots: Snapshots,
    pub(crate) local: LocalCopy,
    pub(crate) shares: Arc<TenantShares>,
    pub(crate) hooks: Hooks,
    pub(crate) known_outputs: Arc<KnownOutputs>,
}

impl Session {
    pub fn tenant(&self) -> &TenantName {
        self.token.tenant()
    }

    pub fn local(&self) -> &LocalCopy {
        &self.local
    }

    /// The tenant's share of the memory for calls.
    pub fn memory(&self) -> &Stages<Allowance> {
        self.local.memory()
    }

    /// Whether this cell owned the tenant when the session was opened.
    pub fn is_owner(&self) -> bool {
        self.record.placement.is_owner(self.cell)
    }

    pub fn is_replica(&self) -> bool {
        !self.is_owner() && self.record.placement.replicas.contains(&self.cell)
    }

    /// Whether no snapshot has come since the session was opened.
    pub fn is_current(&self) -> bool {
        self.snapshots.is_current(&self.snapshot)
    }

    /// Whether its token has run out, or a purge or a move has ended the data that it reaches.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        let claims = self.token.claims();
        now.has_reached(claims.expires_at)
            || self.snapshot.secret(claims.epoch, now).is_none()
            || self.local.is_dropped()
    }

    /// Whether any session of this tenant has a `Writer`. A move is not complete while the old cell has one.
    pub fn has_open_writes(&self) -> bool {
        self.shares.fence.has_open_writes()
    }

    pub(crate) fn check_credential(&self, snapshot: &Snapshot) -> Result<(), Refusal> {
        let claims = self.token.claims();
        if snapshot.is_revoked(&claims.credential_ids) {
            return Err(Refusal::unauthenticated("this credential was revoked"));
        }
        // A grant lasts as long as its holder has a part in the tenant.
        if let Principal::Peer(holder) = claims.principal
            && !snapshot.tenants.get(self.tenant()).is_some_and(|record| record.placement.involves(holder))
        {
            return Err(Refusal::unavailable(format!("the grant of cell {holder} has ended")));
        }
        Ok(())
    }

    /// For a stream to call as it goes, so that a revocation ends it.
    pub fn recheck(&self) -> Result<(), Refusal> {
        if self.is_current() {
            return Ok(());
        }
        self.check_credential(&self.snapshots.load())
    }

    /// Checks that a name in a request is the token's tenant.
    pub fn check_instance(&self, instance: &str) -> Result<(), Refusal> {
        let instance = if instance.is_empty() { TenantName::DEFAULT } else { instance };
        if instance == self.record.name.as_str() || self.record.aliases.iter().any(|alias| alias.as_str() == instance) {
            return Ok(());
        }
        instance.parse::<TenantName>()?;
        Err(access::not_covered())
    }
}
