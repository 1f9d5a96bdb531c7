//! Values under free-form keys, as Gradle stores them, with the little of WebDAV that sccache needs.

use cellgate_cache::{Cache, Writer};
use cellgate_net::reply;
use cellgate_proto::{DigestFunction, Hash, Refusal};
use cellgate_store::{Key, Kind, Origin, Touch};
use http::{Method, StatusCode, request::Parts};

use super::{
    download::{self, Content},
    upload::Body,
};
use crate::call::{Call, Reply, cut_target};

pub async fn get(call: &mut Call, cache: &Cache, hash: Hash, request: &Parts) -> Result<Reply, Refusal> {
    let found = cache.find_one(Key { kind: Kind::Value, hash }.into(), Touch::Use).await?;
    download::send(call, cache, Content::Stored(found.ok_or_else(download::miss)?), request).await
}

pub async fn put(call: &mut Call, writer: &Writer, hash: Hash, path: &str, body: Body) -> Result<(), Refusal> {
    let staged = body.receive(writer, &[DigestFunction::Sha256], |_| {}).await?.finish(None).await?;
    call.bytes = staged.digest().size;
    let origin = Origin { target: cut_target(path), opaque: false };
    writer.put_staged_value(Key { kind: Kind::Value, hash }, staged, origin).await
}

/// Keys are flat, so every folder exists. sccache asks before each write, and needs only to hear "collection".
pub fn folder(method: &Method, path: &str) -> Reply {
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
    let body = cellgate_net::Body::whole(listing);
    Reply::Http(reply::typed(StatusCode::MULTI_STATUS, "application/xml; charset=utf-8", body))
}
