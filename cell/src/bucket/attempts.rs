//! Sends one request to the bucket until it is answered: again after a failure, and a second time beside one that is slow.

use std::time::Duration;

use cellgate_model::CellId;
use cellgate_net::backoff::Backoff;
use cellgate_proto::MIB;
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use super::failure::{Cause, Failure};

/// With the pauses between them, these take about four seconds.
const MAX_ATTEMPTS: u32 = 10;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A request is slow after a second, and another for each so many bytes that it sends.
const USUAL_BYTES_PER_SECOND: f64 = 2.0 * MIB as f64;
/// It is given up after this long, and a second more for each so many bytes.
const TIMEOUT: Duration = Duration::from_secs(20);
const MIN_BYTES_PER_SECOND: u64 = 16 * 1024;

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Get,
    Put,
    Abort,
    List,
    Delete,
}

impl Operation {
    /// As metrics have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Get => "get",
            Self::Put => "put",
            Self::Abort => "abort",
            Self::List => "list",
            Self::Delete => "delete",
        }
    }

    pub fn permission(self) -> &'static str {
        match self {
            Self::Get => "s3:GetObject and s3:ListBucket",
            Self::Put => "s3:PutObject",
            Self::Abort => "s3:AbortMultipartUpload",
            Self::List => "s3:ListBucket",
            Self::Delete => "s3:DeleteObject",
        }
    }
}

/// What the requests to one bucket have in common.
pub struct Attempts {
    cell: String,
    /// How long requests have lately taken, as a multiple of the time after which one is slow. Where all are slow,
    /// sending each twice would only make it worse.
    slowness: Mutex<f64>,
}

impl Attempts {
    pub fn new(cell: CellId) -> Self {
        Self { cell: cell.to_string(), slowness: Mutex::new(0.0) }
    }

    /// `send` must be safe to repeat, also while an earlier request is still under way.
    pub async fn run<T, F>(&self, operation: Operation, bytes: u64, send: impl Fn() -> F) -> Result<T, Failure>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let usual = Duration::from_secs_f64(1.0 + bytes as f64 / USUAL_BYTES_PER_SECOND);
        let mut slow_after = usual.mul_f64((3.0 * *self.slowness.lock()).max(1.0));
        let timeout = TIMEOUT + Duration::from_secs(bytes / MIN_BYTES_PER_SECOND);
        let max_at_once = if bytes > MIB { 2 } else { 4 };
        let deadline = Instant::now() + timeout;
        let attempt = || async {
            let began = Instant::now();
            (send().await, began.elapsed())
        };

        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        let mut under_way = FuturesUnordered::from_iter([attempt()]);
        self.count(operation);
        let (mut attempts, mut next_at) = (1, Instant::now() + slow_after);
        loop {
            tokio::select! {
                biased;
                Some((outcome, took)) = under_way.next() => match outcome {
                    Ok(answer) => {
                        let mut slowness = self.slowness.lock();
                        *slowness += (took.div_duration_f64(usual) - *slowness) / 8.0;
                        return Ok(answer);
                    }
                    Err(error) => {
                        let failure = Failure::of(operation, &error);
                        if failure.cause != Cause::Transient || (attempts == MAX_ATTEMPTS && under_way.is_empty()) {
                            return Err(failure);
                        }
                        next_at = Instant::now() + backoff.next_pause();
                    }
                },
                () = sleep_until(deadline) => return Err(Failure::timeout(operation, timeout)),
                () = sleep_until(next_at), if attempts < MAX_ATTEMPTS && under_way.len() < max_at_once => {
                    if !under_way.is_empty() {
                        slow_after *= 2;
                    }
                    under_way.push(attempt());
                    self.count(operation);
                    attempts += 1;
                    next_at = Instant::now() + slow_after;
                }
            }
        }
    }

    fn count(&self, operation: Operation) {
        let labels = [("cell", self.cell.clone()), ("operation", operation.name().into())];
        metrics::counter!("cellgate_cell_bucket_requests_total", &labels).increment(1);
    }
}
