//! A regional replica serves blobs by itself, and takes the owner's word for everything else.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_cache::{FillSource, Lookup, SpaceId, Want};
use cellgate_fair::FairCache;
use cellgate_model::TenantName;
use cellgate_proto::{Digest, Refusal};
use cellgate_store::{Found, Key, Kind, Touch};
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::{
    presence,
    unstored::{self, Holder},
    upstream::Upstream,
};
use crate::replication::peer::{Peer, Reach};

/// How long a replica trusts the owner's word, and so how stale a replaced result can be.
const TRUSTED_FOR: Duration = Duration::from_secs(5);
/// What one confirmation takes in its table.
const CONFIRMATION_BYTES: u32 = 128;
/// For each tenant.
const MAX_RENEWALS: usize = 100_000;

/// When an owner last said that it has an entry.
pub struct Confirmations(Mutex<FairCache<Key, Instant>>);

impl Confirmations {
    pub fn new(bytes: u64) -> Self {
        Self(Mutex::new(FairCache::new(bytes)))
    }

    fn has(&self, space: SpaceId, key: Key) -> bool {
        self.0.lock().peek(space.0, &key).is_some_and(|asked_at| asked_at.elapsed() < TRUSTED_FOR)
    }

    fn add(&self, space: SpaceId, key: Key, asked_at: Instant) {
        self.0.lock().insert(space.0, key, asked_at, CONFIRMATION_BYTES, |_, _, _| {});
    }
}

/// Blobs that this replica has served, whose use their owners have yet to hear of.
#[derive(Default)]
pub struct Renewals(Mutex<HashMap<TenantName, HashSet<Want>>>);

impl Renewals {
    fn add(&self, tenant: &TenantName, blobs: impl Iterator<Item = Want>) {
        let mut tenants = self.0.lock();
        let served = tenants.entry(tenant.clone()).or_default();
        let room = MAX_RENEWALS.saturating_sub(served.len());
        served.extend(blobs.take(room));
    }

    pub fn take(&self, tenant: &TenantName) -> Vec<Want> {
        self.0.lock().remove(tenant).into_iter().flatten().collect()
    }
}

/// The owner of a tenant that this cell is a replica of.
pub struct OwnerOfReplica {
    pub upstream: Upstream,
    pub owner: Result<Peer, Refusal>,
    pub confirmations: Arc<Confirmations>,
    pub renewals: Arc<Renewals>,
}

impl OwnerOfReplica {
    /// A blob cannot change. Anything else may have been replaced or removed at the owner.
    fn is_trusted(&self, space: SpaceId, key: Key) -> bool {
        key.kind == Kind::Blob || self.confirmations.has(space, key)
    }

    fn note_hits(&self, wants: &[Want], found: &[Option<Found>]) {
        let blobs = wants.iter().zip(found).filter(|(want, _)| want.key.kind == Kind::Blob);
        let hits = blobs.filter_map(|(want, found)| Some(Want { key: want.key, size: Some(found.as_ref()?.size) }));
        self.renewals.add(&self.upstream.tenant, hits);
    }

    async fn fetch(&self, owner: &Peer, lookup: Lookup<'_>, wants: &[Want]) -> Result<(), Refusal> {
        let owner = owner.clone();
        let local = lookup.local.clone();
        let instance = lookup.instance.to_owned();
        let touch = lookup.touch;
        let confirmations = self.confirmations.clone();
        let fetch = |wants: Vec<Want>| async move {
            let asked_at = Instant::now();
            let held = local.entries(Want::keys(&wants)).await?;
            let copies = owner.fetch(&wants, held, touch, Reach::Through(&instance)).await?;
            for key in copies.merge_into(&local).await? {
                if key.kind != Kind::Blob {
                    confirmations.add(local.space(), key, asked_at);
                }
            }
            Ok(())
        };
        self.upstream.fetch_once(lookup.local, wants, fetch).await
    }
}

#[tonic::async_trait]
impl FillSource for OwnerOfReplica {
    async fn check_presence(
        &self,
        lookup: Lookup<'_>,
        digests: &[Digest],
        present: &mut [bool],
    ) -> Result<(), Refusal> {
        let owner = self.owner.as_ref().map_err(Refusal::clone)?;
        let space = lookup.local.space();
        // Only the owner's lease counts, since the client may come to it next.
        for (digest, is_present) in digests.iter().zip(&mut *present) {
            *is_present = digest.is_empty() || self.confirmations.has(space, Key::blob(digest.hash));
        }
        let wants = presence::absent(digests, present);
        if wants.is_empty() {
            return Ok(());
        }
        let asked_at = Instant::now();
        let answers = self.upstream.ask(|| owner.stat(&wants, lookup.touch, Reach::Through(lookup.instance))).await?;
        if lookup.touch == Touch::Lease {
            for (want, _) in wants.iter().zip(&answers).filter(|(_, is_there)| **is_there) {
                self.confirmations.add(space, want.key, asked_at);
            }
        }
        presence::mark_present(present, answers);
        Ok(())
    }

    async fn fill(&self, lookup: Lookup<'_>, wants: &[Want], found: &mut Vec<Option<Found>>) -> Result<(), Refusal> {
        let owner = self.owner.as_ref().map_err(Refusal::clone)?;
        let space = lookup.local.space();
        self.note_hits(wants, found);
        let needs_owner = |(want, found): (&Want, &Option<Found>)| found.is_none() || !self.is_trusted(space, want.key);
        let was_asked: Vec<bool> = wants.iter().zip(&*found).map(needs_owner).collect();
        let open: Vec<Want> =
            wants.iter().zip(&was_asked).filter(|(_, asked)| **asked).map(|(want, _)| *want).collect();
        if open.is_empty() {
            return Ok(());
        }
        let fetched = self.upstream.ask(|| self.fetch(owner, lookup, &open)).await;
        *found = lookup.local.find(&Want::keys(wants), lookup.touch).await?;

        let left = unstored::left_behind(fetched, wants, &was_asked, found)?;
        let mut confirmed = HashSet::default();
        if !left.is_empty() {
            let holder = Holder { peer: owner.clone(), through: Some(lookup.instance.into()) };
            let listed = self.upstream.ask(|| holder.list(wants, &left, lookup.touch)).await?;
            // For this call only: what this cell holds may be older than what the owner has.
            confirmed.extend(listed.iter().map(|(key, _)| *key));
            holder.refer(lookup.local, listed, wants, found).await?;
        }
        // What the owner was asked for and did not confirm, it no longer has.
        for ((want, found), was_asked) in wants.iter().zip(found).zip(was_asked) {
            if was_asked && !self.is_trusted(space, want.key) && !confirmed.contains(&want.key) {
                *found = None;
            }
        }
        Ok(())
    }
}
