//! How records are named, and what follows directly from their fields.

use std::fmt;

use crate::{
    CellId,
    v1::{self, Record, record::Kind},
};

/// What identifies a record. Its text is the primary key in topology's database.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RecordKey(String);

impl RecordKey {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Kind {
    pub fn key(&self) -> RecordKey {
        RecordKey(match self {
            Self::Settings(_) => "settings".into(),
            Self::Secrets(_) => "secrets".into(),
            Self::Ledger(_) => "ledger".into(),
            Self::Cell(cell) => format!("cell/{}", cell.id),
            Self::CellMemo(memo) => format!("memo/{}", memo.id),
            Self::Tenant(tenant) => format!("tenant/{}", tenant.name),
            Self::Key(key) => format!("key/{}", key.id),
            Self::Revocation(revocation) => format!("revocation/{}", revocation.id),
            Self::Grant(grant) => format!("grant/{}/{}/{}", grant.tenant, grant.holder, grant.peer),
        })
    }

    /// Enough of a record to say that it was removed, and none of its secrets.
    pub fn name_only(&self) -> Self {
        match self {
            Self::Cell(cell) => Self::Cell(v1::Cell { id: cell.id, ..Default::default() }),
            Self::Tenant(tenant) => Self::Tenant(v1::Tenant { name: tenant.name.clone(), ..Default::default() }),
            Self::Grant(grant) => Self::Grant(v1::Grant { external: None, ..grant.clone() }),
            other => other.clone(),
        }
    }
}

impl v1::ClassifyType {
    /// `route`, `login` or `session_prefix`, in any case and with or without the separator.
    pub fn from_word(word: &str) -> Self {
        match word.to_ascii_lowercase().replace(['_', '-'], "").as_str() {
            "route" => Self::Route,
            "login" => Self::Login,
            "sessionprefix" => Self::SessionPrefix,
            _ => Self::Unspecified,
        }
    }
}

impl From<Kind> for Record {
    fn from(kind: Kind) -> Self {
        Self { kind: Some(kind) }
    }
}

impl fmt::Display for v1::Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(out, "[{}]:{}", self.host, self.port)
        } else {
            write!(out, "{}:{}", self.host, self.port)
        }
    }
}

impl v1::Cell {
    pub fn is_up(&self) -> bool {
        self.health() == v1::Health::Up
    }

    /// Declared dead. A cell that is restarting, or has yet to start, is neither up nor down.
    pub fn is_down(&self) -> bool {
        matches!(self.health(), v1::Health::Silent | v1::Health::Failing)
    }

    pub fn address_text(&self) -> String {
        self.address.as_ref().map(ToString::to_string).unwrap_or_default()
    }
}

static UNPLACED: v1::Ownership = v1::Ownership {
    owner: 0,
    generation: 0,
    home: 0,
    incoming: 0,
    sources: Vec::new(),
    standby: None,
    replicas: Vec::new(),
    formers: Vec::new(),
    failed_owner: 0,
};

impl v1::Tenant {
    pub fn placed(&self) -> &v1::Ownership {
        self.ownership.as_ref().unwrap_or(&UNPLACED)
    }

    pub fn has_sync_standby(&self) -> bool {
        self.wish.as_ref().is_some_and(|wish| wish.sync_standby)
    }
}

impl v1::TenantState {
    /// As config.toml writes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::ReadOnly => "read-only",
            Self::Disabled => "disabled",
        }
    }
}

impl v1::Ownership {
    pub fn standby_cell(&self) -> CellId {
        self.standby.map_or(0, |standby| standby.cell)
    }

    /// The standby, if it is up.
    pub fn following(&self) -> Option<v1::Standby> {
        self.standby.filter(|standby| standby.term != 0)
    }

    /// The cells that keep the tenant's data, or are about to. A cell may come twice.
    pub fn keepers(&self) -> impl Iterator<Item = CellId> {
        [self.owner, self.incoming, self.standby_cell(), self.failed_owner]
            .into_iter()
            .chain(self.sources.iter().map(|source| source.cell))
            .chain(self.replicas.iter().copied())
            .filter(|cell| *cell != 0)
    }

    /// The keepers, and the cells that are letting go.
    pub fn cells(&self) -> impl Iterator<Item = CellId> {
        self.keepers().chain(self.formers.iter().map(|former| former.cell))
    }

    pub fn involves(&self, cell: CellId) -> bool {
        self.cells().any(|other| other == cell)
    }

    /// True until every earlier owner can be switched off.
    pub fn is_moving(&self) -> bool {
        self.incoming != 0 || !self.sources.is_empty()
    }
}

impl v1::Revocation {
    /// The id under which the certificates of one name are revoked.
    pub fn id_of_identity(name: &str) -> String {
        format!("cert:{name}")
    }
}

impl v1::TenantUsage {
    /// Resource ids of the metadata service that hold a tenant's usage begin with this.
    pub const PREFIX: &str = "usage/";
}

impl v1::Entry {
    /// Whether it should replace what is held under its key. A blob never replaces one: they are the same.
    pub fn supersedes(&self, held: Option<&Self>) -> bool {
        let version = |entry: &Self| entry.value.as_ref().map(|value| (value.generation, value.sequence));
        held.is_none_or(|held| version(self) > version(held))
    }

    /// Whether it only notes that a value was removed.
    pub fn is_removal(&self) -> bool {
        self.value.as_ref().is_some_and(|value| value.sha256.is_empty())
    }
}
