//! Tenants and their placement.

use std::time::Duration;

use cellgate_proto::v1;

use super::{
    InvalidRecord, cell_field, cell_fields, cell_ids, checked_items, items, messages, optional, optional_time,
    required_cell, texts, time_field,
};
use crate::{
    CellId, EvictionPolicy, Former, Generation, Placement, PlacementSpec, Progress, PurgeMark, Quota, Removal, Rights,
    Source, Standby, StandbyMode, Tenant, TenantState, Term, Timestamp, time::millis_of,
};

impl TryFrom<v1::Tenant> for Tenant {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Tenant) -> Result<Self, InvalidRecord> {
        let state = match wire.state() {
            v1::TenantState::Active => TenantState::Active,
            v1::TenantState::ReadOnly => TenantState::ReadOnly,
            v1::TenantState::Disabled => TenantState::Disabled,
        };
        let eviction_policy = match wire.eviction_policy() {
            v1::EvictionPolicy::Lru => EvictionPolicy::Lru,
            v1::EvictionPolicy::Lfu => EvictionPolicy::Lfu,
            v1::EvictionPolicy::Fifo => EvictionPolicy::Fifo,
        };
        Ok(Self {
            name: wire.name.parse()?,
            aliases: wire.aliases.iter().map(|alias| alias.parse()).collect::<Result<_, _>>()?,
            state,
            read_only_after: optional_time(wire.read_only_after),
            disabled_after: optional_time(wire.disabled_after),
            removed_at: optional_time(wire.removed_at),
            anonymous_rights: Rights::from_bits(wire.anonymous_rights),
            budget_bytes: optional(wire.budget_bytes),
            ttl: optional(wire.ttl_millis).map(Duration::from_millis),
            eviction_policy,
            quota: wire.quota.unwrap_or_default().into(),
            purge_mark: PurgeMark(wire.purge_mark),
            removals: items(wire.removals),
            spec: wire.wish.unwrap_or_default().try_into()?,
            placement: wire.ownership.unwrap_or_default().try_into()?,
            execute: wire.execute,
            weight: wire.weight,
            fetch_allow: wire.fetch_allow,
        })
    }
}

impl From<&Tenant> for v1::Tenant {
    fn from(tenant: &Tenant) -> Self {
        let state = match tenant.state {
            TenantState::Active => v1::TenantState::Active,
            TenantState::ReadOnly => v1::TenantState::ReadOnly,
            TenantState::Disabled => v1::TenantState::Disabled,
        };
        let eviction_policy = match tenant.eviction_policy {
            EvictionPolicy::Lru => v1::EvictionPolicy::Lru,
            EvictionPolicy::Lfu => v1::EvictionPolicy::Lfu,
            EvictionPolicy::Fifo => v1::EvictionPolicy::Fifo,
        };
        Self {
            name: tenant.name.to_string(),
            aliases: texts(&tenant.aliases),
            state: state.into(),
            read_only_after: time_field(tenant.read_only_after),
            disabled_after: time_field(tenant.disabled_after),
            removed_at: time_field(tenant.removed_at),
            anonymous_rights: tenant.anonymous_rights.bits(),
            budget_bytes: tenant.budget_bytes.unwrap_or(0),
            ttl_millis: tenant.ttl.map_or(0, millis_of),
            eviction_policy: eviction_policy.into(),
            quota: Some((&tenant.quota).into()),
            purge_mark: tenant.purge_mark.0,
            removals: messages(&tenant.removals),
            wish: Some((&tenant.spec).into()),
            ownership: optional((&tenant.placement).into()),
            execute: tenant.execute,
            weight: tenant.weight,
            fetch_allow: tenant.fetch_allow.clone(),
        }
    }
}

impl From<v1::Removal> for Removal {
    fn from(wire: v1::Removal) -> Self {
        let filter = wire.filter.unwrap_or_default();
        Self {
            kind: filter.kind(),
            filter: (&filter).into(),
            generation: Generation(wire.generation),
            at: Timestamp::from_millis(wire.at),
        }
    }
}

impl From<&Removal> for v1::Removal {
    fn from(removal: &Removal) -> Self {
        let filter = v1::Filter { kind: removal.kind.into(), ..(&removal.filter).into() };
        Self { filter: Some(filter), generation: removal.generation.0, at: removal.at.millis() }
    }
}

impl From<v1::Quota> for Quota {
    fn from(wire: v1::Quota) -> Self {
        Self {
            calls_per_second: optional(wire.calls_per_second),
            bytes_per_second: optional(wire.bytes_per_second),
            calls_in_flight: optional(wire.calls_in_flight),
        }
    }
}

