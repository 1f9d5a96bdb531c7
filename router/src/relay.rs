//! Relays one attempt of a call to its backend, frame by frame, with backpressure in both directions.

mod answer;
mod pacer;
mod upload;

use std::{future::poll_fn, net::IpAddr, pin::Pin, rc::Rc, task::Poll, time::Instant};

use cellgate_model::Rpc;
use cellgate_proto::Refusal;
use http::request::Parts;

pub use self::answer::Answer;
use self::{answer::Exchange, upload::Upload};
use crate::{
    backend::{Backend, Failure, Sent, Traffic},
    call::Call,
    extract::Target,
    request_body::RequestBody,
    route::Route,
};

/// A call that moves this much is worth a connection of its tenant's own.
const BULK_BYTES: u64 = 256 << 10;

/// The parts of a call that stay the same from one attempt to the next.
#[derive(Clone, Copy)]
pub struct Relayed<'a> {
    pub call: &'a Rc<Call>,
    pub head: &'a Parts,
    /// The client's address.
    pub peer: IpAddr,
    pub target: &'a Target,
}

/// Sends the call from its start, and returns once the backend has begun to answer.
pub async fn send(
    relayed: Relayed<'_>,
    route: &Rc<Route>,
    backend: &Rc<Backend>,
    body: &mut RequestBody,
) -> Result<Answer, Failure> {
    let Relayed { call, head, peer, target } = relayed;
    let rpc = target.rpc;
    backend.dialect.check_serves(rpc)?;
    let name_guard = backend.dialect.name_guard(rpc, &target.instance, &head.headers)?;
    body.rewind()?;

    let mut request = backend.relayed_request(rpc, head, peer);
    if let Some(span) = &call.log.span {
        span.pass_on(request.headers_mut());
    }
    let is_whole = body.is_exhausted();
    let sent_at = Instant::now();
    let Sent { mut response, body: outgoing, open_call } = backend.send(traffic_of(target), request, is_whole).await?;
    if backend.dialect.keeps_audit_log() {
        call.log.leave_audit_to_cell();
    }

    let mut upload = Upload::new(outgoing, name_guard, is_whole);
    let response = poll_fn(|cx| match upload.poll_send(cx, body, call, route) {
        Ok(()) => Pin::new(&mut response).poll(cx).map_err(|error| failure_after_sending(rpc, error)),
        Err(refusal) => Poll::Ready(Err(refusal.into())),
    })
    .await?;
    if upload.was_whole() && !rpc.may_stay_silent() {
        route.state.share.waits.record(call.waited() + backend.beyond_round_trip(sent_at.elapsed()));
    }
    let exchange = Exchange { rpc, route: route.clone(), backend: backend.clone(), _open_call: open_call };
    Ok(Answer { response, upload, exchange })
}

fn traffic_of(target: &Target) -> Traffic {
    if target.rpc.watches_action() {
        Traffic::Execution
    } else if target.announced_bytes.is_some_and(|bytes| bytes >= BULK_BYTES) {
        Traffic::Bulk
    } else {
        Traffic::Light
    }
}

/// An Execute that the cell may have taken must not be sent again, since its action could then run twice.
fn failure_after_sending(rpc: Rpc, error: h2::Error) -> Failure {
    let was_not_taken = error.is_remote() && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM));
    if rpc == Rpc::Execute && !was_not_taken {
        return Refusal::unavailable(format!("the cell broke off before it answered: {error}")).into();
    }
    error.into()
}
