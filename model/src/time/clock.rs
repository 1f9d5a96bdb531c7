//! The clock of this process.
//!
//! It starts at the machine's time, and from then on runs at a steady pace whatever is done to the machine's clock.
//! Only [`set`] moves it. That is how the processes of a cluster come to share one time.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicI64, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use super::{Timestamp, millis_of};

/// The other processes of a cluster have been set too within this time.
const SETTLING: Duration = Duration::from_secs(5);

/// All of its numbers are microseconds.
struct Clock {
    started: Instant,
    /// What it would have shown at `started`, since the Unix epoch.
    origin: AtomicI64,
    /// The origin from before it was last set.
    earlier_origin: AtomicI64,
    /// When it was last set, since `started`.
    set_at: AtomicU64,
}

static CLOCK: LazyLock<Clock> = LazyLock::new(|| {
    let origin = micros(machine_since_epoch());
    Clock { started: Instant::now(), origin: origin.into(), earlier_origin: origin.into(), set_at: 0.into() }
});

fn micros(span: Duration) -> i64 {
    span.as_micros().try_into().unwrap_or(i64::MAX)
}

fn span(micros: i64) -> Duration {
    Duration::from_micros(micros.try_into().unwrap_or(0))
}

fn machine_since_epoch() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// The present moment, to the microsecond.
pub fn since_epoch() -> Duration {
    span(CLOCK.origin.load(Relaxed).saturating_add(micros(CLOCK.started.elapsed())))
}

/// What the machine's own clock shows, which may be wrong.
pub fn machine_now() -> Timestamp {
    Timestamp::from_millis(millis_of(machine_since_epoch()))
}

/// Makes `now` the present moment.
pub fn set(now: Timestamp) {
    let running_for = micros(CLOCK.started.elapsed());
    let origin = micros(Duration::from_millis(now.millis())) - running_for;
    CLOCK.earlier_origin.store(CLOCK.origin.load(Relaxed), Relaxed);
    CLOCK.set_at.store(running_for.unsigned_abs(), Relaxed);
    CLOCK.origin.store(origin, Relaxed);
}

/// How far the clock was just set forward, or back if negative. Zero once the others have had the time to follow.
fn recent_step() -> i64 {
    let is_recent = CLOCK.started.elapsed() < Duration::from_micros(CLOCK.set_at.load(Relaxed)) + SETTLING;
    if is_recent { CLOCK.origin.load(Relaxed).saturating_sub(CLOCK.earlier_origin.load(Relaxed)) } else { 0 }
}

/// How far another process of the cluster may be behind this one, because it has not been set yet.
pub fn others_may_lag_by() -> Duration {
    span(recent_step())
}

/// How far another process of the cluster may be ahead of this one, because it has not been set yet.
pub fn others_may_lead_by() -> Duration {
    span(recent_step().saturating_neg())
}
