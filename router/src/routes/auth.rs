//! `/api/v1/auth`: trades a credential for a session token, and ends one.

use std::{rc::Rc, time::Duration};

use cellgate_model::{Rpc, http_route::AUTH_PATH, time};
use cellgate_net::{Body, reply, server::Incoming};
use cellgate_proto::{
    Refusal,
    v1::{RevokeTokenRequest, cluster_service_client::ClusterServiceClient},
};
use http::{
    HeaderName, HeaderValue, Method, Response, StatusCode,
    header::{ACCEPT, ALLOW, CACHE_CONTROL, CONTENT_TYPE},
    request::Parts,
    uri::PathAndQuery,
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    auth::{Caller, Proof, session},
    flight::Flight,
    relay::Upload,
    route::Route,
    worker::{Client, Worker, api_tenant},
};

const BODY_BYTES: usize = 16 * 1024;

/// The optional body of a POST, for clients that would rather not set headers.
#[derive(Default, Deserialize)]
struct Asked {
    key: Option<String>,
    tenant: Option<String>,
}

fn says_msgpack(head: &Parts, header: HeaderName) -> bool {
    head.headers.get(header).and_then(|value| value.to_str().ok()).is_some_and(|value| value.contains("msgpack"))
}

fn encode(head: &Parts, status: StatusCode, value: &Value) -> Response<Body> {
    let wants_msgpack = says_msgpack(head, ACCEPT)
        || (says_msgpack(head, CONTENT_TYPE) && head.headers.get(ACCEPT).is_none_or(|any| any == "*/*"));
    let mut response = match wants_msgpack {
        true => {
            reply::typed(status, "application/msgpack", Body::whole(rmp_serde::to_vec_named(value).unwrap_or_default()))
        }
        false => reply::json(status, value),
    };
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

pub fn refusal(head: &Parts, refusal: &Refusal) -> Response<Body> {
    let (mut plain, _) = reply::refusal(refusal, false).into_parts();
    let (typed, body) = encode(head, plain.status, &json!({ "error": refusal.message })).into_parts();
    plain.headers.extend(typed.headers);
    if plain.headers.contains_key(ALLOW) {
        plain.headers.insert(ALLOW, HeaderValue::from_static("POST, DELETE"));
    }
    Response::from_parts(plain, body)
}

async fn read_body(head: &Parts, body: Incoming) -> Result<Asked, Refusal> {
    let (mut upload, mut bytes) = (Upload::new(body), Vec::new());
    while let Some(data) = upload.read_ahead().await? {
        bytes.extend_from_slice(&data);
        if bytes.len() > BODY_BYTES {
            return Err(Refusal::too_large("the body of this route may have 16 KiB at most"));
        }
    }
    // The parser's own words might quote the key.
    let asked = match says_msgpack(head, CONTENT_TYPE) {
        _ if bytes.is_empty() => Some(Asked::default()),
        true => rmp_serde::from_slice(&bytes).ok(),
        false => serde_json::from_slice(&bytes).ok(),
    };
    asked.ok_or_else(|| {
        Refusal::invalid("the body must be empty, or an object with the texts \"key\" and \"tenant\", both optional")
    })
}

pub async fn serve(
    worker: &Worker,
    flight: &Flight,
    head: &Parts,
    body: Incoming,
    client: &Client,
) -> Result<Response<Body>, Refusal> {
    if head.method != Method::POST && head.method != Method::DELETE {
        return Err(
            Refusal::unimplemented("this route takes POST and DELETE").over_http(StatusCode::METHOD_NOT_ALLOWED)
        );
    }
    flight.set_deadline(Duration::from_secs(worker.verdicts().snapshot.limits.api_deadline_secs));
    let asked = read_body(head, body).await?;
    let caller = match &asked.key {
        Some(key) => worker.verdicts().of_secret(&worker.router, key).await.map(Rc::new),
        None => worker.authenticate(head, client).await,
    };
    let caller = caller.and_then(|caller| match caller.is_anonymous() {
        true => Err(Refusal::unauthenticated("send the key in the header \"authorization: Bearer KEY\"")),
        false => Ok(caller),
    });
    let instance = api_tenant(head, asked.tenant, &caller)?;
    let route = worker.classify(flight, caller.clone(), &instance)?;
    flight.hold(worker.router.gates.api.admit(&route.state.share).await?);
    if head.method == Method::DELETE {
        return revoke(worker, &*caller?).await;
    }
    let caller = caller?;
    if matches!(caller.proof, Proof::Session { .. }) {
        return Err(Refusal::denied("a session token cannot renew itself: send the key"));
    }
    route.record.permits(Rpc::HttpAuth, route.rights, time::now())?;
    let (token, expires_at) = session::issue(&caller, &route)?;
    let answer = json!({
        "token": token,
        "expires_at": time::rfc3339(expires_at),
        "account": route.credential.account.as_str(),
        "tenant": route.tenant.as_str(),
        "rights": route.record.narrow(route.rights, time::now()).names().collect::<Vec<_>>(),
    });
    tokio::task::spawn_local(tokio::time::timeout(Duration::from_secs(5), warm(route)));
    Ok(encode(head, StatusCode::OK, &answer))
}

/// Has the cell load the account's hot keys. If that fails, the account's first call does it.
async fn warm(route: Rc<Route>) {
    if let Some(cell) = route.owner.as_ref().ok().filter(|target| target.cell.external.is_none())
        && let Ok((response, _sending, _lease)) =
            cell.upstream.send(cell.request(Method::POST, Some(PathAndQuery::from_static(AUTH_PATH))), true).await
    {
        let _ = response.await;
    }
}

async fn revoke(worker: &Worker, caller: &Caller) -> Result<Response<Body>, Refusal> {
    let Proof::Session { id } = &caller.proof else {
        return Err(Refusal::invalid("DELETE ends a session token, so send that; `cellgate key revoke` ends a key"));
    };
    let request = &RevokeTokenRequest { id: id.clone(), expires_at: caller.expires_at };
    let revoke = |channel| async move { ClusterServiceClient::new(channel).revoke_token(request.clone()).await };
    let revoked = worker.router.topology.call(Duration::from_secs(5), revoke).await;
    revoked.map_err(|status| {
        tracing::warn!("a session token could not be revoked: {}", status.message());
        Refusal::unavailable("revoking failed, and the token is still valid: topology is not available")
    })?;
    Ok(reply::text(StatusCode::NO_CONTENT, ""))
}
