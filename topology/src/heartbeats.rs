//! Who has been heard from, and when. Replicas pass this on through the database, as ages, so no clocks are compared.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_model::CellId;
use cellgate_net::random;
use cellgate_proto::v1::{CellReport, RouterReport, Version};
use parking_lot::Mutex;
use prost::Message;
use tonic::Status;

use crate::database::Database;

/// Five heartbeats.
pub const SILENT_AFTER: Duration = Duration::from_millis(2500);
/// A gap of this length ends a spell of steady contact.
const GAP: Duration = Duration::from_millis(1500);
const FORGET_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Heartbeat<T> {
    pub report: Arc<T>,
    pub at: Instant,
    pub steady_since: Instant,
    /// By this replica itself.
    is_direct: bool,
}

impl<T> Heartbeat<T> {
    pub fn is_live(&self) -> bool {
        self.at.elapsed() < SILENT_AFTER
    }
}

#[derive(Clone, Default)]
pub struct Heartbeats {
    pub cells: BTreeMap<CellId, Heartbeat<CellReport>>,
    pub routers: BTreeMap<String, Heartbeat<RouterReport>>,
    /// The start and the end of the latest spell in which somebody was always being heard.
    spell: Option<(Instant, Instant)>,
}

impl Heartbeats {
    /// How long a cell has been silent while others were heard. A topology that hears nobody blames nobody.
    pub fn silence_of(&self, cell: CellId) -> Duration {
        let Some((start, end)) = self.spell else { return Duration::ZERO };
        end.saturating_duration_since(self.cells.get(&cell).map_or(start, |heartbeat| heartbeat.at.max(start)))
    }

    pub fn live_routers(&self) -> impl Iterator<Item = &RouterReport> {
        self.routers.values().filter(|heartbeat| heartbeat.is_live()).map(|heartbeat| &*heartbeat.report)
    }

    fn extend_spell(&mut self, at: Instant) {
        self.spell = Some(match self.spell {
            Some((start, end)) if at.saturating_duration_since(end) < GAP => (start, end.max(at)),
            _ => (at, at),
        });
    }
}

fn note<K: Ord, T>(known: &mut BTreeMap<K, Heartbeat<T>>, key: K, report: T, at: Instant, is_direct: bool) {
    let earlier = known.get(&key);
    if earlier.is_none_or(|earlier| earlier.at < at) {
        let steady_since = earlier.filter(|earlier| at - earlier.at < GAP).map_or(at, |earlier| earlier.steady_since);
        known.insert(key, Heartbeat { report: Arc::new(report), at, steady_since, is_direct });
    }
}

pub fn holds(applied: &Option<Version>, version: &Version) -> bool {
    applied.as_ref().is_some_and(|held| held.lineage == version.lineage && held.number >= version.number)
}

/// What one replica tells the others.
#[derive(Clone, PartialEq, Message)]
struct Post {
    #[prost(string, tag = 1)]
    config_hash: String,
    #[prost(message, repeated, tag = 2)]
    relayed: Vec<RelayedHeartbeat>,
}

#[derive(Clone, PartialEq, Message)]
struct RelayedHeartbeat {
    #[prost(uint64, tag = 1)]
    age_millis: u64,
    #[prost(message, optional, tag = 2)]
    cell: Option<CellReport>,
    #[prost(message, optional, tag = 3)]
    router: Option<RouterReport>,
}

struct Replica {
    beat: i64,
    changed_at: Instant,
    config_hash: String,
}

struct Inner {
    heartbeats: Heartbeats,
    config_hash: String,
    replicas: BTreeMap<String, Replica>,
    /// Before this, a process that is alive may simply not have called yet.
    settled_at: Instant,
}

pub struct HeartbeatTracker {
    replica: String,
    inner: Mutex<Inner>,
}

impl Default for HeartbeatTracker {
    fn default() -> Self {
        let inner = Inner {
            heartbeats: Heartbeats::default(),
            config_hash: String::new(),
            replicas: BTreeMap::new(),
            settled_at: Instant::now() + GAP,
        };
        Self { replica: random::id(), inner: inner.into() }
    }
}

impl HeartbeatTracker {
    pub fn replica(&self) -> &str {
        &self.replica
    }

    /// For a new cluster.
    pub fn expect_nobody(&self) {
        self.inner.lock().settled_at = Instant::now();
    }

    pub fn is_settled(&self) -> bool {
        Instant::now() >= self.inner.lock().settled_at
    }

    pub fn latest(&self) -> Heartbeats {
        self.inner.lock().heartbeats.clone()
    }

    pub fn cell(&self, cell: CellId) -> Option<Heartbeat<CellReport>> {
        self.inner.lock().heartbeats.cells.get(&cell).cloned()
    }

