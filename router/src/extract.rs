//! Finds what a call is for: its kind and its instance name. Of a gRPC call it reads only as much as that takes.

mod first_message;
mod http_path;

use cellgate_model::{CellId, Rpc};
use cellgate_net::server::HEADER_BYTES;
use cellgate_proto::Refusal;
use http::{StatusCode, Version, request::Parts};

pub use self::{
    first_message::Extractor,
    http_path::{api_instance, of_http},
};

/// What a call is for.
pub struct Target {
    pub rpc: Rpc,
    /// As the client spelt it.
    pub instance: String,
    /// The cell in the name of the operation that the call is about.
    pub operation_cell: Option<CellId>,
    /// It came under `/api/v1`, which has limits of its own.
    pub is_api: bool,
    /// How much it says that it will move. Nothing but the choice of a connection depends on this.
    pub announced_bytes: Option<u64>,
}

impl Target {
    fn new(rpc: Rpc, instance: String) -> Self {
        Self { rpc, instance, operation_cell: None, is_api: false, announced_bytes: None }
    }
}

/// HTTP/2 keeps this limit itself. Far larger headers would make a cell hang up on every call of the connection.
pub fn check_head_size(head: &Parts) -> Result<(), Refusal> {
    if head.version == Version::HTTP_2 {
        return Ok(());
    }
    let url_bytes = head.uri.path_and_query().map_or(0, |url| url.as_str().len());
    let header_bytes: usize = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    if url_bytes + header_bytes <= HEADER_BYTES as usize {
        return Ok(());
    }
    let refusal = Refusal::invalid("the URL and the headers may have 32 KiB together");
    Err(refusal.over_http(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE))
}
