//! A note that a cell leaves when it stops in good order, by which its successor knows that nothing is missing.
//!
//! It names the inventory that topology was last given, and sums up what the store held at the end. A folder that was
//! emptied, repaired or left by a crash has no seal that fits, and an older copy of it names an older inventory.

use std::{fs, path::Path};

use cellgate_cache::Harm;
use cellgate_net::files;
use cellgate_proto::DigestFunction;
use cellgate_store::Holding;

const FILE_NAME: &str = "seal";
/// The format's version. A line with the hash of the store's counts follows, and then the inventory's id.
const HEADER: &str = "cellgate seal 1\n";

fn beginning(holdings: &[Holding], harm: Harm) -> String {
    let filled = holdings.iter().filter(|holding| holding.entries > 0);
    let mut lines: Vec<_> = filled.map(|holding| format!("{} {}\n", holding.tenant, holding.entries)).collect();
    lines.sort();
    lines.push(harm.damaged_contents.to_string());
    format!("{HEADER}{}\n", DigestFunction::Sha256.digest(lines.concat().as_bytes()).hash.hex())
}

pub fn write(data_dir: &Path, inventory: &str, holdings: &[Holding], harm: Harm) -> anyhow::Result<()> {
    files::write_private(&data_dir.join(FILE_NAME), format!("{}{inventory}", beginning(holdings, harm)).as_bytes())
}

/// Removes the seal, and returns its inventory if the store is as it was sealed.
pub fn take(data_dir: &Path, holdings: &[Holding], harm: Harm) -> Option<String> {
    let path = data_dir.join(FILE_NAME);
    let bytes = fs::read(&path).ok()?;
    fs::remove_file(&path).ok()?;
    let inventory = std::str::from_utf8(&bytes).ok()?.strip_prefix(&beginning(holdings, harm))?;
    (harm.repairs == 0).then(|| inventory.to_owned())
}
