//! Numbers that name something, each with a type of its own.

use std::{
    fmt,
    num::{NonZeroU32, NonZeroU64, ParseIntError},
    str::FromStr,
};

use serde::{Deserialize, Serialize};

use crate::time::Timestamp;

/// A cell's `id` in config.toml.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct CellId(NonZeroU32);

impl CellId {
    /// `None` for zero, which is how messages say "no cell".
    pub const fn new(number: u32) -> Option<Self> {
        match NonZeroU32::new(number) {
            Some(number) => Some(Self(number)),
            None => None,
        }
    }

    pub const fn get(self) -> u32 {
        self.0.get()
    }
}

impl FromStr for CellId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        text.parse().map(Self)
    }
}

impl fmt::Display for CellId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl fmt::Debug for CellId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// Rises with each change of a tenant's owner and each purge. Of two values under one key, the later generation's wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Generation(pub u64);

impl Generation {
    /// Generations are times, so that they also outrank those of a database that was lost or restored.
    pub fn next(self, now: Timestamp) -> Self {
        Self(now.millis().max(self.0.saturating_add(1)))
    }
}

/// Names one unbroken spell in which a standby follows one owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Term(NonZeroU64);

impl Term {
    /// `None` for zero, which is how messages say "no term".
    pub fn new(number: u64) -> Option<Self> {
        NonZeroU64::new(number).map(Self)
    }

    pub fn beginning_at(now: Timestamp) -> Self {
        Self::new(now.millis()).unwrap_or(Self(NonZeroU64::MIN))
    }

    pub fn get(self) -> u64 {
        self.0.get()
    }
}

/// Rises with each purge of a tenant. A cell drops what it stored under a lower mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PurgeMark(pub u64);
