//! Converts records to and from their protobuf form. This is the only place where zero or an empty text means "none".
//!
//! Each type has `From<&T>` for its message, and `From` or `TryFrom` that message.

mod cells;
mod identity;
mod settings;
mod tenants;
#[cfg(test)]
mod tests;

use cellgate_proto::{
    Refusal,
    v1::{self, record::Kind},
};

use crate::{CellId, GrantKey, InvalidName, Record, RecordKey, TenantName, Timestamp, Update, Version};

/// A message that no release of cellgate writes.
#[derive(Debug, thiserror::Error)]
pub enum InvalidRecord {
    #[error("a record lacks its {0}")]
    Missing(&'static str),
    #[error(transparent)]
    Name(#[from] InvalidName),
    #[error("a record is of a kind that only a later release knows")]
    UnknownKind,
}

impl From<InvalidRecord> for Refusal {
    fn from(error: InvalidRecord) -> Self {
        Refusal::invalid(error.to_string())
    }
}

/// A field in which zero or the empty text stands for "none".
pub fn optional<T: Default + PartialEq>(value: T) -> Option<T> {
    Some(value).filter(|value| *value != T::default())
}

/// A time in which zero stands for "none".
pub fn optional_time(millis: u64) -> Option<Timestamp> {
    optional(millis).map(Timestamp::from_millis)
}

/// Zero for "none".
pub fn time_field(moment: Option<Timestamp>) -> u64 {
    moment.map_or(0, Timestamp::millis)
}

/// Zero for "none".
pub fn cell_field(cell: Option<CellId>) -> u32 {
    cell.map_or(0, CellId::get)
}

/// A field that must name a cell.
pub fn required_cell(number: u32) -> Result<CellId, InvalidRecord> {
    CellId::new(number).ok_or(InvalidRecord::Missing("cell id"))
}

/// Converts each item of a list to its message.
pub fn messages<'a, T, M: From<&'a T>>(items: &'a [T]) -> Vec<M> {
    items.iter().map(M::from).collect()
}

/// Converts each message of a list that cannot be invalid.
pub fn items<M, T: From<M>>(messages: Vec<M>) -> Vec<T> {
    messages.into_iter().map(T::from).collect()
}

fn checked_items<M, T: TryFrom<M>>(messages: Vec<M>) -> Result<Vec<T>, T::Error> {
    messages.into_iter().map(T::try_from).collect()
}

fn cell_ids(numbers: Vec<u32>) -> Result<Vec<CellId>, InvalidRecord> {
    numbers.into_iter().map(required_cell).collect()
}

fn cell_fields(cells: &[CellId]) -> Vec<u32> {
    cells.iter().copied().map(CellId::get).collect()
}

fn tenant_names(texts: &[String]) -> Result<Vec<TenantName>, InvalidName> {
    texts.iter().map(|text| text.parse()).collect()
}

fn texts(names: &[impl ToString]) -> Vec<String> {
    names.iter().map(ToString::to_string).collect()
}

impl TryFrom<v1::Record> for Record {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Record) -> Result<Self, InvalidRecord> {
        Ok(match wire.kind.ok_or(InvalidRecord::UnknownKind)? {
            Kind::Settings(settings) => Self::Settings(settings.try_into()?),
            Kind::Secrets(secrets) => Self::Secrets(secrets.into()),
            Kind::Cell(cell) => Self::Cell(cell.try_into()?),
            Kind::Tenant(tenant) => Self::Tenant(tenant.try_into()?),
            Kind::Key(key) => Self::Key(key.try_into()?),
            Kind::Revocation(revocation) => Self::Revocation(revocation.into()),
            Kind::Grant(grant) => Self::Grant(grant.try_into()?),
            Kind::CellMemo(memo) => Self::CellMemo(memo.try_into()?),
            Kind::Ledger(ledger) => Self::Ledger(ledger.try_into()?),
        })
    }
}

impl From<&Record> for v1::Record {
    fn from(record: &Record) -> Self {
        let kind = match record {
            Record::Settings(settings) => Kind::Settings(settings.into()),
            Record::Secrets(secrets) => Kind::Secrets(secrets.into()),
            Record::Cell(cell) => Kind::Cell(cell.into()),
            Record::Tenant(tenant) => Kind::Tenant(tenant.into()),
            Record::Key(key) => Kind::Key(key.into()),
            Record::Revocation(revocation) => Kind::Revocation(revocation.into()),
            Record::Grant(grant) => Kind::Grant(grant.into()),
            Record::CellMemo(memo) => Kind::CellMemo(memo.into()),
            Record::Ledger(ledger) => Kind::Ledger(ledger.into()),
        };
        Self { kind: Some(kind) }
    }
}

/// A removal travels as a record of which only the naming fields are set.
impl TryFrom<v1::Record> for RecordKey {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Record) -> Result<Self, InvalidRecord> {
        Ok(match wire.kind.ok_or(InvalidRecord::UnknownKind)? {
            Kind::Settings(_) => Self::Settings,
            Kind::Secrets(_) => Self::Secrets,
            Kind::Cell(cell) => Self::Cell(required_cell(cell.id)?),
            Kind::Tenant(tenant) => Self::Tenant(tenant.name.parse()?),
            Kind::Key(key) => Self::Key(key.id),
            Kind::Revocation(revocation) => Self::Revocation(revocation.id),
            Kind::Grant(grant) => Self::Grant(GrantKey {
                tenant: grant.tenant.parse()?,
                holder: required_cell(grant.holder)?,
                peer: required_cell(grant.peer)?,
            }),
            Kind::CellMemo(memo) => Self::CellMemo(required_cell(memo.id)?),
            Kind::Ledger(_) => Self::Ledger,
        })
    }
}

