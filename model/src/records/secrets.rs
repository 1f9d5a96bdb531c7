//! The epochs of the master secret.

use std::fmt;

use bytes::Bytes;

use crate::Timestamp;

/// All epochs that are in force.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Secrets {
    pub epochs: Vec<Epoch>,
    /// The number of the epoch that new tokens are signed under.
    pub active: u32,
}

/// One value of the master secret, between two rotations.
#[derive(Clone, PartialEq)]
pub struct Epoch {
    pub number: u32,
    /// In the database it is a salt, at a router the master secret, and at a cell that cell's own key.
    pub secret: Bytes,
    pub retire_at: Option<Timestamp>,
}

impl fmt::Debug for Epoch {
    /// Leaves the secret out.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Epoch")
            .field("number", &self.number)
            .field("retire_at", &self.retire_at)
            .finish_non_exhaustive()
    }
}
