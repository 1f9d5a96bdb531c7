//! Follows config.toml.
//!
//! The file is looked at by its path ten times a second, which follows an editor's rename and Kubernetes' symlink swap
//! alike. It is parsed while the wait for further changes runs, so a large file loses no time.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::bail;
use cellgate_config::{Config, Problems, Topology, read_file};
use cellgate_model::Timestamp;
use cellgate_net::{backoff::Backoff, files};
use cellgate_proto::DigestFunction;
use tokio::task::{block_in_place, spawn_blocking};

use crate::{authority::Authority, folder::ClusterFolder, reconcile, state::Draft};

const POLL_EVERY: Duration = Duration::from_millis(100);
/// A file is applied once it has been unchanged for this long.
const SETTLE: Duration = Duration::from_millis(500);

/// A version of the file that has no problem.
struct Valid {
    config: Config,
    bytes: Vec<u8>,
    hash: String,
}

/// Changes whenever a file does.
#[derive(PartialEq)]
struct Stamp {
    device: u64,
    inode: u64,
    changed_secs: i64,
    changed_nanos: i64,
    length: u64,
}

/// This replica's config.toml, and whether it has yet to be applied.
pub struct ConfigFile {
    path: PathBuf,
    /// Where the file is copied once it is in force.
    copy: PathBuf,
    at_start: Topology,
    /// Of config.toml and of the credential files that it names. A missing file has none.
    stamps: Vec<Option<Stamp>>,
    latest: Result<Arc<Valid>, Problems>,
    /// The file has changed under this replica's eyes, or has yet to be applied for another reason.
    is_due: bool,
    /// When another replica was last seen with the file in force.
    seen_elsewhere_at: Option<Instant>,
}

fn load(path: &Path) -> Result<Arc<Valid>, Problems> {
    let bytes = read_file(path)?;
    let mut config = Config::parse(path, &bytes)?;
    config.load_credentials(path)?;
    let hash = DigestFunction::Sha256.digest(&bytes).hash.hex();
    Ok(Arc::new(Valid { config, bytes, hash }))
}

fn stamp(path: &Path) -> Option<Stamp> {
    let file = std::fs::metadata(path).ok()?;
    Some(Stamp {
        device: file.dev(),
        inode: file.ino(),
        changed_secs: file.ctime(),
        changed_nanos: file.ctime_nsec(),
        length: file.len(),
    })
}

impl ConfigFile {
    /// An invalid file stops topology only if no valid one was ever applied.
    pub fn open(folder: &ClusterFolder, path: PathBuf) -> anyhow::Result<(Self, Topology)> {
        let latest = load(&path);
        let settings = match &latest {
            Ok(valid) => valid.config.topology.clone(),
            Err(_) => folder.topology_settings(&path)?,
        };
        let file = Self {
            path,
            copy: folder.applied_config(),
            at_start: settings.clone(),
            stamps: Vec::new(),
            latest,
            is_due: false,
            seen_elsewhere_at: None,
        };
        Ok((file, settings))
    }

    pub async fn apply_first(&mut self, authority: &Authority) -> anyhow::Result<()> {
        let applied = authority.state().ledger.applied_configs.clone();
        // Among replicas, an old file must not undo a rollout. It waits until the others have been heard.
        // The file in force is applied again, since the credential files that it names may have changed.
        let is_old = |valid: &Valid| applied.split_last().is_some_and(|(_, older)| older.contains(&valid.hash));
        self.is_due = !authority.database.is_shared || self.latest.as_ref().is_ok_and(|valid| !is_old(valid));
        self.apply(authority).await;
        match &*authority.config_error.lock() {
            Some(error) if applied.is_empty() => bail!("{error}"),
            _ => Ok(()),
        }
    }

