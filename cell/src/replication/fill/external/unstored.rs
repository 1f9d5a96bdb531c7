//! Serves from an external cache what this cell has no room for.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use cellgate_cache::{LocalCopy, Want};
use cellgate_client::{Client, Reader};
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    v1::{Entry, Value},
};
use cellgate_store::{Elsewhere, Encoding, Error, Found, Incoming, Kind};
use foldhash::HashSet;
use prost::Message;
use tonic::Code;

use crate::replication::fill::unstored::to_store_error;

pub fn has_room_for(local: &LocalCopy, want: &Want) -> bool {
    let fits = want.key.kind != Kind::Blob || local.check_size(want.size.unwrap_or(0)).is_ok();
    fits && local.check_writable().is_ok()
}

fn to_refusal(error: cellgate_client::Error) -> Refusal {
    Refusal::new(error.code(), error.to_string())
}

/// One answer for each want. What this cell has room for is not asked for, nor what it has a tombstone of.
pub async fn find(client: &Client, local: &LocalCopy, wants: &[Want]) -> Result<Vec<Option<Found>>, Refusal> {
    let digest_of = |want: &Want| {
        let size = want.size.filter(|size| *size > 0 && !has_room_for(local, want))?;
        Some(Digest { hash: want.key.hash, size })
    };
    let mut present = HashSet::default();
    for function in DigestFunction::ALL {
        let blobs = wants.iter().filter(|want| want.key.kind == Kind::Blob && want.key.hash.function == function);
        let asked: Vec<Digest> = blobs.filter_map(digest_of).collect();
        if asked.is_empty() {
            continue;
        }
        let missing: HashSet<Digest> = match client.find_missing(function, &asked).await {
            // It cannot have a digest of a function that it does not know.
            Err(error) if error.code() == Code::InvalidArgument => continue,
            missing => missing.map_err(to_refusal)?.into_iter().collect(),
        };
        present.extend(asked.into_iter().filter(|digest| !missing.contains(digest)));
    }

    let mut answers = Vec::with_capacity(wants.len());
    for want in wants {
        let unstored = match (want.key.kind, digest_of(want)) {
            (Kind::Blob, Some(digest)) if present.contains(&digest) => Some(Unstored::blob(client, digest)),
            (Kind::Result, Some(action)) if local.entries(vec![want.key]).await? == [None] => {
                let result = client.action_result(action).await.map_err(to_refusal)?;
                result.map(|result| Unstored::result(result.encode_to_vec().into()))
            }
            _ => None,
        };
        answers.push(unstored.and_then(|unstored| Found::at(&want.key, Arc::new(unstored))));
    }
    Ok(answers)
}

/// One entry that stays with the external cache.
struct Unstored {
    entry: Entry,
    content: Content,
}

enum Content {
    Blob(Box<Client>, Digest),
    /// It came whole with the answer that there is one.
    Result(Bytes),
}

impl Unstored {
    fn blob(client: &Client, digest: Digest) -> Self {
        let entry = Entry { size: digest.size, ..Entry::default() };
        Self { entry, content: Content::Blob(client.clone().into(), digest) }
    }

    fn result(encoded: Bytes) -> Self {
        let digest = DigestFunction::Sha256.digest(&encoded);
        let value = Value { sha256: digest.hash.bytes.to_vec().into(), ..Value::default() };
        let entry = Entry { size: digest.size, value: Some(value), ..Entry::default() };
        Self { entry, content: Content::Result(encoded) }
    }
}

impl fmt::Debug for Unstored {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an external cache")
    }
}

#[tonic::async_trait]
impl Elsewhere for Unstored {
    fn entry(&self) -> &Entry {
        &self.entry
    }

    async fn open(&self) -> Result<Option<Box<dyn Incoming>>, Error> {
        let (client, digest) = match &self.content {
            Content::Blob(client, digest) => (client, *digest),
            Content::Result(encoded) => {
                return Ok(Some(Box::new(Arriving { first: Some(encoded.clone()), rest: None })));
            }
        };
        // A server may say only with its first message that it lacks the blob.
        let open = async {
            let mut reader = client.read(digest).await?;
            Ok::<_, cellgate_client::Error>(Arriving { first: reader.next().await?, rest: Some(reader.into()) })
        };
        match open.await.map_err(to_refusal) {
            Ok(arriving) => Ok(Some(Box::new(arriving))),
            Err(refusal) if refusal.code == Code::NotFound => Ok(None),
            Err(refusal) => Err(to_store_error(refusal)),
        }
    }
}

struct Arriving {
    first: Option<Bytes>,
    /// The lock is never contended: it lets a reader be shared.
    rest: Option<parking_lot::Mutex<Reader>>,
}

#[tonic::async_trait]
impl Incoming for Arriving {
    async fn next(&mut self) -> Result<Option<(Bytes, Encoding)>, Error> {
        let piece = match (self.first.take(), &mut self.rest) {
            (None, Some(rest)) => rest.get_mut().next().await.map_err(to_refusal).map_err(to_store_error)?,
            (first, _) => first,
        };
        Ok(piece.map(|piece| (piece, Encoding::Plain)))
    }
}
