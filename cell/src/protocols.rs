//! The cache calls that clients make. Each handler parses its request in full, and names its instance to reach data.

mod action_cache;
mod bytestream;
mod cas;
mod http;
mod inlining;
mod result_paths;

use std::{sync::Arc, time::Duration};

use cellgate_cache::Caches;
use cellgate_model::Rpc;
use cellgate_net::{cluster::Snapshots, server::Incoming};
use cellgate_proto::Refusal;

pub use self::inlining::bare_result;
use self::{bytestream::Parked, http::FirstWrites};
use crate::{
    call::{Call, Reply},
    requests::Requests,
};

const TIDY_EVERY: Duration = Duration::from_millis(500);

/// What the cache protocols keep between calls.
#[derive(Default)]
pub struct Protocols {
    parked: Parked,
    first_writes: FirstWrites,
}

impl Protocols {
    pub async fn serve(&self, call: &mut Call, mut requests: Requests) -> Result<Reply, Refusal> {
        // The rarer handlers are boxed, or every call would carry the state of the largest.
        match call.rpc {
            Rpc::GetActionResult => action_cache::get(call, requests.only().await?).await,
            Rpc::UpdateActionResult => Box::pin(action_cache::update(call, requests.only().await?)).await,
            Rpc::FindMissingBlobs => cas::find_missing(call, requests.only().await?).await,
            Rpc::BatchReadBlobs => Box::pin(cas::batch_read(call, requests.only().await?)).await,
            Rpc::BatchUpdateBlobs => Box::pin(cas::batch_update(call, requests.only().await?)).await,
            Rpc::GetTree => Box::pin(cas::get_tree(call, requests.only().await?)).await,
            Rpc::SplitBlob => Box::pin(cas::split(call, requests.only().await?)).await,
            Rpc::SpliceBlob => Box::pin(cas::splice(call, requests.only().await?)).await,
            Rpc::Read => bytestream::read(call, requests.only().await?).await,
            Rpc::Write => Box::pin(bytestream::write(call, &self.parked, requests)).await,
            Rpc::QueryWriteStatus => {
                Box::pin(bytestream::query_write_status(call, &self.parked, requests.only().await?)).await
            }
            other => Err(Refusal::unimplemented(format!("{} is answered by routers", other.name()))),
        }
    }

    pub async fn serve_http(&self, call: &mut Call, request: ::http::Request<Incoming>) -> Result<Reply, Refusal> {
        http::serve(call, &self.first_writes, request).await
    }

    /// Drops the broken uploads that nobody has resumed.
    pub async fn keep_tidy(self: Arc<Self>, snapshots: Snapshots, caches: Arc<Caches>) {
        loop {
            tokio::time::sleep(TIDY_EVERY).await;
            self.parked.expire(snapshots.load().limits().unfinished_upload_lifetime, &caches.disk());
        }
    }
}