impl From<&Quota> for v1::Quota {
    fn from(quota: &Quota) -> Self {
        Self {
            calls_per_second: quota.calls_per_second.unwrap_or(0),
            bytes_per_second: quota.bytes_per_second.unwrap_or(0),
            calls_in_flight: quota.calls_in_flight.unwrap_or(0),
        }
    }
}

impl TryFrom<v1::Wish> for PlacementSpec {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Wish) -> Result<Self, InvalidRecord> {
        Ok(Self {
            cell: CellId::new(wire.cell),
            region: optional(wire.region),
            standby: CellId::new(wire.standby),
            standby_mode: if wire.sync_standby { StandbyMode::Sync } else { StandbyMode::Async },
            replicas: cell_ids(wire.replicas)?,
        })
    }
}

impl From<&PlacementSpec> for v1::Wish {
    fn from(spec: &PlacementSpec) -> Self {
        Self {
            cell: cell_field(spec.cell),
            region: spec.region.clone().unwrap_or_default(),
            standby: cell_field(spec.standby),
            sync_standby: spec.standby_mode == StandbyMode::Sync,
            replicas: cell_fields(&spec.replicas),
        }
    }
}

impl TryFrom<v1::Ownership> for Placement {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Ownership) -> Result<Self, InvalidRecord> {
        Ok(Self {
            owner: CellId::new(wire.owner),
            generation: Generation(wire.generation),
            home: CellId::new(wire.home),
            incoming: CellId::new(wire.incoming),
            sources: checked_items(wire.sources)?,
            standby: wire.standby.map(TryInto::try_into).transpose()?,
            replicas: cell_ids(wire.replicas)?,
            formers: checked_items(wire.formers)?,
            failed_owner: CellId::new(wire.failed_owner),
            away: cell_ids(wire.away)?,
        })
    }
}

impl From<&Placement> for v1::Ownership {
    fn from(placement: &Placement) -> Self {
        Self {
            owner: cell_field(placement.owner),
            generation: placement.generation.0,
            home: cell_field(placement.home),
            incoming: cell_field(placement.incoming),
            sources: messages(&placement.sources),
            standby: placement.standby.as_ref().map(Into::into),
            replicas: cell_fields(&placement.replicas),
            formers: messages(&placement.formers),
            failed_owner: cell_field(placement.failed_owner),
            away: cell_fields(&placement.away),
        }
    }
}

impl TryFrom<v1::Source> for Source {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Source) -> Result<Self, InvalidRecord> {
        Ok(Self {
            cell: required_cell(wire.cell)?,
            until: optional_time(wire.until),
            down_since: optional_time(wire.down_since),
            is_spare: wire.spare,
        })
    }
}

impl From<&Source> for v1::Source {
    fn from(source: &Source) -> Self {
        Self {
            cell: source.cell.get(),
            until: time_field(source.until),
            down_since: time_field(source.down_since),
            spare: source.is_spare,
        }
    }
}

impl TryFrom<v1::Standby> for Standby {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Standby) -> Result<Self, InvalidRecord> {
        Ok(Self { cell: required_cell(wire.cell)?, term: Term::new(wire.term), caught_up: wire.caught_up })
    }
}

impl From<&Standby> for v1::Standby {
    fn from(standby: &Standby) -> Self {
        Self { cell: standby.cell.get(), term: standby.term.map_or(0, Term::get), caught_up: standby.caught_up }
    }
}

impl TryFrom<v1::Former> for Former {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Former) -> Result<Self, InvalidRecord> {
        Ok(Self { cell: required_cell(wire.cell)?, since: Timestamp::from_millis(wire.since) })
    }
}

impl From<&Former> for v1::Former {
    fn from(former: &Former) -> Self {
        Self { cell: former.cell.get(), since: former.since.millis() }
    }
}

impl TryFrom<v1::TenantProgress> for Progress {
    type Error = InvalidRecord;

    fn try_from(wire: v1::TenantProgress) -> Result<Self, InvalidRecord> {
        Ok(Self {
            tenant: wire.tenant.parse()?,
            generation: Generation(wire.generation),
            prepared: wire.prepared,
            copied: cell_ids(wire.copied)?,
            copied_bytes: wire.copied_bytes,
            total_bytes: wire.total_bytes,
            lost_term: Term::new(wire.lost_term),
            caught_up_term: Term::new(wire.caught_up_term),
            released: wire.released,
        })
    }
}

impl From<&Progress> for v1::TenantProgress {
    fn from(progress: &Progress) -> Self {
        Self {
            tenant: progress.tenant.to_string(),
            generation: progress.generation.0,
            prepared: progress.prepared,
            copied: cell_fields(&progress.copied),
            copied_bytes: progress.copied_bytes,
            total_bytes: progress.total_bytes,
            lost_term: progress.lost_term.map_or(0, Term::get),
            caught_up_term: progress.caught_up_term.map_or(0, Term::get),
            released: progress.released,
        }
    }
}
