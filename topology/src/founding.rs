//! An empty database founds a cluster only once. Any later one is a loss, which the operator has to answer.

use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use cellgate_model::{Timestamp, Version};
use cellgate_net::{files, random};

use crate::{
    database::Database,
    folder::ClusterFolder,
    reconcile::{history, secrets},
    state::{Draft, State},
};

/// Only its presence counts. It is outside `topology/`, so that it outlasts the loss of that folder.
fn marker(folder: &ClusterFolder) -> PathBuf {
    folder.0.join("founded")
}

/// Refuses an empty database for a cluster folder that has had a full one.
pub(crate) async fn check_not_lost(folder: &ClusterFolder, database: &Database) -> anyhow::Result<()> {
    // The first release wrote no marker. These come first, since another replica may be founding the cluster just now.
    let has_run = marker(folder).exists() || folder.applied_config().exists();
    ensure!(
        !has_run || !database.is_empty().await?,
        "the database is empty, but the cluster in {} has run before, and a new history would end all of its keys. If \
         topology was given the wrong database, name the right one. Otherwise run `cellgate restore FILE --force` with \
         a backup; without one, run `cellgate restore --from-scratch`. Builds go on meanwhile",
        folder.0.display()
    );
    Ok(())
}

/// Where the folder cannot be written, the snapshots of routers and cells still give a lost database away.
pub(crate) fn mark(folder: &ClusterFolder) {
    let text = b"Topology has run with this folder, and refuses to start on an empty database.\n";
    if !marker(folder).exists()
        && let Err(error) = files::write_private(&marker(folder), text)
    {
        tracing::debug!("{error:#}");
    }
}

/// Has routers and cells take the database as it is, though it is empty or began so. Says whether that changed anything.
pub async fn start_from_scratch(folder: &ClusterFolder, config: &Path, url: Option<String>) -> anyhow::Result<bool> {
    folder.check_exists()?;
    files::create_private_dir(&folder.topology_state())?;
    let url = url.or(folder.topology_settings(config)?.database);
    let database = Database::open(folder, url.as_deref()).await?;
    let outcome = replace_other_histories(&database).await;
    database.close().await;
    outcome.map_err(|status| anyhow!("{}", status.message()))
}

async fn replace_other_histories(database: &Database) -> Result<bool, tonic::Status> {
    while let Some(everything) = database.records_since(&Version::default()).await? {
        let mut state = State::default();
        state.apply(everything);
        let mut draft = Draft::of(&state);
        secrets::ensure_epoch(&mut draft, random::bytes(), Timestamp::now());
        history::replace_others(&mut draft);
        let (mut state, changes) = draft.finish();
        if changes.is_empty() {
            break;
        }
        state.snapshot.version.number += 1;
        if database.commit(&state.snapshot.version, &changes).await? {
            return Ok(true);
        }
    }
    Ok(false)
}
