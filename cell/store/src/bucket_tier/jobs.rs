//! Runs the sender's requests, each on a thread of its own, so that none waits for another.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::mpsc,
    time::{Duration, Instant},
};

use crate::{Error, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Spaces out one kind of request while it fails. The bucket's client has tried each several times already.
#[derive(Default)]
pub struct Pause {
    last: Option<(Instant, Duration)>,
}

impl Pause {
    pub fn note<T>(&mut self, outcome: &Result<T>) {
        let next = self.last.map_or(FIRST_PAUSE, |(_, length)| (2 * length).min(LONGEST_PAUSE));
        self.last = outcome.is_err().then(|| (Instant::now(), next));
    }

    pub fn is_over(&self) -> bool {
        self.last.is_none_or(|(began, length)| began.elapsed() >= length)
    }
}

/// Jobs that each end in one `Report`. Their callers bound how many there are.
pub struct Jobs<Report> {
    sender: mpsc::Sender<Report>,
    reports: mpsc::Receiver<Report>,
    running: usize,
}

impl<Report: Send + 'static> Jobs<Report> {
    pub fn new() -> Self {
        let (sender, reports) = mpsc::channel();
        Self { sender, reports, running: 0 }
    }

    /// The report comes even if the thread cannot start, or the work panics.
    pub fn spawn<T>(
        &mut self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
        report: impl Fn(Result<T>) -> Report + Clone + Send + 'static,
    ) {
        let (sender, on_thread) = (self.sender.clone(), report.clone());
        let job = move || {
            let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(Error::Closed));
            let _ = sender.send(on_thread(outcome));
        };
        if let Err(error) = std::thread::Builder::new().name("bucket-job".into()).spawn(job) {
            let _ = self.sender.send(report(Err(error.into())));
        }
        self.running += 1;
    }

    pub fn next_report(&mut self, timeout: Duration) -> Option<Report> {
        let report = self.reports.recv_timeout(timeout).ok()?;
        self.running -= 1;
        Some(report)
    }

    pub fn is_idle(&self) -> bool {
        self.running == 0
    }
}
