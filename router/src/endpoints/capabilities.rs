//! GetCapabilities. A failure here fails a whole Bazel build, so the answer never depends on a cell being up.

use std::time::Duration;

use cellgate_model::{CellId, Rpc, Snapshot, Timestamp, capabilities};
use cellgate_net::grpc;
use cellgate_proto::{
    DigestFunction,
    reapi::{ActionCacheUpdateCapabilities, CacheCapabilities, GetCapabilitiesRequest, ServerCapabilities},
    scan::PREFIX_BYTES,
};
use foldhash::HashMap;
use http::{
    HeaderValue, Method,
    header::{CONTENT_TYPE, TE},
    uri::PathAndQuery,
};
use parking_lot::Mutex;
use prost::Message;

use crate::{
    backend::{Backend, Traffic},
    route::Route,
};

const TIMEOUT: Duration = Duration::from_millis(1800);

/// What each backend with capabilities of its own said last.
#[derive(Default)]
pub struct Capabilities(Mutex<HashMap<CellId, ServerCapabilities>>);

impl Capabilities {
    pub async fn of(&self, route: &Route, instance: &str, snapshot: &Snapshot) -> ServerCapabilities {
        let rights = route.tenant.narrow(route.rights, Timestamp::now());
        match route.owner() {
            Ok(owner) if owner.dialect.has_own_capabilities() => {
                capabilities::of_external(rights, self.of_backend(owner, instance).await)
            }
            _ => capabilities::answer(rights, capabilities::max_blob_bytes(&route.tenant, snapshot)),
        }
    }

    async fn of_backend(&self, backend: &Backend, instance: &str) -> ServerCapabilities {
        let fresh = tokio::time::timeout(TIMEOUT, ask(backend, instance)).await.ok().flatten();
        backend.count_call(fresh.is_none());
        let mut known = self.0.lock();
        if let Some(fresh) = fresh {
            known.insert(backend.id(), fresh);
        }
        known.get(&backend.id()).cloned().unwrap_or_else(of_any_cache)
    }
}

fn of_any_cache() -> ServerCapabilities {
    let cache = CacheCapabilities {
        digest_functions: vec![DigestFunction::Sha256.to_wire()],
        action_cache_update_capabilities: Some(ActionCacheUpdateCapabilities { update_enabled: true }),
        ..Default::default()
    };
    ServerCapabilities { cache_capabilities: Some(cache), ..Default::default() }
}

async fn ask(backend: &Backend, instance: &str) -> Option<ServerCapabilities> {
    let mut request =
        backend.own_request(Method::POST, Rpc::GetCapabilities.grpc_path().map(PathAndQuery::from_static));
    request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    request.headers_mut().insert(TE, HeaderValue::from_static("trailers"));
    let mut sent = backend.send(Traffic::Light, request, false).await.ok()?;
    sent.body.send(grpc::frame(&GetCapabilitiesRequest { instance_name: instance.into() }), true).ok()?;
    let mut receiving = sent.response.await.ok()?.into_body();
    let mut bytes = Vec::new();
    // No room is given back, so the answer is bounded by the window.
    while let Some(data) = receiving.data().await {
        bytes.extend_from_slice(&data.ok()?);
    }
    ServerCapabilities::decode(bytes.get(PREFIX_BYTES..)?).ok()
}
