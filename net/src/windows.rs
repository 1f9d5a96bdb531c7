//! Keeps what HTTP/2 peers may send ahead within a budget.
//!
//! Each stream can make this process hold one window of bytes that nobody has read. So a connection's windows shrink as
//! its streams multiply, and the budget is divided equally between the connections that have any. No stream is refused
//! or parked for this, and a stalled one never holds up another.

use std::{
    cell::Cell,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

/// What one stream may send ahead of its reader while memory is ample.
pub const MAX_STREAM_WINDOW: u32 = 1 << 20;
const MIN_STREAM_WINDOW: u32 = 16 << 10;
/// A connection begins with this, so that thousands of new ones cannot each send a mebibyte at once.
pub const FIRST_STREAM_WINDOW: u32 = 64 << 10;
/// As large as can be, so that stalled streams never hold up the others on their connection.
pub const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
/// A change costs both ends a step for each stream, so windows that were shrunk stay so for a while.
const GROW_AFTER: Duration = Duration::from_secs(1);

/// What the connections of one direction may hold together.
///
/// A window that was filled before it shrank stays filled until it is read, so several times this can be held.
pub struct WindowBudget {
    bytes: u64,
    /// Those with a stream that may still receive.
    connections: AtomicU64,
}

impl WindowBudget {
    /// `process_budget` is all the memory that the process may use.
    pub fn within(process_budget: u64) -> Arc<Self> {
        Arc::new(Self { bytes: process_budget / 32, connections: 0.into() })
    }
}

/// The streams of one connection that may still receive.
struct Streams {
    count: AtomicU64,
    budget: Arc<WindowBudget>,
}

/// The windows of one connection.
pub struct Windows {
    streams: Arc<Streams>,
    size: Cell<u32>,
    /// When a larger size was last found to be too large.
    crowded_at: Cell<Option<Instant>>,
}

impl Windows {
    /// For a connection whose handshake announces [`FIRST_STREAM_WINDOW`].
    pub fn new(budget: Arc<WindowBudget>) -> Self {
        let streams = Arc::new(Streams { count: 0.into(), budget });
        Self { streams, size: FIRST_STREAM_WINDOW.into(), crowded_at: None.into() }
    }

    /// The streams that may still receive.
    pub fn streams(&self) -> u64 {
        self.streams.count.load(Relaxed)
    }

    /// Counts a stream for as long as the result lives.
    pub fn open_stream(&self) -> OpenStream {
        if self.streams.count.fetch_add(1, Relaxed) == 0 {
            self.streams.budget.connections.fetch_add(1, Relaxed);
        }
        OpenStream(self.streams.clone())
    }

    /// Calls `announce` if the windows should change. It fails while the peer has yet to confirm the last change.
    pub fn adjust(&self, announce: impl FnOnce(u32) -> Result<(), h2::Error>) {
        if self.streams() == 0 {
            return;
        }
        let budget = &self.streams.budget;
        let fair = fair_size(budget.bytes, budget.connections.load(Relaxed), self.streams());
        if fair <= self.size.get() && fair < MAX_STREAM_WINDOW {
            self.crowded_at.set(Some(Instant::now()));
        }
        let may_grow = || self.crowded_at.get().is_none_or(|at| at.elapsed() >= GROW_AFTER);
        let is_due = fair < self.size.get() || (fair > self.size.get() && may_grow());
        if is_due && announce(fair).is_ok() {
            self.size.set(fair);
        }
    }
}

/// A stream that may still receive.
pub struct OpenStream(Arc<Streams>);

impl Drop for OpenStream {
    fn drop(&mut self) {
        if self.0.count.fetch_sub(1, Relaxed) == 1 {
            self.0.budget.connections.fetch_sub(1, Relaxed);
        }
    }
}

/// A power of two, so that it changes rarely.
fn fair_size(budget: u64, connections: u64, streams: u64) -> u32 {
    let each = budget / (connections.saturating_mul(streams).max(1));
    1 << each.clamp(MIN_STREAM_WINDOW.into(), MAX_STREAM_WINDOW.into()).ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What the connection would announce now.
    fn announced(windows: &Windows) -> Option<u32> {
        let mut size = None;
        windows.adjust(|new| {
            size = Some(new);
            Ok(())
        });
        size
    }

    #[test]
    fn a_crowded_connection_shrinks_its_own_windows_and_not_its_neighbours() {
        let budget = WindowBudget::within(512 << 20);
        let quiet = Windows::new(budget.clone());
        let crowded = Windows::new(budget.clone());
        assert_eq!(announced(&quiet), None);

        let mut streams: Vec<_> = (0..100).map(|_| crowded.open_stream()).collect();
        assert_eq!(announced(&crowded), Some(128 << 10));
        streams.extend((0..2000).map(|_| crowded.open_stream()));
        assert_eq!(announced(&crowded), Some(MIN_STREAM_WINDOW));

        let only = quiet.open_stream();
        assert_eq!(announced(&quiet), Some(MAX_STREAM_WINDOW));

        streams.truncate(1);
        crowded.crowded_at.set(Some(Instant::now() + GROW_AFTER * 100));
        assert_eq!(announced(&crowded), None);
        crowded.crowded_at.set(Some(Instant::now() - GROW_AFTER));
        assert_eq!(announced(&crowded), Some(MAX_STREAM_WINDOW));

        drop((streams, only));
        assert_eq!(budget.connections.load(Relaxed), 0);
    }
}
