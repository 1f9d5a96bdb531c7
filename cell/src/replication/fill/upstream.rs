//! What every fill source does alike: it shares each fetch among the calls that wait, and outlasts a peer's restart.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_cache::{LocalCopy, SpaceId, Want};
use cellgate_model::{CellId, TenantName};
use cellgate_net::{
    backoff::Backoff,
    single_flight::{JoinedAll, SingleFlight},
};
use cellgate_proto::{MIB, Refusal};

use super::retry::{self, Consult, Failed, Need, Next};
use crate::node::Node;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_millis(200);
/// What a fetch holds at a time: its stream's window, and the piece at hand.
pub const FETCH_BYTES: u64 = MIB + MIB / 4;

/// One entry of one tenant, from one peer.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FetchId {
    peer: CellId,
    space: SpaceId,
    want: Want,
}

/// The fetches that are under way.
pub type Fetches = SingleFlight<FetchId, Result<(), Refusal>>;

/// A cell or an external cache that one tenant's misses are filled from.
pub struct Upstream {
    pub node: Node,
    pub tenant: TenantName,
    pub peer: CellId,
    pub fetches: Arc<Fetches>,
}

impl Upstream {
    /// Asks, and again while the peer restarts.
    pub async fn ask<T, F>(&self, attempt: impl Fn() -> F) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        let began = Instant::now();
        let mut backoff = Backoff::new(FIRST_PAUSE, MAX_PAUSE);
        loop {
            let refusal = match attempt().await {
                Ok(answer) => return Ok(answer),
                Err(refusal) => refusal,
            };
            match retry::after_failure(self.failed(&refusal, began)) {
                Next::Retry => backoff.pause().await,
                Next::GiveUp => return Err(refusal),
            }
        }
    }

    /// As `ask`, for a source of a move. `None` if the call has to do without it.
    pub async fn ask_source<T, F>(&self, need: Need, attempt: impl Fn() -> F) -> Result<Option<T>, Refusal>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        self.ask(|| async {
            let snapshot = self.node.snapshots.load();
            let placement = snapshot.tenants.get(&self.tenant).map(|record| &record.placement);
            match retry::consult(placement, self.node.id, self.peer, need) {
                Consult::Ask => attempt().await.map(Some),
                Consult::MoveEnded => Ok(None),
                Consult::SourceDown => {
                    let labels = self.node.labels_with(&self.tenant, "cause", "source_down");
                    metrics::counter!("cellgate_cell_broken_promises_total", labels).increment(1);
                    Ok(None)
                }
            }
        })
        .await
    }

    fn failed(&self, refusal: &Refusal, began: Instant) -> Failed {
        let snapshot = self.node.snapshots.load();
        let grant = snapshot.grant(&self.tenant, self.node.id, self.peer);
        let is_restarting = grant.is_some_and(|grant| grant.peer_restarting);
        Failed {
            code: refusal.code,
            elapsed: began.elapsed(),
            restart_hold: is_restarting.then_some(snapshot.limits().restart_hold),
            is_stopping: self.node.stopping.is_cancelled(),
        }
    }

    /// Has `fetch` bring those of `wants` that nobody is fetching yet, and waits for all of them.
    /// A fetch goes on if its first caller leaves.
    pub async fn fetch_once<F>(
        &self,
        local: &LocalCopy,
        wants: &[Want],
        fetch: impl FnOnce(Vec<Want>) -> F,
    ) -> Result<(), Refusal>
    where
        F: Future<Output = Result<(), Refusal>> + Send + 'static,
    {
        let ids = wants.iter().map(|want| FetchId { peer: self.peer, space: local.space(), want: *want });
        let JoinedAll { leader, waiters } = self.fetches.join_all(ids);
        if let Some(leader) = leader {
            let own: Vec<Want> = leader.keys().iter().map(|id| id.want).collect();
            metrics::counter!("cellgate_cell_peer_fetches_total", self.node.labels(&self.tenant))
                .increment(own.len() as u64);
            let bytes = own.iter().filter_map(|want| want.size).fold(0, u64::saturating_add);
            let allowance = local.memory().fills.clone();
            let fetching = fetch(own);
            self.node.runtime.spawn(async move {
                let _memory = allowance.reserve(bytes.min(FETCH_BYTES)).await;
                leader.finish(fetching.await);
            });
        }
        for waiter in waiters {
            waiter.wait().await.unwrap_or_else(|| Err(Refusal::unavailable("the cell is stopping")))?;
        }
        Ok(())
    }
}
