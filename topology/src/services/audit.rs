//! Passes queries of the audit logs on to the routers and cells that keep them.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_model::{CellId, Health, Rights, Role, wire::cell_field};
use cellgate_net::random;
use cellgate_proto::{
    MIB,
    v1::{
        AuditAnswer, AuditPage, AuditQuery, AuditReceipt, AuditSource, ReadAuditRequest, ReadAuditResponse,
        audit_service_server::AuditService,
    },
};
use cellgate_telemetry::audit::Record;
use foldhash::{HashMap, HashSet};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::{Services, requester::Requester};
use crate::{
    authority::Authority,
    caller::{Answer, Caller},
};

/// A full page, and the longest record after it.
pub const MAX_ANSWER_BYTES: usize = (Record::MAX_BYTES + 2 * MIB) as usize;
/// Of all pages of one answer together, while each keeps a useful size.
const BYTES_PER_READ: u64 = 16 * MIB;
const MAX_SOURCES: usize = 10_000;
/// Queries that may wait for one process.
const WAITING: usize = 8;
const TIMEOUT: Duration = Duration::from_secs(10);
/// A process that is up opens its stream within this time, also after topology has restarted.
const CONNECT_LAG: Duration = Duration::from_secs(2);
/// A router that has gone is missed for this long. Nothing tells topology whether it was meant to go.
const ROUTER_MISSED_FOR: Duration = Duration::from_mins(10);

type Queries = mpsc::Sender<Result<AuditQuery, Status>>;

#[derive(Clone)]
enum Stream {
    Open(Queries),
    Closed { at: Instant },
}

/// A process that keeps a log.
#[derive(Clone)]
struct Source {
    about: AuditSource,
    caller: Caller,
    stream: Stream,
}

impl Source {
    fn cell(&self) -> Option<CellId> {
        if let Role::Cell(id) = self.caller.role { Some(id) } else { None }
    }

    fn name(&self) -> String {
        match self.cell() {
            Some(id) => format!("cell {id}"),
            None => format!("{} on {}", self.caller.certificate.name, self.about.host),
        }
    }

    fn is_forgotten(&self, authority: &Authority) -> bool {
        match (self.cell(), &self.stream) {
            (Some(id), _) => authority.state().cell(id).is_none(),
            (None, Stream::Closed { at }) => at.elapsed() > ROUTER_MISSED_FOR,
            (None, Stream::Open(_)) => false,
        }
    }
}

/// The streams of routers and cells, and the queries that are out.
#[derive(Default)]
pub struct AuditLogs {
    /// By a cell's name, or by a router's process.
    sources: Mutex<BTreeMap<String, Source>>,
    /// By the query's id, which only the process that was asked knows.
    awaited: Mutex<HashMap<String, oneshot::Sender<AuditPage>>>,
}

#[tonic::async_trait]
impl AuditService for Services {
    type AwaitQueriesStream = ReceiverStream<Result<AuditQuery, Status>>;

    async fn await_queries(&self, request: Request<AuditSource>) -> Answer<Self::AwaitQueriesStream> {
        let caller = Caller::of(&request)?;
        let about = request.into_inner();
        if about.log.is_empty() || [&about.log, &about.host, &about.process].iter().any(|text| text.len() > 256) {
            return Err(Status::invalid_argument("the log needs a name, and no text may have over 256 bytes"));
        }
        let key = match caller.role {
            Role::Cell(_) => caller.role.to_string(),
            _ => caller.require(Role::Router).map(|()| format!("router {}", about.process))?,
        };
        let (queries, receiver) = mpsc::channel(WAITING);
        self.audit_logs.add(&self.authority, &key, Source { about, caller, stream: Stream::Open(queries.clone()) })?;
        tokio::spawn(self.audit_logs.clone().await_close(self.authority.clone(), key, queries));
        Ok(Response::new(receiver.into()))
    }

    async fn answer(&self, request: Request<AuditAnswer>) -> Answer<AuditReceipt> {
        let AuditAnswer { id, page } = request.into_inner();
        if let Some((reader, page)) = self.audit_logs.awaited.lock().remove(&id).zip(page) {
            let _ = reader.send(page);
        }
        Ok(Response::new(AuditReceipt {}))
    }
}

impl AuditLogs {
    fn add(&self, authority: &Authority, key: &str, source: Source) -> Result<(), Status> {
        let mut sources = self.sources.lock();
        // A router that restarts goes on with the log of its earlier process.
        let is_earlier = |other: &Source| {
            other.cell().is_none()
                && matches!(other.stream, Stream::Closed { .. })
                && other.about.log == source.about.log
        };
        sources.retain(|_, other| !other.is_forgotten(authority) && !is_earlier(other));
        if sources.len() >= MAX_SOURCES && !sources.contains_key(key) {
            return Err(Status::resource_exhausted(format!("topology knows of {MAX_SOURCES} audit logs already")));
        }
        sources.insert(key.into(), source);
        Ok(())
    }

    async fn await_close(self: Arc<Self>, authority: Arc<Authority>, key: String, queries: Queries) {
        authority.stopping.run_until_cancelled(queries.closed()).await;
        if let Some(source) = self.sources.lock().get_mut(&key)
            && matches!(&source.stream, Stream::Open(own) if own.same_channel(&queries))
        {
            source.stream = Stream::Closed { at: Instant::now() };
        }
    }

