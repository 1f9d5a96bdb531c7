//! What this cell answers to other cells and to topology.

use std::sync::Arc;

use cellgate_cache::{Cache, Session, Want, Writer, spend_turn};
use cellgate_model::{Grant, Rights, token::Principal};
use cellgate_net::{Body, server::Incoming};
use cellgate_proto::{
    Digest, MIB, Refusal,
    v1::{
        self, Entry, FollowRequest, ImportRequest, InvalidateRequest, Item, ListRequest, ListResponse, Notice,
        PeerRequest, Piece, StatResponse, Tally,
        peer_service_server::{PeerService, PeerServiceServer},
    },
};
use cellgate_store::{Encoding, Error, Found, Key, Touch};
use tonic::{Request, Response, Status, Streaming};
use tower::ServiceExt;

use super::{
    Replication,
    catalog::Catalog,
    feed,
    peer::MAX_MESSAGE_BYTES,
    sink::{self, Answers, Sink},
};
use crate::node::Node;

/// What a stream of entries holds at a time: a piece at hand, those in its sink, and those in its connection.
const STREAM_BYTES: u64 = MIB + MIB / 2;

/// Serves the calls that come with a grant.
pub struct PeerApi {
    node: Node,
    replication: Arc<Replication>,
    catalog: Catalog,
}

impl PeerApi {
    pub fn new(node: Node, replication: Arc<Replication>, catalog: Catalog) -> Self {
        Self { node, replication, catalog }
    }

    pub async fn serve(
        self: &Arc<Self>,
        session: Arc<Session>,
        request: http::Request<Incoming>,
    ) -> Result<http::Response<Body>, Refusal> {
        if session.token.principal() == Principal::Client {
            let path = request.uri().path();
            return Err(Refusal::unimplemented(format!("{path} is not a call that cellgate serves")));
        }
        let service = PeerServiceServer::new(PeerCall { api: self.clone(), session });
        let Ok(response) = service.max_decoding_message_size(MAX_MESSAGE_BYTES).oneshot(request).await;
        Ok(response.map(Body::wrap))
    }
}

/// One call of a peer.
struct PeerCall {
    api: Arc<PeerApi>,
    session: Arc<Session>,
}

/// What a peer asks about in Stat or Fetch.
struct Question {
    wants: Vec<Want>,
    /// For each want, the entry that the peer has already.
    held: Vec<Option<Entry>>,
    touch: Touch,
    /// Present if this cell should look in its own fill sources too.
    through: Option<Cache>,
}

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl PeerService for PeerCall {
    type FetchStream = Answers<Piece>;
    type FollowStream = Answers<Notice>;

    async fn stat(&self, request: Request<PeerRequest>) -> Answer<StatResponse> {
        let Question { wants, touch, through, .. } = self.parse(request.into_inner())?;
        let digest = |want: &Want| Digest { hash: want.key.hash, size: want.size.unwrap_or_default() };
        let digests: Vec<Digest> = wants.iter().map(digest).collect();
        let present = match through {
            Some(cache) => cache.has_blobs(&digests, touch).await?,
            None => self.session.local().has_blobs(&digests, touch).await.map_err(Refusal::from)?,
        };
        Ok(Response::new(StatResponse { present }))
    }

    async fn fetch(&self, request: Request<PeerRequest>) -> Answer<Self::FetchStream> {
        let question = self.parse(request.into_inner())?;
        Ok(Response::new(sink::stream(|sink| send_entries(self.session.clone(), question, sink))))
    }

    async fn follow(&self, request: Request<Streaming<FollowRequest>>) -> Answer<Self::FollowStream> {
        let standby = self.api.replication.standbys.of(self.session.tenant());
        let feed = |sink| feed::serve(self.api.node.clone(), self.session.clone(), standby, request.into_inner(), sink);
        Ok(Response::new(sink::stream(feed)))
    }

    async fn list(&self, request: Request<ListRequest>) -> Answer<ListResponse> {
        if !self.is_from_topology() {
            self.check_admin()?;
        }
        Ok(Response::new(self.api.catalog.list(&self.session, request.into_inner()).await?))
    }

    async fn invalidate(&self, request: Request<InvalidateRequest>) -> Answer<Tally> {
        self.check_admin()?;
        let writer = Writer::begin(&self.session)?;
        Ok(Response::new(self.api.catalog.invalidate(&writer, request.into_inner()).await?))
    }

    async fn import(&self, request: Request<ImportRequest>) -> Answer<Tally> {
        self.check_admin()?;
        let ImportRequest { filter, source } = request.into_inner();
        // Topology names no holder in the grant that it makes for this one call.
        let grant = v1::Grant { holder: self.api.node.id.get(), ..source.unwrap_or_default() };
        let grant = Grant::try_from(grant).map_err(Refusal::from)?;
        let source = self.api.replication.peers.connect(&grant, None)?;
        let writer = Writer::begin(&self.session)?;
        Ok(Response::new(self.api.catalog.import(&writer, &source, filter).await?))
    }
}

