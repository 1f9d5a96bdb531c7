//! Relays a call to its cell, frame by frame, and sends it again where that is safe.

mod answer;
mod name_guard;
mod pacer;
mod upload;
mod upstream;

use std::{
    future::poll_fn,
    pin::Pin,
    rc::Rc,
    task::Poll,
    time::{Duration, Instant},
};

use cellgate_model::{CellId, Rpc, token};
use cellgate_net::{Body, grpc};
use cellgate_proto::{Refusal, v1::Health};
use cellgate_telemetry::trace;
use http::{
    HeaderName, HeaderValue, Request, Response, StatusCode,
    header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, RANGE, TE},
    request::Parts,
};
use tonic::Code;

pub use self::{
    answer::Streams,
    upload::Upload,
    upstream::{Upstream, Upstreams, dialer},
};
use crate::{
    flight::Flight,
    route::{Route, Target},
    worker::{Client, Worker},
};

const RETRY_EVERY: Duration = Duration::from_millis(50);
/// For a connection that died while idle, and for the news of a restart to arrive.
const BRIEF_PATIENCE: Duration = Duration::from_millis(400);
const TOKEN: HeaderName = HeaderName::from_static(token::HEADER);

pub struct Call<'a> {
    pub rpc: Rpc,
    pub head: &'a Parts,
    pub client: &'a Client,
    pub instance: &'a str,
    /// The cell in the name of the call's operation.
    pub begun_on: Option<CellId>,
}

pub enum Failure {
    /// The call must end so.
    Refused(Refusal),
    /// The cell gave no answer.
    Unreachable(String),
}

impl From<h2::Error> for Failure {
    fn from(error: h2::Error) -> Self {
        Self::Unreachable(error.to_string())
    }
}

impl Failure {
    /// An Execute that the cell may have taken is not sent again, since its action could then run twice.
    fn after_sending(rpc: Rpc, error: h2::Error) -> Self {
        let was_not_taken =
            error.is_remote() && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM));
        if rpc == Rpc::Execute && !was_not_taken {
            return Self::Refused(Refusal::unavailable(format!("the cell broke off before it answered: {error}")));
        }
        error.into()
    }
}

/// Only what a cache needs is passed on, so no header can carry a client's credential to a cell.
fn is_passed_on(name: &HeaderName, rpc: Rpc, target: &Target) -> bool {
    if !rpc.is_grpc() {
        return [CONTENT_LENGTH, RANGE, CONTENT_RANGE, CONTENT_ENCODING].contains(name) || *name == trace::PARENT;
    }
    // The router keeps the deadline itself. Its changing value would only push useful headers out of the table.
    *name == CONTENT_TYPE
        || *name == cellgate_proto::request_metadata::HEADER
        || *name == trace::PARENT
        || name == "grpc-encoding"
        || (target.cell.external.is_some() && *name == grpc::TIMEOUT)
}

impl Target {
    /// A request to this cell, with its credential and no other header.
    pub fn request(&self, method: http::Method, path: Option<http::uri::PathAndQuery>) -> Request<()> {
        let mut request = Request::new(());
        (*request.method_mut(), *request.uri_mut(), *request.version_mut()) =
            (method, self.upstream.uri(path), http::Version::HTTP_2);
        if let Some(credential) = &self.credential {
            request
                .headers_mut()
                .insert(if self.cell.external.is_some() { AUTHORIZATION } else { TOKEN }, credential.clone());
        }
        request
    }
}