    pub fn record_cell(&self, report: CellReport) {
        let (heartbeats, now) = (&mut self.inner.lock().heartbeats, Instant::now());
        heartbeats.extend_spell(now);
        note(&mut heartbeats.cells, report.cell, report, now, true);
    }

    pub fn record_router(&self, report: RouterReport) {
        let (heartbeats, now) = (&mut self.inner.lock().heartbeats, Instant::now());
        heartbeats.extend_spell(now);
        heartbeats.routers.retain(|_, heartbeat| heartbeat.at.elapsed() < FORGET_AFTER);
        note(&mut heartbeats.routers, report.process.clone(), report, now, true);
    }

    pub fn all_hold(&self, version: &Version, cells_too: bool) -> bool {
        let holds = |applied| holds(applied, version);
        let (is_settled, heartbeats) = (self.is_settled(), &self.inner.lock().heartbeats);
        let is_serving = |heartbeat: &&Heartbeat<CellReport>| {
            heartbeat.is_live() && heartbeat.report.phase() != cellgate_proto::v1::Phase::Left
        };
        is_settled
            && heartbeats.live_routers().all(|report| holds(&report.applied))
            && (!cells_too
                || heartbeats.cells.values().filter(is_serving).all(|heartbeat| holds(&heartbeat.report.applied)))
    }

    pub fn set_config(&self, hash: &str) {
        self.inner.lock().config_hash = hash.into();
    }

    /// Whether this replica's own file is another.
    pub fn differs_from(&self, hash: &str) -> bool {
        self.inner.lock().config_hash != hash
    }

    pub fn another_has_config(&self, hash: &str) -> bool {
        let has_it = |replica: &Replica| replica.config_hash == hash && replica.changed_at.elapsed() < 4 * SILENT_AFTER;
        self.inner.lock().replicas.values().any(has_it)
    }

    fn post(&self) -> Post {
        let inner = self.inner.lock();
        let age = |at: Instant| at.elapsed().as_millis() as u64;
        let cells = inner
            .heartbeats
            .cells
            .values()
            .filter(|heartbeat| heartbeat.is_direct && heartbeat.at.elapsed() < FORGET_AFTER);
        let routers = inner.heartbeats.routers.values().filter(|heartbeat| heartbeat.is_direct && heartbeat.is_live());
        let cells = cells.map(|heartbeat| RelayedHeartbeat {
            age_millis: age(heartbeat.at),
            cell: Some((*heartbeat.report).clone()),
            router: None,
        });
        let routers = routers.map(|heartbeat| RelayedHeartbeat {
            age_millis: age(heartbeat.at),
            cell: None,
            router: Some((*heartbeat.report).clone()),
        });
        Post { config_hash: inner.config_hash.clone(), relayed: cells.chain(routers).collect() }
    }

    /// Tells the other replicas what this one hears, and hears them.
    pub async fn exchange(&self, database: &Database) -> Result<(), Status> {
        let began = Instant::now();
        let posts = database.exchange(&self.replica, self.post().encode_to_vec()).await;
        let mut gone = Vec::new();
        {
            let (inner, now) = (&mut *self.inner.lock(), Instant::now());
            // Cells that talk to another replica were not silent just because the database was.
            if posts.is_err() || now - began > GAP {
                (inner.heartbeats.spell, inner.settled_at) = (None, now + GAP);
                inner.replicas.values_mut().for_each(|replica| replica.changed_at = now);
            }
            let posts = posts?;
            inner.replicas.retain(|name, _| posts.iter().any(|(other, ..)| other == name));
            for (name, beat, body) in posts {
                let Ok(post) = Post::decode(body.as_slice()) else { continue };
                let earlier = inner.replicas.get(&name).map(|replica| (replica.beat, replica.changed_at));
                if let Some((_, changed_at)) = earlier.filter(|(earlier, _)| *earlier == beat) {
                    gone.extend((changed_at.elapsed() > FORGET_AFTER).then_some(name));
                    continue;
                }
                inner.replicas.insert(name, Replica { beat, changed_at: now, config_hash: post.config_hash });
                // A post that was not seen to change may be from a replica that is long dead.
                for RelayedHeartbeat { age_millis, cell, router } in
                    post.relayed.into_iter().filter(|_| earlier.is_some())
                {
                    let Some(at) = began.checked_sub(Duration::from_millis(age_millis)) else { continue };
                    inner.heartbeats.extend_spell(at);
                    cell.into_iter()
                        .for_each(|report| note(&mut inner.heartbeats.cells, report.cell, report, at, false));
                    router.into_iter().for_each(|report| {
                        note(&mut inner.heartbeats.routers, report.process.clone(), report, at, false)
                    });
                }
            }
        }
        for name in gone {
            database.forget_replica(&name).await?;
        }
        Ok(())
    }
}
