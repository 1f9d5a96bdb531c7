//! Makes a new cluster folder.

use std::path::Path;

use anyhow::{Context, ensure};
use cellgate_config::Config;
use cellgate_net::{files, git_ignore};

use crate::{
    folder::ClusterFolder,
    pki::{self, Ca},
};

/// What cellgate puts into a cluster folder, apart from config.toml.
const OWN_NAMES: [&str; 7] = ["secrets", "pki", "topology", "router", "cell-*", "dev.key", "first.bazelrc"];

impl ClusterFolder {
    /// Has git ignore the folder or, if it holds anything of the user's, what cellgate puts there.
    pub fn keep_out_of_git(&self) {
        git_ignore::ignore(&self.0, &OWN_NAMES);
    }

    /// `config` or, while that file is invalid, the last one that was applied.
    pub fn config_in_force(&self, config: &Path) -> anyhow::Result<Config> {
        Ok(Config::load(config).or_else(|problems| Config::load(&self.applied_config()).map_err(|_| problems))?)
    }

    /// Fails if a topology runs on this folder's own database.
    pub fn check_topology_is_stopped(&self) -> anyhow::Result<()> {
        let state = self.topology_state();
        if state.exists() {
            files::lock_dir(&state, "a running topology")?;
        }
        Ok(())
    }
}

/// Writes the CA, the first identities and the master secret. A config.toml that is there already is kept.
pub fn init(folder: &ClusterFolder, config: &Path, template: &str) -> anyhow::Result<()> {
    ensure!(!folder.exists(), "{} is a cluster folder already, and stays as it is", folder.0.display());
    for name in ["pki", "secrets"] {
        files::create_private_dir(&folder.0.join(name))?;
    }
    folder.keep_out_of_git();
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
