//! Takes in heartbeats as they arrive. Replicas pass them on as ages, so no two clocks are compared.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use cellgate_model::{CellId, Version};
use cellgate_proto::{Refusal, v1};
use parking_lot::Mutex;
use prost::Message;

use crate::{
    heartbeats::{FORGET_AFTER, Heartbeat, Heartbeats, MAX_GAP, SILENT_AFTER},
    reports::{CellReport, Phase},
    timekeeper::Timekeeper,
};

/// A heartbeat as one replica passes it to the others. It holds one of the two reports.
#[derive(Clone, PartialEq, Message)]
pub struct RelayedHeartbeat {
    #[prost(uint64, tag = 1)]
    age_millis: u64,
    #[prost(message, optional, tag = 2)]
    cell: Option<v1::CellReport>,
    #[prost(message, optional, tag = 3)]
    router: Option<v1::RouterReport>,
}

/// A report that came to this replica itself, kept as it came for the other replicas.
struct Direct<Report> {
    report: Report,
    at: Instant,
}

struct Inner {
    heartbeats: Heartbeats,
    direct_cells: BTreeMap<CellId, Direct<v1::CellReport>>,
    /// By process.
    direct_routers: BTreeMap<String, Direct<v1::RouterReport>>,
    /// Before this, a process that is alive may simply not have called yet.
    settled_at: Instant,
    timekeeper: Timekeeper,
}

/// The heartbeats of a running topology, which all of its threads share.
pub struct HeartbeatTracker(Mutex<Inner>);

impl Default for HeartbeatTracker {
    fn default() -> Self {
        Self(Mutex::new(Inner {
            heartbeats: Heartbeats::default(),
            direct_cells: BTreeMap::new(),
            direct_routers: BTreeMap::new(),
            settled_at: Instant::now() + MAX_GAP,
            timekeeper: Timekeeper::default(),
        }))
    }
}

impl HeartbeatTracker {
    /// A new cluster has no process that could still call.
    pub fn expect_nobody(&self) {
        self.0.lock().settled_at = Instant::now();
    }

    /// Whether every live process has had the time to call.
    pub fn is_settled(&self) -> bool {
        Instant::now() >= self.0.lock().settled_at
    }

    /// Cells that call another replica were not silent just because the database was.
    pub fn start_over(&self) {
        let mut inner = self.0.lock();
        inner.heartbeats.forget_silences();
        inner.settled_at = Instant::now() + MAX_GAP;
    }

    pub fn latest(&self) -> Heartbeats {
        let inner = self.0.lock();
        let mut heartbeats = inner.heartbeats.clone();
        heartbeats.is_time_in_doubt = inner.timekeeper.is_in_doubt();
        heartbeats
    }

    /// Sets the clock if most machines disagree with it.
    pub fn compare_clocks(&self) {
        let Inner { timekeeper, heartbeats, settled_at, .. } = &mut *self.0.lock();
        timekeeper.compare_clocks(heartbeats, Instant::now() >= *settled_at);
    }

    /// Whether the others should take their time from this replica.
    pub fn is_time_agreed(&self) -> bool {
        self.0.lock().timekeeper.is_agreed()
    }

    pub fn of_cell(&self, cell: CellId) -> Option<Heartbeat<CellReport>> {
        self.0.lock().heartbeats.cells.get(&cell).cloned()
    }

    /// Says whether the report is news to the reconciler.
    pub fn record_cell(&self, wire: v1::CellReport) -> Result<bool, Refusal> {
        let report = CellReport::try_from(wire.clone())?;
        let mut inner = self.0.lock();
        let at = Instant::now();
        let earlier = inner.heartbeats.cells.get(&report.cell);
        let is_news = earlier.is_none_or(|earlier| report.is_news_after(&earlier.report));
        inner.direct_cells.insert(report.cell, Direct { report: wire, at });
        inner.heartbeats.record_cell(report, at);
        Ok(is_news)
    }

    pub fn record_router(&self, report: v1::RouterReport) {
        let mut inner = self.0.lock();
        let at = Instant::now();
        inner.heartbeats.record_router(report.clone().into(), at);
        inner.direct_routers.retain(|_, direct| direct.at.elapsed() < SILENT_AFTER);
        inner.direct_routers.insert(report.process.clone(), Direct { report, at });
    }

    pub fn routers_hold(&self, version: &Version) -> bool {
        self.0.lock().heartbeats.live_routers(Instant::now()).all(|report| report.holds(version))
    }

    /// Cells that are silent or have left do not count.
    pub fn cells_hold(&self, version: &Version) -> bool {
        let now = Instant::now();
        let inner = self.0.lock();
        let live = inner.heartbeats.cells.values().filter(|heartbeat| heartbeat.is_live(now));
        let mut serving = live.filter(|heartbeat| heartbeat.report.phase != Phase::Left);
        serving.all(|heartbeat| heartbeat.report.holds(version))
    }

    /// What the other replicas are told.
    pub fn to_relay(&self) -> Vec<RelayedHeartbeat> {
        let inner = self.0.lock();
        let aged = |at: Instant| RelayedHeartbeat { age_millis: at.elapsed().as_millis() as u64, ..Default::default() };
        let mut relayed = Vec::new();
        for direct in inner.direct_cells.values().filter(|direct| direct.at.elapsed() < FORGET_AFTER) {
            relayed.push(RelayedHeartbeat { cell: Some(direct.report.clone()), ..aged(direct.at) });
        }
        for direct in inner.direct_routers.values().filter(|direct| direct.at.elapsed() < SILENT_AFTER) {
            relayed.push(RelayedHeartbeat { router: Some(direct.report.clone()), ..aged(direct.at) });
        }
        relayed
    }

    /// Takes in another replica's heartbeats, whose ages count back from `read_at`.
    pub fn record_relayed(&self, relayed: Vec<RelayedHeartbeat>, read_at: Instant) {
        let heartbeats = &mut self.0.lock().heartbeats;
        for RelayedHeartbeat { age_millis, cell, router } in relayed {
            let Some(at) = read_at.checked_sub(Duration::from_millis(age_millis)) else { continue };
            if let Some(Ok(report)) = cell.map(CellReport::try_from) {
                heartbeats.record_cell(report, at);
            }
            if let Some(report) = router {
                heartbeats.record_router(report.into(), at);
            }
        }
    }
}
