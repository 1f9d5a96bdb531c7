//! The keys of the `[limits]` table, with their defaults and bounds.

use std::ops::RangeInclusive;

use crate::v1::Limits;

pub struct Limit {
    pub key: &'static str,
    pub default: u64,
    pub allowed: RangeInclusive<u64>,
    pub field: fn(&mut Limits) -> &mut u64,
}

macro_rules! limits {
    ($($key:ident = $default:literal in $allowed:expr;)*) => {
        &[$(Limit { key: stringify!($key), default: $default, allowed: $allowed, field: |limits| &mut limits.$key }),*]
    };
}

pub const LIMITS: &[Limit] = limits! {
    connections = 50_000 in 1..=10_000_000;
    unauthenticated_connections = 2_000 in 1..=10_000_000;
    unauthenticated_mib = 64 in 1..=65_536;
    first_message_secs = 30 in 1..=3_600;
    calls_in_flight = 20_000 in 1..=10_000_000;
    calls_waiting = 10_000 in 0..=10_000_000;
    queue_millis = 1_000 in 0..=60_000;
    idle_secs = 300 in 1..=86_400;
    restart_hold_secs = 30 in 1..=600;
    executions_in_flight = 80_000 in 2..=90_000;
    api_calls_in_flight = 1_000 in 1..=10_000_000;
    api_calls_waiting = 100 in 0..=10_000_000;
    api_deadline_secs = 15 in 1..=86_400;
    api_body_mib = 100 in 1..=1_048_576;
    message_mib = 32 in 4..=1_024;
    blob_gib = 256 in 1..=1_024;
    unfinished_upload_secs = 900 in 1..=86_400;
    session_token_secs = 900 in 1..=900;
    copy_mib_per_second = 100 in 1..=1_048_576;
};

impl Limits {
    pub fn standard() -> Self {
        let mut limits = Self::default();
        for limit in LIMITS {
            *(limit.field)(&mut limits) = limit.default;
        }
        limits
    }

    pub fn message_bytes(&self) -> usize {
        (self.message_mib * crate::MIB) as usize
    }
}

/// Whether a cell may put more scratch files on its disk. They stop well before the store would have to refuse writes.
pub fn has_scratch_room(free_bytes: u64, total_bytes: u64) -> bool {
    free_bytes >= (total_bytes / 10).min(crate::GIB)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{GIB, MIB};

    #[test]
    fn scratch_files_leave_a_tenth_of_a_small_disk_and_a_gibibyte_of_a_large_one() {
        for (total, kept) in [(1000 * MIB, 100 * MIB), (1000 * GIB, GIB)] {
            assert!(has_scratch_room(kept, total) && !has_scratch_room(kept - 1, total));
        }
    }
}
