//! Topology's replicas tell one another, through the database, which heartbeats and which config.toml they have.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use cellgate_net::random;
use parking_lot::Mutex;
use prost::Message;
use tonic::Status;

use crate::{
    database::{Database, ReplicaRow},
    heartbeats::{FORGET_AFTER, MAX_GAP},
    tracker::{HeartbeatTracker, RelayedHeartbeat},
};

/// A replica that has not posted for this long no longer stands for its config.toml.
const REPLICA_TIMEOUT: Duration = Duration::from_secs(10);

/// What one replica tells the others.
#[derive(Clone, PartialEq, Message)]
struct Post {
    #[prost(string, optional, tag = 1)]
    config_hash: Option<String>,
    #[prost(message, repeated, tag = 2)]
    heartbeats: Vec<RelayedHeartbeat>,
}

/// Another replica, as of its latest post.
struct Peer {
    beat: i64,
    posted_at: Instant,
    config_hash: Option<String>,
}

/// This replica, and what it knows of the others.
pub struct Replicas {
    own_id: String,
    /// The hash of this replica's latest valid config.toml.
    own_config: Mutex<Option<String>>,
    /// By id.
    peers: Mutex<BTreeMap<String, Peer>>,
}

impl Default for Replicas {
    fn default() -> Self {
        Self { own_id: random::id(), own_config: Mutex::default(), peers: Mutex::default() }
    }
}

impl Replicas {
    pub fn own_id(&self) -> &str {
        &self.own_id
    }

    pub fn own_config(&self) -> Option<String> {
        self.own_config.lock().clone()
    }

    pub fn set_own_config(&self, hash: &str) {
        *self.own_config.lock() = Some(hash.into());
    }

    pub fn another_has_config(&self, hash: &str) -> bool {
        let peers = self.peers.lock();
        let mut live = peers.values().filter(|peer| peer.posted_at.elapsed() < REPLICA_TIMEOUT);
        live.any(|peer| peer.config_hash.as_deref() == Some(hash))
    }

    /// Posts this replica's heartbeats, and takes in those of the others.
    pub async fn exchange(&self, database: &Database, tracker: &HeartbeatTracker) -> Result<(), Status> {
        let began = Instant::now();
        let post = Post { config_hash: self.own_config(), heartbeats: tracker.to_relay() };
        let rows = database.exchange(&self.own_id, post.encode_to_vec()).await;
        if rows.is_err() || began.elapsed() > MAX_GAP {
            // The silence was the database's, and nobody else is to blame for it.
            tracker.start_over();
            for peer in self.peers.lock().values_mut() {
                peer.posted_at = Instant::now();
            }
        }
        self.take_in(rows?, tracker, began);
        for id in self.dead_peers() {
            database.forget_replica(&id).await?;
        }
        Ok(())
    }

    fn take_in(&self, rows: Vec<ReplicaRow>, tracker: &HeartbeatTracker, read_at: Instant) {
        let mut peers = self.peers.lock();
        peers.retain(|id, _| rows.iter().any(|row| row.id == *id));
        for row in rows {
            if peers.get(&row.id).is_some_and(|peer| peer.beat == row.beat) {
                continue;
            }
            let Ok(post) = Post::decode(row.post.as_slice()) else { continue };
            let peer = Peer { beat: row.beat, posted_at: Instant::now(), config_hash: post.config_hash };
            let was_known = peers.insert(row.id, peer).is_some();
            // A post that was not seen to change may be from a replica that is long dead.
            if was_known {
                tracker.record_relayed(post.heartbeats, read_at);
            }
        }
    }

    fn dead_peers(&self) -> Vec<String> {
        let peers = self.peers.lock();
        peers.iter().filter(|(_, peer)| peer.posted_at.elapsed() > FORGET_AFTER).map(|(id, _)| id.clone()).collect()
    }
}
