//! Queues actions and runs them in a sandbox. Nothing here knows of a cell or its store.
//!
//! An action becomes a `Task`, waits in its pool's `Queue`, has its `InputTree` laid out by `Staging`, runs in a
//! `Sandbox`, and leaves a `Workspace` to collect its outputs from.

mod input_tree;
mod outputs;
pub mod platform;
mod queue;
mod sandbox;
mod staging;
mod task;
mod workspace;

use cellgate_proto::{Refusal, quoted};

pub use self::{
    input_tree::InputTree,
    outputs::{Content, Outputs},
    queue::{Place, Queue, Slot, Turn},
    sandbox::{Ended, Sandbox, supervise_if_asked},
    staging::{Source, StagedTree, Staging},
    task::Task,
    workspace::{Location, Workspace},
};

/// Files, directories and symlinks in an input tree, and in an action's outputs.
const MAX_ENTRIES: u64 = 1_000_000;
/// Directories within one another.
const MAX_DEPTH: usize = 256;

/// The action is well formed, yet cannot succeed as it is. Trying again is pointless.
pub fn precondition(message: String) -> Refusal {
    Refusal::new(tonic::Code::FailedPrecondition, message)
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T, Refusal> + Send + 'static) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|_| Err(Refusal::unavailable("the cell is stopping")))
}

/// Splits blobs into runs that each fit a batch call, and those too large for one.
pub fn batches(
    digests: impl IntoIterator<Item = cellgate_proto::Digest>,
    batch_bytes: u64,
) -> (Vec<Vec<cellgate_proto::Digest>>, Vec<cellgate_proto::Digest>) {
    /// What an entry's digest and framing take.
    const OVERHEAD: u64 = 128;
    let (mut runs, mut large, mut room) = (Vec::<Vec<_>>::new(), Vec::new(), 0);
    for digest in digests {
        let bytes = digest.size.saturating_add(OVERHEAD);
        match runs.last_mut() {
            _ if bytes > batch_bytes => large.push(digest),
            Some(run) if bytes <= room => {
                run.push(digest);
                room -= bytes;
            }
            _ => {
                runs.push(vec![digest]);
                room = batch_bytes - bytes;
            }
        }
    }
    (runs, large)
}
