//! A load generator for any REAPI cache.
//!
//! It checks every answer, and is built to be cheap, since it often shares a machine with what it measures: bare
//! HTTP/2 on one thread, and content that is derived from a number instead of being kept.
//!
//! That is why it does not use `cellgate-client`. tonic passes each call through two more tasks and copies each payload,
//! and that client hashes all that it reads, where this one compares. On a shared core such work is taken from the
//! server under measurement. Nor can tonic stop a request in the middle of a message, as a strain does.

mod account;
mod client;
mod connection;
mod content;
mod drive;
mod flood;
mod latencies;
mod strain;
mod variants;
mod workload;

pub use self::{
    account::Account,
    client::Client,
    connection::{Answer, Connection, Endpoint},
    content::{Blob, Content},
    drive::{Pace, Report, drive, for_each},
    flood::Flood,
    strain::{Observed, Strain},
    workload::{Prepared, Workload},
};

/// Runs `work` on a thread and a runtime of its own, as the types of this crate need.
pub async fn on_own_thread<T: Send + 'static>(
    work: impl AsyncFnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    let (sender, outcome) = tokio::sync::oneshot::channel();
    let run = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default())?;
        runtime.block_on(work())
    };
    std::thread::Builder::new().name("load".into()).spawn(move || drop(sender.send(run())))?;
    outcome.await?
}
