//! From a request to its session and its handler.

use std::{cell::RefCell, rc::Rc, sync::Arc};

use cellgate_model::{
    Role, Rpc,
    http_route::{AUTH_PATH, HttpRoute},
    time, token,
};
use cellgate_net::{
    Body, grpc, reply,
    server::{Connection, Handler, Incoming},
};
use cellgate_proto::Refusal;
use cellgate_telemetry::{CallName, CallRecord, Instance};
use foldhash::HashMap;
use http::{HeaderMap, HeaderValue, Request, Response};

use crate::{
    Cell,
    call::Call,
    federation, protocols,
    session::{self, Session},
};

/// Verified tokens that one thread remembers. More are verified again.
const SESSIONS: usize = 65_536;

/// One for each thread.
pub struct Dispatch {
    cell: Arc<Cell>,
    sessions: RefCell<HashMap<HeaderValue, Arc<Session>>>,
}

impl Handler for Dispatch {
    async fn handle(self: Rc<Self>, request: Request<Incoming>, connection: Rc<Connection>) -> Response<Body> {
        let is_grpc = grpc::is_grpc(request.headers());
        let rpc = Rpc::from_grpc_path(request.uri().path());
        self.serve(request, rpc, &connection).await.unwrap_or_else(|refusal| {
            let name = rpc.map_or(CallName::UNKNOWN, CallName::Rpc);
            self.cell.recorder.audit(CallRecord {
                reason: Some(refusal.message.clone()),
                peer: Some(connection.peer.ip()),
                ..CallRecord::new(name, Instance::Unnamed, refusal.code.into())
            });
            reply::refusal(&refusal, is_grpc)
        })
    }
}

impl Dispatch {
    pub fn new(cell: &Arc<Cell>) -> Rc<Self> {
        Rc::new(Self { cell: cell.clone(), sessions: RefCell::default() })
    }

    async fn serve(
        &self,
        request: Request<Incoming>,
        rpc: Option<Rpc>,
        connection: &Connection,
    ) -> Result<Response<Body>, Refusal> {
        let is_write = rpc.map_or(request.method() == http::Method::PUT, Rpc::is_write);
        let (session, open_write) = loop {
            let session = match self.remembered(request.headers()) {
                Some(session) => session,
                None => Box::pin(self.open(request.headers(), connection)).await?,
            };
            // Counted before the snapshot is looked at again, so a move cannot end between the two unaware of it.
            let open_write = is_write.then(|| session.state.open_write());
            if !is_write || self.cell.snapshots.is_current(&session.snapshot) {
                break (session, open_write);
            }
        };
        if !session.snapshot.revocations.is_empty()
            && connection.certificate.as_ref().is_some_and(|peer| session.snapshot.voids(peer))
        {
            connection.dismiss();
            return Err(Refusal::unavailable("the certificate of the router or cell that sent this call was revoked"));
        }
        connection.trust();

        let rpc = match rpc {
            Some(rpc) => rpc,
            None if grpc::is_grpc(request.headers()) => {
                return Box::pin(federation::serve_peer(session, request)).await;
            }
            None if request.uri().path() == AUTH_PATH => Rpc::HttpAuth,
            None => {
                HttpRoute::parse(request.method(), request.uri().path(), |name| session.snapshot.is_alias(name))?.rpc
            }
        };
        // An operation stays on the cell that began it, wherever its tenant goes.
        if !(session.is_owner() || rpc.names_operation() || (session.is_replica() && rpc.is_fetch())) {
            drop(open_write);
            return Box::pin(federation::pass_on(&session, request)).await;
        }
        let mut call = Call::begin(rpc, session, request.headers(), open_write);
        let reply = protocols::serve(&mut call, request).await;
        Ok(call.respond(reply))
    }

    fn remembered(&self, headers: &HeaderMap) -> Option<Arc<Session>> {
        let mut sessions = self.sessions.borrow_mut();
        let session = sessions.get(grpc::header(headers, token::HEADER)?)?;
        if !self.cell.snapshots.is_current(&session.snapshot) {
            sessions.clear();
            return None;
        }
        (!session.has_expired(time::now()) && !session.store.is_dropped()).then(|| session.clone())
    }

    async fn open(&self, headers: &HeaderMap, connection: &Connection) -> Result<Arc<Session>, Refusal> {
        let absent = || Refusal::unauthenticated("a cell takes no client's credential: connect to a router");
        let text = headers.get(token::HEADER).ok_or_else(absent)?;
        let mut token = session::verify(&self.cell, &self.cell.snapshots.load(), text.as_bytes())?;
        let (holder, mut generation) = (token.claims().holder, token.claims().generation);
        if holder != 0 {
            let role = connection.certificate.as_ref().map(|certificate| certificate.role());
            if holder != self.cell.id && role.is_some_and(|role| role != Some(Role::Cell(holder))) {
                return Err(Refusal::denied(format!("this grant is for cell {holder} alone")));
            }
            generation =
                headers.get(token::GENERATION_HEADER).and_then(|value| value.to_str().ok()?.parse().ok()).unwrap_or(0);
            if let Some(client) = headers.get(token::ON_BEHALF_HEADER) {
                token = token.on_behalf_of(client.as_bytes()).ok_or_else(absent)?;
            }
        }
        let session = Session::open(&self.cell, token, generation).await?;
        // A grant means different things beside different headers, so it is not remembered.
        if let Some(key) = HeaderValue::from_bytes(text.as_bytes()).ok().filter(|_| holder == 0) {
            let mut sessions = self.sessions.borrow_mut();
            let is_outdated = |other: &Arc<Session>| !Arc::ptr_eq(&other.snapshot, &session.snapshot);
            if sessions.len() >= SESSIONS || sessions.values().next().is_some_and(is_outdated) {
                sessions.clear();
            }
            sessions.insert(key, session.clone());
        }
        Ok(session)
    }
}
