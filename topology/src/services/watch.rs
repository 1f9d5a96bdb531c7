//! Sends a watcher the records that it may see, and then only what changes.

use std::sync::Arc;

use cellgate_model::{Record, RecordKey, Role, Update, Version};
use cellgate_proto::v1;
use tokio::sync::{broadcast::error::RecvError, mpsc};
use tonic::Status;

use super::visibility::Audience;
use crate::{
    authority::Authority,
    caller::Caller,
    state::{Change, Delta, State},
};

/// How many records, and how many removals, one message holds at most.
const PAGE_RECORDS: usize = 2000;

/// Where one watcher's updates go.
pub type Sink = mpsc::Sender<Result<v1::Update, Status>>;

struct Watcher {
    authority: Arc<Authority>,
    caller: Caller,
    audience: Audience,
    sink: Sink,
}

/// Serves until the watcher leaves or topology stops. `have` is what the watcher holds already.
pub async fn serve(authority: Arc<Authority>, caller: Caller, have: Version, sink: Sink) {
    let audience = match caller.role {
        Role::Cell(id) => Audience::Cell(id),
        _ => Audience::Router,
    };
    let watcher = Watcher { authority, caller, audience, sink };
    let watchers = metrics::gauge!("cellgate_topology_watchers");
    watchers.increment(1);
    tokio::select! {
        Err(status) = watcher.run(have) => drop(watcher.sink.send(Err(status)).await),
        () = watcher.sink.closed() => {}
        () = watcher.authority.stopping.cancelled() => {}
    }
    watchers.decrement(1);
}

impl Watcher {
    async fn run(&self, have: Version) -> Result<(), Status> {
        let mut deltas = self.authority.subscribe();
        // The last version that the watcher has had in full. Deltas up to it may still be in the channel.
        let mut base = self.authority.state().snapshot.version.clone();
        if base == have {
            self.send(Update { version: have, ..Update::default() }).await?;
        } else {
            base = self.send_everything().await?;
        }
        loop {
            let delta = deltas.recv().await;
            if self.caller.certificate.is_revoked(&self.authority.state().snapshot) {
                return Err(Status::permission_denied("this certificate was revoked"));
            }
            match delta.as_deref() {
                Err(RecvError::Closed) => return Ok(()),
                Ok(Delta::Changes { version, changes }) if version.lineage == base.lineage => {
                    if version.number <= base.number {
                        continue;
                    }
                    if self.renews_grants(changes) {
                        base = self.send_everything().await?;
                    } else {
                        self.send_changes(version, changes).await?;
                    }
                }
                Ok(_) | Err(RecvError::Lagged(_)) => base = self.send_everything().await?,
            }
        }
    }

    /// A new epoch changes the token of every grant.
    fn renews_grants(&self, changes: &[Change]) -> bool {
        self.audience != Audience::Router && changes.iter().any(|change| change.key == RecordKey::Secrets)
    }

    fn tailor(&self, record: Record, state: &State) -> Record {
        self.audience.tailor(record, &self.authority.secret, &state.snapshot.secrets)
    }

    async fn send_everything(&self) -> Result<Version, Status> {
        let state = self.authority.state();
        let version = state.snapshot.version.clone();
        let visible = self.audience.visible_records(&state.snapshot);
        let put = visible.into_iter().map(|record| self.tailor(record, &state)).collect();
        self.send(Update { version: version.clone(), reset: true, put, removed: Vec::new() }).await?;
        Ok(version)
    }

    async fn send_changes(&self, version: &Version, changes: &[Change]) -> Result<(), Status> {
        let state = self.authority.state();
        let is_visible = |record: &&Record| self.audience.sees(record);
        let mut update = Update { version: version.clone(), ..Update::default() };
        for change in changes {
            if let Some(new) = change.new.as_ref().filter(is_visible) {
                update.put.push(self.tailor(new.clone(), &state));
            } else if change.old.as_ref().filter(is_visible).is_some() {
                update.removed.push(change.key.clone());
            }
        }
        // A router confirms every version, since `key create` waits for that.
        if update.put.is_empty() && update.removed.is_empty() && self.audience != Audience::Router {
            return Ok(());
        }
        self.send(update).await
    }

    async fn send(&self, mut rest: Update) -> Result<(), Status> {
        loop {
            let mut page = Update { version: rest.version.clone(), ..Update::default() };
            page.reset = std::mem::take(&mut rest.reset);
            page.removed = take_page(&mut rest.removed);
            // Removals go first, as they would in a single message.
            if rest.removed.is_empty() {
                page.put = take_page(&mut rest.put);
            }
            let more = !rest.put.is_empty() || !rest.removed.is_empty();
            let message = v1::Update { more, ..(&page).into() };
            self.sink.send(Ok(message)).await.map_err(|_| Status::cancelled("the watcher has left"))?;
            if !more {
                return Ok(());
            }
        }
    }
}

fn take_page<T>(items: &mut Vec<T>) -> Vec<T> {
    items.split_off(items.len().saturating_sub(PAGE_RECORDS))
}
