//! Groups blobs for batch calls.

use cellgate_proto::Digest;

/// What an entry's digest and framing take.
const ENTRY_BYTES: u64 = 128;

/// Blobs, by how they travel.
#[derive(Default)]
pub struct Batches {
    /// Each of these fits one batch call.
    pub small: Vec<Vec<Digest>>,
    /// These are too large for one.
    pub large: Vec<Digest>,
}

pub fn batches(digests: impl IntoIterator<Item = Digest>, batch_bytes: u64) -> Batches {
    let mut batches = Batches::default();
    let mut room = 0;
    for digest in digests {
        let bytes = digest.size.saturating_add(ENTRY_BYTES);
        if bytes > batch_bytes {
            batches.large.push(digest);
        } else if let Some(last) = batches.small.last_mut().filter(|_| bytes <= room) {
            last.push(digest);
            room -= bytes;
        } else {
            batches.small.push(vec![digest]);
            room = batch_bytes - bytes;
        }
    }
    batches
}
