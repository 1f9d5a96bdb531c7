//! Large blobs that differ only in their last bytes.
//!
//! A generator that hashed each blob whole would be busier than the server, and could not flood it.

use bytes::Bytes;
use cellgate_proto::{Digest, DigestFunction, Hash};
use sha2::{Digest as _, Sha256};

use crate::{Client, Content};

const TAIL_BYTES: usize = 16;

pub(crate) struct Variants {
    /// All of a blob, with a place for its tail.
    shared: Bytes,
    /// The hash's state before the tail.
    hashed: Sha256,
}

impl Variants {
    pub fn new(content: &Content, size: u64) -> Self {
        let shared = content.bytes(&content.new_blob(size));
        let hashed = Sha256::new_with_prefix(&shared[..shared.len() - TAIL_BYTES]);
        Self { shared, hashed }
    }

    /// Writes a blob that has never existed before, and says how large it is.
    pub async fn write_one(&self, client: &Client) -> anyhow::Result<u64> {
        let tail = cellgate_net::random::bytes::<TAIL_BYTES>();
        let bytes = self.hashed.clone().chain_update(tail).finalize().into();
        let size = self.shared.len() as u64;
        let digest = (&Digest { hash: Hash { function: DigestFunction::Sha256, bytes }, size }).into();
        let write = client.write_from(&digest, |range, frame| {
            frame.extend_from_slice(&self.shared[range.start as usize..range.end as usize]);
            if range.end == size {
                frame.truncate(frame.len() - TAIL_BYTES);
                frame.extend_from_slice(&tail);
            }
        });
        write.await.map(|()| size)
    }
}
