//! Passes a call from a router with an older snapshot on to the tenant's owner.

use cellgate_cache::Session;
use cellgate_model::token::{self, Principal};
use cellgate_net::{Body, server::Incoming};
use cellgate_proto::Refusal;
use cellgate_telemetry::explain;
use http::{Request, Response};
use tower::ServiceExt;

use super::Replication;

impl Replication {
    pub async fn forward(&self, session: &Session, request: Request<Incoming>) -> Result<Response<Body>, Refusal> {
        let owner = session.record.placement.owner.ok_or_else(|| Refusal::unavailable("the instance is on no cell"))?;
        let owner = self.peers.for_tenant(&session.snapshot, &session.record, owner)?;
        let mut request = request.map(tonic::body::Body::new);
        let headers = request.headers_mut();
        // A call that was passed on before names its client already.
        if let Some(client) = headers.remove(token::HEADER)
            && session.token.principal() == Principal::Client
        {
            headers.insert(token::ON_BEHALF_HEADER, client);
        }
        owner.sign(headers);
        match owner.channel.oneshot(request).await {
            Ok(response) => Ok(response.map(Body::wrap)),
            Err(error) => Err(Refusal::unavailable(format!(
                "cell {}, the owner, is not available: {}",
                owner.id,
                explain(&error)
            ))),
        }
    }
}
