//! Small reads of the disk, which calls that arrive together hand to another thread together.
//!
//! Waking a thread costs more than looking up a few keys.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::{Error, Result, Shared};

/// On one thread, so that a slow disk is still read in parallel.
const TOGETHER: usize = 16;

type Read = Box<dyn FnOnce(&Arc<Shared>) + Send>;

/// The small reads that have yet to be handed to a thread.
#[derive(Default)]
pub(crate) struct ReadBatcher(Mutex<Vec<Read>>);

impl Shared {
    pub(crate) async fn read_batched<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (done, outcome) = oneshot::channel();
        self.read_batcher.0.lock().push(Box::new(move |shared| drop(done.send(work(shared)))));
        tokio::task::yield_now().await;
        let mut waiting = std::mem::take(&mut *self.read_batcher.0.lock());
        while !waiting.is_empty() {
            let (some, shared) = (waiting.split_off(waiting.len().saturating_sub(TOGETHER)), self.clone());
            tokio::task::spawn_blocking(move || some.into_iter().for_each(|read| read(&shared)));
        }
        outcome.await.map_err(|_| Error::Closed)?
    }
}
