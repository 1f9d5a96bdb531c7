//! Remembers which blobs a result or an asset depends on, so that a hit need not read its trees again.
//!
//! Each tenant has its own entries. With shared ones, the time of a look-up would tell what a neighbour has looked up.

use std::sync::Arc;

use cellgate_fair::FairCache;
use cellgate_proto::{Digest, DigestFunction, Hash};
use parking_lot::Mutex;

use crate::local::SpaceId;

/// So that serving threads seldom meet at one lock.
const SHARDS: usize = 32;
/// A longer list could fill a shard by itself.
const MAX_SHORT_LIST: usize = 256;
/// What an item takes beside its digests.
const ITEM_BYTES: usize = 160;

/// Names a stored value. Its blobs follow from its bytes, so what is known of it never goes stale.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ValueId {
    pub content: Hash,
    /// The function of the digests in it.
    pub function: DigestFunction,
}

type Lists = Mutex<FairCache<ValueId, Arc<[Digest]>>>;

/// The blobs of the values that were looked at lately.
pub struct KnownOutputs {
    short_lists: [Lists; SHARDS],
    long_lists: Lists,
}

impl KnownOutputs {
    pub fn new(bytes: u64) -> Self {
        let lists = |bytes| Mutex::new(FairCache::new(bytes));
        Self { short_lists: std::array::from_fn(|_| lists(bytes / 2 / SHARDS as u64)), long_lists: lists(bytes / 2) }
    }

    fn shard(&self, value: &ValueId) -> &Lists {
        &self.short_lists[usize::from(value.content.bytes[0]) % SHARDS]
    }

    pub fn get(&self, space: SpaceId, value: &ValueId) -> Option<Arc<[Digest]>> {
        let get = |lists: &Lists| lists.lock().get(space.0, value).cloned();
        get(self.shard(value)).or_else(|| get(&self.long_lists))
    }

    pub fn insert(&self, space: SpaceId, value: ValueId, digests: Arc<[Digest]>) {
        let lists = if digests.len() <= MAX_SHORT_LIST { self.shard(&value) } else { &self.long_lists };
        let weight = u32::try_from(ITEM_BYTES + size_of_val(&*digests)).unwrap_or(u32::MAX);
        lists.lock().insert(space.0, value, digests, weight, |_, _, _| {});
    }
}

#[cfg(test)]
mod tests {
    use cellgate_proto::MIB;

    use super::*;

    #[test]
    fn a_tenant_neither_sees_nor_flushes_what_is_known_of_another() {
        let known = KnownOutputs::new(MIB);
        let function = DigestFunction::Sha256;
        let blob = |number: u32| function.digest(&number.to_le_bytes());
        let id = |number| ValueId { content: blob(number).hash, function };
        let (quiet, busy) = (SpaceId(1), SpaceId(2));
        for length in [1, MAX_SHORT_LIST + 1] {
            let list: Arc<[Digest]> = vec![blob(0); length].into();
            let own = id(length as u32);
            known.insert(quiet, own, list.clone());
            assert_eq!(known.get(busy, &own), None);
            for number in 1000..11_000 {
                known.insert(busy, id(number), list.clone());
            }
            assert_eq!(known.get(busy, &id(1000)), None);
            assert_eq!(known.get(quiet, &own), Some(list));
        }
    }
}
