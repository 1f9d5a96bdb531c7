//! Makes a new cluster folder.

use std::path::Path;

use anyhow::{Context, ensure};
use cellgate_net::files;

use crate::{
    folder::ClusterFolder,
    pki::{self, Ca},
};

/// Writes the CA, the first identities and the master secret. A config.toml that is there already is kept.
pub fn init(folder: &ClusterFolder, config: &Path, template: &str) -> anyhow::Result<()> {
    ensure!(!folder.exists(), "{} is a cluster folder already, and stays as it is", folder.0.display());
    for name in ["pki", "secrets"] {
        files::create_private_dir(&folder.0.join(name))?;
    }
    if !config.exists() {
        std::fs::write(config, template).with_context(|| format!("cannot write {}", config.display()))?;
    }
    let ca = Ca::create(folder)?;
    for name in ["topology", "router", "admin"] {
        ca.issue(name, pki::LIFETIME, &folder.identity(name))?;
    }
    // The secret comes last, since it marks the folder as complete.
    folder.create_secret()
}
