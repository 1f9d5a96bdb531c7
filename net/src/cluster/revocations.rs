//! Keeps a restored topology from undoing the revocations that this process knows of.

use std::time::Duration;

use cellgate_model::{Snapshot, Timestamp, wire::messages};
use cellgate_proto::v1::{ReinstateRevocationsRequest, cluster_service_client::ClusterServiceClient};
use tonic::{Code, Status};

use super::TopologyClient;

const TIMEOUT: Duration = Duration::from_secs(10);
const PER_CALL: usize = 10_000;

/// Hands topology the revocations that `next` lacks. True if it upholds any, so that an update with them is on its way.
pub async fn hand_back(topology: &TopologyClient, held: &Snapshot, next: &Snapshot) -> Result<bool, Status> {
    let mut in_force = 0;
    for lost in held.revocations_lost_in(next, Timestamp::now()).chunks(PER_CALL) {
        let request = &ReinstateRevocationsRequest { revocations: messages(lost) };
        let send =
            |channel| async move { ClusterServiceClient::new(channel).reinstate_revocations(request.clone()).await };
        let upheld = match topology.call(TIMEOUT, send).await {
            Err(status) if status.code() == Code::Unimplemented => 0,
            answer => answer?.in_force,
        };
        in_force += upheld;
        // An older topology has sealed none. One that is about to end anyway may only have ended by topology's clock.
        let soon = Timestamp::now() + Duration::from_hours(2);
        let lasting = lost.iter().filter(|revocation| !soon.has_reached(revocation.until));
        let ids: Vec<_> = lasting.take(100).map(|revocation| revocation.id.as_str()).collect();
        if upheld == 0 && !ids.is_empty() {
            tracing::warn!(
                "topology has lost revocations and does not take them back, so revoke again: {}",
                ids.join(", ")
            );
        }
    }
    Ok(in_force > 0)
}