    pub async fn follow(mut self, authority: Arc<Authority>) {
        let mut backoff = Backoff::new(SETTLE, 2 * SETTLE);
        let mut retry_at = Instant::now();
        let mut changed_at: Option<Instant> = None;
        loop {
            let stamps = self.current_stamps();
            // An error may lie in a file that config.toml names, or in the database, so it is tried again.
            let has_error = authority.config_error.lock().is_some();
            let is_retry = has_error && changed_at.is_none() && Instant::now() >= retry_at;
            if stamps != self.stamps || is_retry {
                self.stamps = stamps;
                changed_at = Some(Instant::now());
                self.reload().await;
            } else if changed_at.take_if(|at| at.elapsed() >= SETTLE).is_some() {
                self.apply(&authority).await;
                retry_at = Instant::now() + backoff.next_pause();
            } else if changed_at.is_none() && self.should_take_over(&authority) {
                self.is_due = true;
                self.apply(&authority).await;
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    fn current_stamps(&self) -> Vec<Option<Stamp>> {
        let mut paths = vec![self.path.clone()];
        if let Ok(valid) = &self.latest {
            paths.extend(valid.config.credential_paths(&self.path));
        }
        paths.iter().map(|path| stamp(path)).collect()
    }

    async fn reload(&mut self) {
        let path = self.path.clone();
        let Ok(latest) = spawn_blocking(move || load(&path)).await else { return };
        match (&self.latest, &latest) {
            (Ok(old), Ok(new)) if old.hash == new.hash && old.config == new.config => {}
            _ => self.is_due = true,
        }
        self.latest = latest;
    }

    /// Whether another file is in force that no live replica has, nor one that may only be restarting.
    fn should_take_over(&mut self, authority: &Authority) -> bool {
        let state = authority.state();
        let in_force = state.config_in_force();
        if in_force.is_some_and(|hash| authority.replicas.another_has_config(hash)) {
            self.seen_elsewhere_at = Some(Instant::now());
            return false;
        }
        authority.config_error.lock().is_none()
            && self.latest.as_ref().is_ok_and(|valid| in_force != Some(&valid.hash))
            && authority.tracker.is_settled()
            && self.seen_elsewhere_at.is_none_or(|at| at.elapsed() >= state.snapshot.limits().restart_hold)
    }

    async fn apply(&mut self, authority: &Authority) {
        let error = self.commit_if_due(authority).await.err();
        metrics::gauge!("cellgate_topology_config_valid").set(u8::from(error.is_none()));
        let mut known = authority.config_error.lock();
        if let Some(new) = error.as_ref().filter(|_| error != *known) {
            tracing::error!("config.toml is not applied, and nothing changes:\n{new}");
        }
        *known = error;
    }

    /// Fails with the reason why the file is not in force.
    async fn commit_if_due(&mut self, authority: &Authority) -> Result<(), String> {
        let valid = self.latest.clone().map_err(|problems| problems.to_string())?;
        authority.replicas.set_own_config(&valid.hash);
        if !self.is_due {
            return Ok(());
        }
        let heartbeats = authority.tracker.latest();
        let decide = |draft: &mut Draft| {
            let applied =
                block_in_place(|| reconcile::apply_config(draft, &valid.config, &heartbeats, Timestamp::now()));
            applied.map_err(|faults| tonic::Status::invalid_argument(Problems::new(&self.path, faults).to_string()))?;
            reconcile::config::record_applied(draft, &valid.hash);
            Ok(())
        };
        authority.change(decide).await.map_err(|status| match status.code() {
            tonic::Code::InvalidArgument => status.message().to_owned(),
            _ => format!("topology cannot apply it yet: {}", status.message()),
        })?;
        self.is_due = false;
        tracing::info!(cells = valid.config.cells.len(), tenants = valid.config.tenants.len(), "applied config.toml");
        if valid.config.topology != self.at_start {
            tracing::warn!("[topology] has changed, which takes effect when topology restarts");
        }
        if let Err(error) = block_in_place(|| files::write_private(&self.copy, &valid.bytes)) {
            tracing::warn!("{error:#}");
        }
        Ok(())
    }
}
