//! Sends a watcher the records that it may see, and then only what changes.

use std::sync::Arc;

use cellgate_model::{
    CellId, Rights, Role,
    time::Millis,
    token::{Claims, Secret},
};
use cellgate_proto::v1::{Epoch, Grant, Record, Secrets, Settings, Update, Version, record::Kind};
use tokio::sync::{broadcast::error::RecvError, mpsc};
use tonic::Status;

use crate::{
    authority::Authority,
    caller::Caller,
    state::{Change, State},
};

const PAGE_RECORDS: usize = 2000;

/// Where one watcher's updates go.
pub type Sink = mpsc::Sender<Result<Update, Status>>;

/// A cell's key in the epoch that tokens are signed under.
pub fn active_cell_key(secret: &Secret, state: &State, cell: CellId) -> Option<(u32, Secret)> {
    let secrets = &state.shared.secrets;
    let epoch = secrets.epochs.iter().find(|epoch| epoch.number == secrets.active)?;
    Some((epoch.number, secret.master(&epoch.secret).cell_key(epoch.number, cell)))
}

struct Watcher {
    authority: Arc<Authority>,
    caller: Caller,
    sink: Sink,
}

impl Watcher {
    fn sees(&self, kind: &Kind) -> bool {
        match (kind, self.caller.role) {
            (Kind::CellMemo(_) | Kind::Ledger(_), _) => false,
            (Kind::Cell(cell), Role::Cell(id)) => cell.id == id,
            (Kind::Tenant(tenant), _) => self.caller.may_see(tenant),
            (Kind::Key(_), Role::Cell(_)) => false,
            (Kind::Grant(grant), role) => role == Role::Cell(grant.holder),
            _ => true,
        }
    }

    /// A record as this watcher gets it.
    fn tailor(&self, state: &State, kind: Kind) -> Record {
        let secret = &self.authority.secret;
        match (kind, self.caller.role) {
            (Kind::Secrets(secrets), role) => {
                let derive = |epoch: Epoch| {
                    let master = secret.master(&epoch.secret);
                    let key = if let Role::Cell(id) = role { master.cell_key(epoch.number, id) } else { master };
                    Epoch { secret: key.expose().to_vec().into(), ..epoch }
                };
                Kind::Secrets(Secrets { epochs: secrets.epochs.into_iter().map(derive).collect(), ..secrets })
            }
            (Kind::Settings(mut settings), Role::Cell(id)) => {
                settings.pools.retain(|pool| pool.cells.is_empty() || pool.cells.contains(&id));
                Kind::Settings(Settings { issuers: Vec::new(), certificate_accounts: Vec::new(), ..settings })
            }
            (Kind::Settings(settings), _) => Kind::Settings(Settings { pools: Vec::new(), ..settings }),
            (Kind::Grant(grant), _) if grant.external.is_none() => {
                let token = active_cell_key(secret, state, grant.peer).map(|(epoch, key)| {
                    let (tenant, account, rights) =
                        (grant.tenant.clone(), format!("cell-{}", grant.holder), Rights::USUAL.bits());
                    Claims {
                        cell: grant.peer,
                        epoch,
                        tenant,
                        account,
                        rights,
                        expires_at: Millis::MAX,
                        holder: grant.holder,
                        ..Claims::default()
                    }
                    .sign(&key)
                });
                Kind::Grant(Grant { token: token.unwrap_or_default(), ..grant })
            }
            (kind, _) => kind,
        }
        .into()
    }

    async fn send(
        &self,
        version: &Version,
        reset: bool,
        mut put: Vec<Record>,
        mut removed: Vec<Record>,
    ) -> Result<(), Status> {
        let mut update = Update { version: Some(version.clone()), reset, ..Update::default() };
        loop {
            // Removals go first, as they would in a single message.
            update.removed = removed.split_off(removed.len().saturating_sub(PAGE_RECORDS));
            update.put =
                if removed.is_empty() { put.split_off(put.len().saturating_sub(PAGE_RECORDS)) } else { Vec::new() };
            let more = !put.is_empty() || !removed.is_empty();
            let next = Update { version: update.version.clone(), ..Update::default() };
            self.sink
                .send(Ok(Update { more, ..std::mem::replace(&mut update, next) }))
                .await
                .map_err(|_| Status::cancelled("the watcher has left"))?;
            if !more {
                return Ok(());
            }
        }
    }

    async fn send_everything(&self) -> Result<Version, Status> {
        let state = self.authority.state();
        let mut seen = state.shared.clone();
        // Narrowed first: a thousand cells that each copied every record would stall topology.
        if let Role::Cell(id) = self.caller.role {
            let own = state.shared.tenants.iter().filter(|(_, tenant)| tenant.placed().involves(id));
            seen.tenants = Arc::new(own.map(|(name, tenant)| (name.clone(), tenant.clone())).collect());
            seen.keys = Arc::default();
        }
        let put = seen.records().filter(|kind| self.sees(kind)).map(|kind| self.tailor(&state, kind)).collect();
        self.send(&state.shared.version, true, put, Vec::new()).await?;
        Ok(state.shared.version.clone())
    }

    async fn send_changes(&self, version: &Version, changes: &[Change]) -> Result<(), Status> {
        let (state, mut put, mut removed) = (self.authority.state(), Vec::new(), Vec::new());
        for Change { old, new } in changes {
            match (old.as_ref().filter(|old| self.sees(old)), new.as_ref().filter(|new| self.sees(new))) {
                (_, Some(new)) => put.push(self.tailor(&state, new.clone())),
                (Some(old), None) => removed.push(old.name_only().into()),
                (None, None) => {}
            }
        }
        // A router confirms every version, since `key create` waits for that.
        if put.is_empty() && removed.is_empty() && self.caller.role != Role::Router {
            return Ok(());
        }
        self.send(version, false, put, removed).await
    }

    async fn run(&self, have: Version) -> Result<(), Status> {
        let mut deltas = self.authority.subscribe();
        let mut sent = self.authority.state().shared.version.clone();
        if sent == have {
            self.send(&sent, false, Vec::new(), Vec::new()).await?;
        } else {
            sent = self.send_everything().await?;
        }
        loop {
            let delta = deltas.recv().await;
            if self.authority.state().shared.voids(&self.caller.certificate) {
                return Err(Status::permission_denied("this certificate was revoked"));
            }
            // A new epoch changes the token of every grant.
            let renews_grants = |changes: &[Change]| {
                self.caller.role != Role::Router
                    && changes.iter().any(|change| matches!(change.new, Some(Kind::Secrets(_))))
            };
            match delta.as_ref().map(|delta| (&delta.version, delta.changes.as_deref())) {
                Err(RecvError::Closed) => return Ok(()),
                Ok((version, Some(_))) if version.lineage == sent.lineage && version.number <= sent.number => {}
                Ok((version, Some(changes))) if version.lineage == sent.lineage && !renews_grants(changes) => {
                    self.send_changes(version, changes).await?
                }
                _ => sent = self.send_everything().await?,
            }
        }
    }
}

pub async fn serve(authority: Arc<Authority>, caller: Caller, have: Version, sink: Sink) {
    let watcher = Watcher { authority, caller, sink };
    let watchers = metrics::gauge!("cellgate_topology_watchers");
    watchers.increment(1);
    tokio::select! {
        Err(status) = watcher.run(have) => drop(watcher.sink.send(Err(status)).await),
        () = watcher.sink.closed() => {}
        () = watcher.authority.stopping.cancelled() => {}
    }
    watchers.decrement(1);
}
