//! Brings content back from the bucket.
//!
//! A request takes a place in a pool that tenants share, and then a thread that does nothing else. A call that waits for
//! its place holds no thread, and one that is given up leaves nothing queued.

use std::{
    fs::{File, OpenOptions},
    io::{self, ErrorKind, Seek, SeekFrom},
    ops::Range,
    path::PathBuf,
    sync::{Arc, Weak},
    time::Instant,
};

use bytes::Bytes;
use cellgate_fair::{Permit, Pool};
use cellgate_proto::{Digest, Hash, MIB};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::{
    BucketTier,
    health::Traffic,
    objects::{Object, Place},
    outage,
    remote::Remote,
    tell_writer,
};
use crate::{
    Encoding, Error, Result, Shared,
    content::{Body, SMALL_BYTES, StagedFile, Stored, format},
    workers::{Progress, Task},
    writer::TierChange,
};

/// As many as there are threads for them.
const REQUESTS: u64 = 64;
const FILES: u64 = 64;
/// A file comes in parts, some at a time.
const PART_BYTES: u64 = 8 * MIB;
const PARALLEL_PARTS: usize = 8;
/// Contents of one pack come in one request if they lie this close, and it stays this short.
const MAX_GAP: u64 = 128 * 1024;
const MAX_SPAN: u64 = MIB;
/// Blocks that are checked in one turn on a thread.
const BLOCKS_PER_TURN: usize = 4;

type Turn = tokio::sync::Mutex<()>;

/// What reads from the bucket share.
pub struct ColdReads {
    requests: Pool,
    files: Pool,
    /// So that a tenant's readers of one file share a download.
    turns: Mutex<HashMap<(u32, Hash), Weak<Turn>>>,
}

impl ColdReads {
    pub fn new() -> Self {
        Self { requests: Pool::new(REQUESTS), files: Pool::new(FILES), turns: Mutex::default() }
    }

    fn turn(&self, space: u32, hash: Hash) -> Arc<Turn> {
        let mut turns = self.turns.lock();
        if turns.len() == turns.capacity() {
            turns.retain(|_, turn| turn.strong_count() > 0);
        }
        let known = turns.entry((space, hash)).or_default();
        let turn = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&turn);
        turn
    }
}

/// One tenant's way to the bucket.
#[derive(Clone)]
struct Access {
    shared: Arc<Shared>,
    tier: BucketTier,
    space: u32,
}

impl Access {
    fn new(shared: &Arc<Shared>, space: u32) -> Result<Self> {
        Ok(Self { shared: shared.clone(), tier: shared.bucket_tier.clone().ok_or(Error::Closed)?, space })
    }

    /// Those who have waited behind requests that all failed do not try in their turn, each for as long again.
    async fn place_in(&self, pool: &Pool, waiting_since: Instant) -> Result<Permit> {
        let space = self.shared.spaces.numbered(self.space).ok_or(Error::Dropped)?;
        let permit = pool.share(space.tenant.as_str()).acquire(1).await;
        self.tier.health.check_reads_since(waiting_since).map(|()| permit)
    }

    async fn request<T: Send + 'static>(&self, work: impl FnOnce(&Self) -> Result<T> + Send + 'static) -> Result<T> {
        let permit = self.place_in(&self.tier.cold_reads.requests, Instant::now()).await?;
        let this = self.clone();
        let job = move || {
            let _permit = permit;
            work(&this)
        };
        self.shared.threads.bucket.run(self.space, job).await
    }

    /// Blocks. An error of `into` is the disk's.
    fn get(&self, object: Object, range: Range<u64>, into: &mut dyn io::Write) -> Result<Option<u64>> {
        let outcome = self.tier.bucket.get(&object.to_string(), range, into);
        let outcome =
            outcome.map_err(|error| if error.kind() == ErrorKind::Other { outage(error) } else { error.into() });
        self.tier.health.note(Traffic::Reads, &outcome);
        outcome
    }

    /// Blocks. What took one object has most likely taken others, so a survey follows.
    fn report_lost(&self, lost: Vec<(Hash, Place)>) {
        if !lost.is_empty() {
            tell_writer(&self.shared, lost.into_iter().map(|(hash, place)| TierChange::Unreadable { hash, place }));
            self.tier.surveys.ask();
        }
    }

    /// Blocks. Whether the disk has got it, or the bucket has it elsewhere by now.
    fn has_left(&self, digest: &Digest, place: Place) -> Result<bool> {
        self.shared.with_index(|index| {
            let is_there = index.content(&digest.hash)?.is_some_and(|content| Place::of(&content) == Some(place));
            Ok(!is_there || Stored::open(&self.shared.folder, index, digest)?.is_some())
        })
    }
}

