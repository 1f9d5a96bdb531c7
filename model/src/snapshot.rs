//! One version of the cluster's state, indexed for look-ups.

use std::sync::Arc;

use cellgate_proto::Refusal;
use foldhash::HashMap;

use crate::{
    Cell, CellId, Grant, GrantKey, InstanceName, Key, Limits, Record, RecordKey, Revocation, Secrets, Settings, Tenant,
    TenantName, Timestamp, token::Secret,
};

/// Names one state of the cluster. The default one comes before any.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Version {
    /// Numbers are comparable within one lineage only. A restore starts a new one.
    pub lineage: String,
    pub number: u64,
}

/// What leads from one snapshot to the next.
#[derive(Clone, Debug, Default)]
pub struct Update {
    pub version: Version,
    /// Every record that was held so far is dropped first.
    pub reset: bool,
    pub removed: Vec<RecordKey>,
    pub put: Vec<Record>,
}

/// Each table is shared with earlier snapshots until a change touches it.
type Table<K, V> = Arc<HashMap<K, V>>;

/// The records that one process sees, at one version. A clone is cheap.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub version: Version,
    pub settings: Arc<Settings>,
    pub secrets: Secrets,
    pub cells: Table<CellId, Arc<Cell>>,
    pub tenants: Table<TenantName, Arc<Tenant>>,
    aliases: Table<InstanceName, TenantName>,
    pub keys: Table<String, Arc<Key>>,
    pub revocations: Table<String, Revocation>,
    pub grants: Table<GrantKey, Arc<Grant>>,
}

impl Snapshot {
    pub fn apply(&mut self, update: Update) {
        if update.reset {
            *self = Self::default();
        }
        for key in &update.removed {
            self.remove(key);
        }
        for record in update.put {
            self.put(record);
        }
        self.version = update.version;
    }

    /// Returns the record that it replaced. The records that never leave topology are ignored.
    pub fn put(&mut self, record: Record) -> Option<Record> {
        let old = self.remove(&record.key());
        match record {
            Record::Settings(settings) => self.settings = Arc::new(settings),
            Record::Secrets(secrets) => self.secrets = secrets,
            Record::Cell(cell) => insert(&mut self.cells, cell.id, Arc::new(cell)),
            Record::Tenant(tenant) => {
                for alias in &tenant.aliases {
                    insert(&mut self.aliases, alias.clone(), tenant.name.clone());
                }
                insert(&mut self.tenants, tenant.name.clone(), Arc::new(tenant));
            }
            Record::Key(key) => insert(&mut self.keys, key.id.clone(), Arc::new(key)),
            Record::Revocation(revocation) => insert(&mut self.revocations, revocation.id.clone(), revocation),
            Record::Grant(grant) => insert(&mut self.grants, grant.key(), Arc::new(grant)),
            Record::CellMemo(_) | Record::Ledger(_) => {}
        }
        old
    }

    /// Returns the record that it removed.
    pub fn remove(&mut self, key: &RecordKey) -> Option<Record> {
        match key {
            RecordKey::Settings => Some(Record::Settings(Arc::unwrap_or_clone(std::mem::take(&mut self.settings)))),
            RecordKey::Secrets => Some(Record::Secrets(std::mem::take(&mut self.secrets))),
            RecordKey::Cell(id) => take(&mut self.cells, id).map(Record::Cell),
            RecordKey::Tenant(name) => self.remove_tenant(name).map(Record::Tenant),
            RecordKey::Key(id) => take(&mut self.keys, id).map(Record::Key),
            RecordKey::Revocation(id) => Arc::make_mut(&mut self.revocations).remove(id).map(Record::Revocation),
            RecordKey::Grant(key) => take(&mut self.grants, key).map(Record::Grant),
            RecordKey::CellMemo(_) | RecordKey::Ledger => None,
        }
    }

    fn remove_tenant(&mut self, name: &TenantName) -> Option<Tenant> {
        let tenant = take(&mut self.tenants, name)?;
        for alias in &tenant.aliases {
            // The same update may have given the alias to another tenant already.
            if self.aliases.get(alias) == Some(name) {
                Arc::make_mut(&mut self.aliases).remove(alias);
            }
        }
        Some(tenant)
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        [Record::Settings(Settings::clone(&self.settings)), Record::Secrets(self.secrets.clone())]
            .into_iter()
            .chain(self.cells.values().map(|cell| Record::Cell(Cell::clone(cell))))
            .chain(self.tenants.values().map(|tenant| Record::Tenant(Tenant::clone(tenant))))
            .chain(self.keys.values().map(|key| Record::Key(Key::clone(key))))
            .chain(self.revocations.values().cloned().map(Record::Revocation))
            .chain(self.grants.values().map(|grant| Record::Grant(Grant::clone(grant))))
    }

