//! All records at one version, and a draft of the next.

use std::{collections::BTreeMap, sync::Arc};

use cellgate_model::{
    AccountName, Cell, CellId, CellMemo, Key, Ledger, Record, RecordKey, Snapshot, Tenant, TenantName, Update, Version,
    sequence::{self, Range},
};
use cellgate_proto::Refusal;
use foldhash::HashMap;

/// Every record of the cluster at one version.
#[derive(Clone, Default)]
pub struct State {
    /// The records that routers and cells are sent.
    pub snapshot: Snapshot,
    pub memos: Arc<BTreeMap<CellId, CellMemo>>,
    pub ledger: Arc<Ledger>,
    /// How many keys each `account@tenant` has.
    logins: Arc<HashMap<String, u32>>,
}

/// One record before and after a commit.
pub struct Change {
    pub key: RecordKey,
    pub old: Option<Record>,
    pub new: Option<Record>,
}

/// What watchers are told of a new version.
pub enum Delta {
    Changes {
        version: Version,
        changes: Vec<Change>,
    },
    /// The whole state was read anew, so they must start over.
    Reset,
}

pub fn login(account: &AccountName, tenant: &TenantName) -> String {
    format!("{account}@{tenant}")
}

pub fn no_such_cell(id: CellId) -> Refusal {
    Refusal::not_found(format!("there is no cell {id} in config.toml: add it under [[cells]]"))
}

impl State {
    pub fn cell(&self, id: CellId) -> Option<&Cell> {
        self.snapshot.cells.get(&id).map(|cell| &**cell)
    }

    pub fn is_external(&self, id: CellId) -> bool {
        self.cell(id).is_some_and(|cell| cell.external.is_some())
    }

    /// The tenant that has an instance name, as its own or as an alias.
    pub fn find_tenant(&self, instance: &str) -> Result<&Arc<Tenant>, Refusal> {
        let name = self.snapshot.resolve(instance)?;
        self.snapshot.tenants.get(&name).ok_or_else(|| {
            let cure = format!("add it with `cellgate tenant add {name}`");
            Refusal::not_found(format!("there is no tenant \"{name}\" in config.toml: {cure}"))
        })
    }

    /// The tenant of an `account@tenant` that has a key.
    pub fn tenant_of_login(&self, login: &str) -> Option<&Arc<Tenant>> {
        let (_, tenant) = login.rsplit_once('@')?;
        self.snapshot.tenants.get(tenant).filter(|_| self.logins.contains_key(login))
    }

    pub fn used_ids(&self, cell: CellId) -> &[Range] {
        self.memos.get(&cell).map_or(&[], |memo| &memo.used_ids)
    }

    /// The share of its ids that a cell has used, from 0 to 1.
    pub fn saturation(&self, cell: &Cell) -> f64 {
        sequence::saturation(&cell.ranges, self.used_ids(cell.id))
    }

    /// The hash of the config.toml that was applied last.
    pub fn config_in_force(&self) -> Option<&str> {
        self.ledger.applied_configs.last().map(String::as_str)
    }

    /// Takes in what the database holds.
    pub fn apply(&mut self, update: Update) -> Delta {
        if update.reset {
            *self = Self::default();
        }
        let mut changes: Vec<_> = update.removed.into_iter().map(|key| self.remove(key)).collect();
        changes.extend(update.put.into_iter().map(|record| self.put(record)));
        self.snapshot.version = update.version.clone();
        if update.reset { Delta::Reset } else { Delta::Changes { version: update.version, changes } }
    }

    fn put(&mut self, record: Record) -> Change {
        let mut change = self.remove(record.key());
        change.new = Some(record.clone());
        if let Record::Key(key) = &record {
            self.count_logins(key, 1);
        }
        match record {
            Record::CellMemo(memo) => drop(Arc::make_mut(&mut self.memos).insert(memo.id, memo)),
            Record::Ledger(ledger) => self.ledger = Arc::new(ledger),
            shared => drop(self.snapshot.put(shared)),
        }
        change
    }

    fn remove(&mut self, key: RecordKey) -> Change {
        let old = match &key {
            RecordKey::CellMemo(id) => Arc::make_mut(&mut self.memos).remove(id).map(Record::CellMemo),
            RecordKey::Ledger => Some(Record::Ledger(Arc::unwrap_or_clone(std::mem::take(&mut self.ledger)))),
            shared => self.snapshot.remove(shared),
        };
        if let Some(Record::Key(key)) = &old {
            self.count_logins(key, -1);
        }
        Change { key, old, new: None }
    }

    fn count_logins(&mut self, key: &Key, difference: i32) {
        let logins = Arc::make_mut(&mut self.logins);
        for tenant in &key.tenants {
            let login = login(&key.account, tenant);
            let count = logins.remove(&login).unwrap_or(0).saturating_add_signed(difference);
            if count > 0 {
                logins.insert(login, count);
            }
        }
    }
}

/// The next state while it is being decided. It reads as the state with its changes made.
pub struct Draft {
    state: State,
    changes: HashMap<RecordKey, Change>,
}

impl std::ops::Deref for Draft {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl Draft {
    pub fn of(state: &State) -> Self {
        Self { state: state.clone(), changes: HashMap::default() }
    }

    pub fn put(&mut self, record: Record) {
        let change = self.state.put(record);
        self.add(change);
    }

    pub fn remove(&mut self, key: RecordKey) {
        let change = self.state.remove(key);
        self.add(change);
    }

    /// Several changes of one record count as one, from its first form to its last.
    fn add(&mut self, change: Change) {
        match self.changes.get_mut(&change.key) {
            Some(earlier) => earlier.new = change.new,
            None => drop(self.changes.insert(change.key.clone(), change)),
        }
    }

    /// The next state, and the changes that lead to it.
    pub fn finish(self) -> (State, Vec<Change>) {
        (self.state, self.changes.into_values().filter(|change| change.old != change.new).collect())
    }
}