async fn exchange(
    flight: &Flight,
    call: &Call<'_>,
    route: &Route,
    target: &Target,
    upload: &mut Upload,
) -> Result<answer::Begun, Failure> {
    let mut request = target.request(call.head.method.clone(), call.head.uri.path_and_query().cloned());
    for (name, value) in call.head.headers.iter().filter(|(name, _)| is_passed_on(name, call.rpc, target)) {
        request.headers_mut().insert(name.clone(), value.clone());
    }
    if call.rpc.is_grpc() {
        // Never the client's: HTTP/2 refuses any other value, which would count as the cell's fault.
        request.headers_mut().insert(TE, HeaderValue::from_static("trailers"));
    }
    if let Some(span) = &flight.span {
        span.pass_on(request.headers_mut());
    }
    if route.credential.key_id.is_none() && target.cell.external.is_none() {
        request.headers_mut().extend(
            HeaderValue::try_from(call.client.peer.ip().to_string())
                .map(|peer| (HeaderName::from_static(token::PEER_HEADER), peer)),
        );
    }
    let (mut response, mut sending, lease) = target.upstream.send(request, upload.is_empty()).await?;
    if target.cell.external.is_none() {
        flight.leave_audit_to_cell();
    }
    let response = poll_fn(|cx| match upload.poll_send(cx, &mut sending, flight, route) {
        Ok(()) => Pin::new(&mut response).poll(cx).map_err(|error| Failure::after_sending(call.rpc, error)),
        Err(refusal) => Poll::Ready(Err(Failure::Refused(refusal))),
    })
    .await?;
    Ok(answer::Begun { response, sending, lease })
}

pub async fn relay(
    worker: &Worker,
    flight: &Rc<Flight>,
    call: Call<'_>,
    mut route: Rc<Route>,
    mut upload: Upload,
) -> Result<Response<Body>, Refusal> {
    let (mut may_use_replica, mut began) = (true, None);
    loop {
        let replica = route.detour(call.rpc, call.begun_on).filter(|_| may_use_replica);
        let target = replica.map_or(route.owner.as_ref(), Ok).map_err(Refusal::clone)?;
        if target.cell.external.is_some() && !call.rpc.is_plain_cache_call() {
            return Err(Refusal::unimplemented(
                "this instance is on an external cell, which serves the gRPC cache calls only",
            ));
        }
        upload.rewind(&call, target, &worker.verdicts().snapshot)?;
        let sent_at = Instant::now();
        let fault = match exchange(flight, &call, &route, target, &mut upload).await {
            Ok(begun)
                if !upload.can_resend()
                    || !is_turned_away(&begun.response)
                    || (replica.is_none() && !has_moved(worker, &route)) =>
            {
                return Ok(begun.into_response(flight, &route, target, upload));
            }
            Ok(_) => None,
            Err(Failure::Refused(refusal)) => return Err(refusal),
            Err(Failure::Unreachable(why)) => Some(why),
        };
        let waited = began.get_or_insert(sent_at).elapsed();
        if let Some(why) = fault {
            let patience = patience_with(worker, target);
            target.upstream.count(patience <= BRIEF_PATIENCE);
            if !upload.can_resend() || (replica.is_none() && waited >= patience && !has_moved(worker, &route)) {
                return Err(Refusal::unavailable(format!(
                    "cell {}, which holds this instance, is not available: {why}",
                    target.cell.id
                )));
            }
            if replica.is_none() {
                flight.moved(0);
                Box::pin(tokio::time::sleep(RETRY_EVERY)).await;
            }
        }
        if replica.is_some() {
            (may_use_replica, began) = (false, None);
        }
        let caller = Box::pin(worker.authenticate(call.head, call.client)).await;
        route = worker.classify(flight, caller, call.instance)?;
    }
}

fn is_turned_away<B>(response: &Response<B>) -> bool {
    response.status() == StatusCode::SERVICE_UNAVAILABLE || grpc::code(response.headers()) == Some(Code::Unavailable)
}

/// Whether topology has given the tenant to another cell since the route was decided.
fn has_moved(worker: &Worker, route: &Route) -> bool {
    let verdicts = worker.verdicts();
    verdicts
        .snapshot
        .tenants
        .get(&route.tenant)
        .is_some_and(|record| record.placed().generation != route.record.placed().generation)
}

/// How long calls wait for a cell that gives no answer.
fn patience_with(worker: &Worker, target: &Target) -> Duration {
    let verdicts = worker.verdicts();
    let hold = Duration::from_secs(verdicts.snapshot.limits.restart_hold_secs);
    let health = verdicts.snapshot.cells.get(&target.cell.id).map(|cell| cell.health());
    if health == Some(Health::Restarting)
        || (target.cell.external.is_none() && target.upstream.said_goodbye_within(hold))
    {
        hold
    } else if health == Some(Health::Up) {
        BRIEF_PATIENCE
    } else {
        Duration::ZERO
    }
}
