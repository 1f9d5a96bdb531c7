//! What this cell answers to other cells and to topology.

use std::sync::Arc;

use cellgate_model::Rights;
use cellgate_net::{Body, server::Incoming};
use cellgate_proto::{
    Digest, Refusal,
    v1::{
        self, FollowRequest, ImportRequest, InvalidateRequest, Item, ListRequest, ListResponse, Notice, PeerRequest,
        Piece, StatResponse, Tally,
        peer_service_server::{PeerService, PeerServiceServer},
    },
};
use cellgate_store::{Encoding, Error, Key, Touch};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use tower::ServiceExt;

use super::{catalog, feed, peer::MESSAGE_BYTES};
use crate::{
    cache::{Cache, Want},
    session::Session,
};

pub async fn serve_peer(
    session: Arc<Session>,
    request: http::Request<Incoming>,
) -> Result<http::Response<Body>, Refusal> {
    if session.token.claims().holder == 0 {
        return Err(Refusal::unimplemented(format!("{} is not a call that cellgate serves", request.uri().path())));
    }
    let Ok(response) =
        PeerServiceServer::new(Service(session)).max_decoding_message_size(MESSAGE_BYTES).oneshot(request).await;
    Ok(response.map(Body::wrap))
}

struct Service(Arc<Session>);

type Answer<T> = Result<Response<T>, Status>;
pub type Sink<T> = mpsc::Sender<Result<T, Status>>;

/// Runs `produce` until it ends or the caller leaves.
fn streamed<T: Send + 'static, F>(produce: impl FnOnce(Sink<T>) -> F) -> Answer<ReceiverStream<Result<T, Status>>>
where
    F: Future<Output = Result<(), Refusal>> + Send + 'static,
{
    let (sink, stream) = mpsc::channel(2);
    let producing = produce(sink.clone());
    tokio::spawn(async move {
        tokio::select! {
            Err(refusal) = producing => drop(sink.send(Err(refusal.into())).await),
            else => {}
        }
    });
    Ok(Response::new(ReceiverStream::new(stream)))
}

pub async fn send<T>(sink: &Sink<T>, message: T) -> Result<(), Refusal> {
    sink.send(Ok(message)).await.map_err(|_| Refusal::cancelled("the peer has left"))
}

fn parse(request: &PeerRequest) -> Result<(Vec<Want>, Touch), Refusal> {
    let want = |wanted: &v1::Wanted| Some(Want { key: Key::from_bytes(&wanted.key)?, size: wanted.size });
    let wants =
        request.wanted.iter().map(want).collect::<Option<_>>().ok_or_else(|| Refusal::invalid("a key is malformed"))?;
    let touch = match request.touch() {
        v1::Touch::None => Touch::None,
        v1::Touch::Use => Touch::Use,
        v1::Touch::Promise => Touch::Lease,
    };
    Ok((wants, touch))
}

impl Service {
    fn cache(&self, request: &PeerRequest) -> Result<Cache, Refusal> {
        if let Some(instance) = &request.through {
            self.0.check_instance(instance)?;
        }
        Ok(Cache::new(&self.0, request.through()))
    }

    /// A replica must hear the owner's answer, not that of a cell that has just stopped being it.
    fn check_through(&self, request: &PeerRequest) -> Result<(), Refusal> {
        // A transfer comes with this cell's own grant, and reads each cell that holds data.
        let is_transfer = self.0.token.claims().holder == self.0.cell.id
            && self.0.record.placed().sources.iter().any(|source| source.cell == self.0.cell.id);
        if request.through.is_some() && !self.0.is_owner() && !is_transfer {
            return Err(Refusal::unavailable("this cell no longer owns the instance"));
        }
        Ok(())
    }

    fn check_admin(&self) -> Result<(), Refusal> {
        if self.0.token.rights().has_any(Rights::ADMIN) {
            Ok(())
        } else {
            Err(Refusal::denied("this call needs the right admin"))
        }
    }
}

