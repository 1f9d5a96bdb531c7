//! Keeps long work from standing between a quiet tenant's call and a core.

use std::{cell::Cell, fs};

use rustix::process::{self, Pid};

/// A thread at this level gets a tenth of a core that a serving thread wants too.
pub const BACKGROUND_NICENESS: i32 = 10;
/// The name that fjall gives to the threads that flush and compact.
const INDEX_WORKER: &str = "fjall:worker";

thread_local! {
    static IS_BACKGROUND: Cell<bool> = const { Cell::new(false) };
}

/// Lowers the priority of the calling thread. On Linux that leaves the process's other threads alone.
pub fn yield_to_serving() {
    IS_BACKGROUND.set(true);
    if let Err(error) = process::nice(BACKGROUND_NICENESS) {
        tracing::debug!("a thread keeps its priority: {error}");
    }
}

/// Lets waiting threads run, if this is a background one. Whatever its priority, the kernel would leave it on its core
/// until the next tick, which can be 4 ms away.
pub fn offer_core() {
    if IS_BACKGROUND.get() {
        std::thread::yield_now();
    }
}

/// fjall has no hook for the start of its threads, so they are found by their name.
pub fn lower_index_workers() {
    let Ok(usual) = process::getpriority_process(Some(process::getpid())) else { return };
    for thread in index_workers() {
        let _ = process::setpriority_process(Some(thread), usual + BACKGROUND_NICENESS);
    }
}

fn index_workers() -> impl Iterator<Item = Pid> {
    fs::read_dir("/proc/self/task").into_iter().flatten().flatten().filter_map(|thread| {
        let name = fs::read_to_string(thread.path().join("comm")).ok()?;
        let id = Pid::from_raw(thread.file_name().to_str()?.parse().ok()?)?;
        (name.trim_end() == INDEX_WORKER).then_some(id)
    })
}
