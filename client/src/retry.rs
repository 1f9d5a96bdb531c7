//! The policy of the layer that repeats a call.

use std::time::Duration;

use cellgate_net::backoff::Backoff;
use tokio::time::{Sleep, sleep};
use tonic::{Code, Status};
use tower::retry::Policy;

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Repeats a call while it is UNAVAILABLE. Any other code is the server's verdict, and would come again.
#[derive(Clone)]
pub struct RetryUnavailable {
    attempts: u32,
    failures: u32,
}

impl RetryUnavailable {
    pub fn new(attempts: u32) -> Self {
        Self { attempts, failures: 0 }
    }

    /// tower clones a policy for each call, which a `Backoff` does not allow. So it is made anew for each pause.
    fn pause(&self) -> Duration {
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        (0..self.failures).map(|_| backoff.next_pause()).last().unwrap_or_default()
    }
}

impl<Request: Clone, Answer> Policy<Request, Answer, Status> for RetryUnavailable {
    type Future = Sleep;

    fn retry(&mut self, _: &mut Request, outcome: &mut Result<Answer, Status>) -> Option<Sleep> {
        if !outcome.as_ref().is_err_and(|status| status.code() == Code::Unavailable) {
            return None;
        }
        self.failures += 1;
        Some(sleep(self.pause()))
    }

    /// tower asks before each attempt, and makes no further one without a copy. So the last attempt copies nothing.
    fn clone_request(&mut self, request: &Request) -> Option<Request> {
        (self.failures + 1 < self.attempts).then(|| request.clone())
    }
}
