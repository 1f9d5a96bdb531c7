//! What a token opens. The cell checks every token and every name itself, whatever the router did.

use std::{sync::Arc, time::Duration};

use cellgate_model::{
    Rights, TenantName, access,
    time::{self, Millis},
    token::{Claims, Verified},
};
use cellgate_net::cluster::Snapshot;
use cellgate_proto::{Refusal, v1::Tenant};
use cellgate_store::TenantStore;

use crate::{Cell, federation::ReadThrough, tenants::TenantState};

/// How long a call waits when its sender has heard from topology sooner than this cell.
pub const CATCH_UP: Duration = Duration::from_millis(1500);

/// One token's access to one tenant, under one snapshot.
pub struct Session {
    pub cell: Arc<Cell>,
    pub snapshot: Arc<Snapshot>,
    pub token: Verified,
    pub key_id: Option<Arc<str>>,
    pub record: Arc<Tenant>,
    pub state: Arc<TenantState>,
    pub store: TenantStore,
    pub read_through: Option<ReadThrough>,
}

pub fn verify(cell: &Cell, snapshot: &Snapshot, token: &[u8]) -> Result<Verified, Refusal> {
    let now = time::now();
    Verified::check(token, cell.id, now, |epoch| snapshot.secret(epoch, now))
}

impl Session {
    /// `generation` is the tenant's, as the sender knows it.
    pub async fn open(cell: &Arc<Cell>, token: Verified, generation: u64) -> Result<Arc<Self>, Refusal> {
        let is_recent = |snapshot: &Snapshot| {
            snapshot.tenants.get(token.tenant()).is_some_and(|record| record.placed().generation >= generation)
        };
        let snapshot = cell.snapshots.wait_for(CATCH_UP, is_recent).await;
        // Not PERMISSION_DENIED: the client did nothing wrong, and should try again.
        let Some(record) = snapshot.tenants.get(token.tenant()).filter(|_| is_recent(&snapshot)).cloned() else {
            let (id, tenant) = (cell.id, token.tenant());
            return Err(Refusal::unavailable(format!(
                "topology has not assigned the instance \"{tenant}\" to cell {id}"
            )));
        };
        let session = Self::assemble(cell, snapshot, token, record);
        session.check_credential(&session.snapshot).map(|()| session)
    }

    /// For the cell's own work on a tenant, under a token that it signs itself.
    pub fn own(cell: &Arc<Cell>, snapshot: Arc<Snapshot>, record: Arc<Tenant>) -> Result<Arc<Self>, Refusal> {
        let (epoch, tenant) = (snapshot.secrets.active, record.name.clone());
        let key = snapshot.secret(epoch, time::now()).ok_or_else(|| Refusal::unavailable("the cell has no key"))?;
        let account = format!("cell-{}", cell.id);
        let claims = Claims {
            cell: cell.id,
            epoch,
            tenant,
            account,
            rights: Rights::ALL.bits(),
            expires_at: Millis::MAX,
            holder: cell.id,
            ..Claims::default()
        };
        let token = verify(cell, &snapshot, claims.sign(&key).as_bytes())?;
        Ok(Self::assemble(cell, snapshot, token, record))
    }

    fn assemble(cell: &Arc<Cell>, snapshot: Arc<Snapshot>, token: Verified, record: Arc<Tenant>) -> Arc<Self> {
        Arc::new(Self {
            key_id: token.claims().credential_ids.first().map(|id| id.as_str().into()),
            state: cell.tenants.open(cell.id, token.tenant()),
            store: cell.store.tenant(&token, &record),
            read_through: ReadThrough::plan(cell, &snapshot, &record),
            cell: cell.clone(),
            snapshot,
            token,
            record,
        })
    }

    pub fn tenant(&self) -> &TenantName {
        self.token.tenant()
    }

    pub fn is_owner(&self) -> bool {
        self.record.placed().owner == self.cell.id
    }

    pub fn is_replica(&self) -> bool {
        !self.is_owner() && self.record.placed().replicas.contains(&self.cell.id)
    }

    pub fn has_expired(&self, now: Millis) -> bool {
        let claims = self.token.claims();
        now >= claims.expires_at || self.snapshot.secret(claims.epoch, now).is_none()
    }

    fn check_credential(&self, snapshot: &Snapshot) -> Result<(), Refusal> {
        let claims = self.token.claims();
        if snapshot.is_revoked(&claims.credential_ids) {
            return Err(Refusal::unauthenticated("this credential was revoked"));
        }
        // A grant lasts as long as the relationship. Topology's short-lived ones name this cell as their holder.
        let is_related = |record: &Arc<Tenant>| record.placed().involves(claims.holder);
        if claims.holder != 0
            && claims.holder != self.cell.id
            && !snapshot.tenants.get(self.tenant()).is_some_and(is_related)
        {
            return Err(Refusal::unavailable(format!("the grant of cell {} has ended", claims.holder)));
        }
        Ok(())
    }

    /// For a stream to call as it goes, so that a revocation ends it.
    pub fn recheck(&self) -> Result<(), Refusal> {
        let snapshots = &self.cell.snapshots;
        if snapshots.is_current(&self.snapshot) { Ok(()) } else { self.check_credential(&snapshots.load()) }
    }

    /// Checks that a name in a request is the token's tenant.
    pub fn check_instance(&self, instance: &str) -> Result<(), Refusal> {
        let instance = if instance.is_empty() { TenantName::DEFAULT } else { instance };
        if instance == self.record.name || self.record.aliases.iter().any(|alias| alias == instance) {
            return Ok(());
        }
        instance.parse::<TenantName>()?;
        Err(access::not_covered())
    }
}
