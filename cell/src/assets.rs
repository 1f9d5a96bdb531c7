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

use std::{path::PathBuf, sync::Arc};

use cellgate_model::Rpc;
use cellgate_net::grpc::Messages;
use cellgate_proto::Refusal;

use self::{downloads::Downloads, push::Pushes};
pub use self::{index::AssetIndex, record::Record};
use crate::{
    call::{Call, Reply},
    node::Node,
};

/// The Fetch and Push services.
pub struct Assets {
    downloads: Arc<Downloads>,
    pushes: Pushes,
}

impl Assets {
    pub fn new(node: Node, index: Arc<AssetIndex>, scratch_dir: PathBuf) -> Self {
        Self {
            pushes: Pushes { index: index.clone(), runtime: node.runtime.clone() },
            downloads: Arc::new(Downloads::new(node, index, scratch_dir)),
        }
    }

    pub async fn serve(&self, call: &mut Call, mut messages: Messages) -> Result<Reply, Refusal> {
        match call.rpc {
            Rpc::FetchBlob => fetch::blob(call, &self.downloads, messages.only().await?).await,
            Rpc::FetchDirectory => fetch::directory(call, &self.downloads, messages.only().await?).await,
            Rpc::PushBlob => self.pushes.blob(call, messages.only().await?).await,
            Rpc::PushDirectory => self.pushes.directory(call, messages.only().await?).await,
            other => Err(Refusal::unimplemented(format!("{} is no call of Remote Asset", other.name()))),
        }
    }
}
