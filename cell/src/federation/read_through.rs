//! Fills misses from other cells: an owner from its earlier cells, a replica from the owner.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_model::CellId;
use cellgate_net::cluster::Snapshot;
use cellgate_proto::{Digest, Refusal, v1::Tenant};
use cellgate_store::{Found, Key, Kind, Touch};
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::peer::Peer;
use crate::{
    Cell,
    cache::{Cache, Want},
    session::Session,
    tenants,
};

/// How long a replica trusts the owner's word, and so how stale a replaced result can be.
const TRUSTED_FOR: Duration = Duration::from_secs(5);
const RETRY_EVERY: Duration = Duration::from_millis(100);
const MAX_RENEWALS: usize = 100_000;

type Slot = (u32, Key);
type Outcome = Result<(), Refusal>;
type Waiter = watch::Receiver<Option<Outcome>>;

pub struct Fills {
    /// So that many waiters share one fetch.
    running: Mutex<HashMap<(CellId, Slot), Waiter>>,
    /// When the owner last said that it has an entry.
    confirmed: quick_cache::sync::Cache<Slot, Instant>,
}

impl Default for Fills {
    fn default() -> Self {
        Self { running: Mutex::default(), confirmed: quick_cache::sync::Cache::new(200_000) }
    }
}

/// Blobs that a replica has served, whose use the owner has yet to hear of.
#[derive(Default)]
pub struct Renewals(Mutex<HashMap<Key, u64>>);

impl Renewals {
    pub fn take(&self) -> Vec<Want> {
        self.0.lock().drain().map(|(key, size)| Want { key, size }).collect()
    }
}

pub struct ReadThrough {
    is_replica: bool,
    peers: Vec<Result<Peer, Refusal>>,
}

impl ReadThrough {
    pub fn plan(cell: &Cell, snapshot: &Snapshot, record: &Tenant) -> Option<Self> {
        let placed = record.placed();
        let is_replica = placed.owner != cell.id && placed.replicas.contains(&cell.id);
        let ids = match is_replica {
            true => vec![placed.owner],
            false if placed.owner == cell.id => placed.sources.iter().rev().map(|source| source.cell).collect(),
            false => Vec::new(),
        };
        (!ids.is_empty()).then(|| Self {
            is_replica,
            peers: ids.into_iter().map(|id| Peer::of(cell, snapshot, record, id)).collect(),
        })
    }

    fn is_confirmed(session: &Session, key: Key) -> bool {
        session
            .cell
            .federation
            .fills
            .confirmed
            .get(&(session.store.space_number(), key))
            .is_some_and(|at| at.elapsed() < TRUSTED_FOR)
    }

    fn confirm(session: &Session, key: Key, asked_at: Instant) {
        session.cell.federation.fills.confirmed.insert((session.store.space_number(), key), asked_at);
    }

    /// Corrects what this cell alone says of some blobs.
    pub async fn complete_presence(
        &self,
        cache: &Cache,
        digests: &[Digest],
        present: &mut [bool],
        touch: Touch,
    ) -> Outcome {
        let session = &cache.session;
        if self.is_replica {
            // Only the owner's promise counts, since the client may come to it next.
            for (digest, present) in digests.iter().zip(&mut *present) {
                *present = digest.is_empty() || Self::is_confirmed(session, Key::blob(digest.hash));
            }
        }
        for peer in &self.peers {
            let (peer, asked_at) = (peer.as_ref().map_err(Refusal::clone)?, Instant::now());
            let open: Vec<usize> = (0..digests.len()).filter(|at| !present[*at]).collect();
            let wants: Vec<Want> = open.iter().map(|at| Want::blob(&digests[*at])).collect();
            if wants.is_empty() {
                break;
            }
            if peer.external.is_some() {
                // It promises nothing, and will be switched off, so a blob counts only once it is here.
                self.insist(session, peer, true, || fill(cache, peer, &wants, touch, false)).await?;
                continue;
            }
            let ask = || peer.stat(&wants, touch, self.is_replica.then(|| cache.instance()));
            for (at, is_there) in open.into_iter().zip(self.insist(session, peer, true, ask).await?.unwrap_or_default())
            {
                present[at] = is_there;
                if is_there && self.is_replica && touch == Touch::Lease {
                    Self::confirm(session, Key::blob(digests[at].hash), asked_at);
                }
            }
        }
        if self.is_replica || present.iter().all(|present| *present) {
            return Ok(());
        }
        // The move may have ended meanwhile, with the blob here and its old place freed.
        let keys: Vec<Key> = digests.iter().map(|digest| Key::blob(digest.hash)).collect();
        for ((digest, found), present) in digests.iter().zip(session.store.find(&keys, touch).await?).zip(present) {
            *present |= found.is_some_and(|found| found.size == digest.size);
        }
        Ok(())
    }

