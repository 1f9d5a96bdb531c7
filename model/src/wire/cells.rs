//! Cells, the grants between them, and their ids.

use std::time::Duration;

use cellgate_proto::v1;

use super::{InvalidRecord, checked_items, items, messages, optional, required_cell};
use crate::{
    Address, Cell, CellMemo, Credentials, External, Grant, Health, Ledger, ObjectStore, SpentRange, Timestamp,
    sequence::Range, time::millis_of,
};

pub(super) fn required_address(wire: Option<v1::Address>) -> Result<Address, InvalidRecord> {
    let wire = wire.ok_or(InvalidRecord::Missing("address"))?;
    let port = wire.port.try_into().map_err(|_| InvalidRecord::Missing("port"))?;
    Ok(Address { host: wire.host, port, plaintext: wire.plaintext })
}

impl From<&Address> for v1::Address {
    fn from(address: &Address) -> Self {
        Self { host: address.host.clone(), port: address.port.into(), plaintext: address.plaintext }
    }
}

impl From<v1::Credentials> for Credentials {
    fn from(wire: v1::Credentials) -> Self {
        Self {
            authorization: optional(wire.authorization),
            ca_pem: optional(wire.ca_pem),
            identity_pem: optional(wire.identity_pem),
        }
    }
}

impl From<&Credentials> for v1::Credentials {
    fn from(credentials: &Credentials) -> Self {
        Self {
            authorization: credentials.authorization.clone().unwrap_or_default(),
            ca_pem: credentials.ca_pem.clone().unwrap_or_default(),
            identity_pem: credentials.identity_pem.clone().unwrap_or_default(),
        }
    }
}

impl From<v1::External> for External {
    fn from(wire: v1::External) -> Self {
        Self {
            credentials: wire.credentials.unwrap_or_default().into(),
            isolates_instances: wire.isolates_instances,
            import_period: Duration::from_millis(wire.import_millis),
        }
    }
}

impl From<&External> for v1::External {
    fn from(external: &External) -> Self {
        Self {
            credentials: optional((&external.credentials).into()),
            isolates_instances: external.isolates_instances,
            import_millis: millis_of(external.import_period),
        }
    }
}

impl From<v1::ObjectStore> for ObjectStore {
    fn from(wire: v1::ObjectStore) -> Self {
        Self { url: wire.url, endpoint: optional(wire.endpoint), region: optional(wire.region) }
    }
}

impl From<&ObjectStore> for v1::ObjectStore {
    fn from(store: &ObjectStore) -> Self {
        Self {
            url: store.url.clone(),
            endpoint: store.endpoint.clone().unwrap_or_default(),
            region: store.region.clone().unwrap_or_default(),
        }
    }
}

impl From<v1::Range> for Range {
    fn from(wire: v1::Range) -> Self {
        Self { minval: wire.minval, maxval: wire.maxval }
    }
}

impl From<&Range> for v1::Range {
    fn from(range: &Range) -> Self {
        Self { minval: range.minval, maxval: range.maxval }
    }
}

impl From<v1::Health> for Health {
    fn from(wire: v1::Health) -> Self {
        match wire {
            v1::Health::Unknown => Self::Unknown,
            v1::Health::Up => Self::Up,
            v1::Health::Restarting => Self::Restarting,
            v1::Health::Silent => Self::Silent,
            v1::Health::Failing => Self::Failing,
        }
    }
}

impl From<Health> for v1::Health {
    fn from(health: Health) -> Self {
        match health {
            Health::Unknown => Self::Unknown,
            Health::Up => Self::Up,
            Health::Restarting => Self::Restarting,
            Health::Silent => Self::Silent,
            Health::Failing => Self::Failing,
        }
    }
}

impl TryFrom<v1::Cell> for Cell {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Cell) -> Result<Self, InvalidRecord> {
        Ok(Self {
            id: required_cell(wire.id)?,
            health: wire.health().into(),
            address: required_address(wire.address)?,
            region: optional(wire.region),
            session_prefix: optional(wire.session_prefix),
            capacity_bytes: optional(wire.capacity_bytes),
            orphaned: wire.orphaned,
            external: wire.external.map(Into::into),
            ranges: items(wire.ranges),
            ranges_allotted: wire.ranges_allotted,
            object_store: wire.object_store.map(Into::into),
            suspect: wire.suspect,
        })
    }
}

