//! Whether to ask an origin again, and when. Bazel takes a failed fetch as final.

use std::time::Duration;

use cellgate_proto::Refusal;
use tokio::time::Instant;
use tonic::Code;

/// Before each further attempt. They take about ten seconds together.
const PAUSES_MILLIS: [u64; 7] = [100, 200, 400, 800, 1600, 3200, 4000];
/// No attempt begins later than this after the first has failed.
const RETRY_WITHIN: Duration = Duration::from_mins(1);

/// How often an origin is asked.
#[derive(Clone, Copy, PartialEq)]
pub enum Attempts {
    /// While another mirror may serve at once.
    One,
    Several,
}

/// Whether the same request may fare better later.
pub fn is_transient(refusal: &Refusal) -> bool {
    match refusal.code {
        Code::Unavailable | Code::DeadlineExceeded => true,
        Code::ResourceExhausted => !refusal.is_too_large(),
        _ => false,
    }
}

/// What a failure says of another attempt.
pub enum Retry {
    Never,
    /// No sooner than this.
    After(Duration),
}

/// One attempt that failed.
pub struct Failed {
    pub refusal: Refusal,
    pub retry: Retry,
}

impl Failed {
    pub fn for_good(refusal: Refusal) -> Self {
        Self { refusal, retry: Retry::Never }
    }
}

impl From<Refusal> for Failed {
    fn from(refusal: Refusal) -> Self {
        let retry = if is_transient(&refusal) { Retry::After(Duration::ZERO) } else { Retry::Never };
        Self { refusal, retry }
    }
}

/// The attempts that are left for one request.
pub(crate) struct Retries {
    attempts: Attempts,
    failures: usize,
    first_failed_at: Option<Instant>,
}

impl Retries {
    pub fn new(attempts: Attempts) -> Self {
        Self { attempts, failures: 0, first_failed_at: None }
    }

    /// Waits for the next attempt, or gives the failure back if there is to be none.
    pub async fn pause_after(&mut self, failed: Failed) -> Result<(), Refusal> {
        let (Retry::After(asked), Attempts::Several) = (failed.retry, self.attempts) else {
            return Err(failed.refusal);
        };
        let time_left = RETRY_WITHIN.saturating_sub(self.first_failed_at.get_or_insert_with(Instant::now).elapsed());
        let pause = PAUSES_MILLIS.get(self.failures).map(|millis| Duration::from_millis(*millis).max(asked));
        self.failures += 1;
        tokio::time::sleep(pause.filter(|pause| *pause <= time_left).ok_or(failed.refusal)?).await;
        Ok(())
    }
}
