//! Real processes and real clients on loopback, in one binary so that it is linked once.
#![allow(clippy::unwrap_used)]

mod assets;
mod bench;
mod execution;
mod operations;
mod support;
mod wall;
