//! Finds the instance name of a plain HTTP call.

use cellgate_model::{
    Snapshot,
    http_route::{HttpRoute, TENANT_HEADER},
};
use cellgate_proto::Refusal;
use http::{header::CONTENT_LENGTH, request::Parts};

use super::Target;
use crate::{auth::Caller, call::Call, request_body::RequestBody};

/// Also puts a call of `/api/v1` under that route's deadline and limit of size.
pub fn of_http(
    call: &Call,
    head: &Parts,
    body: &mut RequestBody,
    caller: Result<&Caller, &Refusal>,
    snapshot: &Snapshot,
) -> Result<Target, Refusal> {
    let route = HttpRoute::parse(&head.method, head.uri.path(), |name| snapshot.is_alias(name))?;
    call.log.set_rpc(route.rpc);
    let announced_bytes = head.headers.get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
    if let Some(instance) = route.instance {
        return Ok(Target { announced_bytes, ..Target::new(route.rpc, instance.into()) });
    }
    body.limit(snapshot.limits().api_body_bytes, announced_bytes);
    call.set_deadline(snapshot.limits().api_deadline);
    Ok(Target { is_api: true, announced_bytes, ..Target::new(route.rpc, api_instance(head, caller)?) })
}

/// The instance name of a call of `/api/v1`: from its header, or from a credential that covers only one tenant.
pub fn api_instance(head: &Parts, caller: Result<&Caller, &Refusal>) -> Result<String, Refusal> {
    if let Some(named) = head.headers.get(TENANT_HEADER) {
        return Ok(String::from_utf8_lossy(named.as_bytes()).into_owned());
    }
    match caller.map_err(Refusal::clone)?.coverage.as_slice() {
        [] => Ok(String::new()),
        [(only, _)] => Ok(only.to_string()),
        _ => Err(Refusal::invalid(format!(
            "this credential covers several tenants: name one in the header {TENANT_HEADER}"
        ))),
    }
}
