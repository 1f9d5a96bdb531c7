//! Remote Asset.

use cellgate_net::grpc::Messages;
use cellgate_proto::Refusal;

use crate::call::{Call, Reply};

/// What the cell keeps for it between calls.
#[derive(Default)]
pub struct State {}

pub async fn serve(call: &mut Call, _messages: Messages) -> Result<Reply, Refusal> {
    let _ = &call.session.cell.assets;
    Err(Refusal::unimplemented("this cell does not serve Remote Asset"))
}
