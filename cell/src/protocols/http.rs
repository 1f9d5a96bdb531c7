//! The HTTP cache protocols: Bazel's, the little of WebDAV that sccache needs, Gradle's, and `/api/v1/cas`.

mod get;
mod put;

use cellgate_model::{
    Rpc,
    http_route::{HttpRoute, Target},
};
use cellgate_net::{Body, reply, server::Incoming};
use cellgate_proto::Refusal;
use cellgate_store::{Key, Kind};
use http::{Method, Request, StatusCode};

use crate::call::{Call, Reply};

pub async fn serve(call: &mut Call, request: Request<Incoming>) -> Result<Reply, Refusal> {
    if call.rpc == Rpc::HttpAuth {
        // The router has issued a session token, so this account is about to build.
        call.session.store.warm();
        return Ok(Reply::Http(reply::text(StatusCode::OK, "")));
    }
    let (head, body) = request.into_parts();
    let session = call.session.clone();
    let route = HttpRoute::parse(&head.method, head.uri.path(), |name| session.snapshot.is_alias(name))?;
    let cache = call.cache(route.instance.unwrap_or(session.tenant().as_str()))?;
    if route.rpc == Rpc::HttpFolder {
        return Ok(folder(&head.method, head.uri.path()));
    }
    let kind = match route.target {
        Target::Blob(_) | Target::ApiBlob(_) => Kind::Blob,
        Target::Result(_) => Kind::Result,
        Target::Value(_) => Kind::Value,
    };
    let keys: Vec<Key> = route.target.hashes()?.into_iter().map(|hash| Key { kind, hash }).collect();
    call.digests.push(keys[0].hash);
    if head.method == Method::PUT {
        put::put(call, &cache, route.target, &keys, &head.headers, body).await
    } else {
        get::get(call, &cache, &keys, &head).await
    }
}

/// Keys are flat, so every folder exists. sccache asks before each write, and needs only to hear "collection".
fn folder(method: &Method, path: &str) -> Reply {
    if method == "MKCOL" {
        return Reply::Http(reply::text(StatusCode::CREATED, ""));
    }
    let href = path.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let listing = format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<D:multistatus xmlns:D=\"DAV:\"><D:response><D:href>{href}</D:href>\
         <D:propstat><D:prop><D:resourcetype><D:collection/></D:resourcetype>\
         <D:getlastmodified>Thu, 01 Jan 1970 00:00:00 GMT</D:getlastmodified></D:prop>\
         <D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response></D:multistatus>\n"
    );
    Reply::Http(reply::typed(StatusCode::MULTI_STATUS, "application/xml; charset=utf-8", Body::whole(listing)))
}
