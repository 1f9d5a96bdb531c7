//! Passes `ls`, `invalidate`, `transfer` and `audit` on to topology, with who is asking.

use std::{sync::Arc, time::Duration};

use cellgate_model::{Tenant, Timestamp, catalog::CALLER_HEADER};
use cellgate_net::{Body, cluster::TopologyClient, grpc, server::Incoming};
use cellgate_proto::{
    Refusal,
    v1::{self, catalog_service_client::CatalogServiceClient},
};
use http::Response;
use prost::Message;
use tonic::{Status, metadata::BinaryMetadataValue, transport::Channel};

use super::Request;
use crate::{
    admission::{Gate, Share},
    auth::Caller,
    call::Call,
    route::{Named, Unrouted},
    tenants::Tenants,
};

const TIMEOUT: Duration = Duration::from_secs(3600);
const MAX_REQUEST_BYTES: usize = 1 << 20;

/// The catalog's endpoint.
pub struct Catalog {
    pub topology: TopologyClient,
    pub gate: &'static Gate,
    pub tenants: Arc<Tenants>,
}

/// A call of the catalog whose caller is known, and whose request has yet to be read.
struct Asking<'a> {
    call: &'a Call,
    messages: grpc::Messages,
    request_timeout: Duration,
    caller: BinaryMetadataValue,
    share: Arc<Share>,
}

impl Catalog {
    pub async fn serve(
        &self,
        call: &Call,
        method: &str,
        request: Request<'_>,
        body: Incoming,
    ) -> Result<Response<Body>, Refusal> {
        match method {
            "List" => {
                let asking = self.begin(call, "List", request, body).await?;
                self.ask(asking, |mut client, request| async move { client.list(request).await }).await
            }
            "Invalidate" => {
                let asking = self.begin(call, "Invalidate", request, body).await?;
                self.ask(asking, |mut client, request| async move { client.invalidate(request).await }).await
            }
            "Transfer" => {
                let asking = self.begin(call, "Transfer", request, body).await?;
                self.ask(asking, |mut client, request| async move { client.transfer(request).await }).await
            }
            "ReadAudit" => {
                let asking = self.begin(call, "ReadAudit", request, body).await?;
                self.ask(asking, |mut client, request| async move { client.read_audit(request).await }).await
            }
            _ => Err(Refusal::unimplemented("the catalog has no such call")),
        }
    }

    async fn begin<'a>(
        &self,
        call: &'a Call,
        name: &'static str,
        request: Request<'_>,
        body: Incoming,
    ) -> Result<Asking<'a>, Refusal> {
        let headers = &request.head.headers;
        call.log.set_name(name);
        let known = request.resolver.authenticate(request.head, request.connection).await?;
        let caller = &known.caller;
        if caller.is_anonymous() {
            return Err(Refusal::unauthenticated(
                "a credential is needed: send the header \"authorization: Bearer KEY\"",
            ));
        }
        call.log.set_unrouted(Unrouted { named: Named::Nothing, credential: Some(caller.credential.clone()) });
        call.set_deadline(grpc::timeout(headers).unwrap_or(TIMEOUT).min(TIMEOUT));

        let covered: Vec<&Tenant> =
            caller.coverage.iter().filter_map(|(name, _)| known.snapshot.tenants.get(name)).map(Arc::as_ref).collect();
        let first = covered.first().ok_or_else(|| Refusal::denied("this credential covers no tenant"))?;
        Ok(Asking {
            call,
            messages: grpc::Messages::new(body, grpc::uses_gzip(headers)?, MAX_REQUEST_BYTES),
            request_timeout: known.snapshot.limits().first_message_timeout,
            caller: describe(caller, &covered),
            share: self.tenants.open(&first.name, Some(first)).share.clone(),
        })
    }

    async fn ask<Q, A, F>(
        &self,
        mut asking: Asking<'_>,
        method: impl Fn(CatalogServiceClient<Channel>, tonic::Request<Q>) -> F,
    ) -> Result<Response<Body>, Refusal>
    where
        Q: Message + Default + Clone,
        A: Message,
        F: Future<Output = Result<tonic::Response<A>, Status>>,
    {
        let too_slow = |_| Refusal::deadline("the request was too slow in coming (limits.first_message_secs)");
        let message: Q =
            tokio::time::timeout(asking.request_timeout, asking.messages.only()).await.map_err(too_slow)??;
        // Only now, so that a caller who says nothing holds no place.
        asking.call.hold(self.gate.admit(&asking.share).await?);
        let send = |channel| {
            let mut request = tonic::Request::new(message.clone());
            request.metadata_mut().insert_bin(CALLER_HEADER, asking.caller.clone());
            method(CatalogServiceClient::new(channel).max_decoding_message_size(usize::MAX), request)
        };
        Ok(grpc::answer(grpc::frame(&self.topology.call(TIMEOUT, send).await?)))
    }
}

/// The caller as topology is told of it, with what is left of its rights in each tenant's present state.
fn describe(caller: &Caller, covered: &[&Tenant]) -> BinaryMetadataValue {
    let now = Timestamp::now();
    let rights_on = |tenant: &Tenant| tenant.narrow(caller.rights_on(&tenant.name), now);
    let account = caller.credential.account.to_string();
    let described = match caller.rights_on_all {
        // Thousands of tenants would not fit into a header.
        Some(rights) => v1::Caller { account, rights_on_all: rights.bits(), ..Default::default() },
        None => {
            let rights = covered.iter().map(|tenant| (tenant.name.to_string(), rights_on(tenant).bits())).collect();
            v1::Caller { account, rights, ..Default::default() }
        }
    };
    BinaryMetadataValue::from_bytes(&described.encode_to_vec())
}
