//! Replaces the master secret in two steps: everybody accepts a new epoch, and only then are tokens signed under it.

use std::sync::Arc;

use cellgate_model::{CellId, Record, Revocation, Role, Timestamp, Version};
use cellgate_net::random;
use cellgate_proto::Refusal;
use tonic::Status;

use crate::{authority::Authority, caller::Caller, reconcile::secrets, revocations, state::Draft};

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
        let revocation = Revocation::new(Revocation::id_of_identity(name), Timestamp::now(), None);
        draft.put(Record::Revocation(revocation));
        Ok(())
    };
    authority.change(revoke).await?;
    rotate_after_theft(authority).await
}

/// Takes back the revocations that a router or a cell has kept through a restore. Says how many of them hold now.
pub async fn reinstate(
    authority: &Arc<Authority>,
    caller: &Caller,
    mut handed: Vec<Revocation>,
) -> Result<u64, Status> {
    handed.retain(|revocation| revocation.is_sealed_by(&authority.secret));
    let reinstated = authority.change(|draft| Ok(revocations::reinstate(draft, &handed, Timestamp::now()))).await?;
    if !reinstated.is_empty() {
        let (from, what) = (&caller.certificate.name, revocations::in_words(&reinstated));
        tracing::warn!("{from} knew of revocations that the database had lost, and they hold again: {what}");
    }
    if reinstated.iter().any(|revocation| revocation.identity().is_some()) {
        // The restore has brought back an epoch that the thief knows. The caller cannot take a new one while it waits here.
        let authority = authority.clone();
        tokio::spawn(async move {
            if let Err(status) = rotate_after_theft(&authority).await {
                tracing::error!("cannot rotate the master secret, so run `cellgate rotate`: {}", status.message());
            }
        });
    }
    // The caller waits for an update with those that count, so they are looked for in what it is sent.
    let mut visible = authority.state().snapshot.clone();
    if caller.role != Role::Router {
        visible.keys = Arc::default();
    }
    Ok(handed.iter().filter(|revocation| visible.upholds(revocation)).count() as u64)
}

/// A theft does not wait for a cell that is behind.
async fn rotate_after_theft(authority: &Authority) -> Result<(), Status> {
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
