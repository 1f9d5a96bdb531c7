//! Imports what builds ask for from a cache that is not cellgate, through the ordinary protocols.

mod unstored;

use std::time::Duration;

use cellgate_cache::{CopiedEntry, FillSource, LocalCopy, Lookup, Want};
use cellgate_client::{Client, Connection, Credential};
use cellgate_model::{Grant, time};
use cellgate_proto::{
    Digest, Refusal,
    v1::{Entry, Value},
};
use cellgate_store::{Encoding, Found, Key, Kind};
use futures_util::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::Code;

use super::{presence, retry::Need, unstored::find_again, upstream::Upstream};
use crate::replication::{copies::peer_fault, peer::Peers};

/// Entries that one fetch imports at a time.
const PARALLEL: usize = 16;
/// Such a server may not be pinged, so silence is the only sign that it froze.
const SILENCE: Duration = Duration::from_secs(30);
/// What `ls` shows as the writer of an imported entry.
const ACCOUNT: &str = "import";

/// An external cell that the tenant was moved off.
pub struct ExternalCache {
    upstream: Upstream,
    /// A cache that cannot be reached fails only the calls that need it.
    connection: Result<Connection, Refusal>,
}

impl ExternalCache {
    pub fn new(upstream: Upstream, peers: &Peers, grant: &Grant) -> Self {
        let header = grant.external.as_ref().and_then(|external| external.credentials.authorization.as_ref());
        let credential = header.and_then(|header| Credential::from_header(header).ok());
        Self { upstream, connection: peers.channel(grant).map(|channel| Connection::new(channel, credential)) }
    }

    fn client(&self, lookup: Lookup<'_>) -> Result<Client, Refusal> {
        Ok(Client::new(self.connection.clone()?, lookup.instance, SILENCE))
    }

    /// Those of the wants that an import has left behind for lack of room, as the external cache has them.
    async fn find_unstored(
        &self,
        lookup: Lookup<'_>,
        wants: &[Want],
        need: Need,
    ) -> Result<Vec<Option<Found>>, Refusal> {
        let client = self.client(lookup)?;
        let find = || async {
            let found = unstored::find(&client, lookup.local, wants).await;
            found.map_err(|why| peer_fault(self.upstream.peer, why))
        };
        Ok(self.upstream.ask_source(need, find).await?.unwrap_or_default())
    }

    async fn import(&self, lookup: Lookup<'_>, wants: &[Want], need: Need) -> Result<(), Refusal> {
        let import = Import { client: self.client(lookup)?, local: lookup.local.clone() };
        let peer = self.upstream.peer;
        let fetch = || {
            let import = import.clone();
            let fetch = move |wants| async move { import.all(wants).await.map_err(|why| peer_fault(peer, why)) };
            self.upstream.fetch_once(lookup.local, wants, fetch)
        };
        self.upstream.ask_source(need, fetch).await?;
        Ok(())
    }
}

#[tonic::async_trait]
impl FillSource for ExternalCache {
    /// It leases nothing, and will be switched off, so a blob counts only once it is here, or if it cannot be.
    async fn check_presence(
        &self,
        lookup: Lookup<'_>,
        digests: &[Digest],
        present: &mut [bool],
    ) -> Result<(), Refusal> {
        let wants = presence::absent(digests, present);
        if wants.is_empty() {
            return Ok(());
        }
        self.import(lookup, &wants, Need::Optional).await?;
        presence::look_again(lookup, digests, present).await?;
        let found = self.find_unstored(lookup, &presence::absent(digests, present), Need::Optional).await?;
        presence::mark_present(present, found.iter().map(Option::is_some).collect::<Vec<_>>());
        Ok(())
    }

    async fn fill(&self, lookup: Lookup<'_>, wants: &[Want], found: &mut Vec<Option<Found>>) -> Result<(), Refusal> {
        let open: Vec<Want> = wants.iter().zip(&*found).filter(|(_, found)| found.is_none()).map(|(w, _)| *w).collect();
        if open.is_empty() {
            return Ok(());
        }
        self.import(lookup, &open, Need::of(&open)).await?;
        find_again(lookup, wants, found).await?;
        let (open, places): (Vec<Want>, Vec<_>) =
            wants.iter().copied().zip(found).filter(|(_, found)| found.is_none()).unzip();
        for (place, unstored) in places.into_iter().zip(self.find_unstored(lookup, &open, Need::of(&open)).await?) {
            *place = unstored;
        }
        Ok(())
    }
}

/// Copies entries from the external cache into this cell.
#[derive(Clone)]
struct Import {
    client: Client,
    local: LocalCopy,
}

fn to_refusal(error: cellgate_client::Error) -> Refusal {
    Refusal::new(error.code(), error.to_string())
}

impl Import {
    async fn all(&self, wants: Vec<Want>) -> Result<(), Refusal> {
        stream::iter(wants).map(|want| self.one(want)).buffer_unordered(PARALLEL).try_collect().await
    }

    async fn one(&self, want: Want) -> Result<(), Refusal> {
        // The ordinary protocols name nothing without its size.
        let Some(size) = want.size.filter(|size| *size > 0) else { return Ok(()) };
        let digest = Digest { hash: want.key.hash, size };
        let outcome = match want.key.kind {
            _ if !unstored::has_room_for(&self.local, &want) => Ok(()),
            Kind::Blob => self.blob(digest).await,
            Kind::Result => self.result(digest).await,
            _ => Ok(()),
        };
        match outcome {
            // It cannot have what it calls invalid, such as a digest of another function. Wrong bytes are a miss too.
            Err(refusal) if matches!(refusal.code, Code::NotFound | Code::InvalidArgument | Code::DataLoss) => Ok(()),
            outcome => outcome,
        }
    }

    async fn blob(&self, digest: Digest) -> Result<(), Refusal> {
        let mut reader = self.client.read(digest).await.map_err(to_refusal)?;
        let mut upload = self.local.receive(&digest, Encoding::Plain)?;
        while let Some(piece) = reader.next().await.map_err(to_refusal)? {
            upload.push(piece).await?;
        }
        let content = Some(upload.finish(Some(&digest)).await?);
        let copy = CopiedEntry { key: Key::blob(digest.hash), entry: new_entry(digest.size, None), content };
        Ok(self.local.merge(vec![copy]).await?)
    }

    async fn result(&self, action: Digest) -> Result<(), Refusal> {
        let Some(result) = self.client.action_result(action).await.map_err(to_refusal)? else { return Ok(()) };
        let staged = self.local.stage_value(result.encode_to_vec().into()).await?;
        // The lowest version there is, so that it yields to any write or tombstone here.
        let value = Value { sha256: staged.digest().hash.bytes.to_vec().into(), ..Value::default() };
        let entry = new_entry(staged.digest().size, Some(value));
        let copy = CopiedEntry { key: Key { kind: Kind::Result, hash: action.hash }, entry, content: Some(staged) };
        Ok(self.local.merge(vec![copy]).await?)
    }
}

fn new_entry(size: u64, value: Option<Value>) -> Entry {
    let now = time::now();
    Entry { size, created_at: now, used_at: now, value, account: ACCOUNT.into(), ..Entry::default() }
}
