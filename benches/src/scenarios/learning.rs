//! The hits of a full tenant and of a full cell, beside those of an exact LRU cache with the same room.
//!
//! A client asks for a batch of keys from a window that slides on, and uploads those that are missing.

use std::collections::HashSet;

use bytes::Bytes;
use cellgate_load::Client;
use cellgate_proto::{DigestFunction, GIB, wire};
use hashlink::LruCache;

use crate::{
    Bench,
    cluster::{Link, Whole, tenants},
    report::{Section, judged, number},
};

/// In entries: twelve of eviction's samples.
const ROOM: u64 = 100_000;
/// As parts of the room.
const WORKING_SETS: [f64; 3] = [0.7, 1.0, 2.0];
const LOOK_UPS: u64 = 4 * ROOM;
/// The window moves on by one key for so many look-ups.
const LOOK_UPS_PER_DRIFT: u64 = 4;
const PER_CALL: u64 = 500;
/// What a tenant is charged for one of the blobs, and what it takes of a cell's capacity.
const CHARGED_BYTES: u64 = 128;
const STORED_BYTES: u64 = 64 + 24 + 128;

/// What runs out of room.
#[derive(Clone, Copy)]
enum Full {
    Tenant,
    Cell,
}

impl Full {
    fn tenants(self) -> usize {
        match self {
            Self::Tenant => 1,
            Self::Cell => 2,
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::Tenant => "a tenant",
            Self::Cell => "a cell with two tenants",
        }
    }

    /// The lines before the first tenant belong to the cell.
    fn settings(self) -> String {
        let gib = |entry_bytes: u64| (ROOM * entry_bytes + entry_bytes / 2) as f64 / GIB as f64;
        match self {
            Self::Tenant => tenants(1, |_| format!("cache_gib = {}", gib(CHARGED_BYTES))),
            Self::Cell => format!("capacity_gib = {}\n{}", gib(STORED_BYTES), tenants(2, |_| String::new())),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    tenant: usize,
    number: u64,
}

impl Key {
    fn blob(self) -> (wire::Digest, Bytes) {
        let data = format!("{:031} {:032}", self.tenant, self.number);
        ((&DigestFunction::Sha256.digest(data.as_bytes())).into(), data.into())
    }
}

/// SplitMix64, so that every run asks for the same keys.
fn random(position: u64) -> u64 {
    let mut mixed = position.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

/// The cell and the exact cache, which are asked the same.
struct Pair {
    clients: Vec<Client>,
    exact: LruCache<Key, ()>,
    hits: u64,
    exact_hits: u64,
    asked: u64,
}

impl Pair {
    async fn use_keys(&mut self, tenant: usize, numbers: impl Iterator<Item = u64>) -> anyhow::Result<()> {
        let mut seen = HashSet::new();
        let keys: Vec<Key> =
            numbers.filter(|number| seen.insert(*number)).map(|number| Key { tenant, number }).collect();
        self.asked += keys.len() as u64;

        let absent: Vec<Key> = keys.iter().copied().filter(|key| self.exact.get(key).is_none()).collect();
        self.exact_hits += (keys.len() - absent.len()) as u64;
        for key in absent {
            self.exact.insert(key, ());
        }

        let mut blobs: Vec<_> = keys.iter().map(|key| key.blob()).collect();
        let client = &self.clients[tenant];
        let missing = client.find_missing(blobs.iter().map(|(digest, _)| digest.clone()).collect()).await?;
        let missing: HashSet<_> = missing.into_iter().map(|digest| digest.hash).collect();
        blobs.retain(|(digest, _)| missing.contains(&digest.hash));
        self.hits += (keys.len() - blobs.len()) as u64;
        client.write_batch(blobs).await
    }
}

async fn measure(bench: &Bench, name: &str, full: Full, working_set: f64) -> anyhow::Result<Pair> {
    let whole = Whole::start(bench, name, Link::Plaintext, full.tenants(), &full.settings()).await?;
    let clients = whole.client_each(full.tenants()).await?;
    let mut pair = Pair { clients, exact: LruCache::new(ROOM as usize), hits: 0, exact_hits: 0, asked: 0 };
    let count = full.tenants() as u64;

    // Both begin full, of the keys at which the window starts.
    for start in (0..ROOM / count).step_by(PER_CALL as usize) {
        for tenant in 0..full.tenants() {
            pair.use_keys(tenant, start..start + PER_CALL).await?;
        }
    }
    pair.asked = 0;
    let window = (ROOM as f64 * working_set) as u64 / count;
    for call in 0..LOOK_UPS / PER_CALL {
        let first = call * PER_CALL;
        let window_start = first / LOOK_UPS_PER_DRIFT / count;
        let numbers = (first..first + PER_CALL).map(|position| window_start + random(position) % window);
        pair.use_keys((call % count) as usize, numbers).await?;
    }
    Ok(pair)
}

pub async fn run(bench: &Bench) -> anyhow::Result<Section> {
    let mut rows = Vec::new();
    for full in [Full::Tenant, Full::Cell] {
        for working_set in WORKING_SETS {
            let Pair { hits, exact_hits, asked, .. } =
                measure(bench, &rows.len().to_string(), full, working_set).await?;
            let percent = |count: u64| number(100.0 * count as f64 / asked as f64);
            let ratio = hits as f64 / exact_hits as f64;
            let verdict = judged(format!("{ratio:.3}"), ratio >= 0.95);
            rows.push(vec![full.label().into(), working_set.to_string(), percent(hits), percent(exact_hits), verdict]);
        }
    }
    let mut section = Section::default();
    section.table(&["full", "working set / room", "hits, %", "exact LRU's, %", "ratio"], rows);
    Ok(section)
}