impl PeerCall {
    fn is_from_topology(&self) -> bool {
        self.session.token.principal() == Principal::Internal
    }

    fn check_admin(&self) -> Result<(), Refusal> {
        if self.session.token.rights().has_any(Rights::ADMIN) {
            return Ok(());
        }
        Err(Refusal::denied("this call needs the right admin"))
    }

    fn parse(&self, request: PeerRequest) -> Result<Question, Refusal> {
        let through = match &request.through {
            Some(instance) => self.open_through(instance)?,
            None => None,
        };
        let touch = match request.touch() {
            v1::Touch::None => Touch::None,
            v1::Touch::Use => Touch::Use,
            v1::Touch::Promise => Touch::Lease,
        };
        let mut question = Question { wants: Vec::new(), held: Vec::new(), touch, through };
        for wanted in request.wanted {
            let key = Key::from_bytes(&wanted.key).ok_or_else(|| Refusal::invalid("a key is malformed"))?;
            question.wants.push(Want { key, size: Some(wanted.size).filter(|size| *size > 0) });
            question.held.push(wanted.held);
        }
        Ok(question)
    }

    /// A replica must hear the owner's answer, not that of a cell that has just stopped being it.
    fn open_through(&self, instance: &str) -> Result<Option<Cache>, Refusal> {
        if self.session.is_owner() {
            return Cache::open(&self.session, instance).map(Some);
        }
        // A transfer reads each cell that holds data.
        let is_source = self.session.record.placement.source(self.api.node.id).is_some();
        if self.is_from_topology() && is_source {
            self.session.check_instance(instance)?;
            return Ok(None);
        }
        Err(Refusal::unavailable("this cell no longer owns the instance"))
    }
}

async fn send_entries(session: Arc<Session>, question: Question, sink: Sink<Piece>) -> Result<(), Refusal> {
    let Question { wants, held, touch, through } = question;
    let local = session.local();
    let keys = Want::keys(&wants);
    let mut found = match through {
        Some(cache) => cache.find(&wants, touch).await?,
        None if touch != Touch::None => local.find(&keys, touch).await?,
        None => Vec::new(),
    };
    // What this cell had no room for, it hands on.
    found.resize(keys.len(), None);
    let unstored: Vec<_> = found.into_iter().map(|found| found.filter(|found| found.elsewhere().is_some())).collect();
    let mut entries = local.entries(keys.clone()).await?;
    for (entry, unstored) in entries.iter_mut().zip(&unstored) {
        *entry = unstored.as_ref().and_then(Found::elsewhere).map(|place| place.entry().clone()).or(entry.take());
    }
    let bytes = entries.iter().flatten().map(|entry| entry.size).fold(0, u64::saturating_add);
    let _memory = local.memory().copies.reserve(bytes.min(STREAM_BYTES)).await;
    for (((key, entry), held), unstored) in keys.into_iter().zip(entries).zip(held).zip(unstored) {
        spend_turn(0).await;
        let Some(entry) = entry else { continue };
        let news = unstored.or_else(|| Found::of(&key, &entry)).filter(|_| entry.supersedes(held.as_ref()));
        let mut piece = Piece { item: Some(Item { key: key.to_wire(), entry: Some(entry) }), ..Piece::default() };
        if let Some(found) = news {
            let mut reader = match local.read(&found, 0..found.size, Encoding::Zstd).await {
                Ok(Some(reader)) => reader,
                Ok(None) | Err(Error::Damaged) => continue,
                Err(error) => return Err(error.into()),
            };
            piece.has_content = true;
            piece.zstd = reader.next().await?.unwrap_or_default();
            while let Some(zstd) = reader.next().await? {
                sink.send(piece).await?;
                piece = Piece { zstd, ..Piece::default() };
            }
        }
        sink.send(piece).await?;
    }
    Ok(())
}
