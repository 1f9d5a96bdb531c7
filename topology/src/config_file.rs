//! Follows config.toml.
//!
//! The file is looked at by its path ten times a second, which follows an editor's rename and Kubernetes' symlink swap
//! alike. It is parsed while the wait for further changes runs, so a large file loses no time.

use std::{
    os::unix::fs::MetadataExt,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::bail;
use cellgate_config::{Config, Problems, Topology, read_file};
use cellgate_model::time;
use cellgate_net::files;
use cellgate_proto::DigestFunction;
use tonic::{Code, Status};

use crate::{authority::Authority, folder::ClusterFolder, reconcile};

const POLL_EVERY: Duration = Duration::from_millis(100);
const SETTLE: Duration = Duration::from_millis(500);

/// A version of the file that has no problem.
#[derive(Clone)]
struct Valid {
    config: Arc<Config>,
    bytes: Arc<Vec<u8>>,
    hash: String,
}

/// Changes whenever one of the files does.
type Fingerprint = Vec<Option<(u64, u64, i64, i64, u64)>>;

/// This replica's config.toml, and whether it has yet to be applied.
pub struct ConfigFile {
    path: PathBuf,
    copy: PathBuf,
    at_start: Topology,
    fingerprint: Fingerprint,
    latest: Result<Valid, Problems>,
    /// The file has changed under this replica's eyes, or has yet to be applied for another reason.
    is_due: bool,
    /// When another replica was last seen with the file in force.
    seen_elsewhere_at: Option<Instant>,
}

fn load(path: &std::path::Path) -> Result<Valid, Problems> {
    let bytes = read_file(path)?;
    let mut config = Config::parse(path, &bytes)?;
    config.load_credentials(path)?;
    Ok(Valid {
        config: Arc::new(config),
        hash: DigestFunction::Sha256.digest(&bytes).hash.hex(),
        bytes: Arc::new(bytes),
    })
}

impl ConfigFile {
    /// An invalid file stops topology only if no valid one was ever applied.
    pub fn open(folder: &ClusterFolder, path: PathBuf) -> anyhow::Result<(Self, Topology)> {
        let mut file = Self {
            copy: folder.applied_config(),
            at_start: Topology::default(),
            fingerprint: Vec::new(),
            latest: load(&path),
            is_due: false,
            seen_elsewhere_at: None,
            path,
        };
        file.at_start = match &file.latest {
            Ok(valid) => valid.config.topology.clone(),
            Err(_) => folder.topology_settings(&file.path)?,
        };
        let settings = file.at_start.clone();
        Ok((file, settings))
    }

    fn current_fingerprint(&self) -> Fingerprint {
        let credentials = self.latest.iter().flat_map(|valid| valid.config.credential_paths(&self.path));
        let about = |path: PathBuf| {
            std::fs::metadata(path)
                .ok()
                .map(|file| (file.dev(), file.ino(), file.ctime(), file.ctime_nsec(), file.len()))
        };
        [self.path.clone()].into_iter().chain(credentials).map(about).collect()
    }

    pub async fn apply_first(&mut self, authority: &Authority) -> anyhow::Result<()> {
        // Among replicas, an old file must not undo a rollout. Whether it is old shows once the others have been heard.
        let applied = authority.state().ledger.applied_configs.clone();
        // The one in force is applied again, since the credential files that it names may have changed.
        let is_old = |valid: &Valid| applied.split_last().is_some_and(|(_, older)| older.contains(&valid.hash));
        self.is_due = !authority.database.is_shared || self.latest.as_ref().is_ok_and(|valid| !is_old(valid));
        self.apply(authority).await;
        match &*authority.config_error.lock() {
            Some(fault) if applied.is_empty() => bail!("{fault}"),
            _ => Ok(()),
        }
    }

    pub async fn follow(mut self, authority: Arc<Authority>) {
        let (mut changed_at, mut tried_at) = (None, Instant::now());
        loop {
            let fingerprint = self.current_fingerprint();
            // A fault may lie in a file that config.toml names, or in the database, so it is tried again.
            let is_retry =
                authority.config_error.lock().is_some() && changed_at.is_none() && tried_at.elapsed() > 10 * POLL_EVERY;
            if fingerprint != self.fingerprint || is_retry {
                (self.fingerprint, changed_at) = (fingerprint, Some(Instant::now()));
                let path = self.path.clone();
                let Ok(latest) = tokio::task::spawn_blocking(move || load(&path)).await else { return };
                let is_same = |old: &Valid, new: &Valid| old.hash == new.hash && old.config == new.config;
                self.is_due |= !matches!((&self.latest, &latest), (Ok(old), Ok(new)) if is_same(old, new));
                self.latest = latest;
            } else if changed_at.is_none_or(|at| at.elapsed() >= SETTLE) {
                if changed_at.take().is_some() {
                    tried_at = Instant::now();
                    self.apply(&authority).await;
                } else if self.should_take_over(&authority) {
                    self.is_due = true;
                    self.apply(&authority).await;
                }
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    /// Whether another file is in force that no live replica has, nor one that may only be restarting.
    fn should_take_over(&mut self, authority: &Authority) -> bool {
        let state = authority.state();
        let in_force = state.ledger.applied_configs.last().map_or("", String::as_str);
        if authority.replicas.another_has_config(in_force) {
            self.seen_elsewhere_at = Some(Instant::now());
            return false;
        }
        authority.config_error.lock().is_none()
            && self.latest.as_ref().is_ok_and(|valid| valid.hash != in_force)
            && authority.tracker.is_settled()
            && self.seen_elsewhere_at.is_none_or(|at| at.elapsed().as_secs() >= state.shared.limits.restart_hold_secs)
    }

    async fn apply(&mut self, authority: &Authority) {
        let fault = match self.latest.clone() {
            Err(problems) => Some(problems.to_string()),
            Ok(valid) => {
                authority.replicas.set_own_config(&valid.hash);
                if self.is_due {
                    self.commit(authority, &valid).await.err().map(|status| status.message().to_owned())
                } else {
                    None
                }
            }
        };
        metrics::gauge!("cellgate_topology_config_valid").set(u8::from(fault.is_none()));
        let mut known = authority.config_error.lock();
        if let Some(fault) = fault.as_ref().filter(|_| fault != *known) {
            tracing::error!("config.toml is not applied, and nothing changes:\n{fault}");
        }
        *known = fault;
    }

    async fn commit(&mut self, authority: &Authority, valid: &Valid) -> Result<(), Status> {
        let heartbeats = authority.tracker.latest();
        let apply = authority.change(|draft| {
            let applied = tokio::task::block_in_place(|| {
                reconcile::apply_config(draft, &valid.config, &valid.hash, &heartbeats, time::now())
            });
            applied.map_err(|faults| Status::invalid_argument(Problems::new(&self.path, faults).to_string()))
        });
        apply.await.map_err(|status| match status.code() {
            Code::InvalidArgument => status,
            _ => Status::unavailable(format!("topology cannot apply it yet: {}", status.message())),
        })?;
        self.is_due = false;
        tracing::info!(cells = valid.config.cells.len(), tenants = valid.config.tenants.len(), "applied config.toml");
        if valid.config.topology != self.at_start {
            tracing::warn!("[topology] has changed, which takes effect when topology restarts");
        }
        if let Err(error) = tokio::task::block_in_place(|| files::write_private(&self.copy, &valid.bytes)) {
            tracing::warn!("{error:#}");
        }
        Ok(())
    }
}
