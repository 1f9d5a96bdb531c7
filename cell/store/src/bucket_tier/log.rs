//! The index as the bucket has it: numbered segments under `index/`, each a list of changed entries.
//!
//! A checkpoint writes every entry anew and then deletes the older segments, oldest first. Replaying whatever
//! segments exist, in order, is therefore right at any moment.

use std::sync::atomic::Ordering::Relaxed;

use cellgate_proto::v1::{Entry, Item};
use prost::Message;

use super::{Bucket, outage};
use crate::{Error, Key, Result, Shared, recent::content_of, space::Space};

/// The format's version; a zstd frame that holds a `Segment` follows.
const HEADER: &[u8] = b"cellgate index 1\n";
const CHECKPOINT_ROWS: usize = 65_536;

/// One change of one entry.
#[derive(Clone, PartialEq, Message)]
pub struct Row {
    #[prost(string, tag = 1)]
    pub tenant: String,
    #[prost(uint64, tag = 2)]
    pub purge_mark: u64,
    /// Without an entry it is a removal.
    #[prost(message, required, tag = 3)]
    pub item: Item,
}

impl Row {
    pub(crate) fn new(space: &Space, key: Key, entry: Option<Entry>) -> Self {
        Self {
            tenant: space.tenant.to_string(),
            purge_mark: space.purge_mark.0,
            item: Item { key: key.to_wire(), entry },
        }
    }

    pub fn without_entry(mut self) -> Self {
        self.item.entry = None;
        self
    }
}

#[derive(Clone, PartialEq, Message)]
struct Segment {
    #[prost(message, repeated, tag = 1)]
    rows: Vec<Row>,
}

/// The segments that a bucket holds.
pub struct Log<'a> {
    bucket: &'a dyn Bucket,
    /// In order.
    segments: Vec<u64>,
    /// Written by this process since its last checkpoint.
    rows_since_checkpoint: u64,
}

fn object_of(segment: u64) -> String {
    format!("index/{segment:020}")
}

impl<'a> Log<'a> {
    pub fn open(bucket: &'a dyn Bucket) -> Result<Self> {
        let mut segments = Vec::new();
        let mut note =
            |object: &str| segments.extend(object.strip_prefix("index/").and_then(|number| number.parse::<u64>().ok()));
        bucket.list("index", &mut note).map_err(outage)?;
        segments.sort_unstable();
        Ok(Self { bucket, segments, rows_since_checkpoint: 0 })
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    pub fn replay(&self, mut each: impl FnMut(Row) -> Result<()>) -> Result<()> {
        for object in self.segments.iter().copied().map(object_of) {
            let mut bytes = Vec::new();
            self.bucket.get(&object, &mut bytes).map_err(outage)?;
            let plain = bytes.strip_prefix(HEADER).and_then(|frame| zstd::decode_all(frame).ok());
            let segment = plain.and_then(|plain| Segment::decode(plain.as_slice()).ok()).ok_or_else(|| {
                Error::Folder(format!("{object} in {} is damaged, or of a newer format", self.bucket.name()))
            })?;
            segment.rows.into_iter().try_for_each(&mut each)?;
        }
        Ok(())
    }

    pub fn append(&mut self, rows: Vec<Row>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let (number, count) = (self.segments.last().map_or(1, |last| last + 1), rows.len() as u64);
        let bytes = [HEADER, &zstd::bulk::compress(&Segment { rows }.encode_to_vec(), 1)?].concat();
        self.bucket.put(&object_of(number), bytes.len() as u64, &mut bytes.as_slice()).map_err(outage)?;
        self.segments.push(number);
        self.rows_since_checkpoint += count;
        Ok(())
    }

    /// Whether a restore would spend most of its time on what no longer matters.
    pub(crate) fn is_mostly_history(&self, shared: &Shared) -> bool {
        let entries: u64 = shared.spaces.live().iter().map(|space| space.entries.load(Relaxed)).sum();
        self.rows_since_checkpoint > 2 * entries + CHECKPOINT_ROWS as u64
            || self.segments.len() as u64 > 256 + entries / 2048
    }

    pub(crate) fn checkpoint(&mut self, shared: &Shared) -> Result<()> {
        let older = self.segments.len();
        let mut rows = Vec::new();
        for space in shared.spaces.live().iter().filter(|space| !space.tenant.is_system()) {
            let mut after = None;
            loop {
                let page = shared
                    .with_index(|index| index.scan(space.number, after).take(4096).collect::<Result<Vec<_>>>())?;
                let Some((last, _)) = page.last() else { break };
                after = Some(*last);
                for (key, entry) in page {
                    // One whose content is not uploaded yet is still in the outbox.
                    let content = content_of(&key, entry.value.as_ref())
                        .map(|hash| shared.with_index(|index| index.content(&hash)));
                    if content.transpose()?.is_none_or(|content| content.is_some_and(|content| content.in_bucket)) {
                        rows.push(Row::new(space, key, Some(entry)));
                    }
                }
                if rows.len() >= CHECKPOINT_ROWS {
                    self.append(std::mem::take(&mut rows))?;
                }
            }
        }
        self.append(rows)?;
        for _ in 0..older {
            self.bucket.delete(&object_of(self.segments[0])).map_err(outage)?;
            self.segments.remove(0);
        }
        self.rows_since_checkpoint = 0;
        Ok(())
    }
}