impl From<&Cell> for v1::Cell {
    fn from(cell: &Cell) -> Self {
        Self {
            id: cell.id.get(),
            address: Some((&cell.address).into()),
            region: cell.region.clone().unwrap_or_default(),
            session_prefix: cell.session_prefix.clone().unwrap_or_default(),
            capacity_bytes: cell.capacity_bytes.unwrap_or(0),
            orphaned: cell.orphaned,
            external: cell.external.as_ref().map(Into::into),
            ranges: messages(&cell.ranges),
            ranges_allotted: cell.ranges_allotted,
            health: v1::Health::from(cell.health).into(),
            object_store: cell.object_store.as_ref().map(Into::into),
            suspect: cell.suspect,
        }
    }
}

impl TryFrom<v1::Grant> for Grant {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Grant) -> Result<Self, InvalidRecord> {
        Ok(Self {
            holder: required_cell(wire.holder)?,
            tenant: wire.tenant.parse()?,
            peer: required_cell(wire.peer)?,
            address: required_address(wire.address)?,
            external: wire.external.map(Into::into),
            token: optional(wire.token),
            peer_restarting: wire.peer_restarting,
        })
    }
}

impl From<&Grant> for v1::Grant {
    fn from(grant: &Grant) -> Self {
        Self {
            holder: grant.holder.get(),
            tenant: grant.tenant.to_string(),
            peer: grant.peer.get(),
            address: Some((&grant.address).into()),
            external: grant.external.as_ref().map(Into::into),
            token: grant.token.clone().unwrap_or_default(),
            peer_restarting: grant.peer_restarting,
        }
    }
}

impl TryFrom<v1::CellMemo> for CellMemo {
    type Error = InvalidRecord;

    fn try_from(wire: v1::CellMemo) -> Result<Self, InvalidRecord> {
        Ok(Self {
            id: required_cell(wire.id)?,
            process: wire.process,
            data_folder: wire.data_folder,
            used_ids: items(wire.used_ids),
            left_cleanly: wire.left_cleanly,
            started_at: Timestamp::from_millis(wire.started_at),
            inventory: optional(wire.inventory),
        })
    }
}

impl From<&CellMemo> for v1::CellMemo {
    fn from(memo: &CellMemo) -> Self {
        Self {
            id: memo.id.get(),
            process: memo.process.clone(),
            data_folder: memo.data_folder.clone(),
            used_ids: messages(&memo.used_ids),
            left_cleanly: memo.left_cleanly,
            started_at: memo.started_at.millis(),
            inventory: memo.inventory.clone().unwrap_or_default(),
        }
    }
}

impl TryFrom<v1::SpentRange> for SpentRange {
    type Error = InvalidRecord;

    fn try_from(wire: v1::SpentRange) -> Result<Self, InvalidRecord> {
        let range = wire.range.ok_or(InvalidRecord::Missing("range"))?;
        Ok(Self { cell: required_cell(wire.cell)?, range: range.into() })
    }
}

impl From<&SpentRange> for v1::SpentRange {
    fn from(spent: &SpentRange) -> Self {
        Self { cell: spent.cell.get(), range: Some((&spent.range).into()) }
    }
}

impl TryFrom<v1::Ledger> for Ledger {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Ledger) -> Result<Self, InvalidRecord> {
        Ok(Self {
            spent: checked_items(wire.spent)?,
            founded_in: optional(wire.founded_in),
            rewound_from: wire.rewound_from,
            applied_configs: wire.applied_configs,
        })
    }
}

impl From<&Ledger> for v1::Ledger {
    fn from(ledger: &Ledger) -> Self {
        Self {
            spent: messages(&ledger.spent),
            founded_in: ledger.founded_in.clone().unwrap_or_default(),
            rewound_from: ledger.rewound_from,
            applied_configs: ledger.applied_configs.clone(),
        }
    }
}
