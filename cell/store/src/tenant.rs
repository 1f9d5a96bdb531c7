//! One tenant's view of the store.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytes::Bytes;
use cellgate_model::{
    AccountName, Generation, Tenant, TenantName, time,
    token::{Principal, Verified},
};
use cellgate_proto::{
    DigestFunction,
    v1::{Entry, Value},
};
use futures_util::future::join_all;
use tokio::sync::broadcast;

use crate::{
    Change, Encoding, Error, Found, Key, Pinned, Reader, Result, Shared, Staged, Touch, Upload, content,
    hot_keys::AccountUse,
    key::Slot,
    recent::{Use, content_of},
    space::Space,
    writer::{Source, Write},
};

/// How many reads from other places one call has under way.
const READS_ELSEWHERE: usize = 16;

/// What is noted of a write, beside its account.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    /// The build target that it belongs to.
    pub target: String,
    /// See `Value::opaque`.
    pub opaque: bool,
}

/// One tenant's data. It is made only from a verified token, and is good for that token's tenant alone.
#[derive(Clone)]
pub struct TenantStore {
    shared: Arc<Shared>,
    space: Arc<Space>,
    account: AccountName,
    account_use: Option<Arc<AccountUse>>,
    generation: Generation,
}

impl TenantStore {
    pub(crate) fn new(shared: &Arc<Shared>, space: Arc<Space>, token: &Verified, record: &Tenant) -> Self {
        // What another cell asks for says nothing about an account's next build.
        let is_client = token.principal() == Principal::Client;
        Self {
            account_use: is_client.then(|| shared.hot_keys.account(&space, token.account())),
            shared: shared.clone(),
            space,
            account: token.account().clone(),
            generation: record.placement.generation,
        }
    }

    pub fn name(&self) -> &TenantName {
        &self.space.tenant
    }

    /// Differs between tenants, and before and after a purge, so it can key what is remembered of this data.
    pub fn space_number(&self) -> u32 {
        self.space.number
    }

    /// Whether a purge or a move has ended what this handle reaches.
    pub fn is_dropped(&self) -> bool {
        self.space.is_dropped()
    }

    pub fn used_bytes(&self) -> u64 {
        self.space.used_bytes.load(Relaxed)
    }

    /// How many more bytes unfinished uploads may hold.
    pub fn staging_room(&self) -> u64 {
        self.space.budget_bytes().saturating_sub(self.space.staged_bytes.load(Relaxed))
    }

    fn check_live(&self) -> Result<()> {
        if self.space.is_dropped() { Err(Error::Dropped) } else { Ok(()) }
    }

    /// Loads the account's hot keys in the background, unless it has been at work lately.
    pub fn warm(&self) {
        self.note_use(&[], Touch::Use);
    }

    fn note_use(&self, keys: &[Key], touch: Touch) {
        if let Some(account) = self.account_use.as_ref().filter(|_| touch != Touch::None) {
            self.shared.hot_keys.note(account, keys);
        }
    }

    /// One answer for each key, in order.
    pub async fn find(&self, keys: &[Key], touch: Touch) -> Result<Vec<Option<Found>>> {
        self.note_use(keys, touch);
        let answers = self.shared.find(&self.space, keys, touch).await?;
        // Checked last: a drop during the look-up must not pass for a miss.
        self.check_live().map(|()| answers)
    }

    pub async fn find_one(&self, key: Key, touch: Touch) -> Result<Option<Found>> {
        Ok(self.find(&[key], touch).await?.pop().flatten())
    }

    /// Keeps entries from eviction and expiry, also those that are written later. Pin first, and then look for them.
    ///
    /// The table of pins is bounded and divided fairly. Past the tenant's share only the first keys are pinned, so name
    /// those first that matter most.
    pub async fn pin(&self, keys: &[Key]) -> Pinned {
        Pinned::new(self.shared.recent.clone(), self.shared.threads.clone(), &self.space, keys).await
    }