/// Small contents that one request brings. `T` is the caller's name for each.
pub struct Span<T> {
    object: Object,
    range: Range<u64>,
    members: Vec<(T, Digest, Place)>,
}

fn range_of(digest: &Digest, place: Place) -> Range<u64> {
    place.packed().map_or(0..SMALL_BYTES + format::tail_bytes(digest.size), |packed| packed.range())
}

/// Groups small contents into as few requests as is worth it.
pub fn spans_of<T>(mut wanted: Vec<(T, Digest, Place)>) -> Vec<Span<T>> {
    wanted.sort_by_key(|(_, digest, place)| (place.object(digest.hash), range_of(digest, *place).start));
    let mut spans: Vec<Span<T>> = Vec::new();
    for (name, digest, place) in wanted {
        let (object, range) = (place.object(digest.hash), range_of(&digest, place));
        let is_near = |span: &&mut Span<T>| {
            span.object == object && range.start <= span.range.end + MAX_GAP && range.end - span.range.start <= MAX_SPAN
        };
        match spans.last_mut().filter(is_near) {
            Some(span) => {
                span.range.end = span.range.end.max(range.end);
                span.members.push((name, digest, place));
            }
            None => spans.push(Span { object, range, members: vec![(name, digest, place)] }),
        }
    }
    spans
}

fn is_sound(stored: Stored, digest: Digest) -> bool {
    let pieces = stored.pieces(digest, 0..digest.size, Encoding::Zstd);
    pieces.is_ok_and(|mut pieces| pieces.all(|piece| piece.is_ok()))
}

/// Fetches a span and keeps its contents on the disk. `then` gets each of them, still on the request's thread. It gets
/// `None` for one that is not where it was, which the caller should look for anew.
pub async fn fetch_span<T: Send + 'static, U: Send + 'static>(
    shared: &Arc<Shared>,
    space: u32,
    span: Span<T>,
    then: fn(T, Option<Stored>) -> U,
) -> Result<Vec<U>> {
    let fetch = move |access: &Access| {
        let Span { object, range, members } = span;
        let mut has_all_left = true;
        for (_, digest, place) in &members {
            has_all_left = has_all_left && access.has_left(digest, *place)?;
        }
        if has_all_left {
            return Ok(members.into_iter().map(|(name, ..)| then(name, None)).collect());
        }
        let mut bytes = Vec::new();
        access.get(object, range.clone(), &mut bytes)?;
        let (mut outcomes, mut fetched, mut lost) = (Vec::new(), Vec::new(), Vec::new());
        for (name, digest, place) in members {
            let own = range_of(&digest, place);
            let within = |offset: u64| ((offset - range.start) as usize).min(bytes.len());
            let stored = Bytes::copy_from_slice(&bytes[within(own.start)..within(own.end)]);
            if is_sound(Stored::Small(stored.clone()), digest) {
                fetched.push(TierChange::Fetched { hash: digest.hash, body: Body::Small(stored.clone()) });
                outcomes.push(then(name, Some(Stored::Small(stored))));
            } else {
                lost.push((digest.hash, place));
                outcomes.push(then(name, None));
            }
        }
        tell_writer(&access.shared, fetched);
        access.report_lost(lost);
        Ok(outcomes)
    };
    Access::new(shared, space)?.request(fetch).await
}

/// Large content that is open for reading.
pub struct ColdFile {
    pub stored: Stored,
    /// Stands for the open file, until the reader has a place of its own for that.
    pub place: Permit,
}

/// Fetches large content. `None` if it is not where it was, so that the caller should look for it anew.
///
/// A download that has begun goes on without its caller. Else a blob that takes longer than a client waits would never
/// come back.
pub async fn fetch_file(shared: &Arc<Shared>, space: u32, digest: Digest) -> Result<Option<ColdFile>> {
    let (access, began) = (Access::new(shared, space)?, Instant::now());
    let turn = access.tier.cold_reads.turn(space, digest.hash).lock_owned().await;
    let place = access.place_in(&access.tier.cold_reads.files, began).await?;
    let download = async move {
        let _turn = turn;
        Ok(access.open_file(digest).await?.map(|stored| ColdFile { stored, place }))
    };
    Task::spawn(&tokio::runtime::Handle::current(), download).outcome().await?
}