#[tonic::async_trait]
impl PeerService for Service {
    type FetchStream = ReceiverStream<Result<Piece, Status>>;
    type FollowStream = ReceiverStream<Result<Notice, Status>>;

    async fn stat(&self, request: Request<PeerRequest>) -> Answer<StatResponse> {
        self.check_through(request.get_ref())?;
        let (wants, touch) = parse(request.get_ref())?;
        let present = if request.get_ref().through.is_some() && self.0.is_owner() {
            let digests: Vec<_> = wants.iter().map(|want| Digest { hash: want.key.hash, size: want.size }).collect();
            self.cache(request.get_ref())?.has_blobs(&digests, touch).await?
        } else {
            let found = self
                .0
                .store
                .find(&wants.iter().map(|want| want.key).collect::<Vec<_>>(), touch)
                .await
                .map_err(Refusal::from)?;
            wants.iter().zip(found).map(|(want, found)| found.is_some_and(|found| found.size == want.size)).collect()
        };
        Ok(Response::new(StatResponse { present }))
    }

    async fn fetch(&self, request: Request<PeerRequest>) -> Answer<Self::FetchStream> {
        self.check_through(request.get_ref())?;
        let cache = self.cache(request.get_ref())?;
        streamed(|sink| send_entries(cache, request.into_inner(), sink))
    }

    async fn follow(&self, request: Request<Streaming<FollowRequest>>) -> Answer<Self::FollowStream> {
        streamed(|sink| feed::serve(self.0.clone(), request.into_inner(), sink))
    }

    async fn list(&self, request: Request<ListRequest>) -> Answer<ListResponse> {
        if self.0.token.claims().holder != self.0.cell.id {
            self.check_admin()?;
        }
        Ok(Response::new(catalog::list(&self.0, request.into_inner()).await?))
    }

    async fn invalidate(&self, request: Request<InvalidateRequest>) -> Answer<Tally> {
        self.check_admin()?;
        Ok(Response::new(catalog::invalidate(&self.0, request.into_inner()).await?))
    }

    async fn import(&self, request: Request<ImportRequest>) -> Answer<Tally> {
        self.check_admin()?;
        Ok(Response::new(catalog::import(&Cache::new(&self.0, self.0.tenant().as_str()), request.into_inner()).await?))
    }
}

async fn send_entries(cache: Cache, request: PeerRequest, sink: Sink<Piece>) -> Result<(), Refusal> {
    let ((wants, touch), store) = (parse(&request)?, &cache.session.store);
    let keys: Vec<Key> = wants.iter().map(|want| want.key).collect();
    if request.through.is_some() && cache.session.is_owner() {
        cache.find(&wants, touch).await?;
    } else if touch != Touch::None {
        store.find(&keys, touch).await?;
    }
    let entries = store.entries(keys.clone()).await?;
    for ((key, entry), wanted) in keys.into_iter().zip(entries).zip(request.wanted) {
        let Some(entry) = entry else { continue };
        let mut reader = None;
        if let Some(found) = cellgate_store::Found::of(&key, &entry).filter(|_| entry.supersedes(wanted.held.as_ref()))
        {
            match store.read(&found, 0..found.size, Encoding::Zstd).await {
                Ok(None) | Err(Error::Damaged) => continue,
                opened => reader = opened?,
            }
        }
        let mut piece = Piece {
            item: Some(Item { key: wanted.key, entry: Some(entry) }),
            has_content: reader.is_some(),
            ..Piece::default()
        };
        if let Some(reader) = &mut reader {
            piece.zstd = reader.next().await?.unwrap_or_default();
            while let Some(zstd) = reader.next().await? {
                send(&sink, std::mem::replace(&mut piece, Piece { zstd, ..Piece::default() })).await?;
            }
        }
        send(&sink, piece).await?;
    }
    Ok(())
}
