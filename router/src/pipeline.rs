//! One call, from top to bottom: authenticate, extract the instance name, route, admit, relay.

mod http_refusal;
mod outages;
mod resend;

use std::{
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_model::{Rpc, Timestamp};
use cellgate_net::{
    Body,
    backoff::Backoff,
    grpc, reply,
    server::{Connection, Handler, Incoming},
};
use cellgate_proto::Refusal;
use http::{Request, Response, request::Parts};

pub use self::outages::Outages;
use self::resend::{Attempt, Next, Outlook, Setback};
use crate::{
    admission::{Gates, Permit},
    backend::{Backend, Failure},
    call::{self, Call, OpenCalls},
    endpoints::{self, Endpoints},
    extract::{self, Extractor, Target},
    relay::{self, Relayed},
    request_body::RequestBody,
    resolver::Resolver,
    route::{Denial, Route},
};

const FIRST_PAUSE: Duration = Duration::from_millis(40);
/// Short, since a client is waiting for a cell that may be back at any moment.
const LONGEST_PAUSE: Duration = Duration::from_millis(120);

/// The handler of one thread.
pub struct Pipeline {
    pub resolver: Resolver,
    pub calls: Rc<OpenCalls>,
    pub extractor: Arc<Extractor>,
    pub gates: Gates,
    pub endpoints: Arc<Endpoints>,
    pub outages: Outages,
}

impl Handler for Pipeline {
    async fn handle(self: Rc<Self>, request: Request<Incoming>, connection: Rc<Connection>) -> Response<Body> {
        let (head, body) = request.into_parts();
        let is_grpc = grpc::is_grpc(&head.headers);
        let rpc = if is_grpc { Rpc::from_grpc_path(head.uri.path()) } else { None };
        if rpc.is_none() && endpoints::is_own(&head, is_grpc) {
            let request = endpoints::Request { head: &head, connection: &connection, resolver: &self.resolver };
            return Box::pin(self.endpoints.serve(&self.calls, request, body)).await;
        }
        let call = self.calls.begin(rpc, &head, &connection);
        let answer = call.guard(self.serve(&call, &head, body, &connection)).await;
        let response = answer.unwrap_or_else(|refusal| reply::refusal(&call.refuse(refusal), is_grpc));
        if !is_grpc && !response.status().is_success() {
            return http_refusal::adapt(&head, &self.resolver.snapshot(), response);
        }
        response
    }
}

impl Pipeline {
    /// Starts the task that ends this thread's overdue calls.
    pub fn start(self: Rc<Self>) -> Rc<Self> {
        let pipeline = self.clone();
        let look = move || {
            let snapshot = pipeline.resolver.snapshot();
            pipeline.outages.note_those_down(&snapshot, Instant::now());
            snapshot
        };
        tokio::task::spawn_local(call::keep_watch(self.calls.clone(), look));
        self
    }

    async fn serve(
        &self,
        call: &Rc<Call>,
        head: &Parts,
        body: Incoming,
        connection: &Connection,
    ) -> Result<Response<Body>, Refusal> {
        extract::check_head_size(head)?;

        // A refusal of the credential is kept for later, since one of the name comes first.
        let mut identified = self.resolver.authenticate(head, connection).await;

        let snapshot = self.resolver.snapshot();
        let mut body = RequestBody::new(body);
        let caller = identified.as_ref().map(|known| &known.caller);
        let target = match call.rpc() {
            Some(rpc) => self.extractor.of_grpc(rpc, head, &mut body, caller.ok(), &snapshot).await?,
            None => extract::of_http(call, head, &mut body, caller, &snapshot)?,
        };

        // The first message may have been long in coming.
        if identified.as_ref().is_ok_and(|known| !self.resolver.is_current(known)) {
            identified = Box::pin(self.resolver.authenticate(head, connection)).await;
        }
        let route = match call.note_route(self.resolver.route(identified, &target.instance)) {
            Ok(route) => route,
            Err(Denial::NotCovered) => return endpoints::answer_uncovered(call, target.rpc, &snapshot),
            Err(Denial::Refused(refusal)) => return Err(refusal),
        };
        route.tenant.permits(target.rpc, route.rights, Timestamp::now())?;
        connection.trust();
        connection.note_call(&route.tenant.name);

        call.hold(self.admit(&target, &route).await?);

        if target.rpc == Rpc::GetCapabilities {
            return Box::pin(self.endpoints.capabilities(call, &route, &target.instance, &snapshot)).await;
        }
        let relayed = Relayed { call, head, peer: connection.peer.ip(), target: &target };
        self.relay(relayed, route, body, connection).await
    }

    async fn admit(&self, target: &Target, route: &Route) -> Result<Permit, Refusal> {
        let share = &route.state.share;
        if target.rpc.watches_action() {
            return Box::pin(self.gates.executions.admit_stream(share)).await;
        }
        let gate = if target.is_api { self.gates.api } else { self.gates.builds };
        gate.admit(share).await
    }

    /// Sends the call to its backend, and again for as long as [`resend::decide`] says so.
    async fn relay(
        &self,
        relayed: Relayed<'_>,
        mut route: Rc<Route>,
        mut body: RequestBody,
        connection: &Connection,
    ) -> Result<Response<Body>, Refusal> {
        let Relayed { call, head, target, .. } = relayed;
        let mut may_detour = true;
        let mut first_sent_at = Instant::now();
        let mut backoff = None;
        loop {
            let detour = route.detour(target.rpc, target.operation_cell).filter(|_| may_detour);
            let backend = match detour {
                Some(backend) => backend,
                None => route.owner()?,
            };
            let sent = match relay::send(relayed, &route, backend, &mut body).await {
                Ok(answer) if !answer.is_turned_away() => return Ok(answer.into_response(call, body)),
                Err(Failure::Refused(refusal)) => return Err(refusal),
                Ok(refusal) => Ok(refusal),
                Err(Failure::Unreachable(why)) => Err(why),
            };

            let attempt = Attempt {
                setback: match sent {
                    Ok(_) => Setback::TurnedAway,
                    Err(_) => Setback::Unreachable(self.judge_silence(backend, &route)),
                },
                was_detour: detour.is_some(),
                can_resend: body.can_resend(),
                has_moved: route.has_moved(&self.resolver.snapshot()),
                waited: first_sent_at.elapsed(),
            };
            let pause = backoff.get_or_insert_with(|| Box::new(Backoff::new(FIRST_PAUSE, LONGEST_PAUSE))).next_pause();
            match (resend::decide(attempt, pause), sent) {
                (Next::GiveUp, Ok(refusal)) => return Ok(refusal.into_response(call, body)),
                (Next::GiveUp, Err(why)) => return Err(backend.unavailable(&why)),
                (Next::TryOwner, _) => {
                    may_detour = false;
                    first_sent_at = Instant::now();
                }
                (Next::SendAgain, _) => {}
                (Next::SendAgainAfter(pause), _) => {
                    call.note_progress(0);
                    Box::pin(tokio::time::sleep(pause)).await;
                }
            }

            // The tenant may have another owner by now, and the credential may have been revoked.
            let identified = Box::pin(self.resolver.authenticate(head, connection)).await;
            route = call.note_route(self.resolver.route(identified, &target.instance))?;
        }
    }

    /// What to expect of a backend that gave no answer. Unless it announced that, it counts against its health.
    fn judge_silence(&self, backend: &Backend, route: &Route) -> Outlook {
        let snapshot = self.resolver.snapshot();
        let health = snapshot.cells.get(&backend.id()).map(|cell| cell.health);
        let outlook = Outlook::of(health, backend.since_goodbye(), snapshot.limits().restart_hold);
        backend.count_call(!matches!(outlook, Outlook::Restarting { .. }));
        let outage = self.outages.note(backend.id(), Instant::now());
        if route.tenant.execute { outlook.for_execution(outage) } else { outlook }
    }
}
