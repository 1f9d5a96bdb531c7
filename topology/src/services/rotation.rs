//! Replaces the master secret in two steps: everybody accepts a new epoch, and only then are tokens signed under it.

use cellgate_model::{CellId, Record, Revocation, Role, Timestamp, Version};
use cellgate_net::random;
use cellgate_proto::Refusal;
use tonic::Status;

use crate::{authority::Authority, reconcile::secrets, state::Draft};

/// An epoch that everybody has been sent, and that nobody signs with yet.
struct Offer {
    epoch: u32,
    /// A process that holds this version has the epoch.
    version: Version,
}

/// Returns the new epoch.
pub async fn rotate(authority: &Authority) -> Result<u32, Status> {
    let offer = offer_epoch(authority).await?;
    if let Some(cell) = cell_behind(authority, &offer.version) {
        return Err(Status::failed_precondition(format!(
            "cell {cell} has not taken the new epoch, so tokens are still signed under the old one: \
             rotate again when it is back, or set orphaned = true for it"
        )));
    }
    sign_with(authority, offer.epoch).await?;
    Ok(offer.epoch)
}

/// Voids the certificates of one name, and the secrets that their holder was sent.
pub async fn revoke_identity(authority: &Authority, name: &str) -> Result<(), Status> {
    if name.parse::<Role>().map_err(Refusal::from)? == Role::Topology {
        return Err(Status::invalid_argument(
            "topology holds the CA, so revoking its certificate would not help: see docs/security.md",
        ));
    }
    let revoke = |draft: &mut Draft| {
        let revocation = Revocation { id: Revocation::id_of_identity(name), at: Some(Timestamp::now()), until: None };
        draft.put(Record::Revocation(revocation));
        Ok(())
    };
    authority.change(revoke).await?;
    // A theft does not wait for a cell that is behind.
    let offer = offer_epoch(authority).await?;
    sign_with(authority, offer.epoch).await
}

async fn offer_epoch(authority: &Authority) -> Result<Offer, Status> {
    let salt = random::bytes();
    let epoch = authority.change(|draft| Ok(secrets::add_epoch(draft, salt))).await?;
    let version = authority.state().snapshot.version.clone();
    authority.await_routers_and_cells().await;
    Ok(Offer { epoch, version })
}

/// A cell that topology does not hear may still be serving routers, so it counts as behind.
fn cell_behind(authority: &Authority, version: &Version) -> Option<CellId> {
    let state = authority.state();
    let has_not_left = |id: &CellId| state.memos.get(id).is_some_and(|memo| !memo.left_cleanly);
    let is_behind =
        |id: &CellId| authority.tracker.of_cell(*id).is_none_or(|heartbeat| !heartbeat.report.holds(version));
    let in_service = state.snapshot.cells.values().filter(|cell| !cell.orphaned).map(|cell| cell.id);
    in_service.filter(has_not_left).filter(is_behind).min()
}

async fn sign_with(authority: &Authority, epoch: u32) -> Result<(), Status> {
    let activate = |draft: &mut Draft| {
        secrets::activate(draft, epoch, Timestamp::now());
        Ok(())
    };
    authority.change(activate).await?;
    authority.await_routers_and_cells().await;
    Ok(())
}
