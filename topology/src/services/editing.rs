//! Edits config.toml for a command on another host.

use std::{path::PathBuf, time::Duration};

use cellgate_config::read_file;
use cellgate_proto::{
    DigestFunction,
    v1::{EditConfigResponse, edit_config_request::Edit},
};
use tonic::Status;

use crate::{authority::Authority, edits};

const APPLY_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns once the edited file is in force.
pub async fn edit(authority: &Authority, path: PathBuf, change: Edit) -> Result<EditConfigResponse, Status> {
    let mut deltas = authority.subscribe();
    let edited = tokio::task::spawn_blocking(move || {
        let response = edits::apply(&path, &change)?;
        anyhow::Ok((response, DigestFunction::Sha256.digest(&read_file(&path)?).hash.hex()))
    });
    let edited = edited.await.map_err(|error| Status::internal(error.to_string()))?;
    let (mut response, hash) =
        edited.map_err(|error| Status::failed_precondition(format!("on topology's host, {error:#}")))?;
    if !response.changed {
        return Ok(response);
    }
    let applied = async {
        while authority.state().config_in_force() != Some(&hash) {
            let _ = deltas.recv().await;
        }
    };
    let is_applied = tokio::time::timeout(APPLY_TIMEOUT, applied).await.is_ok();
    // Without an error, another edit has followed this one so closely that both were applied together.
    if let Some(error) = authority.config_error.lock().clone().filter(|_| !is_applied) {
        return Err(Status::failed_precondition(format!(
            "config.toml is changed, but topology cannot apply it:\n{error}"
        )));
    }
    authority.await_routers().await;
    if authority.database.is_shared {
        response
            .notes
            .push("Only this replica's config.toml is changed: copy it to any other replica of topology.".into());
    }
    Ok(response)
}
