//! Puts a refusal of an HTTP call in its dialect's terms, whether the router or a cell made it.

use cellgate_model::{Snapshot, http_route::HttpRoute};
use cellgate_net::Body;
use http::{Response, request::Parts};

pub fn adapt(request: &Parts, snapshot: &Snapshot, refusal: Response<Body>) -> Response<Body> {
    let Ok(route) = HttpRoute::parse(&request.method, request.uri.path(), |name| snapshot.is_alias(name)) else {
        return refusal;
    };
    let (mut head, body) = refusal.into_parts();
    (route.target.dialect().adapt_refusal)(&request.method, &mut head);
    Response::from_parts(head, body)
}
