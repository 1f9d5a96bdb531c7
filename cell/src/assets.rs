//! Remote Asset: names for content, which clients push or the cell downloads.
//!
//! A `record` ties one URI and its qualifiers to content, and the `index` finds records by a part of their qualifiers.
//! A `fetch` that finds none makes a `plan`, which equal calls share as one of the `flights`, and `download` carries out.

mod download;
mod fetch;
mod flights;
mod gates;
mod index;
mod names;
mod plan;
mod push;
mod record;

use cellgate_model::Rpc;
use cellgate_net::grpc::Messages;
use cellgate_proto::Refusal;
use cellgate_store::Key;

pub use self::{index::publish, record::Record};
use crate::call::{Call, Reply};

/// What the cell keeps for it between calls.
#[derive(Default)]
pub struct State {
    flights: flights::Flights,
    /// One change at a time to each list of the index, by tenant and key.
    lists: gates::Gates<(u32, Key)>,
}

pub async fn serve(call: &mut Call, mut messages: Messages) -> Result<Reply, Refusal> {
    match call.rpc {
        Rpc::PushBlob => push::blob(call, messages.only().await?).await,
        Rpc::PushDirectory => push::directory(call, messages.only().await?).await,
        rpc => {
            // A fetch may turn into a write, so a move has to wait for it from the start.
            let _open_write = call.session.state.open_write();
            match rpc {
                Rpc::FetchBlob => fetch::blob(call, messages.only().await?).await,
                _ => fetch::directory(call, messages.only().await?).await,
            }
        }
    }
}
