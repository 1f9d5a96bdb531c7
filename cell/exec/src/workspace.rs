//! Reads what an action left behind, off the threads that serve calls.

use std::{os::unix::fs::FileExt, sync::Arc};

use bytes::Bytes;
use cellgate_proto::{DigestFunction, Refusal};

use crate::{
    Outputs, Task, blocking,
    files::{Location, Mounts},
    outputs,
};

/// An ended action's file system, which lasts until this is dropped.
pub struct Workspace(Option<Arc<Mounts>>);

impl Workspace {
    pub(crate) fn new(mounts: Mounts) -> Self {
        Self(Some(Arc::new(mounts)))
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Mounts) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let mounts = self.0.clone().ok_or_else(|| Refusal::internal("the workspace is closed"))?;
        blocking(move || work(&mounts)).await
    }

    /// Finds and hashes stdout, stderr and the declared outputs.
    pub async fn collect(&self, task: Task, function: DigestFunction) -> Result<Outputs, Refusal> {
        self.with(move |mounts| outputs::collect(mounts, &task, function)).await
    }

    /// Reads each file from an offset, for a length.
    pub async fn read(&self, parts: Vec<(Location, u64, u64)>) -> Result<Vec<Bytes>, Refusal> {
        let read = |mounts: &Mounts, (location, from, length): &(Location, u64, u64)| {
            let mut data = vec![0; *length as usize];
            mounts.open(location)?.read_exact_at(&mut data, *from).map(|()| data.into())
        };
        let fault = |error| Refusal::internal(format!("the cell cannot read an output: {error}"));
        self.with(move |mounts| parts.iter().map(|part| read(mounts, part).map_err(fault)).collect()).await
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        // Closing the last descriptor frees all that the action wrote, which takes a while.
        if let (Some(mounts), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn_blocking(move || drop(mounts));
        }
    }
}
