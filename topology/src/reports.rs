//! What cells and routers report to topology, and its conversion from protobuf.

use std::{collections::BTreeMap, time::Duration};

use cellgate_model::{
    CellId, Progress, PurgeMark, TenantName, Timestamp, Version,
    sequence::Range,
    wire::{InvalidRecord, items, optional, required_cell},
};
use cellgate_proto::v1;
use foldhash::HashMap;

/// A process that asks to be a cell.
pub struct Registration {
    pub cell: CellId,
    /// Random for each start.
    pub process: String,
    /// Random for each data folder. After an `@` follows what tells the folder from its copies.
    pub data_folder: String,
    pub started_at: Timestamp,
    /// A process gives one once its store is open, unless it is of the first release.
    pub inventory: Option<Inventory>,
}

/// What a cell's store holds.
pub struct Inventory {
    pub id: String,
    /// The inventory of which nothing has been lost, if the cell is sure of that.
    pub continues: Option<String>,
    /// `None` if the cell has served since it counted them.
    pub entries: Option<BTreeMap<TenantName, u64>>,
}

/// A copy that a cell's snapshot does not explain.
#[derive(Clone, Debug, PartialEq)]
pub struct Holding {
    pub tenant: TenantName,
    pub purge_mark: PurgeMark,
}

/// One heartbeat of a cell.
#[derive(Clone, Debug)]
pub struct CellReport {
    pub cell: CellId,
    pub process: String,
    pub phase: Phase,
    /// A registration counts as a heartbeat, but has no details.
    pub details: Option<CellDetails>,
}

/// How far a cell's process is with stopping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Serving,
    Draining,
    /// This is its last heartbeat, so its used ids are final.
    Left,
}

/// What a running cell says of itself.
#[derive(Clone, Debug, Default)]
pub struct CellDetails {
    pub software: String,
    pub applied: Option<Version>,
    pub stored_bytes: u64,
    pub capacity_bytes: Option<u64>,
    pub disk_free_bytes: u64,
    pub used_ids: Vec<Range>,
    pub progress: Vec<Progress>,
    /// `None` if the cell's release does not report them.
    pub holdings: Option<Vec<Holding>>,
    /// Why it cannot store just now.
    pub trouble: Option<String>,
    /// What its machine's own clock showed. Older releases do not say.
    pub machine_time: Option<Timestamp>,
}

/// One heartbeat of a router.
#[derive(Clone, Debug, Default)]
pub struct RouterReport {
    pub process: String,
    pub software: String,
    pub listen: String,
    pub region: Option<String>,
    pub applied: Option<Version>,
    pub calls: Vec<CellCalls>,
    /// Refused calls by tenant, since the router started.
    pub refusals: BTreeMap<String, u64>,
    pub queue_skew: f64,
    /// For each tenant with recent calls, the 95th percentile of how long they waited.
    pub waits: BTreeMap<String, Duration>,
    /// Of the certificate that clients see.
    pub certificate_expires_at: Option<Timestamp>,
    /// What its machine's own clock showed. Older releases do not say.
    pub machine_time: Option<Timestamp>,
}

/// One router's calls to one cell in the last five seconds.
#[derive(Clone, Copy, Debug)]
pub struct CellCalls {
    pub cell: CellId,
    pub total: u64,
    /// Those that failed by the cell's fault, and not by the client's.
    pub failed: u64,
}

/// One tenant's figures on one cell. The counts run from the cell's start.
pub struct Usage {
    pub used_bytes: u64,
    pub entries: u64,
    pub calls: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    /// How long the entries that lately left for lack of room had gone unused.
    pub eviction_age: Option<Duration>,
    /// The purge that the cell has completed.
    pub purge_mark: PurgeMark,
    /// Calls by account. Only the tenant `default` has them.
    pub callers: BTreeMap<String, u64>,
}

/// All usage that cells have published.
pub type UsageTable = HashMap<(TenantName, CellId), Usage>;

impl CellReport {
    pub fn holds(&self, version: &Version) -> bool {
        includes(self.details.as_ref().and_then(|details| details.applied.as_ref()), version)
    }

    pub fn progress(&self) -> &[Progress] {
        self.details.as_ref().map_or(&[], |details| &details.progress)
    }

    pub fn holdings(&self) -> &[Holding] {
        self.details.as_ref().and_then(|details| details.holdings.as_deref()).unwrap_or_default()
    }

