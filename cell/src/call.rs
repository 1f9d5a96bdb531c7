//! One call: what it may reach, how it answers, and the record that it leaves.

use std::{net::IpAddr, sync::Arc, time::Instant};

use bytes::Bytes;
use cellgate_cache::{Cache, Session, Writer};
use cellgate_model::{Outcome, Rpc, access, token};
use cellgate_net::{Body, BoxError, grpc, reply};
use cellgate_proto::{Hash, Refusal, reapi::ToolDetails, request_metadata};
use cellgate_telemetry::{CallName, CallRecord, Instance, trace::Span};
use futures_util::{Stream, StreamExt, stream};
use http::{HeaderMap, HeaderValue, Response};
use http_body::Frame;
use tonic::Code;

use crate::call_log::{CallLog, TenantStats};

/// Of the build target that is noted with an entry.
const MAX_TARGET_BYTES: usize = 512;

/// The body of an answer that is sent as it is made.
pub type Pieces = stream::LocalBoxStream<'static, Result<Bytes, Refusal>>;

/// What a handler answers.
pub enum Reply {
    /// gRPC frames.
    Whole(Bytes),
    /// gRPC frames, cut anywhere.
    Streamed(Pieces),
    Http(Response<Body>),
    HttpStreamed(Response<()>, Pieces),
}

impl Reply {
    pub fn message(message: &impl prost::Message) -> Self {
        Self::Whole(grpc::frame(message))
    }
}

/// What all calls with one token share.
pub struct Caller {
    pub session: Arc<Session>,
    pub stats: Arc<TenantStats>,
    key_id: Option<Arc<str>>,
    log: Arc<CallLog>,
}

impl Caller {
    pub fn new(session: Arc<Session>, log: &Arc<CallLog>) -> Self {
        Self {
            stats: log.stats(session.tenant()),
            key_id: session.token.claims().credential_ids.first().map(|id| id.as_str().into()),
            log: log.clone(),
            session,
        }
    }
}

/// A client's call. Dropping it records it, so one that is cancelled is recorded too.
pub struct Call {
    pub rpc: Rpc,
    pub caller: Arc<Caller>,
    pub digests: Vec<Hash>,
    /// Of content, uncompressed.
    pub bytes: u64,
    /// More fields for the audit record.
    pub extra: Vec<(&'static str, String)>,
    /// For a batch, whose status is OK whatever became of its entries.
    pub entries_outcome: Outcome,
    /// Until the answer is whole, this says that the call was cancelled.
    refusal: Option<Refusal>,
    started: Instant,
    metadata: Option<HeaderValue>,
    peer: Option<IpAddr>,
    span: Option<Box<Span>>,
    /// A call that may write holds up a move from its very start.
    writer: Option<Writer>,
}

impl Call {
    pub fn begin(rpc: Rpc, caller: Arc<Caller>, writer: Option<Writer>, headers: &HeaderMap) -> Self {
        // The router passes on the address only of a caller that has no other name.
        let peer = match caller.key_id {
            Some(_) => None,
            None => headers.get(token::PEER_HEADER).and_then(|peer| peer.to_str().ok()?.parse().ok()),
        };
        Self {
            rpc,
            caller,
            digests: Vec::new(),
            bytes: 0,
            extra: Vec::new(),
            entries_outcome: Outcome::Ok,
            refusal: Some(Refusal::cancelled("the call was cancelled")),
            started: Instant::now(),
            metadata: grpc::header(headers, request_metadata::HEADER).cloned(),
            peer,
            span: Span::begin(headers),
            writer,
        }
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.caller.session
    }

    /// The way to read the tenant's data, given the instance name that the request carries.
    pub fn cache(&self, instance: &str) -> Result<Cache, Refusal> {
        Cache::open(self.session(), instance)
    }

    /// The way to write it.
    pub fn writer(&self, instance: &str) -> Result<Writer, Refusal> {
        match &self.writer {
            Some(writer) => writer.for_instance(instance),
            None => Writer::begin(self.session())?.for_instance(instance),
        }
    }

