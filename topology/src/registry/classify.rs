//! ClassifyService, and its twin over REST. Both answer from memory.

use cellgate_model::{Cell, Role};
use cellgate_net::{Body, reply};
use cellgate_proto::{
    Refusal,
    v1::{ClassifyRequest, ClassifyResponse, ClassifyType, classify_service_server::ClassifyService},
};
use http::{Method, StatusCode};
use serde_json::json;
use tonic::{Request, Response};

use super::Registry;
use crate::{
    authority::Authority,
    caller::{Answer, Caller},
    state::State,
};

fn classify(state: &State, caller: &Caller, kind: ClassifyType, value: &str) -> Result<ClassifyResponse, Refusal> {
    let unknown = || Refusal::not_found(format!("no cell owns \"{:.200}\"", value.escape_debug().to_string()));
    let tenant = match kind {
        ClassifyType::Unspecified => return Err(Refusal::invalid("type must be route, login or session_prefix")),
        ClassifyType::Route => state.snapshot.tenants.get(&state.snapshot.resolve(value)?),
        ClassifyType::Login if !value.contains('@') => return Err(Refusal::invalid("a login is account@tenant")),
        ClassifyType::Login => state.tenant_of_login(value),
        ClassifyType::SessionPrefix => {
            let cell = state.snapshot.cell_of_id(value).ok_or_else(unknown)?;
            let is_anothers = matches!(caller.role, Role::Cell(own) if own != cell.id);
            return if is_anothers { Err(unknown()) } else { Ok(on_cell(cell)) };
        }
    };
    let tenant = tenant.filter(|tenant| caller.may_see(tenant)).ok_or_else(unknown)?;
    let owner = tenant.placement.owner.and_then(|owner| state.cell(owner)).ok_or_else(unknown)?;
    Ok(ClassifyResponse { tenant: tenant.name.to_string(), ..on_cell(owner) })
}

fn on_cell(cell: &Cell) -> ClassifyResponse {
    ClassifyResponse { cell: cell.id.get(), address: cell.address.to_string(), ..ClassifyResponse::default() }
}

#[tonic::async_trait]
impl ClassifyService for Registry {
    async fn classify(&self, request: Request<ClassifyRequest>) -> Answer<ClassifyResponse> {
        Ok(Response::new(classify(
            &self.authority.state(),
            &Caller::of(&request)?,
            request.get_ref().r#type(),
            &request.get_ref().value,
        )?))
    }
}

pub fn over_rest<B>(authority: &Authority, caller: &Caller, request: &http::Request<B>) -> http::Response<Body> {
    let parameter = |name: &str| {
        form_urlencoded::parse(request.uri().query()?.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value)
    };
    let answer = match (request.method(), request.uri().path(), parameter("value")) {
        (&Method::GET, "/v1/classify", Some(value)) => classify(
            &authority.state(),
            caller,
            ClassifyType::from_word(&parameter("type").unwrap_or_default()),
            &value,
        ),
        (&Method::GET, "/v1/classify", None) => Err(Refusal::invalid("the parameter value is missing")),
        _ => Err(Refusal::not_found("this port has gRPC, and GET /v1/classify?type=…&value=…")),
    };
    match answer {
        Ok(found) => reply::json(
            StatusCode::OK,
            &json!({ "cell": found.cell, "address": found.address, "tenant": found.tenant }),
        ),
        Err(refusal) => reply::json(refusal.http_status(), &json!({ "error": refusal.message })),
    }
}