    /// Whether the reconciler may have something to do that it had not after `earlier`.
    pub fn is_news_after(&self, earlier: &Self) -> bool {
        self.phase != earlier.phase
            || self.details.is_some() != earlier.details.is_some()
            || self.progress() != earlier.progress()
            || self.holdings() != earlier.holdings()
    }
}

impl RouterReport {
    pub fn holds(&self, version: &Version) -> bool {
        includes(self.applied.as_ref(), version)
    }
}

fn includes(applied: Option<&Version>, version: &Version) -> bool {
    applied.is_some_and(|applied| applied.lineage == version.lineage && applied.number >= version.number)
}

impl TryFrom<v1::RegisterRequest> for Registration {
    type Error = InvalidRecord;

    fn try_from(wire: v1::RegisterRequest) -> Result<Self, InvalidRecord> {
        Ok(Self {
            cell: required_cell(wire.cell)?,
            process: wire.process,
            data_folder: wire.data_folder,
            started_at: Timestamp::from_millis(wire.started_at),
            inventory: wire.inventory.map(Inventory::from),
        })
    }
}

impl From<v1::Inventory> for Inventory {
    fn from(wire: v1::Inventory) -> Self {
        let named = |(tenant, count): (String, u64)| Some((tenant.parse().ok()?, count));
        let entries = wire.counts.map(|counts| counts.entries.into_iter().filter_map(named).collect());
        Self { id: wire.id, continues: optional(wire.continues), entries }
    }
}

fn holdings_of(wire: v1::Holdings) -> Vec<Holding> {
    let holding =
        |copy: v1::Holding| Some(Holding { tenant: copy.tenant.parse().ok()?, purge_mark: PurgeMark(copy.purge_mark) });
    wire.copies.into_iter().filter_map(holding).collect()
}

impl TryFrom<v1::CellReport> for CellReport {
    type Error = InvalidRecord;

    fn try_from(wire: v1::CellReport) -> Result<Self, InvalidRecord> {
        let phase = match wire.phase() {
            v1::Phase::Serving => Phase::Serving,
            v1::Phase::Draining => Phase::Draining,
            v1::Phase::Left => Phase::Left,
        };
        let progress = wire.progress.into_iter().map(Progress::try_from).collect::<Result<_, _>>()?;
        // Replicas pass a registration on as a report that names no software.
        let details = optional(wire.software).map(|software| CellDetails {
            software,
            applied: wire.applied.map(Version::from),
            stored_bytes: wire.stored_bytes,
            capacity_bytes: optional(wire.capacity_bytes),
            disk_free_bytes: wire.disk_free_bytes,
            used_ids: items(wire.used_ids),
            progress,
            holdings: wire.holdings.map(holdings_of),
            trouble: optional(wire.trouble),
            machine_time: optional(wire.machine_time).map(Timestamp::from_millis),
        });
        Ok(Self { cell: required_cell(wire.cell)?, process: wire.process, phase, details })
    }
}

impl From<v1::RouterReport> for RouterReport {
    fn from(wire: v1::RouterReport) -> Self {
        let calls_to_a_cell = |calls: v1::CellCalls| {
            Some(CellCalls { cell: CellId::new(calls.cell)?, total: calls.total, failed: calls.failed })
        };
        let wait = |(tenant, seconds)| Some((tenant, Duration::try_from_secs_f64(seconds).ok()?));
        Self {
            process: wire.process,
            software: wire.software,
            listen: wire.listen,
            region: optional(wire.region),
            applied: wire.applied.map(Version::from),
            calls: wire.calls.into_iter().filter_map(calls_to_a_cell).collect(),
            refusals: wire.refusals,
            queue_skew: wire.queue_skew,
            waits: wire.queue_waits.into_iter().filter_map(wait).collect(),
            certificate_expires_at: optional(wire.certificate_expires_at).map(Timestamp::from_millis),
            machine_time: optional(wire.machine_time).map(Timestamp::from_millis),
        }
    }
}

impl From<v1::TenantUsage> for Usage {
    fn from(wire: v1::TenantUsage) -> Self {
        Self {
            used_bytes: wire.used_bytes,
            entries: wire.entries,
            calls: wire.calls,
            hits: wire.hits,
            misses: wire.misses,
            evictions: wire.evictions,
            eviction_age: wire.eviction_age_millis.map(Duration::from_millis),
            purge_mark: PurgeMark(wire.purge_mark),
            callers: wire.callers,
        }
    }
}
