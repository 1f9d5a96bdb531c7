//! What is wrong with the bucket, for the log, the metrics and `cellgate status`.

use std::time::{Duration, Instant};

use cellgate_model::CellId;
use metrics::{Counter, Gauge, counter, gauge};
use parking_lot::Mutex;

use crate::{Error, Result};

/// A failure counts this long even if other requests succeed, or a bucket that refuses only some would seem well.
const MIN_FAILURE: Duration = Duration::from_secs(5);
/// It is forgotten after this long, if nothing of its kind is tried again.
const MAX_FAILURE: Duration = Duration::from_mins(2);
const LOSS_SHOWN: Duration = Duration::from_hours(24);
/// A loss is a trouble from this many contents on, or from a hundredth of all entries.
const MUCH: u64 = 100;

/// Requests that may fail while the others succeed, since they need other permissions or take other times.
#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Log,
    Packs,
    Files,
    Deletions,
    Surveys,
    Reads,
}

const KINDS: usize = Traffic::Reads as usize + 1;

#[derive(Default)]
struct Outcomes {
    failure: Option<(Instant, Error)>,
    succeeded_at: Option<Instant>,
}

impl Outcomes {
    fn current_failure(&self) -> Option<&Error> {
        let (at, error) = self.failure.as_ref()?;
        let lasts = if self.succeeded_at > Some(*at) { MIN_FAILURE } else { MAX_FAILURE };
        (at.elapsed() < lasts).then_some(error)
    }
}

/// What the bucket has lost lately.
struct Losses {
    last_at: Instant,
    gone: u64,
    uploaded_again: u64,
    /// Whether it has grown since it was last logged.
    is_news: bool,
    is_much: bool,
}

/// What became of content that the bucket lost.
#[derive(Clone, Copy)]
pub enum Loss {
    Gone,
    /// The disk still has it.
    UploadedAgain,
}

#[derive(Default)]
struct State {
    outcomes: [Outcomes; KINDS],
    losses: Option<Losses>,
    is_failure_logged: bool,
}

impl State {
    fn failure(&self) -> Option<Error> {
        self.outcomes.iter().find_map(Outcomes::current_failure).cloned()
    }
}

/// The state of one cell's bucket.
pub struct Health {
    name: String,
    state: Mutex<State>,
    failing: Gauge,
    gone: Counter,
    uploaded_again: Counter,
    lost_segments: Counter,
    /// The posts in the outbox.
    pub backlog: Gauge,
}

impl Health {
    pub fn new(name: String, cell: CellId) -> Self {
        let lost = |what| counter!("cellgate_cell_bucket_lost_total", "cell" => cell.to_string(), "what" => what);
        Self {
            name,
            state: Mutex::default(),
            failing: gauge!("cellgate_cell_bucket_failing", "cell" => cell.to_string()),
            gone: lost("content"),
            uploaded_again: lost("copy"),
            lost_segments: lost("segment"),
            backlog: gauge!("cellgate_cell_bucket_backlog", "cell" => cell.to_string()),
        }
    }

    pub(super) fn note<T>(&self, traffic: Traffic, outcome: &Result<T>) {
        let outcomes = &mut self.state.lock().outcomes[traffic as usize];
        match outcome {
            Ok(_) => outcomes.succeeded_at = Some(Instant::now()),
            Err(error @ (Error::Bucket(_) | Error::Folder(_))) => {
                outcomes.failure = Some((Instant::now(), error.clone()))
            }
            Err(error) => tracing::debug!("the disk holds up the traffic with the object store: {error}"),
        }
    }

    /// Fails if reads have failed since then, and none has succeeded.
    pub(super) fn check_reads_since(&self, since: Instant) -> Result<()> {
        let reads = &self.state.lock().outcomes[Traffic::Reads as usize];
        match &reads.failure {
            Some((at, error)) if *at > since && reads.succeeded_at < Some(since) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    pub fn note_loss(&self, loss: Loss) {
        let mut state = self.state.lock();
        let none = Losses { last_at: Instant::now(), gone: 0, uploaded_again: 0, is_news: false, is_much: false };
        let losses = state.losses.get_or_insert(none);
        losses.last_at = Instant::now();
        losses.is_news = true;
        let (count, metric) = match loss {
            Loss::Gone => (&mut losses.gone, &self.gone),
            Loss::UploadedAgain => (&mut losses.uploaded_again, &self.uploaded_again),
        };
        *count += 1;
        metric.increment(1);
    }

    pub(super) fn note_lost_segments(&self, count: u64) {
        if count > 0 {
            self.lost_segments.increment(count);
            tracing::error!("{} has lost {count} segments of the index's log, which is now written anew", self.name);
        }
    }

    /// Logs what is new, and sets the gauge. `entries` counts those of the cell.
    pub(super) fn publish(&self, entries: impl FnOnce() -> u64) {
        let mut state = self.state.lock();
        let failure = state.failure();
        match (&failure, state.is_failure_logged) {
            (Some(error), false) => tracing::error!("{error}"),
            (None, true) => tracing::info!("requests to the object store no longer fail"),
            _ => {}
        }
        state.is_failure_logged = failure.is_some();
        self.failing.set(u8::from(failure.is_some()));

        state.losses.take_if(|losses| losses.last_at.elapsed() > LOSS_SHOWN);
        if let Some(losses) = state.losses.as_mut().filter(|losses| losses.is_news) {
            let count = losses.gone + losses.uploaded_again;
            losses.is_much |= count >= MUCH || count * 100 >= entries();
            losses.is_news = false;
            tracing::error!("{}", self.describe(losses));
        }
    }

    fn describe(&self, losses: &Losses) -> String {
        format!(
            "{} has lost {} blobs and results, and {} more that are uploaded again from the disk: let no lifecycle \
             rule or other program remove its objects",
            self.name, losses.gone, losses.uploaded_again
        )
    }

    pub fn trouble(&self) -> Option<Error> {
        let state = self.state.lock();
        let loss = || state.losses.as_ref().filter(|losses| losses.is_much).map(|losses| self.describe(losses));
        state.failure().or_else(|| loss().map(Error::Folder))
    }
}
