//! The document that `cellgate status --json` prints. Fields are added, never renamed.

pub mod troubles;

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Deserializer, Serialize};

use crate::{
    Cell, Health, TenantState,
    time::{DAY, HOUR, MINUTE, SECOND, Skew, millis_of},
};

/// In this document a cell is its plain number, and none is zero.
type CellId = u32;

/// The whole cluster, as one replica of topology sees it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub env: String,
    pub config: ConfigStatus,
    /// Topology's database began empty, and routers or cells keep the snapshot of an earlier one.
    pub database_lost: bool,
    #[serde(deserialize_with = "cells_of_any_version")]
    pub cells: Vec<CellStatus>,
    pub tenants: Vec<TenantStatus>,
    pub routers: Vec<RouterStatus>,
    /// Calls on the tenant `default`, by account.
    pub default_callers: BTreeMap<String, u64>,
    /// How far the clock of this replica's machine is ahead of the cluster's time.
    pub clock_skew_seconds: Option<f64>,
}

/// Whether config.toml is in force.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ConfigStatus {
    pub valid: bool,
    /// The file of the replica that answered is valid, but another replica's is in force.
    pub set_aside: bool,
    /// Why the file as it stands is not in force.
    pub error: Option<String>,
    /// The SHA-256 of the file that is in force.
    pub applied_sha256: String,
    /// Where the file in force lets in more callers than it seems to.
    pub warnings: Vec<String>,
}

/// One cell's health, and the figures of its latest heartbeat.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CellStatus {
    pub id: CellId,
    pub healthy: bool,
    pub state: CellState,
    /// Why a cell that is up cannot store just now.
    pub trouble: Option<String>,
    /// The state and the trouble, in words for people.
    pub health: String,
    pub address: String,
    pub region: String,
    pub external: bool,
    pub orphaned: bool,
    pub version: String,
    pub tenants: u64,
    pub stored_bytes: u64,
    pub capacity_bytes: u64,
    pub disk_free_bytes: u64,
    pub sequence_saturation: f64,
    /// How far its machine's clock is ahead of the cluster's time.
    pub clock_skew_seconds: Option<f64>,
}

/// Where one tenant is, and its figures from all of its cells.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TenantStatus {
    pub name: String,
    pub cell: CellId,
    pub state: TenantState,
    /// It is gone from config.toml.
    pub removed: bool,
    pub moving: bool,
    pub moving_to: Option<CellId>,
    pub moving_from: Vec<CellId>,
    /// When reading through to an external cell ends.
    pub importing_until: Option<String>,
    pub copied_bytes: u64,
    pub to_copy_bytes: u64,
    pub standby: Option<CellId>,
    pub standby_caught_up: bool,
    pub replicas: Vec<CellId>,
    /// The cells that are out of reach with a copy of its data, which is merged when they are back.
    pub away: Vec<CellId>,
    /// The cells that have yet to finish a purge.
    pub purging: Vec<CellId>,
    /// What counts against the budget: the bytes on the owner or, in a move, on the fullest cell involved.
    pub used_bytes: u64,
    /// The sum over all cells, with standby and replicas.
    pub total_bytes: u64,
    pub budget_bytes: Option<u64>,
    pub entries: u64,
    pub calls: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    /// How long the entries that left for lack of room in the last hour had gone unused: the median, on the owner.
    pub eviction_age_seconds: Option<u64>,
    /// The 95th percentile of how long its calls of the last five seconds waited, at the router where that is highest.
    pub wait_seconds: Option<f64>,
    pub refusals: u64,
}

/// One router that is reporting.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RouterStatus {
    pub listen: String,
    pub region: String,
    pub version: String,
    /// It holds topology's latest snapshot.
    pub current: bool,
    pub queue_skew: f64,
    /// Of the certificate that clients see, if it has one.
    pub certificate_expires_at: Option<String>,
    /// Zero once it has expired.
    pub certificate_seconds_left: Option<u64>,
    /// How far its machine's clock is ahead of the cluster's time.
    pub clock_skew_seconds: Option<f64>,
}

/// What a cell is doing, as docs/topology.md describes it under Health.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CellState {
    Unregistered,
    Up,
    /// It is up, and config.toml has it drained.
    Orphaned,
    Restarting,
    Silent,
    Failing,
    /// A newer topology has named a state that this version lacks.
    #[default]
    #[serde(other)]
    Unknown,
}

impl CellState {
    const KNOWN: [Self; 6] =
        [Self::Unregistered, Self::Up, Self::Orphaned, Self::Restarting, Self::Silent, Self::Failing];
    /// What stands between the state and the trouble in `CellStatus::health`.
    const BEFORE_TROUBLE: &str = ", but ";

    pub fn of(cell: &Cell) -> Self {
        match cell.health {
            Health::Up if cell.orphaned => Self::Orphaned,
            Health::Up => Self::Up,
            Health::Unknown => Self::Unregistered,
            Health::Restarting => Self::Restarting,
            Health::Silent => Self::Silent,
            Health::Failing => Self::Failing,
        }
    }

