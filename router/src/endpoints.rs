//! The calls that a router answers itself.

mod capabilities;
mod catalog;
mod health;
mod reflection;
mod session;

use std::{rc::Rc, sync::Arc};

use cellgate_model::{Outcome, Rights, Rpc, Snapshot, access, http_route::AUTH_PATH};
use cellgate_net::{
    Body,
    cluster::TopologyClient,
    grpc, reply,
    server::{Connection, Incoming},
    shutdown::Shutdown,
};
use cellgate_proto::Refusal;
use http::{Response, StatusCode, request::Parts};

use self::{capabilities::Capabilities, catalog::Catalog, session::Sessions};
use crate::{
    admission::Gates,
    call::{Call, OpenCalls},
    resolver::Resolver,
    route::Route,
    tenants::Tenants,
};

/// A request for one of the router's own endpoints, with the means to learn who sent it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub head: &'a Parts,
    pub connection: &'a Connection,
    pub resolver: &'a Resolver,
}

/// The router's own endpoints, each with its state.
pub struct Endpoints {
    capabilities: Capabilities,
    catalog: Catalog,
    sessions: Sessions,
    stopping: Shutdown,
}

/// Asked of a request that is not one of the cache's gRPC calls.
pub fn is_own(head: &Parts, is_grpc: bool) -> bool {
    is_grpc || matches!(head.uri.path(), AUTH_PATH | "/" | "/healthz" | "/status")
}

impl Endpoints {
    pub fn new(topology: TopologyClient, gates: Gates, tenants: Arc<Tenants>, stopping: Shutdown) -> Self {
        Self {
            capabilities: Capabilities::default(),
            catalog: Catalog { topology: topology.clone(), gate: gates.api, tenants },
            sessions: Sessions { topology, gate: gates.api },
            stopping,
        }
    }

    pub async fn serve(&self, calls: &Rc<OpenCalls>, request: Request<'_>, body: Incoming) -> Response<Body> {
        let path = request.head.uri.path();
        let is_grpc = grpc::is_grpc(&request.head.headers);
        if let Some(method) = path.strip_prefix("/grpc.health.v1.Health/") {
            return health::serve(method, body, &self.stopping).await.unwrap_or_else(|refusal| grpc::refuse(&refusal));
        }
        if reflection::PATHS.contains(&path) {
            return reflection::serve(request.head, body, &self.stopping)
                .unwrap_or_else(|refusal| grpc::refuse(&refusal));
        }
        if !is_grpc && path != AUTH_PATH {
            // For load balancers, for moon, and for whoever tries the address in a browser.
            return reply::text(StatusCode::OK, "cellgate\n");
        }
        let call = calls.begin((!is_grpc).then_some(Rpc::HttpAuth), request.head, request.connection);
        let answer = call.guard(async {
            match path.strip_prefix("/cellgate.v1.CatalogService/") {
                Some(method) => self.catalog.serve(&call, method, request, body).await,
                None if is_grpc => {
                    Err(Refusal::unimplemented(format!("{path:.200} is not a call that cellgate serves")))
                }
                None => self.sessions.serve(&call, request, body).await,
            }
        });
        match answer.await {
            Ok(response) => {
                call.log.set_outcome(Outcome::Ok);
                response
            }
            Err(refusal) if is_grpc => grpc::refuse(&call.refuse(refusal)),
            Err(refusal) => session::refusal(request.head, &call.refuse(refusal)),
        }
    }

    /// GetCapabilities.
    pub async fn capabilities(
        &self,
        call: &Call,
        route: &Route,
        instance: &str,
        snapshot: &Snapshot,
    ) -> Result<Response<Body>, Refusal> {
        let capabilities = self.capabilities.of(route, instance, snapshot).await;
        call.log.set_outcome(Outcome::Ok);
        Ok(grpc::answer(grpc::frame(&capabilities)))
    }
}

/// What a credential gets for a tenant that it does not cover, whether or not that exists.
pub fn answer_uncovered(call: &Call, rpc: Rpc, snapshot: &Snapshot) -> Result<Response<Body>, Refusal> {
    let disguise = match rpc {
        Rpc::GetCapabilities => {
            let of_any_tenant = cellgate_model::capabilities::answer(Rights::NONE, snapshot.limits().blob_bytes);
            grpc::answer(grpc::frame(&of_any_tenant))
        }
        Rpc::WaitExecution => grpc::refuse(&access::no_such_operation()),
        _ => return Err(access::not_covered()),
    };
    call.log.set_refusal(access::not_covered());
    Ok(disguise)
}
