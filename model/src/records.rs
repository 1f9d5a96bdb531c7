//! The state of a cluster, one record at a time. Topology stores them, and sends each router and cell those that it needs.

mod address;
mod cell;
mod grant;
mod key;
mod ledger;
mod placement;
mod pool;
mod removal;
mod secrets;
mod settings;
mod tenant;

use std::fmt;

pub use self::{
    address::{Address, Credentials},
    cell::{Cell, External, Health, ObjectStore},
    grant::{Grant, GrantKey},
    key::{Key, Revocation},
    ledger::{CellMemo, Ledger, SpentRange},
    placement::{Former, Placement, PlacementSpec, Progress, Source, Standby, StandbyMode},
    pool::{Executor, Pool, PoolKind, Sandbox},
    removal::Removal,
    secrets::{Epoch, Secrets},
    settings::{CertificateAccount, Issuer, IssuerRule, Settings},
    tenant::{EvictionPolicy, Quota, Tenant, TenantState},
};
use crate::{CellId, TenantName};

/// A record of any kind.
#[derive(Clone, Debug, PartialEq)]
#[allow(clippy::large_enum_variant)]
pub enum Record {
    Settings(Settings),
    Secrets(Secrets),
    Cell(Cell),
    Tenant(Tenant),
    Key(Key),
    Revocation(Revocation),
    Grant(Grant),
    /// Never leaves topology.
    CellMemo(CellMemo),
    /// Never leaves topology.
    Ledger(Ledger),
}

/// What identifies a record. Its text is the primary key in topology's database.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum RecordKey {
    Settings,
    Secrets,
    Cell(CellId),
    Tenant(TenantName),
    Key(String),
    Revocation(String),
    Grant(GrantKey),
    CellMemo(CellId),
    Ledger,
}

impl Record {
    pub fn key(&self) -> RecordKey {
        match self {
            Self::Settings(_) => RecordKey::Settings,
            Self::Secrets(_) => RecordKey::Secrets,
            Self::Cell(cell) => RecordKey::Cell(cell.id),
            Self::Tenant(tenant) => RecordKey::Tenant(tenant.name.clone()),
            Self::Key(key) => RecordKey::Key(key.id.clone()),
            Self::Revocation(revocation) => RecordKey::Revocation(revocation.id.clone()),
            Self::Grant(grant) => RecordKey::Grant(grant.key()),
            Self::CellMemo(memo) => RecordKey::CellMemo(memo.id),
            Self::Ledger(_) => RecordKey::Ledger,
        }
    }
}

impl fmt::Display for RecordKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Settings => out.write_str("settings"),
            Self::Secrets => out.write_str("secrets"),
            Self::Cell(id) => write!(out, "cell/{id}"),
            Self::Tenant(name) => write!(out, "tenant/{name}"),
            Self::Key(id) => write!(out, "key/{id}"),
            Self::Revocation(id) => write!(out, "revocation/{id}"),
            Self::Grant(GrantKey { tenant, holder, peer }) => write!(out, "grant/{tenant}/{holder}/{peer}"),
            Self::CellMemo(id) => write!(out, "memo/{id}"),
            Self::Ledger => out.write_str("ledger"),
        }
    }
}
