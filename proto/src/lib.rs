//! Wire types, validated names and the cell token. Nothing here does I/O.

pub mod access;
mod bounded;
pub mod catalog;
mod digest;
pub mod key;
mod limits;
mod names;
pub mod pattern;
mod pools;
mod records;
mod refusal;
pub mod request_metadata;
pub mod resource;
mod rights;
mod rpc;
pub mod scan;
pub mod sequence;
pub mod time;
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
pub use limits::{LIMITS, Limit, has_scratch_room};
pub use names::{AccountName, CellId, InstanceName, InvalidName, Role, TenantName, is_loopback};
pub use records::RecordKey;
pub use refusal::{Refusal, quoted};
pub use rights::Rights;
pub use rpc::{NameField, Outcome, Rpc};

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
