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
pub struct Contact<T> {
    pub report: Arc<T>,
    pub at: Instant,
    pub steady_since: Instant,
    /// By this replica itself.
    is_direct: bool,
}

impl<T> Contact<T> {
    pub fn is_live(&self) -> bool {
        self.at.elapsed() < SILENT_AFTER
    }
}

#[derive(Clone, Default)]
pub struct Heard {
    pub cells: BTreeMap<CellId, Contact<CellReport>>,
    pub routers: BTreeMap<String, Contact<RouterReport>>,
    /// The start and the end of the latest spell in which somebody was always being heard.
    spell: Option<(Instant, Instant)>,
}

impl Heard {
    /// How long a cell has been silent while others were heard. A topology that hears nobody blames nobody.
    pub fn silence_of(&self, cell: CellId) -> Duration {
        let Some((start, end)) = self.spell else { return Duration::ZERO };
        end.saturating_duration_since(self.cells.get(&cell).map_or(start, |contact| contact.at.max(start)))
    }

    pub fn live_routers(&self) -> impl Iterator<Item = &RouterReport> {
        self.routers.values().filter(|contact| contact.is_live()).map(|contact| &*contact.report)
    }

    fn extend_spell(&mut self, at: Instant) {
        self.spell = Some(match self.spell {
            Some((start, end)) if at.saturating_duration_since(end) < GAP => (start, end.max(at)),
            _ => (at, at),
        });
    }
}

fn note<K: Ord, T>(contacts: &mut BTreeMap<K, Contact<T>>, key: K, report: T, at: Instant, is_direct: bool) {
    let earlier = contacts.get(&key);
    if earlier.is_none_or(|earlier| earlier.at < at) {
        let steady_since = earlier.filter(|earlier| at - earlier.at < GAP).map_or(at, |earlier| earlier.steady_since);
        contacts.insert(key, Contact { report: Arc::new(report), at, steady_since, is_direct });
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
    sightings: Vec<Sighting>,
}

#[derive(Clone, PartialEq, Message)]
struct Sighting {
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
    heard: Heard,
    config_hash: String,
    replicas: BTreeMap<String, Replica>,
    /// Before this, a process that is alive may simply not have called yet.
    settled_at: Instant,
}

pub struct Presence {
    replica: String,
    inner: Mutex<Inner>,
}

impl Default for Presence {
    fn default() -> Self {
        let inner = Inner {
            heard: Heard::default(),
            config_hash: String::new(),
            replicas: BTreeMap::new(),
            settled_at: Instant::now() + GAP,
        };
        Self { replica: random::id(), inner: inner.into() }
    }
}

impl Presence {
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

    pub fn heard(&self) -> Heard {
        self.inner.lock().heard.clone()
    }

    pub fn cell(&self, cell: CellId) -> Option<Contact<CellReport>> {
        self.inner.lock().heard.cells.get(&cell).cloned()
    }

    pub fn hear_cell(&self, report: CellReport) {
        let (heard, now) = (&mut self.inner.lock().heard, Instant::now());
        heard.extend_spell(now);
        note(&mut heard.cells, report.cell, report, now, true);
    }

    pub fn hear_router(&self, report: RouterReport) {
        let (heard, now) = (&mut self.inner.lock().heard, Instant::now());
        heard.extend_spell(now);
        heard.routers.retain(|_, contact| contact.at.elapsed() < FORGET_AFTER);
        note(&mut heard.routers, report.process.clone(), report, now, true);
    }

    pub fn all_hold(&self, version: &Version, cells_too: bool) -> bool {
        let holds = |applied| holds(applied, version);
        let (is_settled, heard) = (self.is_settled(), &self.inner.lock().heard);
        let is_serving = |contact: &&Contact<CellReport>| {
            contact.is_live() && contact.report.phase() != cellgate_proto::v1::Phase::Left
        };
        is_settled
            && heard.live_routers().all(|report| holds(&report.applied))
            && (!cells_too || heard.cells.values().filter(is_serving).all(|contact| holds(&contact.report.applied)))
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
        let cells =
            inner.heard.cells.values().filter(|contact| contact.is_direct && contact.at.elapsed() < FORGET_AFTER);
        let routers = inner.heard.routers.values().filter(|contact| contact.is_direct && contact.is_live());
        let cells = cells.map(|contact| Sighting {
            age_millis: age(contact.at),
            cell: Some((*contact.report).clone()),
            router: None,
        });
        let routers = routers.map(|contact| Sighting {
            age_millis: age(contact.at),
            cell: None,
            router: Some((*contact.report).clone()),
        });
        Post { config_hash: inner.config_hash.clone(), sightings: cells.chain(routers).collect() }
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
                (inner.heard.spell, inner.settled_at) = (None, now + GAP);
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
                for Sighting { age_millis, cell, router } in post.sightings.into_iter().filter(|_| earlier.is_some()) {
                    let Some(at) = began.checked_sub(Duration::from_millis(age_millis)) else { continue };
                    inner.heard.extend_spell(at);
                    cell.into_iter().for_each(|report| note(&mut inner.heard.cells, report.cell, report, at, false));
                    router
                        .into_iter()
                        .for_each(|report| note(&mut inner.heard.routers, report.process.clone(), report, at, false));
                }
            }
        }
        for name in gone {
            database.forget_replica(&name).await?;
        }
        Ok(())
    }
}
