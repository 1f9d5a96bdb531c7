//! A number of places that threads take and give back without a lock.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

/// A count with a ceiling.
pub struct Slots {
    taken: AtomicU64,
    max: AtomicU64,
}

impl Default for Slots {
    fn default() -> Self {
        Self { taken: 0.into(), max: u64::MAX.into() }
    }
}

impl Slots {
    pub fn set_max(&self, max: Option<u64>) {
        self.max.store(max.unwrap_or(u64::MAX), Relaxed);
    }

    pub fn max(&self) -> u64 {
        self.max.load(Relaxed)
    }

    pub fn taken(&self) -> u64 {
        self.taken.load(SeqCst)
    }

    pub fn take(&self) -> bool {
        self.take_leaving(0)
    }

    /// Takes one only if `reserve` stay free.
    pub fn take_leaving(&self, reserve: u64) -> bool {
        let max = self.max.load(Relaxed).saturating_sub(reserve);
        self.taken.fetch_update(SeqCst, SeqCst, |taken| (taken < max).then_some(taken + 1)).is_ok()
    }

    pub fn has_room(&self) -> bool {
        self.taken.load(SeqCst) < self.max.load(Relaxed)
    }

    pub fn give_back(&self) {
        self.taken.fetch_sub(1, SeqCst);
    }
}
