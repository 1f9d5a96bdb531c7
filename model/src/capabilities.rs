//! The answer to GetCapabilities.

use crate::{Rights, Snapshot, Tenant};
use cellgate_proto::{
    DigestFunction, MIB,
    reapi::{self, compressor, symlink_absolute_path_strategy},
    semver::SemVer,
};

/// Clients fill a batch by payload alone, so this leaves room for framing under gRPC's usual 4 MiB.
pub const BATCH_BYTES: u64 = 3 * MIB;
/// The average that the spec recommends for FastCDC.
pub const AVERAGE_CHUNK_BYTES: usize = 512 * 1024;

/// The size of the largest blob that a tenant's cell takes, as far as config.toml decides it.
pub fn max_blob_bytes(tenant: &Tenant, snapshot: &Snapshot) -> u64 {
    let owner = tenant.placement.owner.and_then(|id| snapshot.cells.get(&id));
    let capacity = owner.and_then(|cell| cell.capacity_bytes);
    [tenant.budget_bytes, capacity].into_iter().flatten().fold(snapshot.limits().blob_bytes, u64::min)
}

/// `rights` are the caller's, narrowed by the tenant's state.
pub fn answer(rights: Rights, max_blob_bytes: u64) -> reapi::ServerCapabilities {
    let zstd = vec![compressor::Value::Zstd as i32];
    let any_priority = reapi::PriorityCapabilities {
        priorities: vec![reapi::priority_capabilities::PriorityRange {
            min_priority: i32::MIN,
            max_priority: i32::MAX,
        }],
    };
    let version = |minor| Some(SemVer { major: 2, minor, ..SemVer::default() });
    reapi::ServerCapabilities {
        cache_capabilities: Some(reapi::CacheCapabilities {
            digest_functions: DigestFunction::ALL.map(DigestFunction::to_wire).to_vec(),
            action_cache_update_capabilities: Some(reapi::ActionCacheUpdateCapabilities {
                update_enabled: rights.has_any(Rights::WRITE_RESULTS),
            }),
            cache_priority_capabilities: Some(any_priority.clone()),
            max_batch_total_size_bytes: BATCH_BYTES as i64,
            symlink_absolute_path_strategy: symlink_absolute_path_strategy::Value::Allowed as i32,
            supported_compressors: zstd.clone(),
            supported_batch_update_compressors: zstd,
            max_cas_blob_size_bytes: max_blob_bytes as i64,
            split_blob_support: true,
            splice_blob_support: true,
            fast_cdc_2020_params: Some(reapi::FastCdc2020Params {
                avg_chunk_size_bytes: AVERAGE_CHUNK_BYTES as u64,
                seed: 0,
            }),
            ..Default::default()
        }),
        // Absent rather than disabled: older Buck2 refuses to start otherwise.
        execution_capabilities: rights.has_any(Rights::EXECUTE).then(|| reapi::ExecutionCapabilities {
            digest_function: DigestFunction::Sha256.to_wire(),
            digest_functions: DigestFunction::ALL.map(DigestFunction::to_wire).to_vec(),
            exec_enabled: true,
            execution_priority_capabilities: Some(any_priority),
            supported_node_properties: Vec::new(),
        }),
        deprecated_api_version: None,
        // These decide Bazel's cache keys, so they never vary.
        low_api_version: version(0),
        high_api_version: version(3),
    }
}

/// The answer for a tenant on an external cell, which said `theirs`.
pub fn of_external(rights: Rights, theirs: reapi::ServerCapabilities) -> reapi::ServerCapabilities {
    let mut cache = theirs.cache_capabilities.unwrap_or_default();
    let update = cache.action_cache_update_capabilities.get_or_insert_default();
    update.update_enabled &= rights.has_any(Rights::WRITE_RESULTS);
    if !(1..=BATCH_BYTES as i64).contains(&cache.max_batch_total_size_bytes) {
        cache.max_batch_total_size_bytes = BATCH_BYTES as i64;
    }
    reapi::ServerCapabilities {
        cache_capabilities: Some(cache),
        execution_capabilities: None,
        ..answer(rights, u64::MAX)
    }
}
