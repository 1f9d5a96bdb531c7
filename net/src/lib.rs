//! What every cellgate process needs: listeners, TLS, the topology watch, audit, metrics and shutdown.

pub mod audit;
mod body;
pub mod cluster;
mod coalesce;
mod dial;
pub mod files;
pub mod grpc;
pub mod metrics;
pub mod ops;
pub mod random;
pub mod reply;
pub mod server;
pub mod shutdown;
pub mod tls;

pub use self::{
    body::{Body, BoxError},
    coalesce::Coalesced,
    dial::{Dialer, Stream},
};

/// The version of this build.
pub const SOFTWARE: &str = env!("CARGO_PKG_VERSION");

/// An error and its causes on one line, without the repeats that wrappers add.
pub fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
