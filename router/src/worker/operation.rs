//! Reads the name in a call about an operation, which says both its tenant and its cell.

use cellgate_model::CellId;
use cellgate_net::{cluster::Snapshot, grpc};
use cellgate_proto::{
    Refusal,
    resource::{self, MAX_NAME_BYTES},
    scan::Scanner,
};
use http::request::Parts;

use crate::relay::Upload;

/// These messages hold a name and nothing else.
const MESSAGE_BYTES: usize = 2 * MAX_NAME_BYTES;

/// The instance name, and the cell that began the operation. What it reads is left in `upload`, to be sent on.
pub async fn locate(
    head: &Parts,
    upload: &mut Upload,
    snapshot: &Snapshot,
) -> Result<(String, Option<CellId>), Refusal> {
    let (mut scanner, mut earlier) = (Scanner::new(grpc::uses_gzip(&head.headers)?, MESSAGE_BYTES), Vec::new());
    let too_long = |refusal: Refusal| match refusal.code {
        tonic::Code::ResourceExhausted => Refusal::invalid("this is too long for the name of an operation"),
        _ => refusal,
    };
    while let Some(data) = upload.read_ahead().await? {
        if let Some(name) = scanner.first_name(&data, str::to_owned).map_err(too_long)? {
            upload.put_back([earlier.into(), data]);
            let malformed = |_| Refusal::invalid("an operation's name has the form INSTANCE/operations/ID");
            let (instance, rest) = resource::split_instance(&name).map_err(malformed)?;
            let cell = rest.strip_prefix("operations/").and_then(|id| snapshot.cell_of_id(id));
            return Ok((instance.into(), cell.map(|cell| cell.id)));
        }
        earlier.extend_from_slice(&data);
    }
    Err(Refusal::invalid("the call holds no whole request message"))
}
