//! Another cell, as a grant lets this one reach it.

use bytes::Bytes;
use cellgate_model::{CellId, Role, token};
use cellgate_net::{Body, Dialer, server::Incoming};
use cellgate_proto::{
    Digest, DigestFunction, Hash, Refusal,
    v1::{self, Entry, Grant, PeerRequest, Piece, Wanted, peer_service_client::PeerServiceClient},
};
use cellgate_store::{Encoding, Error, Key, Staged, TenantStore, Touch, Upload};
use http::{HeaderValue, Request, Response};
use tonic::transport::Channel;
use tower::ServiceExt;

use super::external::External;
use crate::{Cell, cache::Want, session::Session};

/// Copies that are stored in one commit.
const COMMIT_BYTES: u64 = 8 << 20;
pub const MESSAGE_BYTES: usize = 128 << 20;

#[derive(Clone)]
pub struct Peer {
    pub id: CellId,
    pub tenant: String,
    channel: Channel,
    token: String,
    generation: u64,
    pub external: Option<External>,
}

fn to_wire(touch: Touch) -> v1::Touch {
    match touch {
        Touch::None => v1::Touch::None,
        Touch::Use => v1::Touch::Use,
        Touch::Lease => v1::Touch::Promise,
    }
}

impl Peer {
    pub fn new(cell: &Cell, grant: &Grant, generation: u64) -> Result<Self, Refusal> {
        let place = Grant { address: grant.address.clone(), external: grant.external.clone(), ..Grant::default() };
        let mut channels = cell.federation.channels.lock();
        let channel = match channels.get(&grant.peer).filter(|(made_for, _)| *made_for == place) {
            Some((_, channel)) => channel.clone(),
            None => {
                let address = grant.address.clone().unwrap_or_default();
                let dialer = match &grant.external {
                    None => Dialer::to_member(&address, Role::Cell(grant.peer), &cell.identity, Some(&cell.snapshots)),
                    Some(external) => Dialer::to_outsider(&address, external.credentials.as_ref())
                        .map_err(|error| Refusal::unavailable(format!("cell {}: {error:#}", grant.peer)))?,
                };
                // Its tasks must outlive the thread that happened to need it first.
                let _runtime = cell.runtime.enter();
                channels.entry(grant.peer).insert_entry((place, dialer.channel())).get().1.clone()
            }
        };
        let external = grant.external.as_ref().map(|external| External::new(channel.clone(), external));
        Ok(Self {
            id: grant.peer,
            tenant: grant.tenant.clone(),
            channel,
            token: grant.token.clone(),
            generation,
            external,
        })
    }

    /// The cell that a session's tenant has a grant for.
    pub fn of(
        cell: &Cell,
        snapshot: &cellgate_net::cluster::Snapshot,
        record: &v1::Tenant,
        id: CellId,
    ) -> Result<Self, Refusal> {
        let grant = snapshot.grants.get(&(record.name.clone(), cell.id, id));
        let grant =
            grant.ok_or_else(|| Refusal::unavailable(format!("cell {} has no grant for cell {id}", cell.id)))?;
        Self::new(cell, grant, record.placed().generation)
    }

    pub fn client(&self) -> PeerServiceClient<Channel> {
        PeerServiceClient::new(self.channel.clone()).max_decoding_message_size(MESSAGE_BYTES)
    }

    fn sign(&self, headers: &mut http::HeaderMap) {
        headers.extend(
            HeaderValue::try_from(&self.token).map(|value| (http::HeaderName::from_static(token::HEADER), value)),
        );
        headers.insert(token::GENERATION_HEADER, self.generation.into());
    }

    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut headers = http::HeaderMap::new();
        self.sign(&mut headers);
        tonic::Request::from_parts(tonic::metadata::MetadataMap::from_headers(headers), Default::default(), message)
    }

    /// Whatever a peer's fault, the client should try again, and must not take it for a miss.
    pub fn fault(&self, status: tonic::Status) -> Refusal {
        Refusal::unavailable(format!(
            "cell {}, which holds data of this instance, is not available: {}",
            self.id,
            status.message()
        ))
    }

    /// With an instance name in `through`, the peer looks in its own earlier cells too.
    fn ask(&self, wanted: Vec<Wanted>, touch: Touch, through: Option<&str>) -> tonic::Request<PeerRequest> {
        self.request(PeerRequest { wanted, touch: to_wire(touch).into(), through: through.map(String::from) })
    }

    pub async fn stat(&self, wants: &[Want], touch: Touch, through: Option<&str>) -> Result<Vec<bool>, Refusal> {
        let wanted = wants.iter().map(|want| Wanted { key: want.key.to_wire(), size: want.size, held: None }).collect();
        let request = self.ask(wanted, touch, through);
        Ok(self.client().stat(request).await.map_err(|status| self.fault(status))?.into_inner().present)
    }

    /// Opens the stream of what the peer has of `wants`, beyond what `held` says this cell has.
    pub async fn fetch(
        &self,
        wants: &[Want],
        held: Vec<Option<Entry>>,
        touch: Touch,
        through: Option<&str>,
    ) -> Result<Copies<'_>, Refusal> {
        let wanted = wants
            .iter()
            .zip(held)
            .map(|(want, held)| Wanted { key: want.key.to_wire(), size: want.size, held })
            .collect();
        let request = self.ask(wanted, touch, through);
        let pieces = self.client().fetch(request).await.map_err(|status| self.fault(status))?.into_inner();
        Ok(Copies { peer: self, pieces, next: None, pace: None })
    }
}

