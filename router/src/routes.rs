//! The calls that a router answers itself.

mod auth;
mod capabilities;
mod catalog;
mod health;

use std::rc::Rc;

use cellgate_model::{Outcome, Rpc, http_route::AUTH_PATH};
use cellgate_net::{Body, grpc, reply, server::Incoming};
use cellgate_proto::Refusal;
use http::{Response, StatusCode, request::Parts};

pub use self::capabilities::{ExternalCapabilities, answer_uncovered, capabilities};
use crate::{
    flight::Flight,
    worker::{Client, Worker},
};

/// Of a request that is not one of the cache's gRPC calls.
pub fn is_own(head: &Parts, is_grpc: bool) -> bool {
    is_grpc || matches!(head.uri.path(), AUTH_PATH | "/" | "/healthz" | "/status")
}

pub async fn serve(worker: Rc<Worker>, head: Parts, body: Incoming, client: Rc<Client>) -> Response<Body> {
    let (path, is_grpc) = (head.uri.path(), grpc::is_grpc(&head.headers));
    if let Some(method) = path.strip_prefix("/grpc.health.v1.Health/") {
        return health::serve(&worker.router, method, body).await.unwrap_or_else(|refusal| grpc::refuse(&refusal));
    }
    if !is_grpc && path != AUTH_PATH {
        // For load balancers, for moon, and for whoever tries the address in a browser.
        return reply::text(StatusCode::OK, "cellgate\n");
    }
    let flight = Flight::begin(&worker, (!is_grpc).then_some(Rpc::HttpAuth), &head, &client);
    let answer = flight.guard(async {
        match path.strip_prefix("/cellgate.v1.CatalogService/") {
            Some(method) => catalog::serve(&worker, &flight, method, &head, body, &client).await,
            None if is_grpc => Err(Refusal::unimplemented(format!("{:.200} is not a call that cellgate serves", path))),
            None => auth::serve(&worker, &flight, &head, body, &client).await,
        }
    });
    match answer.await {
        Ok(response) => {
            flight.finish(Outcome::Ok);
            response
        }
        Err(refusal) if is_grpc => grpc::refuse(&flight.refuse(refusal)),
        Err(refusal) => auth::refusal(&head, &flight.refuse(refusal)),
    }
}