impl From<&RecordKey> for v1::Record {
    fn from(key: &RecordKey) -> Self {
        let kind = match key {
            RecordKey::Settings => Kind::Settings(Default::default()),
            RecordKey::Secrets => Kind::Secrets(Default::default()),
            RecordKey::Cell(id) => Kind::Cell(v1::Cell { id: id.get(), ..Default::default() }),
            RecordKey::Tenant(name) => Kind::Tenant(v1::Tenant { name: name.to_string(), ..Default::default() }),
            RecordKey::Key(id) => Kind::Key(v1::Key { id: id.clone(), ..Default::default() }),
            RecordKey::Revocation(id) => Kind::Revocation(v1::Revocation { id: id.clone(), ..Default::default() }),
            RecordKey::Grant(key) => Kind::Grant(v1::Grant {
                tenant: key.tenant.to_string(),
                holder: key.holder.get(),
                peer: key.peer.get(),
                ..Default::default()
            }),
            RecordKey::CellMemo(id) => Kind::CellMemo(v1::CellMemo { id: id.get(), ..Default::default() }),
            RecordKey::Ledger => Kind::Ledger(Default::default()),
        };
        Self { kind: Some(kind) }
    }
}

impl From<v1::Version> for Version {
    fn from(wire: v1::Version) -> Self {
        Self { lineage: wire.lineage, number: wire.number }
    }
}

impl From<&Version> for v1::Version {
    fn from(version: &Version) -> Self {
        Self { lineage: version.lineage.clone(), number: version.number }
    }
}

/// Records of kinds that a later release has added are left out, so that a rolling upgrade can begin with topology.
impl TryFrom<v1::Update> for Update {
    type Error = InvalidRecord;

    fn try_from(mut wire: v1::Update) -> Result<Self, InvalidRecord> {
        wire.removed.retain(|record| record.kind.is_some());
        wire.put.retain(|record| record.kind.is_some());
        Ok(Self {
            version: wire.version.unwrap_or_default().into(),
            reset: wire.reset,
            removed: checked_items(wire.removed)?,
            put: checked_items(wire.put)?,
        })
    }
}

impl From<&Update> for v1::Update {
    fn from(update: &Update) -> Self {
        Self {
            version: Some((&update.version).into()),
            reset: update.reset,
            removed: messages(&update.removed),
            put: messages(&update.put),
            more: false,
        }
    }
}
