//! The HTTP cache protocols: Bazel's blobs and results, and `keyed` values. `download` and `upload` serve both.
//!
//! Their paths and the dialects of keyed values are in the model's `http_route`, since routers need them too.

mod bazel;
mod download;
mod envelope;
mod keyed;
mod upload;

use cellgate_cache::Cache;
use cellgate_model::{
    Rpc,
    http_route::{HttpRoute, Target},
};
use cellgate_net::{Body, reply, server::Incoming};
use cellgate_proto::Refusal;
use http::{Method, Request, StatusCode};

pub use self::keyed::FirstWrites;
use crate::call::{Call, Reply};

pub async fn serve(call: &mut Call, first_writes: &FirstWrites, request: Request<Incoming>) -> Result<Reply, Refusal> {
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
    let dialect = route.target.dialect();
    if let Target::Value(key) = route.target
        && let Some(json) = dialect.fixed_answer(&head.method, key)
    {
        return Ok(Reply::Http(reply::typed(StatusCode::OK, "application/json", Body::whole(json))));
    }
    let hashes = route.target.hashes()?;
    let hash = hashes[0];
    let name = |text| keyed::Name { text, hash, dialect };
    call.digests.push(hash);
    if head.method != Method::PUT {
        return match route.target {
            Target::Blob(_) | Target::ApiBlob(_) => bazel::get_blob(call, &cache, &hashes, &head).await,
            Target::Result(_) => bazel::get_result(call, &cache, &hashes, &head).await,
            Target::Value(key) => keyed::get(call, &cache, name(key), &head).await,
        };
    }
    let writer = call.writer(instance)?;
    let body = upload::Body::new(&head.headers, body)?;
    match route.target {
        Target::Blob(_) | Target::ApiBlob(_) => bazel::put_blob(call, &writer, hashes, body).await?,
        Target::Result(_) => bazel::put_result(call, &writer, hash, body).await?,
        Target::Value(key) => keyed::put(call, &writer, first_writes, name(key), &head, body).await?,
    }
    Ok(Reply::Http(reply::text(StatusCode::OK, "")))
}
