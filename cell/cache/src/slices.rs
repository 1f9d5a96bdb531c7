//! Keeps long work off the threads that serve calls: it is done in slices, or on other threads.

use std::sync::Arc;

use cellgate_proto::Refusal;
use cellgate_store::TenantStore;
use parking_lot::Mutex;

/// Digests that are handled between two chances for other calls to run.
pub const SLICE_DIGESTS: usize = 2048;
/// Work on more bytes than this is not done on a serving thread. Decoding this many takes under a millisecond.
pub const SLICE_BYTES: usize = 128 * 1024;
/// A task may spend 128 units of tokio's budget before it has to yield, which makes this one slice.
const BYTES_PER_UNIT: usize = SLICE_BYTES / 128;

/// Counts work on `bytes` against the task's turn on its thread, and lets other calls run once that is used up.
pub async fn spend_turn(bytes: usize) {
    for _ in 0..=bytes.min(SLICE_BYTES) / BYTES_PER_UNIT {
        tokio::task::consume_budget().await;
    }
}

/// Takes work back if its caller leaves before a thread has begun it, which frees what it holds at once.
struct Withdrawable<F>(Arc<Mutex<Option<F>>>);

impl<F> Drop for Withdrawable<F> {
    fn drop(&mut self) {
        self.0.lock().take();
    }
}

pub(crate) async fn compute<T: Send + 'static>(
    store: &TenantStore,
    bytes: usize,
    work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    if bytes <= SLICE_BYTES {
        return work();
    }
    let waiting = Withdrawable(Arc::new(Mutex::new(Some(work))));
    let slot = waiting.0.clone();
    let job = move || {
        let work = slot.lock().take();
        work.map(|work| work())
    };
    let outcome = Box::pin(store.offload(job)).await?;
    outcome.unwrap_or_else(|| Err(Refusal::cancelled("the call was cancelled")))
}
