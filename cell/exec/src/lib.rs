//! Queues actions and runs them in a sandbox. Nothing here knows of a cell or its store.
//!
//! An action becomes a `Task`, waits in its pool's `Queue`, has its `InputTree` laid out by `Staging`, runs in a
//! `Sandbox`, and leaves a `Workspace` to collect its outputs from.

mod batches;
mod files;
mod input_tree;
mod outputs;
pub mod platform;
mod queue;
mod sandbox;
mod staging;
mod task;
mod user;
mod workspace;

use cellgate_proto::{Refusal, quoted};

pub use self::{
    batches::{Batches, batches},
    files::Location,
    input_tree::InputTree,
    outputs::{Content, Outputs},
    queue::{Place, Queue, Slot, Turn},
    sandbox::{Ended, Sandbox, supervise_if_asked},
    staging::{Source, StagedTree, Staging},
    task::Task,
    workspace::Workspace,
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
