//! The cluster folder: where each of its files is.

pub(crate) mod fingerprints;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use cellgate_config::{Config, Topology};
use cellgate_model::{CellId, token::Secret};
use cellgate_net::{files, random};

/// The format's version; 64 hex digits follow.
const SECRET_HEADER: &str = "cellgate secret 1\n";

/// The folder that `cellgate init` makes.
#[derive(Clone, Debug)]
pub struct ClusterFolder(pub PathBuf);

impl ClusterFolder {
    pub fn config(&self) -> PathBuf {
        self.0.join("config.toml")
    }

    pub fn identity(&self, name: &str) -> PathBuf {
        self.0.join(format!("pki/{name}.pem"))
    }

    pub fn ca_certificate(&self) -> PathBuf {
        self.0.join("pki/ca.crt")
    }

    pub(crate) fn ca_key(&self) -> PathBuf {
        self.0.join("secrets/ca.key")
    }

    pub(crate) fn secret(&self) -> PathBuf {
        self.0.join("secrets/master.key")
    }

    pub(crate) fn topology_state(&self) -> PathBuf {
        self.0.join("topology")
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.topology_state().join("topology.db")
    }

    pub(crate) fn database_copy(&self) -> PathBuf {
        self.topology_state().join("topology.copy")
    }

    /// The hashes of the secrets that topology last started with.
    pub(crate) fn fingerprints(&self) -> PathBuf {
        self.topology_state().join("fingerprints")
    }

    /// Names a file that nothing can make again, and the cure.
    pub(crate) fn damaged_secret(&self, file: &Path) -> String {
        let name = file.strip_prefix(&self.0).unwrap_or(file).display();
        format!(
            "{} is damaged, and cannot be made again: copy it from another topology, or from a backup with \
             `tar -xf BACKUP -C {} {name}`",
            file.display(),
            self.0.display()
        )
    }

    /// The last config.toml that was valid.
    pub(crate) fn applied_config(&self) -> PathBuf {
        self.topology_state().join("applied.toml")
    }

    pub fn router_state(&self) -> PathBuf {
        self.0.join("router")
    }

    pub fn cell_data(&self, cell: CellId) -> PathBuf {
        self.0.join(format!("cell-{cell}"))
    }

    pub fn exists(&self) -> bool {
        self.secret().exists()
    }

    pub fn check_exists(&self) -> anyhow::Result<()> {
        let shown = self.0.display();
        ensure!(
            self.exists(),
            "{shown} is not a cluster folder: make one with `cellgate init --dir {shown}`, or name another with --dir"
        );
        Ok(())
    }

    pub(crate) fn create_secret(&self) -> anyhow::Result<()> {
        let text = format!("{SECRET_HEADER}{}\n", const_hex::encode(random::bytes::<32>()));
        files::write_private(&self.secret(), text.as_bytes())
    }

    /// Also notes all secrets as they are now, so that a later start can tell if one is damaged.
    pub(crate) fn read_secret(&self) -> anyhow::Result<Secret> {
        let text = String::from_utf8_lossy(&files::read(&self.secret())?).into_owned();
        let bytes = text.strip_prefix(SECRET_HEADER).and_then(|hex| const_hex::decode(hex.trim()).ok());
        let secret = bytes.and_then(|bytes| Secret::from_bytes(&bytes));
        let secret = secret.with_context(|| self.unusable_secret())?;
        if let Err(error) = fingerprints::save(self) {
            tracing::warn!("damage to the secrets would go unnoticed: {error:#}");
        }
        Ok(secret)
    }

    fn unusable_secret(&self) -> String {
        format!("{}. Or it is of a newer format", self.damaged_secret(&self.secret()))
    }

    /// The `[topology]` of `config` or, while that file is invalid, of the last one that was applied.
    pub fn topology_settings(&self, config: &Path) -> anyhow::Result<Topology> {
        Ok(Config::load(config)
            .or_else(|problems| Config::load(&self.applied_config()).map_err(|_| problems))?
            .topology)
    }
}
