//! Content that is read from the bucket a block at a time, since the disk has no room for a copy.

use std::ops::Range;

use bytes::Bytes;
use cellgate_proto::Hash;

use super::{BucketTier, health::Traffic, objects::Object, outage};
use crate::{Error, Result};

/// One object of the bucket. Every call blocks for a request.
#[derive(Clone)]
pub struct Remote {
    tier: BucketTier,
    object: String,
    pub length: u64,
}

impl Remote {
    /// `None` if the bucket lacks it.
    pub(super) fn open(tier: &BucketTier, hash: Hash) -> Result<Option<Self>> {
        let object = Object::Content(hash).to_string();
        let length = tier.bucket.get(&object, 0..1, &mut std::io::sink()).map_err(outage);
        tier.health.note(Traffic::Reads, &length);
        Ok(length?.map(|length| Self { tier: tier.clone(), object, length }))
    }

    pub fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let length = range.end - range.start;
        let bytes = self.tier.read(&self.object, range);
        self.tier.health.note(Traffic::Reads, &bytes);
        bytes?.filter(|bytes| bytes.len() as u64 == length).map(Bytes::from).ok_or(Error::Damaged)
    }
}
