//! One call: what it may reach, how it answers, and the record that it leaves.

use std::{
    net::IpAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use bytes::Bytes;
use cellgate_model::{Outcome, Rpc, access, time, token};
use cellgate_net::{Body, grpc};
use cellgate_proto::{Hash, Refusal, reapi::ToolDetails, request_metadata};
use cellgate_telemetry::{CallName, CallRecord, Instance, trace};
use futures_util::{Stream, StreamExt, stream};
use http::{HeaderMap, HeaderValue, Response};
use http_body::Frame;
use tonic::Code;

use crate::{cache::Cache, session::Session, tenants::OpenWrite};

pub type Pieces = stream::LocalBoxStream<'static, Result<Bytes, Refusal>>;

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

/// Dropping it writes the audit record, so a call that is cancelled leaves one too.
pub struct Call {
    pub rpc: Rpc,
    pub session: Arc<Session>,
    pub digests: Vec<Hash>,
    /// Of content, uncompressed.
    pub bytes: u64,
    /// More fields for the audit record.
    pub extra: Vec<(&'static str, String)>,
    /// For a batch, whose status is OK whatever became of its entries.
    pub entries_outcome: Outcome,
    end: Result<(), Refusal>,
    started: (Instant, time::Millis),
    metadata: Option<HeaderValue>,
    peer: Option<IpAddr>,
    span: Option<Box<trace::Span>>,
    _open_write: Option<OpenWrite>,
}

impl Call {
    pub fn begin(rpc: Rpc, session: Arc<Session>, headers: &HeaderMap, open_write: Option<OpenWrite>) -> Self {
        Self {
            rpc,
            digests: Vec::new(),
            bytes: 0,
            extra: Vec::new(),
            entries_outcome: Outcome::Ok,
            end: Err(Refusal::cancelled("the call was cancelled")),
            started: (Instant::now(), time::now()),
            span: trace::Span::begin(headers),
            metadata: grpc::header(headers, request_metadata::HEADER).cloned(),
            peer: session
                .key_id
                .is_none()
                .then(|| headers.get(token::PEER_HEADER)?.to_str().ok()?.parse().ok())
                .flatten(),
            session,
            _open_write: open_write,
        }
    }

    pub fn check_rights(&self) -> Result<(), Refusal> {
        self.session.record.permits(self.rpc, self.session.token.rights(), self.started.1)
    }

    /// The way to the tenant's data, given the instance name that the request carries.
    pub fn cache(&self, instance: &str) -> Result<Cache, Refusal> {
        self.session.check_instance(instance).map(|()| Cache::new(&self.session, instance))
    }

    /// The build target, if the client says.
    pub fn target(&self) -> String {
        let target = self.metadata.as_ref().and_then(request_metadata::decode).map(|metadata| metadata.target_id);
        let mut target = target.unwrap_or_default();
        target.truncate(target.floor_char_boundary(512));
        target
    }

    /// The client's name and version, if it says.
    pub fn tool(&self) -> Option<ToolDetails> {
        self.metadata.as_ref().and_then(request_metadata::decode)?.tool_details
    }

    /// A refusal as the client should see it.
    pub fn disguise(&self, refusal: Refusal) -> Refusal {
        if refusal.code == Code::NotFound && self.session.snapshot.settings.debug_denials && !self.rpc.is_write() {
            access::debug_denial(self.session.tenant().as_str())
        } else {
            refusal
        }
    }

    fn refuse(&mut self, refusal: Refusal) -> Refusal {
        self.end = Err(refusal.clone());
        let is_wall = refusal.code == Code::PermissionDenied && self.session.tenant().is_default();
        if is_wall { access::with_default_hint(refusal) } else { self.disguise(refusal) }
    }

    pub fn respond(mut self, reply: Result<Reply, Refusal>) -> Response<Body> {
        let response = match reply {
            Err(refusal) => return cellgate_net::reply::refusal(&self.refuse(refusal), self.rpc.is_grpc()),
            Ok(Reply::Streamed(pieces)) => return grpc::respond(Body::from_frames(self.frames(pieces))),
            Ok(Reply::HttpStreamed(head, pieces)) => return head.map(|()| Body::from_frames(self.frames(pieces))),
            Ok(Reply::Whole(frames)) => grpc::answer(frames),
            Ok(Reply::Http(response)) => response,
        };
        self.end = Ok(());
        response
    }

    fn frames(self, pieces: Pieces) -> impl Stream<Item = Result<Frame<Bytes>, cellgate_net::BoxError>> {
        stream::unfold(Some((self, pieces)), async |state| {
            let (mut call, mut pieces) = state?;
            let end = match pieces.next().await.map(|piece| call.session.recheck().and(piece)) {
                Some(Ok(piece)) => return Some((Ok(Frame::data(piece)), Some((call, pieces)))),
                Some(Err(refusal)) => Err(call.refuse(refusal)),
                None => {
                    call.end = Ok(());
                    Ok(())
                }
            };
            match (call.rpc.is_grpc(), end) {
                (true, end) => Some((Ok(Frame::trailers(grpc::trailers(end.as_ref().copied()))), None)),
                // HTTP has no other way to take back its 200 than to break the stream.
                (false, end) => end.err().map(|refusal| (Err(refusal.into()), None)),
            }
        })
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let (session, state, rpc) = (&self.session, &self.session.state, self.rpc);
        let refusal = std::mem::replace(&mut self.end, Ok(())).err();
        let outcome = refusal.as_ref().map_or(self.entries_outcome, |refusal| refusal.code.into());
        state.calls.fetch_add(1, Relaxed);
        if refusal.is_none() && self.bytes > 0 {
            if rpc.is_write() { &state.written_bytes } else { &state.read_bytes }.increment(self.bytes);
        }
        if matches!(rpc, Rpc::GetActionResult | Rpc::HttpGetResult | Rpc::HttpGetValue) {
            state.hits.fetch_add((outcome == Outcome::Ok).into(), Relaxed);
            state.misses.fetch_add((outcome == Outcome::NotFound).into(), Relaxed);
        }
        let account = session.token.account();
        if session.tenant().is_default() {
            state.count_caller(self.peer.map_or_else(|| account.to_string(), |peer| format!("{account} at {peer}")));
        }
        let mut record = CallRecord {
            name: CallName::Rpc(rpc),
            instance: Instance::Tenant(session.tenant()),
            account: Some(account),
            key_id: session.key_id.as_ref(),
            peer: self.peer,
            duration: self.started.0.elapsed(),
            outcome,
            reason: refusal.map(|refusal| refusal.message),
            bytes: self.bytes,
            digests: std::mem::take(&mut self.digests),
            metadata: self.metadata.take(),
            extra: std::mem::take(&mut self.extra),
        };
        session.cell.recorder.measure(&record, &state.counters, self.span.as_deref());
        // A miss needs no reason, and misses are many.
        record.reason.take_if(|_| outcome == Outcome::NotFound);
        session.cell.recorder.audit(record);
    }
}
