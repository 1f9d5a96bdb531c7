//! The HTTP cache protocols. Each dialect has a file; `download` and `upload` hold what they share.
//!
//! Their paths are parsed in the model's `http_route`, since routers need them too.

mod bazel;
mod download;
mod keyed;
mod upload;

use cellgate_cache::Cache;
use cellgate_model::{
    Rpc,
    http_route::{HttpRoute, Target},
};
use cellgate_net::{reply, server::Incoming};
use cellgate_proto::Refusal;
use http::{Method, Request, StatusCode};

use crate::call::{Call, Reply};

pub async fn serve_http(call: &mut Call, request: Request<Incoming>) -> Result<Reply, Refusal> {
    let session = call.session().clone();
    if call.rpc == Rpc::HttpAuth {
        // The router has issued a session token, so this account is about to build.
        Cache::of(&session).warm();
        return Ok(Reply::Http(reply::text(StatusCode::OK, "")));
    }
    let (head, body) = request.into_parts();
    let route = HttpRoute::parse(&head.method, head.uri.path(), |name| session.snapshot.is_alias(name))?;
    let instance = route.instance.unwrap_or(session.tenant().as_str());
    let cache = call.cache(instance)?;
    if route.rpc == Rpc::HttpFolder {
        return Ok(keyed::folder(&head.method, head.uri.path()));
    }
    let hashes = route.target.hashes()?;
    call.digests.push(hashes[0]);
    if head.method != Method::PUT {
        return match route.target {
            Target::Blob(_) | Target::ApiBlob(_) => bazel::get_blob(call, &cache, &hashes, &head).await,
            Target::Result(_) => bazel::get_result(call, &cache, &hashes, &head).await,
            Target::Value(_) => keyed::get(call, &cache, hashes[0], &head).await,
        };
    }
    let writer = call.writer(instance)?;
    let body = upload::Body::new(&head.headers, body)?;
    match route.target {
        Target::Blob(_) | Target::ApiBlob(_) => bazel::put_blob(call, &writer, hashes, body).await?,
        Target::Result(_) => bazel::put_result(call, &writer, hashes[0], body).await?,
        Target::Value(path) => keyed::put(call, &writer, hashes[0], path, body).await?,
    }
    Ok(Reply::Http(reply::text(StatusCode::OK, "")))
}