/// Entries as they arrive from a peer. Content is verified like any upload.
pub struct Copies<'a> {
    peer: &'a Peer,
    pieces: tonic::Streaming<Piece>,
    next: Option<Piece>,
    /// Limits the rate, in bytes a second.
    pub pace: Option<(&'a super::follower::Pace, u64)>,
}

fn content_digest(key: &Key, entry: &Entry) -> Digest {
    let of_value = |value: &v1::Value| {
        Some(Hash { function: DigestFunction::Sha256, bytes: value.sha256.as_ref().try_into().ok()? })
    };
    Digest { hash: entry.value.as_ref().and_then(of_value).unwrap_or(key.hash), size: entry.size }
}

impl Copies<'_> {
    async fn piece(&mut self) -> Result<Option<Piece>, Refusal> {
        match self.next.take() {
            None => self.pieces.message().await.map_err(|status| self.peer.fault(status)),
            piece => Ok(piece),
        }
    }

    /// Pushes the data of one item into `upload`, or drops it.
    async fn drain_item(&mut self, mut data: Bytes, mut upload: Option<&mut Upload>) -> Result<(), Refusal> {
        loop {
            if let Some((pace, rate)) = self.pace {
                pace.spend(data.len() as u64, rate).await;
            }
            if let Some(upload) = &mut upload {
                upload.push(data).await?;
            }
            match self.piece().await? {
                Some(piece) if piece.item.is_none() => data = piece.zstd,
                next => {
                    self.next = next;
                    return Ok(());
                }
            }
        }
    }

    /// The next key that the peer has an entry for.
    pub async fn next(&mut self, store: &TenantStore) -> Result<Option<(Key, Entry, Option<Staged>)>, Refusal> {
        while let Some(piece) = self.piece().await? {
            let Some((key, entry)) = piece.item.and_then(|item| Key::from_bytes(&item.key).zip(item.entry)) else {
                continue;
            };
            let digest = content_digest(&key, &entry);
            let mut upload = match store.check_size(digest.size) {
                Ok(()) if piece.has_content => {
                    Some(store.upload(&[digest.hash.function], digest.size, Encoding::Zstd)?)
                }
                // What the budget no longer allows stays behind.
                Ok(()) | Err(Error::TooLarge { .. }) => None,
                Err(error) => return Err(error.into()),
            };
            self.drain_item(piece.zstd, upload.as_mut()).await?;
            let staged = match &mut upload {
                Some(upload) => Some(upload.finish(Some(&digest)).await?),
                None => None,
            };
            return Ok(Some((key, entry, staged)));
        }
        Ok(None)
    }

    /// Stores everything, and says which keys the peer has a value or a blob for.
    pub async fn merge_into(mut self, store: &TenantStore) -> Result<Vec<Key>, Refusal> {
        let (mut present, mut batch, mut bytes) = (Vec::new(), Vec::new(), 0);
        while let Some((key, entry, staged)) = self.next(store).await? {
            present.extend((!entry.is_removal()).then_some(key));
            bytes += staged.as_ref().map_or(0, |staged| staged.digest().size);
            batch.push((key, entry, staged));
            if bytes >= COMMIT_BYTES.min(store.staging_room() / 4) {
                store.merge(std::mem::take(&mut batch)).await?;
                bytes = 0;
            }
        }
        store.merge(batch).await?;
        Ok(present)
    }
}

/// Relays a call from a router with an older snapshot to the tenant's owner.
pub async fn pass_on(session: &Session, request: Request<Incoming>) -> Result<Response<Body>, Refusal> {
    let owner = Peer::of(&session.cell, &session.snapshot, &session.record, session.record.placed().owner)?;
    let mut request = request.map(tonic::body::Body::new);
    let headers = request.headers_mut();
    if let Some(client) = headers.remove(token::HEADER).filter(|_| session.token.claims().holder == 0) {
        headers.insert(token::ON_BEHALF_HEADER, client);
    }
    owner.sign(headers);
    let unreachable = |error| {
        Refusal::unavailable(format!(
            "cell {}, the owner, is not available: {}",
            owner.id,
            cellgate_telemetry::explain(&error)
        ))
    };
    Ok(owner.channel.clone().oneshot(request).await.map_err(unreachable)?.map(Body::wrap))
}