    /// The build target, if the client says.
    pub fn target(&self) -> String {
        let metadata = self.metadata.as_ref().and_then(request_metadata::decode);
        metadata.map(|metadata| cut_target(&metadata.target_id)).unwrap_or_default()
    }

    /// The client's name and version, if it says.
    pub fn tool(&self) -> Option<ToolDetails> {
        self.metadata.as_ref().and_then(request_metadata::decode)?.tool_details
    }

    /// A refusal as the client should see it.
    pub fn disguise(&self, refusal: Refusal) -> Refusal {
        let session = self.session();
        if refusal.code == Code::NotFound && session.snapshot.settings.debug_denials && !self.rpc.is_write() {
            return access::debug_denial(session.tenant().as_str());
        }
        refusal
    }

    fn refuse(&mut self, refusal: Refusal) -> Refusal {
        self.refusal = Some(refusal.clone());
        if refusal.code == Code::PermissionDenied && self.session().tenant().is_default() {
            return access::with_default_hint(refusal);
        }
        self.disguise(refusal)
    }

    pub fn respond(mut self, reply: Result<Reply, Refusal>) -> Response<Body> {
        let response = match reply {
            Err(refusal) => return reply::refusal(&self.refuse(refusal), self.rpc.is_grpc()),
            Ok(Reply::Streamed(pieces)) => return grpc::respond(Body::from_frames(self.frames(pieces))),
            Ok(Reply::HttpStreamed(head, pieces)) => return head.map(|()| Body::from_frames(self.frames(pieces))),
            Ok(Reply::Whole(frames)) => grpc::answer(frames),
            Ok(Reply::Http(response)) => response,
        };
        self.refusal = None;
        response
    }

    /// The call lives on in its streamed answer, which a revocation ends.
    fn frames(self, pieces: Pieces) -> impl Stream<Item = Result<Frame<Bytes>, BoxError>> {
        stream::unfold(Some((self, pieces)), async |state| {
            let (mut call, mut pieces) = state?;
            let last = match pieces.next().await.map(|piece| call.session().recheck().and(piece)) {
                Some(Ok(piece)) => return Some((Ok(Frame::data(piece)), Some((call, pieces)))),
                Some(Err(refusal)) => call.end_stream_with(refusal),
                None => Ok(call.end_stream()?),
            };
            Some((last, None))
        })
    }

    fn end_stream(&mut self) -> Option<Frame<Bytes>> {
        self.refusal = None;
        self.rpc.is_grpc().then(|| Frame::trailers(grpc::trailers(Ok(()))))
    }

    fn end_stream_with(&mut self, refusal: Refusal) -> Result<Frame<Bytes>, BoxError> {
        let refusal = self.refuse(refusal);
        if self.rpc.is_grpc() {
            return Ok(Frame::trailers(grpc::trailers(Err(&refusal))));
        }
        // HTTP has no other way to take back its 200 than to break the stream.
        Err(refusal.into())
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let Caller { session, stats, key_id, log } = &*self.caller;
        let refusal = self.refusal.take();
        let record = CallRecord {
            name: CallName::Rpc(self.rpc),
            instance: Instance::Tenant(session.tenant()),
            account: Some(session.token.account()),
            key_id: key_id.as_ref(),
            peer: self.peer,
            duration: self.started.elapsed(),
            outcome: refusal.as_ref().map_or(self.entries_outcome, |refusal| refusal.code.into()),
            reason: refusal.map(|refusal| refusal.message),
            bytes: self.bytes,
            digests: std::mem::take(&mut self.digests),
            metadata: self.metadata.take(),
            extra: std::mem::take(&mut self.extra),
        };
        log.call(record, stats, self.span.as_deref());
    }
}

/// As much of a target's name as is noted with an entry.
pub fn cut_target(target: &str) -> String {
    target[..target.floor_char_boundary(MAX_TARGET_BYTES)].into()
}
