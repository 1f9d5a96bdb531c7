//! The messages on the wire, digests, and the scan of a call's first message. Nothing here does I/O.

mod bounded;
mod digest;
mod entry;
mod refusal;
mod registry;
pub mod request_metadata;
pub mod resource;
pub mod scan;
pub mod wire;

pub use bazel_remote_apis::{
    build::bazel::{
        remote::{asset::v1 as asset, execution::v2 as reapi},
        semver,
    },
    google,
};
pub use bounded::Bounded;
pub use digest::{Digest, DigestFunction, Hash, Hasher};
pub use refusal::{Refusal, quoted};

/// The project's own messages and services.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/cellgate.v1.rs"));

    /// For gRPC reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
}

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

#[cfg(test)]
mod tests {
    use proptest::test_runner::{Config, RngSeed};

    pub fn seeded(cases: u32) -> Config {
        Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
    }
}
