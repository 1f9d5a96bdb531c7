//! A tenant: its settings from config.toml, and what topology has decided for it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    placement::{Placement, PlacementSpec, StandbyMode},
    removal::Removal,
};
use crate::{InstanceName, PurgeMark, Rights, TenantName, Timestamp};

/// One team's cache.
#[derive(Clone, Debug, PartialEq)]
pub struct Tenant {
    pub name: TenantName,
    pub aliases: Vec<InstanceName>,
    /// As config.toml sets it. [`Self::state_at`] also goes by the dates.
    pub state: TenantState,
    pub read_only_after: Option<Timestamp>,
    pub disabled_after: Option<Timestamp>,
    /// When it disappeared from config.toml.
    pub removed_at: Option<Timestamp>,
    pub anonymous_rights: Rights,
    pub budget_bytes: Option<u64>,
    /// How long an entry stays after its last use.
    pub ttl: Option<Duration>,
    pub eviction_policy: EvictionPolicy,
    pub quota: Quota,
    pub purge_mark: PurgeMark,
    /// What was invalidated since the last purge, oldest first. Routers are not sent it.
    pub removals: Vec<Removal>,
    pub spec: PlacementSpec,
    pub placement: Placement,
    /// Whether it may run actions.
    pub execute: bool,
    /// Its share of execution slots, against other tenants'.
    pub weight: u32,
    /// The URLs under which its cell may download assets.
    pub fetch_allow: Vec<String>,
}

impl Tenant {
    /// A tenant with no setting, which is on no cell yet.
    pub fn new(name: TenantName) -> Self {
        Self {
            name,
            aliases: Vec::new(),
            state: TenantState::default(),
            read_only_after: None,
            disabled_after: None,
            removed_at: None,
            anonymous_rights: Rights::NONE,
            budget_bytes: None,
            ttl: None,
            eviction_policy: EvictionPolicy::default(),
            quota: Quota::default(),
            purge_mark: PurgeMark::default(),
            removals: Vec::new(),
            spec: PlacementSpec::default(),
            placement: Placement::default(),
            execute: false,
            weight: 1,
            fetch_allow: Vec::new(),
        }
    }

    pub fn has_sync_standby(&self) -> bool {
        self.spec.standby_mode == StandbyMode::Sync
    }
}

/// What a tenant's callers may still do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TenantState {
    #[default]
    Active,
    ReadOnly,
    Disabled,
}

impl TenantState {
    /// As config.toml writes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::ReadOnly => "read-only",
            Self::Disabled => "disabled",
        }
    }
}

/// Which entries leave first when a tenant is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EvictionPolicy {
    #[default]
    Lru,
    Lfu,
    Fifo,
}

/// A tenant's own limits, which hold at each router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quota {
    pub calls_per_second: Option<u64>,
    pub bytes_per_second: Option<u64>,
    pub calls_in_flight: Option<u64>,
}
