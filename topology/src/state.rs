//! All records at one version, and a draft of the next.

use std::{collections::BTreeMap, sync::Arc};

use cellgate_model::{CellId, RecordKey};
use cellgate_net::cluster::Snapshot;
use cellgate_proto::v1::{CellMemo, Key, Ledger, Version, record::Kind};
use foldhash::HashMap;

/// Every record of the cluster at one version.
#[derive(Clone, Default)]
pub struct State {
    pub shared: Snapshot,
    pub memos: Arc<BTreeMap<CellId, CellMemo>>,
    pub ledger: Arc<Ledger>,
    /// How many keys each `account@tenant` has.
    logins: Arc<HashMap<String, u32>>,
}

/// One record before and after a commit.
pub struct Change {
    pub old: Option<Kind>,
    pub new: Option<Kind>,
}

/// What watchers are told. Without changes it means that they must start over.
pub struct Delta {
    pub version: Version,
    pub changes: Option<Vec<Change>>,
}

pub fn logins_of(key: &Key) -> impl Iterator<Item = String> {
    key.tenants.iter().map(|tenant| format!("{}@{tenant}", key.account))
}

impl State {
    pub fn has_login(&self, login: &str) -> bool {
        self.logins.contains_key(login)
    }

    fn count_logins(&mut self, kind: Option<&Kind>, change: i32) {
        let Some(Kind::Key(key)) = kind else { return };
        let logins = Arc::make_mut(&mut self.logins);
        for login in logins_of(key) {
            match logins.get(&login).unwrap_or(&0).saturating_add_signed(change) {
                0 => logins.remove(&login),
                count => logins.insert(login, count),
            };
        }
    }

    /// Puts a record, or removes the one of its name.
    pub fn apply(&mut self, kind: Kind, is_removal: bool) -> Change {
        let new = (!is_removal).then(|| kind.clone());
        let old = match kind {
            Kind::CellMemo(memo) if is_removal => Arc::make_mut(&mut self.memos).remove(&memo.id).map(Kind::CellMemo),
            Kind::CellMemo(memo) => Arc::make_mut(&mut self.memos).insert(memo.id, memo).map(Kind::CellMemo),
            Kind::Ledger(ledger) => {
                Some(Kind::Ledger(Arc::unwrap_or_clone(std::mem::replace(&mut self.ledger, ledger.into()))))
            }
            kind if is_removal => self.shared.remove(&kind),
            kind => self.shared.put(kind),
        };
        self.count_logins(old.as_ref(), -1);
        self.count_logins(new.as_ref(), 1);
        Change { old, new }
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

    fn apply(&mut self, kind: Kind, is_removal: bool) {
        let key = kind.key();
        let Change { old, new } = self.state.apply(kind, is_removal);
        self.changes.entry(key).or_insert(Change { old, new: None }).new = new;
    }

    pub fn put(&mut self, kind: Kind) {
        self.apply(kind, false);
    }

    pub fn remove(&mut self, kind: Kind) {
        self.apply(kind, true);
    }

    pub fn finish(self) -> (State, Vec<Change>) {
        (self.state, self.changes.into_values().filter(|change| change.old != change.new).collect())
    }
}
