//! Remembers which blobs a result or an asset depends on, so that a hit need not read its trees again.

use std::sync::Arc;

use cellgate_proto::{Digest, DigestFunction, Hash, MIB};
use quick_cache::{Weighter, sync::Cache};

const CAPACITY_BYTES: u64 = 64 * MIB;
const EXPECTED_ITEMS: usize = 100_000;
/// What an item takes beside its digests.
const ITEM_BYTES: usize = 128;

/// Names a stored value. Its blobs follow from its bytes, so what is known of it never goes stale.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ValueId {
    pub content: Hash,
    /// The function of the digests in it.
    pub function: DigestFunction,
}

#[derive(Clone)]
struct BySize;

impl Weighter<ValueId, Arc<[Digest]>> for BySize {
    fn weight(&self, _: &ValueId, digests: &Arc<[Digest]>) -> u64 {
        (ITEM_BYTES + size_of_val(&**digests)) as u64
    }
}

/// The blobs of the values that were looked at lately.
pub struct KnownOutputs(Cache<ValueId, Arc<[Digest]>, BySize>);

impl Default for KnownOutputs {
    fn default() -> Self {
        Self(Cache::with_weighter(EXPECTED_ITEMS, CAPACITY_BYTES, BySize))
    }
}

impl KnownOutputs {
    pub fn get(&self, value: &ValueId) -> Option<Arc<[Digest]>> {
        self.0.get(value)
    }

    pub fn insert(&self, value: ValueId, digests: Arc<[Digest]>) {
        self.0.insert(value, digests);
    }
}
