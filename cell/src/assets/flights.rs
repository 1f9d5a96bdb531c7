//! Downloads under way. Equal calls of a tenant share one, and it goes on when its callers leave.

use std::{collections::hash_map::Entry, time::Duration};

use cellgate_proto::Refusal;
use foldhash::HashMap;
use metrics::Label;
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time::timeout,
};
use tonic::Code;

use super::{
    download,
    fetch::{self, Failure},
    gates::Gates,
    names::{self, Names, Nanos},
    plan::Plan,
    record::Record,
};
use crate::{cache::Cache, tenants};

const RUNNING_PER_TENANT: usize = 8;
const RUNNING_PER_CELL: usize = 64;
/// Running or waiting their turn.
const MAX_PER_TENANT: usize = 256;
/// From the call that starts it, so this also bounds how long it can hold up a move.
const MAX_TIME: Duration = Duration::from_secs(30 * 60);

type Outcome = Result<Record, Failure>;
/// With the moment that the outcome speaks for.
type Landing = Option<(Nanos, Outcome)>;
/// The names hold the headers, so nobody gains or suffers from another caller's credentials.
type Same = (Names, bool);

pub struct Flights {
    /// By the number of the tenant's space.
    open: Mutex<HashMap<u32, HashMap<Same, watch::Receiver<Landing>>>>,
    turns: Gates<u32>,
    running: Semaphore,
}

impl Default for Flights {
    fn default() -> Self {
        Self { open: Mutex::default(), turns: Gates::default(), running: Semaphore::new(RUNNING_PER_CELL) }
    }
}

pub async fn share(cache: &Cache, plan: Plan, patience: Option<Duration>) -> Outcome {
    let (uri, oldest, asked_at) = (plan.mirrors[0].uri.clone(), plan.oldest, names::now());
    let waiting = async {
        let mut plan = Some(plan);
        loop {
            let mut landing = join(cache, &mut plan)?;
            let landed = landing.wait_for(Option::is_some).await.ok().and_then(|landed| landed.clone());
            let (as_of, outcome) = landed.ok_or_else(|| Refusal::unavailable("the cell is stopping"))?;
            // A moment in the future, which is how Bazel says "again", is met by whatever is under way.
            let is_fresh = as_of >= oldest || oldest > asked_at;
            let lost_its_key = matches!(&outcome, Err(Failure::Call(refusal)) if refusal.code == Code::Unauthenticated);
            // Only another caller's flight can fall short.
            if plan.is_none() || (is_fresh && !lost_its_key) {
                return outcome;
            }
        }
    };
    timeout(patience.unwrap_or(Duration::MAX), waiting).await.unwrap_or_else(|_| {
        Err(Failure::Origin {
            uri,
            refusal: Refusal::deadline("the download is not done yet; it goes on, so ask again"),
        })
    })
}

/// Takes the plan if it starts a flight.
fn join(cache: &Cache, plan: &mut Option<Plan>) -> Result<watch::Receiver<Landing>, Refusal> {
    let (session, space) = (&cache.session, cache.session.store.space_number());
    let own = plan.take().ok_or_else(|| Refusal::internal("a download was started twice"))?;
    let same = (own.names.clone(), own.may_push);
    let (land, landing) = watch::channel(None);
    {
        let mut open = session.cell.assets.flights.open.lock();
        let of_tenant = open.entry(space).or_default();
        let is_full = of_tenant.len() >= MAX_PER_TENANT;
        match of_tenant.entry(same.clone()) {
            Entry::Occupied(flight) => {
                *plan = Some(own);
                return Ok(flight.get().clone());
            }
            Entry::Vacant(_) if is_full => {
                return Err(Refusal::exhausted(format!(
                    "this instance has {MAX_PER_TENANT} downloads under way: try again when some are done"
                )));
            }
            Entry::Vacant(place) => place.insert(landing.clone()),
        };
    }
    let (registered, open_write) = (Registered { cache: cache.clone(), same }, session.state.open_write());
    session.cell.runtime.spawn(async move {
        let landed = timeout(MAX_TIME, fly(&registered.cache, &own)).await.unwrap_or_else(|_| {
            let refusal = Refusal::deadline(format!("the download took over {} minutes", MAX_TIME.as_secs() / 60));
            (names::now(), Err(Failure::Origin { uri: own.mirrors[0].uri.clone(), refusal }))
        });
        drop((registered, open_write));
        land.send_replace(Some(landed));
    });
    Ok(landing)
}

/// Takes a flight off the list, however it ends.
struct Registered {
    cache: Cache,
    same: Same,
}

impl Drop for Registered {
    fn drop(&mut self) {
        let session = &self.cache.session;
        if let Entry::Occupied(mut of_tenant) =
            session.cell.assets.flights.open.lock().entry(session.store.space_number())
        {
            of_tenant.get_mut().remove(&self.same);
            if of_tenant.get().is_empty() {
                of_tenant.remove();
            }
        }
    }
}

async fn fly(cache: &Cache, plan: &Plan) -> (Nanos, Outcome) {
    let (session, flights) = (&cache.session, &cache.session.cell.assets.flights);
    let _turn = flights.turns.enter(session.store.space_number(), RUNNING_PER_TENANT).await;
    let _running = flights.running.acquire().await;
    let began = names::now();
    // Another flight may have brought it since the caller looked.
    match fetch::lookup(cache, &plan.names, plan.oldest).await {
        Ok(Some(record)) => return (record.stored_at, Ok(record)),
        Ok(None) => {}
        Err(refusal) => return (began, Err(refusal.into())),
    }
    let outcome = download::run(cache, plan, began).await;
    let mut labels = tenants::labels(session.cell.id, session.tenant());
    labels.push(Label::new("result", if outcome.is_ok() { "ok" } else { "error" }));
    metrics::counter!("cellgate_cell_asset_downloads_total", labels).increment(1);
    (began, outcome)
}
