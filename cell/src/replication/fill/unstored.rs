//! Serves from a peer what this cell has no room for.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use cellgate_cache::{CopiedEntry, LocalCopy, Lookup, Reservation, Want};
use cellgate_proto::{
    Refusal,
    v1::{Entry, Value},
};
use cellgate_store::{Elsewhere, Encoding, Error, Found, Incoming, Key, Kind, Touch};
use tonic::Code;

use super::upstream::FETCH_BYTES;
use crate::replication::{
    copies::Copies,
    peer::{Peer, Reach},
};

/// The positions of the wants that a fetch may have left at the peer, or else the peer's failure.
///
/// `was_asked` says which wants it was for. A blob is left without a failure if it is larger than the tenant may keep.
pub fn left_behind(
    fetched: Result<(), Refusal>,
    wants: &[Want],
    was_asked: &[bool],
    found: &[Option<Found>],
) -> Result<Vec<usize>, Refusal> {
    let asked = (0..wants.len()).filter(|position| was_asked[*position]);
    match fetched {
        Ok(()) => Ok(asked.filter(|at| wants[*at].key.kind == Kind::Blob && found[*at].is_none()).collect()),
        // Each fault of a peer is UNAVAILABLE, so any other is this cell's own.
        Err(refusal) if refusal.code != Code::Unavailable => Ok(asked.collect()),
        Err(refusal) => Err(refusal),
    }
}

/// Looks in this cell again after a fetch. What an earlier source serves stays, unless this cell now has better.
pub async fn find_again(lookup: Lookup<'_>, wants: &[Want], found: &mut [Option<Found>]) -> Result<(), Refusal> {
    let version = |found: &Found| found.value.as_ref().map(|value| (value.generation, value.sequence));
    let here = lookup.local.find(&Want::keys(wants), lookup.touch).await?;
    for (found, here) in found.iter_mut().zip(here) {
        let is_better = |found: &Found| here.as_ref().is_none_or(|here| version(here) < version(found));
        if !found.as_ref().is_some_and(|found| found.elsewhere().is_some() && is_better(found)) {
            *found = here;
        }
    }
    Ok(())
}

/// A peer, and how it is asked.
#[derive(Clone)]
pub struct Holder {
    pub peer: Peer,
    /// The instance name under which it looks in its own fill sources too.
    pub through: Option<Arc<str>>,
}

impl Holder {
    fn reach(&self) -> Reach<'_> {
        self.through.as_deref().map_or(Reach::Local, Reach::Through)
    }

    /// The peer's entries for the wants at `positions`, without their content.
    pub async fn list(&self, wants: &[Want], positions: &[usize], touch: Touch) -> Result<Vec<(Key, Entry)>, Refusal> {
        // A peer sends no content for what the asker says that it has a newer version of.
        let newest = Value { generation: u64::MAX, sequence: u64::MAX, ..Value::default() };
        let held = vec![Some(Entry { value: Some(newest), ..Entry::default() }); positions.len()];
        let wants: Vec<Want> = positions.iter().map(|position| wants[*position]).collect();
        self.peer.fetch(&wants, held, touch, self.reach()).await?.into_entries().await
    }

    /// Has `found` name the peer for each of its entries that is newer than what is known.
    pub async fn refer(
        &self,
        local: &LocalCopy,
        listed: Vec<(Key, Entry)>,
        wants: &[Want],
        found: &mut [Option<Found>],
    ) -> Result<(), Refusal> {
        // A full disk still takes tombstones. Without them, the next source would be believed.
        let tombstones = listed.iter().filter(|(_, entry)| entry.is_removal());
        let copy = |(key, entry): &(Key, Entry)| CopiedEntry { key: *key, entry: entry.clone(), content: None };
        local.merge(tombstones.map(copy).collect()).await?;

        let held = local.entries(listed.iter().map(|(key, _)| *key).collect()).await?;
        let is_news =
            |((_, entry), held): &((Key, Entry), Option<Entry>)| entry.is_removal() || entry.supersedes(held.as_ref());
        let news: foldhash::HashMap<Key, Entry> =
            listed.into_iter().zip(held).filter(is_news).map(|(listed, _)| listed).collect();
        for (want, found) in wants.iter().zip(found) {
            let Some(entry) = news.get(&want.key) else { continue };
            let known =
                found.as_ref().map(|found| Entry { value: found.value.as_deref().cloned(), ..Entry::default() });
            if entry.supersedes(known.as_ref()) {
                let at_peer = AtPeer { holder: self.clone(), local: local.clone(), want: *want, entry: entry.clone() };
                *found = Found::at(&want.key, Arc::new(at_peer));
            }
        }
        Ok(())
    }
}

/// One entry that stays with a peer.
struct AtPeer {
    holder: Holder,
    local: LocalCopy,
    want: Want,
    entry: Entry,
}

impl fmt::Debug for AtPeer {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "cell {}", self.holder.peer.id)
    }
}

pub fn to_store_error(refusal: Refusal) -> Error {
    Error::Elsewhere(refusal.to_string())
}

#[tonic::async_trait]
impl Elsewhere for AtPeer {
    fn entry(&self) -> &Entry {
        &self.entry
    }

    async fn open(&self) -> Result<Option<Box<dyn Incoming>>, Error> {
        let memory = self.local.memory().fills.reserve(self.entry.size.min(FETCH_BYTES)).await;
        let Holder { peer, .. } = &self.holder;
        let copies = peer.fetch(&[self.want], vec![None], Touch::None, self.holder.reach()).await;
        let mut copies = copies.map_err(to_store_error)?;
        let Some(first) = copies.next_piece().await.map_err(to_store_error)? else { return Ok(None) };
        // A value may have been replaced since it was listed.
        let entry = first.item.and_then(|item| item.entry);
        if !first.has_content || entry.is_none_or(|entry| entry.value != self.entry.value) {
            return Ok(None);
        }
        Ok(Some(Box::new(FromPeer { first: Some(first.zstd), copies: copies.into(), _memory: memory })))
    }
}

struct FromPeer {
    first: Option<Bytes>,
    /// The lock is never contended: it lets a reader be shared.
    copies: parking_lot::Mutex<Copies<'static>>,
    _memory: Reservation,
}

#[tonic::async_trait]
impl Incoming for FromPeer {
    async fn next(&mut self) -> Result<Option<(Bytes, Encoding)>, Error> {
        let frame = match self.first.take() {
            Some(first) => Some(first),
            None => self.copies.get_mut().next_piece().await.map_err(to_store_error)?.map(|piece| piece.zstd),
        };
        Ok(frame.map(|frame| (frame, Encoding::Zstd)))
    }
}
