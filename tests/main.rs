//! Real processes and real clients on loopback, in one binary so that it is linked once.
#![allow(clippy::unwrap_used)]

mod assets;
mod bench;
mod clients;
mod execution;
mod http_cache;
mod operations;
mod protocol;
mod relay;
mod storage;
mod support;
mod topology;
mod wall;
