//! Passes `ls`, `invalidate` and `transfer` on to topology, with who is asking.

use std::time::Duration;

use cellgate_model::{catalog::CALLER_HEADER, time};
use cellgate_net::{Body, grpc, server::Incoming};
use cellgate_proto::{
    Refusal,
    v1::{self, catalog_service_client::CatalogServiceClient},
};
use http::{Response, request::Parts};
use prost::Message;
use tonic::metadata::MetadataValue;

use crate::{
    flight::Flight,
    worker::{Client, Worker},
};

const PATIENCE: Duration = Duration::from_secs(3600);

pub async fn serve(
    worker: &Worker,
    flight: &Flight,
    method: &str,
    head: &Parts,
    body: Incoming,
    client: &Client,
) -> Result<Response<Body>, Refusal> {
    let name = ["List", "Invalidate", "Transfer"].into_iter().find(|name| *name == method);
    flight.set_name(
        name.ok_or_else(|| Refusal::unimplemented("the catalog has the calls List, Invalidate and Transfer"))?,
    );
    let caller = worker.authenticate(head, client).await?;
    if caller.is_anonymous() {
        return Err(Refusal::unauthenticated("a credential is needed: send the header \"authorization: Bearer KEY\""));
    }
    flight.set_unresolved("", Some(&caller.credential));
    flight.set_deadline(grpc::timeout(&head.headers).unwrap_or(PATIENCE).min(PATIENCE));
    let (now, tenants) = (time::now(), &caller.snapshot.tenants);
    let covered = caller.coverage.iter().filter_map(|(name, _)| tenants.get_key_value(name.as_str()));
    let (name, record) = covered.clone().next().ok_or_else(|| Refusal::denied("this credential covers no tenant"))?;
    let share = worker.router.tenants.open(name, Some(record)).share.clone();
    let rights = covered
        .map(|(_, record)| (record.name.clone(), record.narrow(caller.rights_on(&record.name), now).bits()))
        .collect();
    let who = MetadataValue::from_bytes(
        &v1::Caller { account: caller.credential.account.to_string(), rights }.encode_to_vec(),
    );

    let mut messages = grpc::Messages::new(body, grpc::uses_gzip(&head.headers)?, 1 << 20);
    let promptly = Duration::from_secs(caller.snapshot.limits.first_message_secs);
    let too_slow = |_| Refusal::deadline("the request was too slow in coming (limits.first_message_secs)");
    macro_rules! ask_topology {
        ($request:ty, $call:ident) => {{
            let message = &tokio::time::timeout(promptly, messages.only::<$request>()).await.map_err(too_slow)??;
            // Only now, so that a caller who says nothing holds no place.
            flight.hold(worker.router.gates.api.admit(&share).await?);
            let who = &who;
            let call = |channel| async move {
                let mut request = tonic::Request::new(message.clone());
                request.metadata_mut().insert_bin(CALLER_HEADER, who.clone());
                CatalogServiceClient::new(channel).max_decoding_message_size(usize::MAX).$call(request).await
            };
            grpc::frame(&worker.router.topology.call(PATIENCE, call).await?)
        }};
    }
    Ok(grpc::answer(match method {
        "List" => ask_topology!(v1::ListRequest, list),
        "Invalidate" => ask_topology!(v1::InvalidateRequest, invalidate),
        _ => ask_topology!(v1::TransferRequest, transfer),
    }))
}
