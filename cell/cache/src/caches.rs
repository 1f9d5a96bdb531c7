//! Turns tokens into sessions. The cell checks every token itself, whatever the router did.

use std::{sync::Arc, time::Duration};

use cellgate_model::{
    AccountName, CellId, Generation, Rights, Snapshot, Tenant, TenantName, Timestamp,
    time::clock,
    token::{Claims, Principal, Verified},
};
use cellgate_net::cluster::Snapshots;
use cellgate_proto::Refusal;
use cellgate_store::{Disk, Holding, Store, Usage};
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::{
    harm::Harm,
    hooks::Hooks,
    known_outputs::KnownOutputs,
    local::LocalCopy,
    memory::{StagePool, Stages},
    session::{Session, TenantShares},
};

/// How long a call waits when its sender has heard from topology sooner than this cell.
pub const CATCH_UP: Duration = Duration::from_millis(1500);

/// The bytes of memory that this crate may use.
pub struct CacheBudget {
    pub calls: Stages<u64>,
    pub known_outputs: u64,
}

/// Every tenant's cache on one cell. It owns the store, so that nothing else can open a tenant.
pub struct Caches {
    cell: CellId,
    snapshots: Snapshots,
    store: Store,
    memory: Stages<StagePool>,
    tenants: Mutex<HashMap<TenantName, Arc<TenantShares>>>,
    known_outputs: Arc<KnownOutputs>,
}

impl Caches {
    pub fn new(cell: CellId, snapshots: Snapshots, store: Store, budget: &CacheBudget) -> Self {
        let caches = Self {
            cell,
            snapshots,
            store,
            memory: budget.calls.map(|bytes| StagePool::new(*bytes)),
            tenants: Mutex::default(),
            known_outputs: Arc::new(KnownOutputs::new(budget.known_outputs)),
        };
        caches.configure(&caches.snapshots.load());
        caches
    }

    pub fn verify(&self, token: &[u8]) -> Result<Verified, Refusal> {
        self.verify_under(&self.snapshots.load(), token)
    }

    fn verify_under(&self, snapshot: &Snapshot, token: &[u8]) -> Result<Verified, Refusal> {
        let now = Timestamp::now() - clock::others_may_lag_by();
        Verified::check(token, self.cell, now, |epoch| snapshot.secret(epoch, now))
    }

    /// Opens a caller's session. `generation` is the tenant's, as the sender knows it.
    pub async fn open(
        &self,
        token: Verified,
        generation: Generation,
        hooks: impl FnOnce(&Snapshot, &Tenant) -> Hooks,
    ) -> Result<Arc<Session>, Refusal> {
        let recent_record = |snapshot: &Snapshot| {
            snapshot.tenants.get(token.tenant()).filter(|record| record.placement.generation >= generation).cloned()
        };
        let snapshot = self.snapshots.wait_for(CATCH_UP, |snapshot| recent_record(snapshot).is_some()).await;
        let Some(record) = recent_record(&snapshot) else {
            // Not PERMISSION_DENIED: the client did nothing wrong, and should try again.
            return Err(Refusal::unavailable(format!(
                "topology has not assigned the instance \"{}\" to cell {}",
                token.tenant(),
                self.cell
            )));
        };
        let hooks = hooks(&snapshot, &record);
        let session = self.assemble(snapshot, token, record, hooks);
        session.check_credential(&session.snapshot)?;
        Ok(session)
    }

    /// Opens a session for the cell's own work on a tenant, under a token that it signs itself.
    pub fn open_own(
        &self,
        snapshot: Arc<Snapshot>,
        record: Arc<Tenant>,
        hooks: Hooks,
    ) -> Result<Arc<Session>, Refusal> {
        let epoch = snapshot.secrets.active;
        let key =
            snapshot.secret(epoch, Timestamp::now()).ok_or_else(|| Refusal::unavailable("the cell has no key"))?;
        let claims = Claims {
            cell: self.cell,
            epoch,
            tenant: record.name.clone(),
            generation: record.placement.generation,
            account: AccountName::lossy(&format!("cell-{}", self.cell)),
            rights: Rights::ALL,
            expires_at: None,
            credential_ids: Vec::new(),
            principal: Principal::Internal,
        };
        let token = self.verify_under(&snapshot, claims.sign(&key).as_bytes())?;
        Ok(self.assemble(snapshot, token, record, hooks))
    }

    fn assemble(&self, snapshot: Arc<Snapshot>, token: Verified, record: Arc<Tenant>, hooks: Hooks) -> Arc<Session> {
        let shares = self.shares(token.tenant());
        Arc::new(Session {
            cell: self.cell,
            snapshots: self.snapshots.clone(),
            local: LocalCopy {
                store: self.store.tenant(&token, &record),
                memory: shares.memory.clone(),
                snapshots: self.snapshots.clone(),
            },
            hooks,
            known_outputs: self.known_outputs.clone(),
            shares,
            snapshot,
            token,
            record,
        })
    }

    fn shares(&self, tenant: &TenantName) -> Arc<TenantShares> {
        let new = || TenantShares {
            fence: Arc::default(),
            memory: Arc::new(self.memory.map(|stage| stage.allowance(tenant.as_str()))),
            large_field: tokio::sync::Mutex::default(),
        };
        self.tenants.lock().entry(tenant.clone()).or_insert_with(|| Arc::new(new())).clone()
    }

    /// The bytes that calls hold now.
    pub fn call_memory(&self) -> Stages<u64> {
        self.memory.map(|stage| stage.pool.used())
    }

    /// The longest wait of each tenant's calls for memory, since this was last asked.
    pub fn take_memory_waits(&self) -> HashMap<Arc<str>, Duration> {
        let mut waits: HashMap<Arc<str>, Duration> = HashMap::default();
        for (_, stage) in self.memory.named() {
            for (tenant, wait) in stage.pool.take_waits() {
                let longest = waits.entry(tenant).or_default();
                *longest = wait.longest.max(*longest);
            }
        }
        waits
    }

    /// Applies the cell's capacity, and each tenant's budget, expiry and purge.
    pub fn configure(&self, snapshot: &Snapshot) {
        let capacity = snapshot.cells.get(&self.cell).and_then(|record| record.capacity_bytes);
        self.store.configure(capacity, snapshot.tenants.values().map(|tenant| &**tenant));
    }

    /// Frees everything of a tenant that has left this cell.
    pub fn release(&self, tenant: &TenantName) {
        self.store.release(tenant);
    }

    pub fn usage(&self, tenant: &TenantName) -> Usage {
        self.store.usage(tenant)
    }

    pub fn holdings(&self) -> Vec<Holding> {
        self.store.holdings()
    }

    pub fn harm(&self) -> Harm {
        Harm::of(&self.store)
    }

    pub fn disk(&self) -> Disk {
        self.store.disk()
    }

    /// Blocks until what is only in memory is saved.
    pub fn close(&self) {
        self.store.close();
    }
}
