//! Downloads under way. Equal calls of a tenant share one, and it goes on when its callers leave.

use std::{path::PathBuf, sync::Arc, time::Duration};

use cellgate_cache::{SpaceId, Writer};
use cellgate_fair::Pool;
use cellgate_net::single_flight::{Joined, Leader, SingleFlight};
use cellgate_proto::Refusal;
use tokio::time::timeout;
use tonic::Code;

use super::{
    destination::Destination,
    download,
    failure::Failure,
    gates::Gates,
    held,
    index::AssetIndex,
    names::{self, Names, Nanos},
    plan::Plan,
    record::Record,
};
use crate::node::Node;

const RUNNING_PER_TENANT: usize = 8;
const RUNNING_PER_CELL: u64 = 64;
/// Running or waiting their turn.
const MAX_PER_TENANT: usize = 256;
/// From the call that starts it, so this also bounds how long it can hold up a move.
const MAX_TIME: Duration = Duration::from_mins(30);

/// Calls that are equal in this share a download.
#[derive(Clone, PartialEq, Eq, Hash)]
struct DownloadId {
    space: SpaceId,
    /// They hold the headers, so nobody gains or suffers from another caller's credentials.
    names: Names,
    may_push: bool,
}

#[derive(Clone)]
struct Finished {
    /// The moment that the outcome speaks for.
    as_of: Nanos,
    outcome: Result<Record, Failure>,
}

/// The cell's downloads of assets.
pub struct Downloads {
    node: Node,
    index: Arc<AssetIndex>,
    scratch_dir: PathBuf,
    under_way: SingleFlight<DownloadId, Finished>,
    places: Gates<SpaceId>,
    turns: Gates<SpaceId>,
    running: Pool,
    unpackings: Gates<SpaceId>,
}

impl Downloads {
    /// `unpackings` is how many archives one tenant may unpack at once.
    pub fn new(node: Node, index: Arc<AssetIndex>, scratch_dir: PathBuf, unpackings: usize) -> Self {
        Self {
            node,
            index,
            scratch_dir,
            under_way: SingleFlight::default(),
            places: Gates::new(MAX_PER_TENANT),
            turns: Gates::new(RUNNING_PER_TENANT),
            running: Pool::new(RUNNING_PER_CELL),
            unpackings: Gates::new(unpackings),
        }
    }

    /// Carries out a plan, or waits for an equal one that is under way.
    pub async fn get(self: &Arc<Self>, writer: &Writer, plan: Plan) -> Result<Record, Failure> {
        let id = DownloadId { space: writer.space(), names: plan.names.clone(), may_push: plan.may_push };
        // A moment in the future, which is how Bazel says "again", is met by whatever is under way.
        let oldest = Some(plan.oldest).filter(|oldest| *oldest <= names::now());
        let stopping = || Refusal::unavailable("the cell is stopping");
        loop {
            let Joined { leader, waiter } = self.under_way.join(id.clone());
            if let Some(leader) = leader {
                self.start(leader, writer.clone(), plan);
                return waiter.wait().await.ok_or_else(stopping)?.outcome;
            }
            // Another caller's download may have begun too early for this one, or have lost its key.
            let Finished { as_of, outcome } = waiter.wait().await.ok_or_else(stopping)?;
            let is_fresh = oldest.is_none_or(|oldest| as_of >= oldest);
            let lost_its_key = matches!(&outcome, Err(Failure::Call(refusal)) if refusal.code == Code::Unauthenticated);
            if is_fresh && !lost_its_key {
                return outcome;
            }
        }
    }

    fn start(self: &Arc<Self>, leader: Leader<DownloadId, Finished>, writer: Writer, plan: Plan) {
        let Some(place) = self.places.try_enter(writer.space()) else {
            let message =
                format!("this instance has {MAX_PER_TENANT} downloads under way: try again when some are done");
            return leader.finish(Finished { as_of: names::now(), outcome: Err(Refusal::exhausted(message).into()) });
        };
        let this = self.clone();
        self.node.runtime.spawn(async move {
            let finished = timeout(MAX_TIME, this.run(&writer, &plan)).await.unwrap_or_else(|_| {
                let refusal = Refusal::deadline(format!("the download took over {} minutes", MAX_TIME.as_secs() / 60));
                let failure = Failure::Origin { uri: plan.first_uri().into(), refusal };
                Finished { as_of: names::now(), outcome: Err(failure) }
            });
            // Let go first, so that a caller who hears the outcome finds the place free.
            drop(place);
            drop(writer);
            leader.finish(finished);
        });
    }

    async fn run(&self, writer: &Writer, plan: &Plan) -> Finished {
        let _turn = self.turns.enter(writer.space()).await;
        let tenant = writer.session().tenant();
        let _running = self.running.share(tenant.as_str()).acquire(1).await;
        let began = names::now();
        // Another download may have brought it since the caller looked.
        match held::find(writer, &plan.names, plan.oldest).await {
            Ok(Some(record)) => return Finished { as_of: record.stored_at, outcome: Ok(record) },
            Ok(None) => {}
            Err(refusal) => return Finished { as_of: began, outcome: Err(refusal.into()) },
        }
        let destination = Destination {
            writer,
            index: &self.index,
            scratch_dir: &self.scratch_dir,
            unpackings: &self.unpackings,
            written_bytes: metrics::counter!("cellgate_cell_written_bytes_total", self.node.labels(tenant)),
        };
        let outcome = download::run(&destination, plan, began).await;
        let result = if outcome.is_ok() { "ok" } else { "error" };
        metrics::counter!("cellgate_cell_asset_downloads_total", self.node.labels_with(tenant, "result", result))
            .increment(1);
        Finished { as_of: began, outcome }
    }
}
