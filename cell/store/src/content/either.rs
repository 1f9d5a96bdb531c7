//! One reader for content in this cell and for content elsewhere.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cellgate_proto::Digest;

use super::{Encoding, elsewhere::Relay, reader};
use crate::{Found, Result, Shared, space::Space};

/// Gives the bytes of one content in order, checked.
pub struct Reader(Either);

enum Either {
    Here(reader::Reader),
    Elsewhere(Box<Relay>),
}

impl Reader {
    /// A reader of what is in memory already.
    pub fn of_plain(plain: Bytes, encoding: Encoding) -> Self {
        Self(Either::Here(reader::Reader::of_plain(plain, encoding)))
    }

    pub(crate) async fn open(
        shared: &Arc<Shared>,
        space: &Arc<Space>,
        found: &Found,
        range: Range<u64>,
        encoding: Encoding,
    ) -> Result<Option<Self>> {
        let Some(place) = found.elsewhere() else {
            let reader = reader::Reader::open(shared, space, found, range, encoding).await?;
            return Ok(reader.map(|reader| Self(Either::Here(reader))));
        };
        let digest = Digest { hash: found.content, size: found.size };
        let relay = place.open().await?.map(|incoming| Relay::new(incoming, digest, range, encoding));
        Ok(relay.map(|relay| Self(Either::Elsewhere(Box::new(relay)))))
    }

    /// At most 256 KiB, and a little more as zstd.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        match &mut self.0 {
            Either::Here(reader) => reader.next().await,
            Either::Elsewhere(relay) => relay.next().await,
        }
    }

    /// Whether `next` has nothing more.
    pub fn is_done(&self) -> bool {
        match &self.0 {
            Either::Here(reader) => reader.is_done(),
            Either::Elsewhere(relay) => relay.is_done(),
        }
    }
}
