//! The calls that clients make. Each handler parses its request in full, and names its instance to get a `Cache`.

pub mod action_cache;
mod bytestream;
mod cas;
mod http;

use ::http::Request;
use cellgate_model::Rpc;
use cellgate_net::{
    grpc::{self, Messages},
    server::Incoming,
};
use cellgate_proto::Refusal;

pub use self::bytestream::{Parked, expire_parked};
use crate::call::{Call, Reply};

pub async fn serve(call: &mut Call, request: Request<Incoming>) -> Result<Reply, Refusal> {
    call.check_rights()?;
    if !call.rpc.is_grpc() {
        return Box::pin(http::serve(call, request)).await;
    }
    let gzip = grpc::uses_gzip(request.headers())?;
    let mut messages = Messages::new(request.into_body(), gzip, call.session.snapshot.limits.message_bytes());
    // The rarer handlers are boxed, or every call would carry the state of the largest.
    match call.rpc {
        Rpc::GetActionResult => action_cache::get(call, messages.only().await?).await,
        Rpc::UpdateActionResult => Box::pin(action_cache::update(call, messages.only().await?)).await,
        Rpc::FindMissingBlobs => cas::find_missing(call, messages.only().await?).await,
        Rpc::BatchReadBlobs => Box::pin(cas::batch_read(call, messages.only().await?)).await,
        Rpc::BatchUpdateBlobs => Box::pin(cas::batch_update(call, messages.only().await?)).await,
        Rpc::GetTree => Box::pin(cas::get_tree(call, messages.only().await?)).await,
        Rpc::SplitBlob => Box::pin(cas::split(call, messages.only().await?)).await,
        Rpc::SpliceBlob => Box::pin(cas::splice(call, messages.only().await?)).await,
        Rpc::Read => bytestream::read(call, messages.only().await?).await,
        Rpc::Write => Box::pin(bytestream::write(call, messages)).await,
        Rpc::QueryWriteStatus => Box::pin(bytestream::query_write_status(call, messages.only().await?)).await,
        rpc if rpc.is_asset() => Box::pin(crate::assets::serve(call, messages)).await,
        rpc if rpc.is_execution() => Box::pin(crate::execution::serve(call, messages)).await,
        other => Err(Refusal::unimplemented(format!("{} is answered by routers", other.name()))),
    }
}