    /// Commands of version 0.1.0 read these words, so they stay as they are.
    pub fn words(self) -> &'static str {
        match self {
            Self::Unregistered => "not registered yet",
            Self::Up => "up",
            Self::Orphaned => "orphaned",
            Self::Restarting => "restarting",
            Self::Silent => "silent: its heartbeats have stopped",
            Self::Failing => "failing: most routers see its calls fail",
            Self::Unknown => "unknown",
        }
    }

    /// The text of `CellStatus::health`.
    pub fn words_with(self, trouble: Option<&str>) -> String {
        match trouble {
            Some(trouble) => format!("{}{}{trouble}", self.words(), Self::BEFORE_TROUBLE),
            None => self.words().into(),
        }
    }
}

/// The first release of topology sends a cell's state and trouble only as words. They are read here, and nowhere else.
fn cells_of_any_version<'de, D: Deserializer<'de>>(json: D) -> Result<Vec<CellStatus>, D::Error> {
    let mut cells = Vec::<CellStatus>::deserialize(json)?;
    for cell in cells.iter_mut().filter(|cell| cell.state == CellState::Unknown) {
        let mut parts = cell.health.splitn(2, CellState::BEFORE_TROUBLE);
        let words = parts.next();
        cell.state = CellState::KNOWN.into_iter().find(|state| Some(state.words()) == words).unwrap_or_default();
        cell.trouble = parts.next().map(String::from);
    }
    Ok(cells)
}

impl CellStatus {
    /// An orphaned cell is not healthy, but still serves and hands its tenants over.
    pub fn is_up(&self) -> bool {
        matches!(self.state, CellState::Up | CellState::Orphaned)
    }

    /// Whether a heartbeat has arrived. Before the first, the cell's disk figures are unknown.
    pub fn has_reported(&self) -> bool {
        !self.version.is_empty()
    }
}

impl TenantStatus {
    pub fn owner(&self) -> Option<crate::CellId> {
        crate::CellId::new(self.cell)
    }

    pub fn eviction_age(&self) -> Option<Duration> {
        self.eviction_age_seconds.map(Duration::from_secs)
    }

    /// A tenant without recent calls has none.
    pub fn wait(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.wait_seconds?).ok()
    }

    /// The wait, if it is more than an idle cluster shows now and then.
    pub fn notable_wait(&self) -> Option<Duration> {
        self.wait().filter(|wait| *wait >= Duration::from_millis(10))
    }

    /// The old cell has listed only a part while the move begins.
    pub fn bytes_to_move(&self) -> u64 {
        self.to_copy_bytes.max(self.used_bytes)
    }

    /// The share of action-cache look-ups that hit.
    pub fn hit_rate(&self) -> Option<f64> {
        let lookups = self.hits + self.misses;
        (lookups > 0).then(|| self.hits as f64 / lookups as f64)
    }
}

/// `1.5 GiB`
pub fn bytes_in_words(bytes: u64) -> String {
    let unit = (bytes.max(1).ilog2() / 10).min(5) as usize;
    match unit {
        0 => format!("{bytes} B"),
        _ => format!("{:.1} {}iB", bytes as f64 / (1u64 << (10 * unit)) as f64, ["", "K", "M", "G", "T", "P"][unit]),
    }
}

/// `40 ms`, `12 min` or `3 days`: whole units, of which there are at least two if they are not milliseconds.
pub fn span_in_words(span: Duration) -> String {
    let units = [("days", DAY), ("h", HOUR), ("min", MINUTE), ("s", SECOND)];
    let millis = millis_of(span);
    let (name, unit) = units.into_iter().find(|(_, unit)| millis >= 2 * unit).unwrap_or(("ms", 1));
    format!("{} {name}", millis / unit)
}

/// `11 min ahead of the cluster's time`
pub fn skew_in_words(skew: Skew) -> String {
    // A skew is measured a little short or long, and 10 min 59.9 s should read as 11 min.
    let size = span_in_words(skew.size() + skew.size() / 200);
    format!("{size} {} the cluster's time", if skew.is_ahead() { "ahead of" } else { "behind" })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn reads_the_state_of_an_older_and_of_a_newer_topology() {
        for (cell, state, trouble) in [
            (json!({"health": "up"}), CellState::Up, None),
            (json!({"health": "up, but its disk is full"}), CellState::Up, Some("its disk is full")),
            (json!({"health": "orphaned"}), CellState::Orphaned, None),
            (json!({"health": "not registered yet"}), CellState::Unregistered, None),
            (json!({"health": "restarting"}), CellState::Restarting, None),
            (json!({"health": "silent: its heartbeats have stopped"}), CellState::Silent, None),
            (json!({"health": "failing: most routers see its calls fail"}), CellState::Failing, None),
            (json!({"health": "in other words", "state": "up"}), CellState::Up, None),
            (json!({"health": "asleep", "state": "asleep"}), CellState::Unknown, None),
        ] {
            let status: Status = serde_json::from_value(json!({"cells": [cell]})).unwrap();
            assert_eq!((status.cells[0].state, status.cells[0].trouble.as_deref()), (state, trouble), "{cell}");
        }
    }
}
