//! `/api/v1/auth`: trades a credential for a session token, and ends one.

use std::{rc::Rc, time::Duration};

use cellgate_model::{Rpc, Timestamp, http_route::AUTH_PATH, wire};
use cellgate_net::{Body, cluster::TopologyClient, reply, server::Incoming};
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

use super::Request;
use crate::{
    admission::Gate,
    auth::{Caller, Proof, session},
    backend::Traffic,
    call::Call,
    extract,
    request_body::RequestBody,
    resolver::Identified,
    route::Route,
};

const BODY_BYTES: usize = 16 * 1024;
/// For a call to topology, or to the cell.
const TIMEOUT: Duration = Duration::from_secs(5);

/// The endpoint of session tokens.
pub struct Sessions {
    pub topology: TopologyClient,
    pub gate: &'static Gate,
}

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

/// A refusal in the encoding that the request asks for.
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
    let mut body = RequestBody::new(body);
    let mut bytes = Vec::new();
    while let Some(data) = body.read_ahead().await? {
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

async fn authenticate(request: Request<'_>, key_in_body: Option<&str>) -> Identified {
    let known = match key_in_body {
        Some(key) => request.resolver.authenticate_secret(key).await?,
        None => request.resolver.authenticate(request.head, request.connection).await?,
    };
    if known.caller.is_anonymous() {
        return Err(Refusal::unauthenticated("send the key in the header \"authorization: Bearer KEY\""));
    }
    Ok(known)
}

impl Sessions {
    pub async fn serve(&self, call: &Call, request: Request<'_>, body: Incoming) -> Result<Response<Body>, Refusal> {
        let head = request.head;
        if head.method != Method::POST && head.method != Method::DELETE {
            let refusal = Refusal::unimplemented("this route takes POST and DELETE");
            return Err(refusal.over_http(StatusCode::METHOD_NOT_ALLOWED));
        }
        call.set_deadline(request.resolver.snapshot().limits().api_deadline);
        let asked = read_body(head, body).await?;
        let identified = authenticate(request, asked.key.as_deref()).await;
        let instance = match asked.tenant {
            Some(tenant) => tenant,
            None => extract::api_instance(head, identified.as_ref().map(|known| &known.caller))?,
        };
        let route = call.note_route(request.resolver.route(identified.clone(), &instance))?;
        let known = identified?;
        call.hold(self.gate.admit(&route.state.share).await?);
        if head.method == Method::DELETE {
            return self.revoke(&known.caller).await;
        }
        if matches!(known.caller.proof, Proof::Session { .. }) {
            return Err(Refusal::denied("a session token cannot renew itself: send the key"));
        }
        let now = Timestamp::now();
        route.tenant.permits(Rpc::HttpAuth, route.rights, now)?;
        let issued = session::issue(&known.caller, &route.tenant.name, route.rights, &known.snapshot, now)?;
        let answer = json!({
            "token": issued.token,
            "expires_at": issued.expires_at.to_string(),
            "account": route.credential.account.as_str(),
            "tenant": route.tenant.name.as_str(),
            "rights": route.tenant.narrow(route.rights, now).names().collect::<Vec<_>>(),
        });
        tokio::task::spawn_local(tokio::time::timeout(TIMEOUT, warm(route)));
        Ok(encode(head, StatusCode::OK, &answer))
    }

    async fn revoke(&self, caller: &Caller) -> Result<Response<Body>, Refusal> {
        let Proof::Session { id } = &caller.proof else {
            return Err(Refusal::invalid(
                "DELETE ends a session token, so send that; `cellgate key revoke` ends a key",
            ));
        };
        let request = &RevokeTokenRequest { id: id.clone(), expires_at: wire::time_field(caller.expires_at) };
        let revoke = |channel| async move { ClusterServiceClient::new(channel).revoke_token(request.clone()).await };
        self.topology.call(TIMEOUT, revoke).await.map_err(|status| {
            tracing::warn!("a session token could not be revoked: {}", status.message());
            Refusal::unavailable("revoking failed, and the token is still valid: topology is not available")
        })?;
        Ok(reply::text(StatusCode::NO_CONTENT, ""))
    }
}

/// Has the cell load the account's hot keys. If that fails, the account's first call does it.
async fn warm(route: Rc<Route>) {
    let Some(owner) = route.owner().ok().filter(|owner| owner.serves(Rpc::HttpAuth)) else { return };
    let request = owner.own_request(Method::POST, Some(PathAndQuery::from_static(AUTH_PATH)));
    if let Ok(sent) = owner.send(Traffic::Light, request, true).await {
        let _ = sent.response.await;
    }
}
