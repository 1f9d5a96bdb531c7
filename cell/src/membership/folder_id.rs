//! Tells a data folder from its copies.

use std::{fs, os::unix::fs::MetadataExt};

use cellgate_proto::DigestFunction;
use cellgate_store::Folder;

/// The folder's id, an `@`, and where the folder is.
///
/// Two processes with the same one have locked the same folder under the same kernel, so the earlier one has ended.
pub fn of(folder: &Folder) -> anyhow::Result<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let file = fs::metadata(folder.path())?;
    let place = format!("{boot} {} {}", file.dev(), file.ino());
    let place = DigestFunction::Sha256.digest(place.as_bytes()).hash.hex();
    Ok(format!("{}@{}", folder.id(), &place[..16]))
}