    /// One page from each log, or the reason why there is none.
    pub async fn read(
        &self,
        authority: &Authority,
        requester: &Requester,
        request: ReadAuditRequest,
    ) -> Result<ReadAuditResponse, Status> {
        let tenants = match requester.administers_all() {
            true => Vec::new(),
            false => requester.tenants(&authority.state(), &[], Rights::ADMIN)?,
        };
        let tenants: Vec<String> = tenants.iter().map(|tenant| tenant.name.to_string()).collect();
        if request.cursors.is_empty() {
            self.await_streams(authority).await;
        }
        let mut sources: Vec<Source> = self.sources.lock().values().cloned().collect();
        sources.retain(|source| !source.is_forgotten(authority));
        let absent = absent(authority, &sources);

        // Of the processes that share a log, one that is still there is asked.
        sources.sort_by_key(|source| matches!(source.stream, Stream::Closed { .. }));
        let mut taken: HashSet<String> = request.skip.iter().cloned().collect();
        sources.retain(|source| taken.insert(source.about.log.clone()));
        let max_bytes = (BYTES_PER_READ / sources.len().max(1) as u64).clamp(16 * 1024, MIB);
        let query = |source: &Source| AuditQuery {
            id: random::id(),
            filter: request.filter.clone(),
            tenants: tenants.clone(),
            cursor: request.cursors.get(&source.about.log).copied(),
            last: request.last,
            max_bytes,
        };
        let asked: Vec<_> = sources.iter().map(|source| self.ask(authority, source, query(source))).collect();
        let mut pages = join_all(asked).await;
        pages.extend(absent.into_iter().map(|absent| absent.page));
        Ok(ReadAuditResponse { pages })
    }

    async fn await_streams(&self, authority: &Authority) {
        let deadline = Instant::now() + CONNECT_LAG;
        while Instant::now() < deadline {
            let sources: Vec<Source> = self.sources.lock().values().cloned().collect();
            if authority.tracker.is_settled() && absent(authority, &sources).iter().all(|absent| !absent.is_up) {
                return;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    async fn ask(&self, authority: &Authority, source: &Source, query: AuditQuery) -> AuditPage {
        let page = match &source.stream {
            _ if source.caller.certificate.is_revoked(&authority.state().snapshot) => {
                // The error ends the stream, and a process with a new identity then opens another.
                if let Stream::Open(queries) = &source.stream {
                    let _ = queries.try_send(Err(Status::permission_denied("this certificate was revoked")));
                }
                Err("its certificate was revoked")
            }
            Stream::Open(queries) => self.exchange(queries, query).await,
            Stream::Closed { .. } => Err(DOWN),
        };
        let page = page.unwrap_or_else(|fault| AuditPage { fault: fault.into(), ..AuditPage::default() });
        AuditPage { log: source.about.log.clone(), source: source.name(), cell: cell_field(source.cell()), ..page }
    }

    async fn exchange(&self, queries: &Queries, query: AuditQuery) -> Result<AuditPage, &'static str> {
        let (reader, answer) = oneshot::channel();
        {
            let mut awaited = self.awaited.lock();
            awaited.retain(|_, reader| !reader.is_closed());
            awaited.insert(query.id.clone(), reader);
        }
        let answered = async {
            queries.send(Ok(query)).await.ok()?;
            tokio::select! {
                page = answer => page.ok(),
                () = queries.closed() => None,
            }
        };
        tokio::time::timeout(TIMEOUT, answered).await.map_err(|_| "it did not answer within 10 s")?.ok_or(DOWN)
    }
}

const DOWN: &str = "it is not running, or does not reach topology";

/// A router or a cell from which this replica has never had a stream.
struct Absent {
    is_up: bool,
    page: AuditPage,
}

fn absent(authority: &Authority, sources: &[Source]) -> Vec<Absent> {
    let absent = |source: String, cell, is_up| {
        let if_up =
            "it is of an older release, or reaches only another replica of topology: run `cellgate audit` on its host";
        let fault = if is_up { if_up } else { DOWN }.into();
        Absent { is_up, page: AuditPage { source, cell: cell_field(cell), fault, ..AuditPage::default() } }
    };
    let known_cells: HashSet<CellId> = sources.iter().filter_map(Source::cell).collect();
    let known_routers: HashSet<&str> = sources.iter().map(|source| source.about.process.as_str()).collect();
    let (state, heartbeats) = (authority.state(), authority.tracker.latest());
    let cells = state.snapshot.cells.values().filter(|cell| cell.external.is_none() && cell.health != Health::Unknown);
    let cells = cells.filter(|cell| !known_cells.contains(&cell.id));
    let routers =
        heartbeats.live_routers(Instant::now()).filter(|router| !known_routers.contains(router.process.as_str()));
    cells
        .map(|cell| absent(format!("cell {}", cell.id), Some(cell.id), cell.is_up()))
        .chain(routers.map(|router| absent(format!("the router on {}", router.listen), None, true)))
        .collect()
}