impl Access {
    async fn open_file(&self, digest: Digest) -> Result<Option<Stored>> {
        let this = self.clone();
        if self.shared.threads.bulk.run(self.space, move || this.has_left(&digest, Place::OwnObject)).await? {
            return Ok(None);
        }
        let stored = match self.download(digest).await {
            Err(Error::DiskFull | Error::Disk(_)) => {
                self.request(move |access| Remote::open(&access.tier, digest.hash)).await?.map(Stored::Remote)
            }
            Err(Error::Damaged) => None,
            downloaded => Some(downloaded?),
        };
        if stored.is_none() {
            let this = self.clone();
            let report = move || this.report_lost(vec![(digest.hash, Place::OwnObject)]);
            self.shared.threads.bulk.spawn(self.space, report).outcome().await?;
        }
        Ok(stored)
    }

    /// `Error::Damaged` if the bucket lacks it, or has other bytes.
    async fn download(&self, digest: Digest) -> Result<Stored> {
        let max_length = digest.size + format::tail_bytes(digest.size);
        let (bulk, shared) = (&self.shared.threads.bulk, self.shared.clone());
        let create = move || {
            shared.check_writable()?;
            if shared.folder.writable_bytes()? < max_length {
                return Err(Error::DiskFull);
            }
            let staged = StagedFile::new(&shared);
            File::create_new(&staged.path)?;
            Ok(staged)
        };
        let mut staged = bulk.run(self.space, create).await?;
        let part = |start: u64| self.clone().download_part(digest.hash, staged.path.clone(), start);
        let length = part(0).await?;
        if length > max_length {
            return Err(Error::Damaged);
        }
        let mut starts = (PART_BYTES..length).step_by(PART_BYTES as usize);
        let mut parts = JoinSet::new();
        loop {
            for start in starts.by_ref().take(PARALLEL_PARTS - parts.len()) {
                parts.spawn(part(start));
            }
            let Some(outcome) = parts.join_next().await else { break };
            outcome.map_err(|_| Error::Closed)??;
        }
        staged.length = length;

        // Checked whole before it is kept, so that damage is blamed on the bucket's copy.
        let path = staged.path.clone();
        let open = move || Stored::File(File::open(path)?).pieces(digest, 0..digest.size, Encoding::Zstd);
        let pieces = bulk.run(self.space, open).await?;
        let check = |pieces: &mut Box<dyn Iterator<Item = Result<Bytes>> + Send>| {
            let checked = pieces.take(BLOCKS_PER_TURN).try_fold(0, |count, piece| piece.map(|_| count + 1))?;
            Ok(if checked < BLOCKS_PER_TURN { Progress::Done } else { Progress::Unfinished })
        };
        let shared = self.shared.clone();
        let keep = move |_| {
            let file = File::open(&staged.path)?;
            tell_writer(&shared, [TierChange::Fetched { hash: digest.hash, body: Body::File(staged) }]);
            Ok(Stored::File(file))
        };
        bulk.spawn_sliced_then(self.space, Box::new(pieces), check, keep).outcome().await?
    }

    /// Gives the length of the whole object.
    async fn download_part(self, hash: Hash, path: PathBuf, start: u64) -> Result<u64> {
        let download = move |access: &Self| {
            let mut file = OpenOptions::new().write(true).open(path)?;
            file.seek(SeekFrom::Start(start))?;
            access.get(Object::Content(hash), start..start + PART_BYTES, &mut file)?.ok_or(Error::Damaged)
        };
        self.request(download).await
    }
}

#[cfg(test)]
mod tests {
    use cellgate_proto::DigestFunction;

    use super::*;
    use crate::index::Packed;

    #[test]
    fn neighbours_in_a_pack_share_a_request() {
        let packed = |number, offset| Place::Packed(Packed { owner: 1, number, offset, length: 100 });
        let far = 200 + MAX_GAP as u32 + 1;
        let places = [packed(1, 100), packed(2, 0), packed(1, far), Place::OwnObject, packed(1, 0), packed(1, 0)];
        let digest = DigestFunction::Sha256.digest(b"any");
        let spans = spans_of(places.into_iter().enumerate().map(|(name, place)| (name, digest, place)).collect());
        let names = |span: &Span<usize>| span.members.iter().map(|(name, ..)| *name).collect::<Vec<_>>();
        assert_eq!(spans.iter().map(names).collect::<Vec<_>>(), [vec![3], vec![4, 5, 0], vec![2], vec![1]]);
        assert_eq!(spans[1].range, 0..200);
    }
}
