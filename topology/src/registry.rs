//! What topology offers to any program with a cluster certificate: claims, classify, metadata and sequences.

mod claims;
pub mod classify;
mod metadata;
mod sequences;

use std::sync::Arc;

use crate::authority::Authority;

/// Implements the services of registry.proto.
#[derive(Clone)]
pub struct Registry {
    authority: Arc<Authority>,
}

impl Registry {
    pub fn new(authority: Arc<Authority>) -> Self {
        Self { authority }
    }
}
