//! Real processes and real clients on loopback, in one binary so that it is linked once.
#![allow(clippy::unwrap_used)]

mod admission;
mod assets;
mod bench;
mod clients;
mod commands;
mod execution;
mod federation;
mod formats;
mod full;
mod http_cache;
mod identity;
mod manual;
mod neighbours;
mod older_release;
mod operations;
mod protocol;
mod relay;
mod serve;
mod storage;
mod support;
mod topology;
mod wall;
