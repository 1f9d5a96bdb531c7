//! Makes calls at a pace, and times them.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use anyhow::anyhow;
use futures_util::{StreamExt, TryStreamExt, stream::FuturesUnordered};
use serde::Serialize;
use tokio::time::{Instant, sleep, sleep_until};

use crate::latencies::Latencies;

/// So that a server which is down is not called in a tight loop.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub duration: Duration,
    pub in_flight: usize,
    /// Calls a second. Without it, each answer is followed by the next call at once.
    pub rate: Option<f64>,
    /// A call that takes longer counts as an error.
    pub timeout: Duration,
}

impl Pace {
    pub fn flat_out(duration: Duration, in_flight: usize) -> Self {
        Self { duration, in_flight, rate: None, timeout: TIMEOUT }
    }
}

/// Rates and latencies are those of the calls that succeeded.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub calls: u64,
    pub errors: u64,
    pub first_error: Option<String>,
    pub seconds: f64,
    pub calls_per_second: f64,
    pub mib_per_second: f64,
    pub p50_ms: f64,
    pub p95_ms: f64,
    pub p99_ms: f64,
    pub p9995_ms: f64,
    pub max_ms: f64,
}

#[derive(Default)]
struct Tally {
    latencies: Latencies,
    bytes: u64,
    errors: u64,
    first_error: Option<String>,
}

async fn within<T>(timeout: Duration, call: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::time::timeout(timeout, call).await.unwrap_or_else(|_| Err(anyhow!("no answer within {timeout:?}")))
}

/// `call` gets a number that counts up from zero, and says how many bytes of blobs it moved.
pub async fn drive(pace: Pace, call: impl AsyncFn(u64) -> anyhow::Result<u64>) -> Report {
    let (start, next, tally) = (Instant::now(), Cell::new(0), RefCell::new(Tally::default()));
    let end = start + pace.duration;
    let work = async || {
        loop {
            let (number, now) = (next.replace(next.get() + 1), Instant::now());
            let due = pace.rate.map_or(now, |rate| start + Duration::from_secs_f64(number as f64 / rate));
            if due.max(now) >= end {
                return;
            }
            // A call that is late because all before it were slow has been waiting since it was due.
            let mut began = due;
            if due > now {
                sleep_until(due).await;
                began = Instant::now();
            }
            match within(pace.timeout, call(number)).await {
                Ok(bytes) => {
                    let mut tally = tally.borrow_mut();
                    tally.latencies.record(began.elapsed());
                    tally.bytes += bytes;
                }
                Err(error) => {
                    tally.borrow_mut().errors += 1;
                    tally.borrow_mut().first_error.get_or_insert_with(|| format!("{error:#}"));
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    };
    (0..pace.in_flight).map(|_| work()).collect::<FuturesUnordered<_>>().count().await;
    let Tally { latencies, bytes, errors, first_error } = tally.take();
    let seconds = start.elapsed().max(pace.duration).as_secs_f64();
    Report {
        calls: latencies.count(),
        errors,
        first_error,
        seconds,
        calls_per_second: latencies.count() as f64 / seconds,
        mib_per_second: bytes as f64 / cellgate_proto::MIB as f64 / seconds,
        p50_ms: latencies.quantile(0.5),
        p95_ms: latencies.quantile(0.95),
        p99_ms: latencies.quantile(0.99),
        p9995_ms: latencies.quantile(0.9995),
        max_ms: latencies.quantile(1.0),
    }
}

/// Untimed work: makes one call for each item, `in_flight` at a time, and stops at the first error.
pub async fn for_each<T>(
    items: impl IntoIterator<Item = T>,
    in_flight: usize,
    call: impl AsyncFn(T) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let calls = futures_util::stream::iter(items).map(|item| within(TIMEOUT, call(item)));
    calls.buffer_unordered(in_flight).try_collect().await
}
