//! Small reads of the disk, which calls that arrive together hand to another thread together.
//!
//! Waking a thread costs more than looking up a few keys.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::{Error, Result, Shared};

/// On one thread, so that a slow disk is still read in parallel.
const TOGETHER: usize = 16;

type Errand = Box<dyn FnOnce(&Arc<Shared>) + Send>;

#[derive(Default)]
pub(crate) struct Errands(Mutex<Vec<Errand>>);

impl Shared {
    pub(crate) async fn run_errand<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (done, outcome) = oneshot::channel();
        self.errands.0.lock().push(Box::new(move |shared| drop(done.send(work(shared)))));
        tokio::task::yield_now().await;
        let mut waiting = std::mem::take(&mut *self.errands.0.lock());
        while !waiting.is_empty() {
            let (some, shared) = (waiting.split_off(waiting.len().saturating_sub(TOGETHER)), self.clone());
            tokio::task::spawn_blocking(move || some.into_iter().for_each(|errand| errand(&shared)));
        }
        outcome.await.map_err(|_| Error::Closed)?
    }
}