    /// Runs heavy work in the tenant's turn on the store's threads, which yield to those that serve calls.
    ///
    /// The work runs to its end even if this is dropped, and must not wait for the store.
    pub async fn offload<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        self.shared.threads.bulk.spawn(self.space.number, work).outcome().await
    }

    /// Whole entries, tombstones included.
    pub async fn entries(&self, keys: Vec<Key>) -> Result<Vec<Option<Entry>>> {
        let is_few = keys.len() <= crate::lookup::SMALL_LOOK_UP;
        let this = self.clone();
        let read = move || {
            this.shared.with_index(|index| {
                let slots = keys.into_iter().map(|key| Slot { space: this.space.number, key });
                slots.map(|slot| Ok(index.entry(slot)?.and_then(|entry| this.as_of_now(slot.key, entry)))).collect()
            })
        };
        let entries = if is_few {
            self.shared.threads.quick.run_batched(self.space.number, read).await?
        } else {
            self.shared.threads.bulk.run(self.space.number, read).await?
        };
        self.check_live().map(|()| entries)
    }

    /// Up to `most` entries after a key, tombstones included, in key order. Fewer means that there are no more.
    pub async fn list(&self, after: Option<Key>, most: usize) -> Result<Vec<(Key, Entry)>> {
        let this = self.clone();
        let scan = move || {
            this.shared.with_index(|index| {
                let current = |(key, entry)| Some((key, this.as_of_now(key, entry)?));
                index
                    .scan(this.space.number, after)
                    .filter_map(|item| item.map(current).transpose())
                    .take(most)
                    .collect()
            })
        };
        let entries = self.shared.threads.bulk.run(self.space.number, scan).await?;
        self.check_live().map(|()| entries)
    }

    /// With its latest use; `None` if it has expired or is damaged.
    fn as_of_now(&self, key: Key, mut entry: Entry) -> Option<Entry> {
        let slot = Slot { space: self.space.number, key };
        let shard = self.shared.recent.shard(&slot);
        shard.latest_use(&slot).add_to(&mut entry);
        let is_pinned = shard.is_pinned(&slot);
        drop(shard);
        let content = content_of(&key, entry.value.as_ref());
        let now = self.shared.expiry.now();
        let has_expired = !is_pinned && Use::of(&entry).has_expired(content.is_none(), self.space.ttl(), now);
        let is_damaged = content.is_some_and(|content| self.shared.damaged.read().contains(&content));
        (!has_expired && !is_damaged).then_some(entry)
    }

    /// The bytes from `range.start` up to `range.end`. `None` if the entry was evicted since it was found.
    pub async fn read(&self, found: &Found, range: std::ops::Range<u64>, encoding: Encoding) -> Result<Option<Reader>> {
        let reader = Reader::open(&self.shared, &self.space, found, range, encoding).await?;
        self.check_live().map(|()| reader)
    }

    /// Several whole contents at once, each as `read` would give it.
    pub async fn read_whole(&self, found: &[Found], encoding: Encoding) -> Result<Vec<Result<Option<Bytes>>>> {
        let contents = if found.iter().any(|found| found.elsewhere().is_some()) {
            Box::pin(self.read_each_whole(found, encoding)).await
        } else {
            content::read_whole(&self.shared, self.space.number, found, encoding).await?
        };
        self.check_live().map(|()| contents)
    }

    async fn read_each_whole(&self, found: &[Found], encoding: Encoding) -> Vec<Result<Option<Bytes>>> {
        let mut contents = Vec::with_capacity(found.len());
        for some in found.chunks(READS_ELSEWHERE) {
            let reads: Vec<_> = some.iter().map(|found| self.read_to_end(found, encoding)).collect();
            contents.extend(join_all(reads).await);
        }
        contents
    }

    async fn read_to_end(&self, found: &Found, encoding: Encoding) -> Result<Option<Bytes>> {
        let Some(mut reader) = self.read(found, 0..found.size, encoding).await? else { return Ok(None) };
        let mut whole = Vec::new();
        while let Some(piece) = reader.next().await? {
            whole.extend_from_slice(&piece);
        }
        Ok(Some(whole.into()))
    }

    /// Fails while the disk takes no content.
    pub fn check_writable(&self) -> Result<()> {
        self.shared.check_writable()
    }

    /// Refuses content that could never be kept, before any of it is sent.
    pub fn check_size(&self, size: u64) -> Result<()> {
        self.shared.check_size(&self.space, size)
    }

    /// Begins to take content of up to `max_bytes`, hashing it with each of `functions`.
    pub fn upload(&self, functions: &[DigestFunction], max_bytes: u64, encoding: Encoding) -> Result<Upload> {
        self.shared.check_writable()?;
        Ok(Upload::new(&self.shared, &self.space, functions, max_bytes, encoding))
    }

    /// Prepares content that is in memory already.
    pub async fn stage(&self, function: DigestFunction, data: Bytes) -> Result<Staged> {
        let mut upload = self.upload(&[function], data.len() as u64, Encoding::Plain)?;
        upload.push(data).await?;
        upload.finish(None).await
    }

    fn new_entry(&self, staged: &Staged, target: String) -> Entry {
        let now = time::now();
        Entry {
            size: staged.digest().size,
            created_at: now,
            used_at: now,
            account: self.account.to_string(),
            target,
            ..Entry::default()
        }
    }

    /// Once this returns, the blobs survive a kill.
    pub async fn put_blobs(&self, blobs: Vec<Staged>) -> Result<()> {
        let write = |staged: Staged| Write {
            key: Key::blob(staged.digest().hash),
            entry: self.new_entry(&staged, String::new()),
            staged: Some(staged),
            source: Source::Client,
        };
        self.write(blobs.into_iter().filter(|staged| !staged.digest().is_empty()).map(write).collect()).await
    }

    /// Stores or replaces anything but a blob. `staged` must be hashed with SHA-256.
    pub async fn put_value(&self, key: Key, staged: Staged, origin: Origin) -> Result<()> {
        let sha256 = staged.digest().hash.bytes.to_vec().into();
        let value = Some(Value { generation: self.generation.0, sequence: 0, sha256, opaque: origin.opaque });
        let entry = Entry { value, ..self.new_entry(&staged, origin.target) };
        self.write(vec![Write { key, entry, staged: Some(staged), source: Source::Client }]).await
    }

    /// Takes in entries of another cell with their ages, never over a newer value. An entry that comes without
    /// content only brings its use up to date, unless it is a tombstone.
    pub async fn merge(&self, copies: Vec<(Key, Entry, Option<Staged>)>) -> Result<()> {
        self.write(
            copies.into_iter().map(|(key, entry, staged)| Write { key, entry, staged, source: Source::Copy }).collect(),
        )
        .await
    }

    /// Replaces values by tombstones. One that was written again meanwhile stays.
    pub async fn remove_values(&self, values: Vec<(Key, Entry)>) -> Result<()> {
        if values.is_empty() {
            return Ok(());
        }
        let now = time::now();
        let tombstone = |(key, entry): (Key, Entry)| Some((key, tombstone_of(&entry, now)?, None));
        self.merge(values.into_iter().filter_map(tombstone).collect()).await?;
        // A power loss may cost the latest writes, but must bring back nothing that was invalidated.
        let removals = self.shared.removals();
        Ok(self.offload(move || removals.sync()).await??)
    }

    async fn write(&self, writes: Vec<Write>) -> Result<()> {
        if writes.is_empty() { Ok(()) } else { self.shared.commit(&self.space, writes).await }
    }

    /// Returns once every write that was begun before is committed.
    pub async fn settle(&self) -> Result<()> {
        self.shared.commit(&self.space, Vec::new()).await
    }

    /// Every commit from now on. Evictions are left out: each cell makes its own.
    pub fn subscribe(&self) -> broadcast::Receiver<Arc<Change>> {
        self.space.subscribe()
    }

    /// The `Change::position` of the latest commit.
    pub fn position(&self) -> u64 {
        self.space.position.load(std::sync::atomic::Ordering::SeqCst)
    }
}

/// The tombstone that outranks a value and all that came before it. A blob has none.
pub(crate) fn tombstone_of(entry: &Entry, now: time::Millis) -> Option<Entry> {
    let value = entry.value.as_ref()?;
    let value = Some(Value { generation: value.generation, sequence: value.sequence + 1, ..Value::default() });
    Some(Entry { created_at: now, used_at: now, value, ..Entry::default() })
}