    pub fn limits(&self) -> &Limits {
        &self.settings.limits
    }

    /// The tenant that has an instance name, as its own or as an alias.
    pub fn tenant(&self, instance: &str) -> Option<&Arc<Tenant>> {
        self.tenants.get(&self.resolve(instance).ok()?)
    }

    pub fn is_alias(&self, name: &str) -> bool {
        self.aliases.contains_key(name)
    }

    /// The tenant that an instance name means. It need not exist, and saying so is not this function's business.
    pub fn resolve(&self, instance: &str) -> Result<TenantName, Refusal> {
        let instance = if instance.is_empty() { TenantName::DEFAULT } else { instance };
        let own_name = || self.tenants.get(instance).map(|tenant| &tenant.name);
        match self.aliases.get(instance).or_else(own_name) {
            Some(name) => Ok(name.clone()),
            None => Ok(instance.parse()?),
        }
    }

    pub fn grant(&self, tenant: &TenantName, holder: CellId, peer: CellId) -> Option<&Arc<Grant>> {
        self.grants.get(&GrantKey { tenant: tenant.clone(), holder, peer })
    }

    /// The cell that a session prefix names, alone or before an id; or whose ranges hold an id that stands alone.
    pub fn cell_of_id(&self, text: &str) -> Option<&Arc<Cell>> {
        let cells = || self.cells.values();
        let holds =
            |cell: &Cell, id: &str| id.parse().is_ok_and(|id| cell.ranges.iter().any(|range| range.contains(id)));
        let before_id = || match text.trim_end_matches(|c: char| c.is_ascii_digit()) {
            "" => cells().find(|cell| holds(cell, text)),
            prefix => cells().find(|cell| cell.id_prefix().as_deref() == Some(prefix)),
        };
        // Cells of the first release put no colon after a prefix that ends in a digit, so the id has to tell.
        let run_together = || {
            let id_of = |cell: &Cell| text.strip_prefix(cell.session_prefix.as_deref()?);
            cells().filter(|cell| id_of(cell).is_some_and(|id| holds(cell, id))).max_by_key(|cell| &cell.session_prefix)
        };
        cells().find(|cell| cell.session_prefix.as_deref() == Some(text)).or_else(before_id).or_else(run_together)
    }

    /// An epoch's secret, unless it is unknown or retired.
    pub fn secret(&self, epoch: u32, now: Timestamp) -> Option<Secret> {
        let epoch = self.secrets.epochs.iter().find(|known| known.number == epoch)?;
        Secret::from_bytes(&epoch.secret).filter(|_| !now.has_reached(epoch.retire_at))
    }

    pub fn is_revoked(&self, credential_ids: &[String]) -> bool {
        credential_ids.iter().any(|id| self.revocations.contains_key(id))
    }

    /// Whether what a revocation ends is ended here too.
    pub fn upholds(&self, revocation: &Revocation) -> bool {
        match self.keys.get(&revocation.id) {
            Some(key) => key.revoked_at.is_some(),
            None => self.revocations.get(&revocation.id).is_some_and(|own| own.at >= revocation.at),
        }
    }

    /// The revocations that hold here and not in `next`, as happens when a backup is restored.
    pub fn revocations_lost_in(&self, next: &Self, now: Timestamp) -> Vec<Revocation> {
        if Arc::ptr_eq(&self.revocations, &next.revocations) && Arc::ptr_eq(&self.keys, &next.keys) {
            return Vec::new();
        }
        let recorded = self.revocations.values().filter(|revocation| !now.has_reached(revocation.until)).cloned();
        let of_keys =
            self.keys.values().filter_map(|key| key.revocation()).filter(|of_key| next.keys.contains_key(&of_key.id));
        recorded.chain(of_keys).filter(|revocation| !next.upholds(revocation)).collect()
    }

    /// Whether a cluster certificate of this name and age was revoked.
    pub fn is_identity_revoked(&self, name: &str, issued_at: Timestamp) -> bool {
        let revocation = self.revocations.get(&Revocation::id_of_identity(name));
        revocation.and_then(|revocation| revocation.at).is_some_and(|at| issued_at <= at)
    }
}

fn insert<K: Clone + Eq + std::hash::Hash, V: Clone>(table: &mut Table<K, V>, key: K, value: V) {
    Arc::make_mut(table).insert(key, value);
}

fn take<K: Clone + Eq + std::hash::Hash, V: Clone>(table: &mut Table<K, Arc<V>>, key: &K) -> Option<V> {
    Arc::make_mut(table).remove(key).map(Arc::unwrap_or_clone)
}
