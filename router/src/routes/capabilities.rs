//! GetCapabilities. A failure here fails a whole Bazel build, so the answer never depends on a cell being up.

use std::time::Duration;

use bytes::Bytes;
use cellgate_model::{CellId, Outcome, Rights, Rpc, time};
use cellgate_net::{Body, grpc};
use cellgate_proto::{
    DigestFunction, Refusal,
    reapi::{ActionCacheUpdateCapabilities, CacheCapabilities, GetCapabilitiesRequest, ServerCapabilities},
    scan::PREFIX_BYTES,
};
use foldhash::HashMap;
use http::{
    HeaderValue, Method, Response,
    header::{CONTENT_TYPE, TE},
    uri::PathAndQuery,
};
use parking_lot::Mutex;
use prost::Message;

use crate::{
    flight::Flight,
    route::{Route, Target},
    worker::Worker,
};

const PATIENCE: Duration = Duration::from_millis(1800);

/// What each external cell said last.
#[derive(Default)]
pub struct ExternalCapabilities(Mutex<HashMap<CellId, ServerCapabilities>>);

fn answer(flight: &Flight, capabilities: &ServerCapabilities) -> Result<Response<Body>, Refusal> {
    flight.finish(Outcome::Ok);
    Ok(grpc::answer(grpc::frame(capabilities)))
}

/// What a credential gets for a tenant that it does not cover, whether or not that exists.
pub fn answer_uncovered(flight: &Flight, rpc: Rpc, refusal: Refusal) -> Result<Response<Body>, Refusal> {
    match rpc {
        Rpc::GetCapabilities => answer(flight, &cellgate_model::capabilities::answer(Rights::NONE))
            .inspect(|_| drop(flight.refuse(refusal))),
        Rpc::WaitExecution => {
            flight.refuse(refusal);
            Ok(grpc::refuse(&cellgate_model::access::no_such_operation()))
        }
        _ => Err(refusal),
    }
}

pub async fn capabilities(
    worker: &Worker,
    flight: &Flight,
    route: &Route,
    instance: &str,
) -> Result<Response<Body>, Refusal> {
    let rights = route.record.narrow(route.rights, time::now());
    let Some(target) = route.owner.as_ref().ok().filter(|target| target.cell.external.is_some()) else {
        return answer(flight, &cellgate_model::capabilities::answer(rights));
    };
    let fresh = tokio::time::timeout(PATIENCE, ask(target, instance)).await.ok().flatten();
    target.upstream.count(fresh.is_none());
    let mut known = worker.router.external_capabilities.0.lock();
    known.extend(fresh.map(|theirs| (target.cell.id, theirs)));
    let theirs = known.get(&target.cell.id).cloned().unwrap_or_else(least);
    answer(flight, &cellgate_model::capabilities::of_external(rights, theirs))
}

/// What every cache can do.
fn least() -> ServerCapabilities {
    let cache = CacheCapabilities {
        digest_functions: vec![DigestFunction::Sha256.to_wire()],
        action_cache_update_capabilities: Some(ActionCacheUpdateCapabilities { update_enabled: true }),
        ..Default::default()
    };
    ServerCapabilities { cache_capabilities: Some(cache), ..Default::default() }
}

async fn ask(target: &Target, instance: &str) -> Option<ServerCapabilities> {
    let mut request = target.request(Method::POST, Rpc::GetCapabilities.grpc_path().map(PathAndQuery::from_static));
    request.headers_mut().extend([
        (CONTENT_TYPE, HeaderValue::from_static("application/grpc")),
        (TE, HeaderValue::from_static("trailers")),
    ]);
    let (response, mut sending, _lease) = target.upstream.send(request, false).await.ok()?;
    sending.send(grpc::frame(&GetCapabilitiesRequest { instance_name: instance.into() }), true).ok()?;
    let (mut receiving, mut bytes) = (response.await.ok()?.into_body(), Vec::new());
    // No room is given back, so the answer is bounded by the window.
    while let Some(data) = receiving.data().await {
        bytes.extend_from_slice(&data.ok()?);
    }
    ServerCapabilities::decode(Bytes::copy_from_slice(bytes.get(PREFIX_BYTES..)?)).ok()
}