    /// Brings what this cell lacks, or may have an older version of, and looks again.
    pub async fn complete(
        &self,
        cache: &Cache,
        wants: &[Want],
        mut found: Vec<Option<Found>>,
        touch: Touch,
    ) -> Result<Vec<Option<Found>>, Refusal> {
        let session = &cache.session;
        let keys: Vec<Key> = wants.iter().map(|want| want.key).collect();
        if self.is_replica {
            let mut renewals = session.state.renewals.0.lock();
            let room = MAX_RENEWALS.saturating_sub(renewals.len());
            let hits = keys.iter().zip(&found).filter(|(key, _)| key.kind == Kind::Blob);
            renewals.extend(hits.filter_map(|(key, found)| Some((*key, found.as_ref()?.size))).take(room));
        }
        for peer in &self.peers {
            let peer = peer.as_ref().map_err(Refusal::clone)?;
            let is_open = |want: &Want, found: &Option<Found>| match found.as_ref().map(|found| &found.value) {
                None => true,
                Some(None) => false,
                Some(Some(_)) if self.is_replica => !Self::is_confirmed(session, want.key),
                Some(Some(value)) => peer.external.is_none() && value.generation < session.record.placed().generation,
            };
            let open: Vec<Want> =
                wants.iter().zip(&found).filter(|(want, found)| is_open(want, found)).map(|(want, _)| *want).collect();
            if open.is_empty() {
                break;
            }
            // Missing a result costs a rebuild. Missing a blob that was promised fails a build.
            let may_miss = open.iter().all(|want| want.key.kind != Kind::Blob);
            self.insist(session, peer, may_miss, || fill(cache, peer, &open, touch, self.is_replica)).await?;
            found = session.store.find(&keys, touch).await?;
            if self.is_replica {
                let is_disowned = |want: &&Want| want.key.kind != Kind::Blob && !Self::is_confirmed(session, want.key);
                let disowned: HashSet<Key> = open.iter().filter(is_disowned).map(|want| want.key).collect();
                keys.iter()
                    .zip(&mut found)
                    .filter(|(key, _)| disowned.contains(key))
                    .for_each(|(_, found)| *found = None);
            }
        }
        Ok(found)
    }

    /// Asks a peer, and again while it restarts. `None` if the call has to do without it.
    async fn insist<T, F>(
        &self,
        session: &Session,
        peer: &Peer,
        may_miss: bool,
        ask: impl Fn() -> F,
    ) -> Result<Option<T>, Refusal>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        let (cell, began) = (&session.cell, Instant::now());
        loop {
            let snapshot = cell.snapshots.load();
            let placed = snapshot.tenants.get(session.tenant()).map(|record| record.placed());
            let source = placed.and_then(|placed| placed.sources.iter().find(|source| source.cell == peer.id));
            if !self.is_replica && source.is_none() && placed.is_some_and(|placed| placed.owner == cell.id) {
                return Ok(None);
            }
            // Otherwise a tenant that was moved off a dead cell could not even upload.
            if may_miss && !self.is_replica && source.is_some_and(|source| source.down_since != 0) {
                let labels =
                    [tenants::labels(cell.id, session.tenant()), vec![metrics::Label::new("cause", "source_down")]]
                        .concat();
                metrics::counter!("cellgate_cell_broken_promises_total", labels).increment(1);
                return Ok(None);
            }
            let refusal = match ask().await {
                Ok(answer) => return Ok(Some(answer)),
                Err(refusal) => refusal,
            };
            let snapshot = cell.snapshots.load();
            let is_restarting = snapshot
                .grants
                .get(&(session.record.name.clone(), cell.id, peer.id))
                .is_some_and(|grant| grant.peer_restarting);
            let patience =
                if is_restarting { Duration::from_secs(snapshot.limits.restart_hold_secs) } else { 5 * RETRY_EVERY };
            if began.elapsed() >= patience || refusal.code != tonic::Code::Unavailable || cell.stopping.is_cancelled() {
                return Err(refusal);
            }
            tokio::time::sleep(RETRY_EVERY).await;
        }
    }
}

/// Fetches what nobody else is fetching, and waits for all of it. A fetch goes on if its first caller leaves.
async fn fill(cache: &Cache, peer: &Peer, wants: &[Want], touch: Touch, is_replica: bool) -> Outcome {
    let session = &cache.session;
    let (space, fills) = (session.store.space_number(), &session.cell.federation.fills);
    let (done, own_outcome) = watch::channel(None);
    let (mut own, mut outcomes) = (Vec::new(), Vec::<Waiter>::new());
    {
        let mut running = fills.running.lock();
        for want in wants {
            let outcome = running.entry((peer.id, (space, want.key))).or_insert_with(|| {
                own.push(*want);
                own_outcome.clone()
            });
            if !outcomes.iter().any(|known| known.same_channel(outcome)) {
                outcomes.push(outcome.clone());
            }
        }
    }
    if !own.is_empty() {
        let (cache, peer) = (cache.clone(), peer.clone());
        session.cell.runtime.spawn(async move {
            let outcome = fetch(&cache, &peer, &own, touch, is_replica).await;
            let mut running = cache.session.cell.federation.fills.running.lock();
            own.iter().for_each(|want| drop(running.remove(&(peer.id, (space, want.key)))));
            done.send_replace(Some(outcome));
        });
    }
    for mut outcome in outcomes {
        let outcome = outcome.wait_for(Option::is_some).await.map(|outcome| outcome.clone());
        outcome.ok().flatten().unwrap_or_else(|| Err(Refusal::unavailable("the cell is stopping")))?;
    }
    Ok(())
}

async fn fetch(cache: &Cache, peer: &Peer, wants: &[Want], touch: Touch, is_replica: bool) -> Outcome {
    let (session, asked_at): (&Arc<Session>, _) = (&cache.session, Instant::now());
    metrics::counter!("cellgate_cell_peer_fetches_total", tenants::labels(session.cell.id, session.tenant()))
        .increment(wants.len() as u64);
    if let Some(external) = &peer.external {
        return external
            .import(cache.instance(), &session.store, wants.to_vec())
            .await
            .map_err(|status| peer.fault(status));
    }
    let held = session.store.entries(wants.iter().map(|want| want.key).collect()).await?;
    let present =
        peer.fetch(wants, held, touch, is_replica.then(|| cache.instance())).await?.merge_into(&session.store).await?;
    for key in present.into_iter().filter(|key| is_replica && key.kind != Kind::Blob) {
        ReadThrough::confirm(session, key, asked_at);
    }
    Ok(())
}
