//! Remote Asset: names for content, which clients push or the cell downloads.
//!
//! A `record` ties one URI and its qualifiers to content, and the `index` finds records by a part of their qualifiers.
//! A `fetch` that finds nothing `held` makes a `plan`. Equal calls share it as one of the `downloads`, and `download`
//! carries it out.

mod destination;
mod download;
mod downloads;
mod failure;
mod fetch;
mod gates;
mod held;
mod index;
mod names;
mod plan;
mod push;
mod record;
mod unsupported;

use std::{path::PathBuf, sync::Arc};

use cellgate_model::Rpc;
use cellgate_proto::Refusal;
use prost::Message;

use self::{downloads::Downloads, push::Pushes};
pub use self::{index::AssetIndex, record::Record};
use crate::{
    call::{Call, Reply},
    node::Node,
    requests::Requests,
};

/// The Fetch and Push services.
pub struct Assets {
    downloads: Arc<Downloads>,
    pushes: Pushes,
}

impl Assets {
    pub fn new(node: Node, index: Arc<AssetIndex>, scratch_dir: PathBuf, unpackings: usize) -> Self {
        Self {
            pushes: Pushes { index: index.clone(), runtime: node.runtime.clone() },
            downloads: Arc::new(Downloads::new(node, index, scratch_dir, unpackings)),
        }
    }

    pub async fn serve(&self, call: &mut Call, mut requests: Requests) -> Result<Reply, Refusal> {
        match call.rpc {
            Rpc::FetchBlob => fetch::blob(call, &self.downloads, read_fetch(&mut requests).await?).await,
            Rpc::FetchDirectory => fetch::directory(call, &self.downloads, read_fetch(&mut requests).await?).await,
            Rpc::PushBlob => self.pushes.blob(call, requests.only().await?).await,
            Rpc::PushDirectory => self.pushes.directory(call, requests.only().await?).await,
            other => Err(Refusal::unimplemented(format!("{} is no call of Remote Asset", other.name()))),
        }
    }
}

/// A fetch can wait for half an hour, and by then keeps only its names.
async fn read_fetch<M: Message + Default + 'static>(requests: &mut Requests) -> Result<M, Refusal> {
    let request = requests.only().await?;
    requests.keep_only(names::MAX_BYTES);
    Ok(request)
}
