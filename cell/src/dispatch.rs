//! The path of every call, from its request to the service that answers it.

use std::{rc::Rc, sync::Arc};

use cellgate_cache::{Session, Writer};
use cellgate_model::{
    Rpc, Timestamp,
    http_route::{AUTH_PATH, HttpRoute},
};
use cellgate_net::{
    Body,
    grpc::{self, Messages},
    reply,
    server::{Connection, Handler, Incoming},
};
use cellgate_proto::Refusal;
use cellgate_telemetry::{CallName, CallRecord, Instance};
use http::{Method, Request, Response};

use crate::{
    assets::Assets,
    call::{Call, Caller, Reply},
    call_log::CallLog,
    execution::Execution,
    protocols::Protocols,
    replication::{PeerApi, Replication},
    requests::Requests,
    sessions::Sessions,
};

/// What a call can be handed to.
#[derive(Clone)]
pub struct Services {
    pub protocols: Arc<Protocols>,
    pub assets: Arc<Assets>,
    pub execution: Arc<Execution>,
    pub peer_api: Arc<PeerApi>,
    /// Passes on the calls of a tenant that has left this cell.
    pub replication: Arc<Replication>,
}

/// One serving thread's handler.
pub struct Dispatch {
    sessions: Sessions,
    services: Services,
    log: Arc<CallLog>,
}

/// A caller whose token holds.
struct Admitted {
    caller: Arc<Caller>,
    /// Present if the call may write.
    writer: Option<Writer>,
}

impl Handler for Dispatch {
    async fn handle(self: Rc<Self>, request: Request<Incoming>, connection: Rc<Connection>) -> Response<Body> {
        let is_grpc = grpc::is_grpc(request.headers());
        let rpc = Rpc::from_grpc_path(request.uri().path());
        self.serve(request, rpc, &connection).await.unwrap_or_else(|refusal| {
            let name = rpc.map_or(CallName::UNKNOWN, CallName::Rpc);
            self.log.turned_away(CallRecord {
                reason: Some(refusal.message.clone()),
                peer: Some(connection.peer.ip()),
                ..CallRecord::new(name, Instance::Unnamed, refusal.code.into())
            });
            reply::refusal(&refusal, is_grpc)
        })
    }
}

// The rarer steps are boxed, or every call would carry the state of the largest.
impl Dispatch {
    pub fn new(sessions: Sessions, services: Services, log: Arc<CallLog>) -> Rc<Self> {
        Rc::new(Self { sessions, services, log })
    }

    async fn serve(
        &self,
        request: Request<Incoming>,
        grpc_rpc: Option<Rpc>,
        connection: &Connection,
    ) -> Result<Response<Body>, Refusal> {
        let now = Timestamp::now();
        let may_write = grpc_rpc.map_or(request.method() == Method::PUT, may_write);
        let Admitted { caller, writer } = self.admit(&request, connection, may_write, now).await?;
        let session = &caller.session;
        check_sender(session, connection)?;
        connection.note_call(session.tenant());

        let rpc = match grpc_rpc {
            Some(rpc) => rpc,
            None if grpc::is_grpc(request.headers()) => {
                return Box::pin(self.services.peer_api.serve(session.clone(), request)).await;
            }
            None => http_rpc(session, &request)?,
        };
        if !is_served_here(session, rpc) {
            drop(writer);
            return Box::pin(self.services.replication.forward(session, request)).await;
        }
        let mut call = Call::begin(rpc, caller, writer, request.headers());
        let reply = self.answer(&mut call, request, now).await;
        Ok(call.respond(reply))
    }

    async fn admit(
        &self,
        request: &Request<Incoming>,
        connection: &Connection,
        may_write: bool,
        now: Timestamp,
    ) -> Result<Admitted, Refusal> {
        loop {
            let caller = match self.sessions.remembered(request.headers(), now) {
                Some(caller) => caller,
                None => Box::pin(self.sessions.open(request.headers(), connection)).await?,
            };
            if !may_write {
                return Ok(Admitted { caller, writer: None });
            }
            // This fails only if the tenant has just changed hands. The next session knows where it went.
            if let Ok(writer) = Writer::begin(&caller.session) {
                return Ok(Admitted { caller, writer: Some(writer) });
            }
        }
    }

    async fn answer(&self, call: &mut Call, request: Request<Incoming>, now: Timestamp) -> Result<Reply, Refusal> {
        let session = call.session();
        session.record.permits(call.rpc, session.token.rights(), now)?;
        if !call.rpc.is_grpc() {
            return Box::pin(self.services.protocols.serve_http(call, request)).await;
        }
        let gzip = grpc::uses_gzip(request.headers())?;
        let messages = Messages::new(request.into_body(), gzip, session.snapshot.limits().max_message_len());
        let requests = Requests::new(messages, call.rpc, session);
        match call.rpc {
            rpc if rpc.is_asset() => Box::pin(self.services.assets.serve(call, requests)).await,
            rpc if rpc.is_execution() => Box::pin(self.services.execution.serve(call, requests)).await,
            _ => self.services.protocols.serve(call, requests).await,
        }
    }
}

/// A fetch may turn into a download, and a split may store chunks, so a move has to wait for them too.
fn may_write(rpc: Rpc) -> bool {
    rpc.is_write() || matches!(rpc, Rpc::FetchBlob | Rpc::FetchDirectory | Rpc::SplitBlob)
}

/// A connection may be older than the revocation of its certificate.
fn check_sender(session: &Session, connection: &Connection) -> Result<(), Refusal> {
    let snapshot = &session.snapshot;
    if !snapshot.revocations.is_empty()
        && let Some(certificate) = &connection.certificate
        && certificate.is_revoked(snapshot)
    {
        connection.dismiss();
        return Err(Refusal::unavailable("the certificate of the router or cell that sent this call was revoked"));
    }
    connection.trust();
    Ok(())
}

fn http_rpc(session: &Session, request: &Request<Incoming>) -> Result<Rpc, Refusal> {
    let path = request.uri().path();
    if path == AUTH_PATH {
        return Ok(Rpc::HttpAuth);
    }
    Ok(HttpRoute::parse(request.method(), path, |name| session.snapshot.is_alias(name))?.rpc)
}

/// An operation stays on the cell that began it, wherever its tenant goes.
fn is_served_here(session: &Session, rpc: Rpc) -> bool {
    session.is_owner() || rpc.names_operation() || (session.is_replica() && rpc.is_fetch())
}
