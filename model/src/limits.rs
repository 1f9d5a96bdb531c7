//! The `[limits]` table: its keys with their defaults and bounds, and their values as types.

use std::{ops::RangeInclusive, time::Duration};

use cellgate_proto::{GIB, MIB, v1};

use crate::time::millis_of;

/// One key of the table.
pub struct Limit {
    pub key: &'static str,
    pub default: u64,
    pub allowed: RangeInclusive<u64>,
}

/// How the number under a key becomes a value, and back.
struct Unit<T> {
    read: fn(u64) -> T,
    write: fn(T) -> u64,
}

const COUNT: Unit<u64> = Unit { read: |count| count, write: |count| count };
const MEBIBYTES: Unit<u64> = Unit { read: |count| count.saturating_mul(MIB), write: |bytes| bytes / MIB };
const GIBIBYTES: Unit<u64> = Unit { read: |count| count.saturating_mul(GIB), write: |bytes| bytes / GIB };
const SECONDS: Unit<Duration> = Unit { read: Duration::from_secs, write: |span| span.as_secs() };
const SECONDS_OR_NEVER: Unit<Option<Duration>> = Unit {
    read: |count| (count > 0).then(|| Duration::from_secs(count)),
    write: |span| span.map_or(0, |span| span.as_secs()),
};
const MILLISECONDS: Unit<Duration> = Unit { read: Duration::from_millis, write: millis_of };

/// One row for each limit, so that its field, key, default and bounds cannot drift apart.
macro_rules! limits {
    ($($field:ident: $type:ty = $key:ident in $unit:ident, $default:literal of $allowed:expr;)*) => {
        /// The table, with defaults filled in. docs/limits.md explains each key.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct Limits {
            $(pub $field: $type,)*
        }

        impl Limits {
            /// `number_of` gives the number under each key.
            pub fn from_keys(mut number_of: impl FnMut(&Limit) -> u64) -> Self {
                Self {
                    $($field: ($unit.read)(number_of(&Limit { key: stringify!($key), default: $default, allowed: $allowed })),)*
                }
            }
        }

        impl Limits {
            /// Each key, with the number under it.
            pub fn keys(&self) -> Vec<(&'static str, u64)> {
                vec![$((stringify!($key), ($unit.write)(self.$field)),)*]
            }
        }

        impl From<v1::Limits> for Limits {
            fn from(wire: v1::Limits) -> Self {
                Self { $($field: ($unit.read)(wire.$key),)* }
            }
        }

        impl From<&Limits> for v1::Limits {
            fn from(limits: &Limits) -> Self {
                Self { $($key: ($unit.write)(limits.$field),)* }
            }
        }
    };
}

limits! {
    connections: u64 = connections in COUNT, 50_000 of 1..=10_000_000;
    unauthenticated_connections: u64 = unauthenticated_connections in COUNT, 2_000 of 1..=10_000_000;
    unauthenticated_bytes: u64 = unauthenticated_mib in MEBIBYTES, 64 of 1..=65_536;
    first_message_timeout: Duration = first_message_secs in SECONDS, 30 of 1..=3_600;
    calls_in_flight: u64 = calls_in_flight in COUNT, 20_000 of 1..=10_000_000;
    calls_waiting: u64 = calls_waiting in COUNT, 10_000 of 0..=10_000_000;
    queue_timeout: Duration = queue_millis in MILLISECONDS, 1_000 of 0..=60_000;
    idle_timeout: Duration = idle_secs in SECONDS, 300 of 1..=86_400;
    restart_hold: Duration = restart_hold_secs in SECONDS, 30 of 1..=600;
    executions_in_flight: u64 = executions_in_flight in COUNT, 80_000 of 2..=90_000;
    api_calls_in_flight: u64 = api_calls_in_flight in COUNT, 1_000 of 1..=10_000_000;
    api_calls_waiting: u64 = api_calls_waiting in COUNT, 100 of 0..=10_000_000;
    api_deadline: Duration = api_deadline_secs in SECONDS, 15 of 1..=86_400;
    api_body_bytes: u64 = api_body_mib in MEBIBYTES, 100 of 1..=1_048_576;
    message_bytes: u64 = message_mib in MEBIBYTES, 32 of 4..=1_024;
    blob_bytes: u64 = blob_gib in GIBIBYTES, 256 of 1..=1_024;
    unfinished_upload_lifetime: Duration = unfinished_upload_secs in SECONDS, 900 of 1..=86_400;
    session_token_lifetime: Duration = session_token_secs in SECONDS, 900 of 1..=900;
    copy_bytes_per_second: u64 = copy_mib_per_second in MEBIBYTES, 100 of 1..=1_048_576;
    reassign_after: Option<Duration> = reassign_after_secs in SECONDS_OR_NEVER, 600 of 0..=31_536_000;
}

impl Default for Limits {
    fn default() -> Self {
        Self::from_keys(|limit| limit.default)
    }
}

impl Limits {
    /// `message_bytes`, for comparing with the length of a buffer.
    pub fn max_message_len(&self) -> usize {
        self.message_bytes as usize
    }
}

/// Whether a cell may put more scratch files on its disk. They stop well before the store would have to refuse writes.
pub fn has_scratch_room(free_bytes: u64, total_bytes: u64) -> bool {
    free_bytes >= (total_bytes / 10).min(GIB)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scratch_files_leave_a_tenth_of_a_small_disk_and_a_gibibyte_of_a_large_one() {
        for (total, kept) in [(1000 * MIB, 100 * MIB), (1000 * GIB, GIB)] {
            assert!(has_scratch_room(kept, total) && !has_scratch_room(kept - 1, total));
        }
    }
}
