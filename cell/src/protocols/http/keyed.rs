//! Values under free-form keys, each as its `Dialect` asks, with the little of WebDAV that sccache needs.

use cellgate_cache::{Cache, SpaceId, Want, Writer};
use cellgate_model::http_route::Dialect;
use cellgate_net::{reply, single_flight::SingleFlight};
use cellgate_proto::{Hash, Refusal};
use cellgate_store::{Key, Kind, Origin, Touch};
use http::{Method, StatusCode, request::Parts};
use tonic::Code;

use super::{
    download::{self, Content},
    envelope,
    upload::Body,
};
use crate::call::{Call, Reply, cut_target};

/// The write-once keys that are being committed.
pub type FirstWrites = SingleFlight<(SpaceId, Key), ()>;

/// What a call's path names.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    /// The path behind the instance name.
    pub text: &'a str,
    pub hash: Hash,
    pub dialect: &'static Dialect,
}

impl Name<'_> {
    fn plain_key(self) -> Key {
        Key { kind: Kind::Value, hash: self.hash }
    }

    /// Only a dialect that keeps headers has envelopes.
    fn envelope_key(self) -> Option<Key> {
        (!self.dialect.kept_headers.is_empty()).then(|| Key { kind: Kind::Value, hash: envelope::hash(self.text) })
    }
}

pub async fn get(call: &mut Call, cache: &Cache, name: Name<'_>, request: &Parts) -> Result<Reply, Refusal> {
    if let Some(key) = name.envelope_key()
        && let Some(found) = cache.find_one(key.into(), Touch::Use).await?
    {
        call.digests[0] = key.hash;
        let (headers, body) = envelope::open(cache, &found).await?;
        return download::send(call, cache, Content::Enveloped { found, headers, body }, request).await;
    }
    // An earlier release kept no headers, so its values are plain in every dialect.
    let found = cache.find_one(name.plain_key().into(), Touch::Use).await?;
    download::send(call, cache, Content::Stored(found.ok_or_else(download::miss)?), request).await
}

pub async fn put(
    call: &mut Call,
    writer: &Writer,
    first_writes: &FirstWrites,
    name: Name<'_>,
    request: &Parts,
    mut body: Body,
) -> Result<(), Refusal> {
    let mut key = name.plain_key();
    if let Some(envelope_key) = name.envelope_key() {
        key = envelope_key;
        body = body.behind(envelope::head(&request.headers, name.dialect.kept_headers)?);
    }
    call.digests[0] = key.hash;
    let staged = body.receive(writer, Vec::new()).await?.staged;
    let size = staged.digest().size;
    let origin = Origin { target: cut_target(name.text), opaque: false };
    let write = writer.put_staged_value(key, staged, origin);
    if name.dialect.is_write_once {
        if_absent(writer, first_writes, key, write).await?;
    } else {
        write.await?;
    }
    call.bytes = size;
    Ok(())
}

/// Writes of one key take turns, so that exactly one finds it absent. Their bodies have arrived, so a turn is short.
async fn if_absent(
    cache: &Cache,
    first_writes: &FirstWrites,
    key: Key,
    write: impl Future<Output = Result<(), Refusal>>,
) -> Result<(), Refusal> {
    let _turn = loop {
        let joined = first_writes.join((cache.space(), key));
        match joined.leader {
            Some(leader) => break leader,
            None => joined.waiter.wait().await,
        };
    };
    if cache.find_one(Want::from(key), Touch::Use).await?.is_some() {
        let refusal = Refusal::new(Code::AlreadyExists, "this key is written once, and has its value already");
        return Err(refusal.over_http(StatusCode::CONFLICT));
    }
    write.await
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
