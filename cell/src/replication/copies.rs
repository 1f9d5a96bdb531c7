//! Receives entries from a peer. Their content is verified like any upload.

use std::fmt::Display;

use bytes::Bytes;
use cellgate_cache::{CopiedEntry, LocalCopy};
use cellgate_model::CellId;
use cellgate_proto::{
    Digest, DigestFunction, Hash, MIB, Refusal,
    v1::{Entry, Piece},
};
use cellgate_store::{Encoding, Error, Key, Upload};
use tonic::Streaming;

use super::pace::Pace;

/// Of the copies that are stored in one commit.
const COMMIT_BYTES: u64 = 8 * MIB;

/// Whatever a peer's fault, the client should try again, and must not take it for a miss.
pub fn peer_fault(peer: CellId, why: impl Display) -> Refusal {
    Refusal::unavailable(format!("cell {peer}, which holds data of this instance, is not available: {why}"))
}

/// Entries as they arrive. The first piece of each names it, and the pieces behind it carry the rest of its content.
pub struct Copies<'a> {
    peer: CellId,
    pieces: Streaming<Piece>,
    /// The first piece of the next entry, which showed that the one before was whole.
    peeked: Option<Piece>,
    pace: Option<&'a Pace>,
}

/// A value is stored under its key, but its content has a digest of its own.
fn content_digest(key: &Key, entry: &Entry) -> Digest {
    let sha256 = entry.value.as_ref().and_then(|value| value.sha256.as_ref().try_into().ok());
    let hash = sha256.map_or(key.hash, |bytes| Hash { function: DigestFunction::Sha256, bytes });
    Digest { hash, size: entry.size }
}

impl<'a> Copies<'a> {
    pub fn new(peer: CellId, pieces: Streaming<Piece>) -> Self {
        Self { peer, pieces, peeked: None, pace: None }
    }

    pub fn paced(self, pace: Option<&'a Pace>) -> Self {
        Self { pace, ..self }
    }

    /// The next entry that the peer has.
    pub async fn next(&mut self, local: &LocalCopy) -> Result<Option<CopiedEntry>, Refusal> {
        while let Some(piece) = self.next_piece().await? {
            let Some((key, entry)) = piece.item.and_then(|item| Key::from_bytes(&item.key).zip(item.entry)) else {
                continue;
            };
            let digest = content_digest(&key, &entry);
            let mut upload = match local.check_size(digest.size) {
                Ok(()) if piece.has_content => Some(local.receive(&digest, Encoding::Zstd)?),
                // What the budget no longer allows stays behind.
                Ok(()) | Err(Error::TooLarge { .. }) => None,
                Err(error) => return Err(error.into()),
            };
            self.receive_content(piece.zstd, upload.as_mut()).await?;
            let content = match &mut upload {
                Some(upload) => Some(upload.finish(Some(&digest)).await?),
                None => None,
            };
            return Ok(Some(CopiedEntry { key, entry, content }));
        }
        Ok(None)
    }

    /// Stores everything, and says which keys the peer has a value or a blob for.
    pub async fn merge_into(mut self, local: &LocalCopy) -> Result<Vec<Key>, Refusal> {
        let mut present = Vec::new();
        let mut batch = Vec::new();
        let mut batch_bytes = 0;
        while let Some(copy) = self.next(local).await? {
            if !copy.entry.is_removal() {
                present.push(copy.key);
            }
            batch_bytes += copy.content.as_ref().map_or(0, |content| content.digest().size);
            batch.push(copy);
            if batch_bytes >= COMMIT_BYTES.min(local.staging_room() / 4) {
                local.merge(std::mem::take(&mut batch)).await?;
                batch_bytes = 0;
            }
        }
        local.merge(batch).await?;
        Ok(present)
    }

    /// The entries, of a stream that holds no content.
    pub async fn into_entries(mut self) -> Result<Vec<(Key, Entry)>, Refusal> {
        let mut entries = Vec::new();
        while let Some(piece) = self.next_piece().await? {
            entries.extend(piece.item.and_then(|item| Key::from_bytes(&item.key).zip(item.entry)));
        }
        Ok(entries)
    }

    pub async fn next_piece(&mut self) -> Result<Option<Piece>, Refusal> {
        match self.peeked.take() {
            Some(piece) => Ok(Some(piece)),
            None => self.pieces.message().await.map_err(|status| peer_fault(self.peer, status.message())),
        }
    }

    /// Pushes the content of one entry into `upload`, or drops it.
    async fn receive_content(&mut self, mut data: Bytes, mut upload: Option<&mut Upload>) -> Result<(), Refusal> {
        loop {
            if let Some(pace) = self.pace {
                pace.spend(data.len() as u64).await;
            }
            if let Some(upload) = &mut upload {
                upload.push(data).await?;
            }
            match self.next_piece().await? {
                Some(piece) if piece.item.is_none() => data = piece.zstd,
                next => {
                    self.peeked = next;
                    return Ok(());
                }
            }
        }
    }
}
