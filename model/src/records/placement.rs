//! Where a tenant should be, where it is, and how far the cells are with getting it there.

use crate::{CellId, Generation, TenantName, Term, Timestamp};

/// Where config.toml wants a tenant.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PlacementSpec {
    /// Without it, topology chooses.
    pub cell: Option<CellId>,
    pub region: Option<String>,
    pub standby: Option<CellId>,
    pub standby_mode: StandbyMode,
    pub replicas: Vec<CellId>,
}

/// Whether a write waits for the standby.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StandbyMode {
    #[default]
    Async,
    Sync,
}

/// Where a tenant is now. Only topology changes it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Placement {
    /// The cell that routers send its calls to.
    pub owner: Option<CellId>,
    pub generation: Generation,
    /// The cell that it belongs on: the one in its spec, or the one that topology chose.
    pub home: Option<CellId>,
    /// Becomes the owner once it has acknowledged.
    pub incoming: Option<CellId>,
    pub sources: Vec<Source>,
    pub standby: Option<Standby>,
    pub replicas: Vec<CellId>,
    pub formers: Vec<Former>,
    /// An owner that its standby replaced. It may hold writes that nobody else has.
    pub failed_owner: Option<CellId>,
    /// Cells that are out of reach with a copy that the owner has not merged. That gives them no part in the tenant.
    pub away: Vec<CellId>,
}

/// A cell, mostly an earlier owner, whose entries the owner has not all copied yet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Source {
    pub cell: CellId,
    /// Set for an external cell, which cannot be listed: reading through ends then.
    pub until: Option<Timestamp>,
    /// When topology declared it down.
    pub down_since: Option<Timestamp>,
    /// It did not hand the tenant over, and may only happen to hold what the owner lacks.
    pub is_spare: bool,
}

/// The cell that follows the owner's writes, and takes over if the owner fails.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Standby {
    pub cell: CellId,
    /// `None` while the cell is not up.
    pub term: Option<Term>,
    /// It has copied everything that was written before this term.
    pub caught_up: bool,
}

impl Standby {
    /// One that has yet to begin following.
    pub fn new(cell: CellId) -> Self {
        Self { cell, term: None, caught_up: false }
    }
}

/// A cell that frees the tenant's space, and passes on calls from routers with an older snapshot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Former {
    pub cell: CellId,
    pub since: Timestamp,
}

impl Placement {
    pub fn is_owner(&self, cell: CellId) -> bool {
        self.owner == Some(cell)
    }

    pub fn source(&self, cell: CellId) -> Option<&Source> {
        self.sources.iter().find(|source| source.cell == cell)
    }

    pub fn standby_cell(&self) -> Option<CellId> {
        self.standby.map(|standby| standby.cell)
    }

    /// The standby, if it is up. It then has a term.
    pub fn following(&self) -> Option<Standby> {
        self.standby.filter(|standby| standby.term.is_some())
    }

    /// The cells that keep the tenant's data, or are about to. A cell may come twice.
    pub fn keepers(&self) -> impl Iterator<Item = CellId> {
        let singles = [self.owner, self.incoming, self.standby_cell(), self.failed_owner];
        let sources = self.sources.iter().map(|source| source.cell);
        singles.into_iter().flatten().chain(sources).chain(self.replicas.iter().copied())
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
        self.incoming.is_some() || !self.sources.is_empty()
    }
}

/// How far a cell is with what one generation of a tenant's placement asks of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Progress {
    pub tenant: TenantName,
    pub generation: Generation,
    /// As the incoming cell: it is ready to own the tenant.
    pub prepared: bool,
    /// As the owner: the sources that it has copied in full.
    pub copied: Vec<CellId>,
    pub copied_bytes: u64,
    pub total_bytes: u64,
    /// As the owner: the term of a standby that has stopped following while writes keep coming.
    pub lost_term: Option<Term>,
    /// As the standby: the term in which it caught up.
    pub caught_up_term: Option<Term>,
    /// As a former cell: it holds nothing of the tenant.
    pub released: bool,
}

impl Progress {
    /// Nothing is done yet.
    pub fn new(tenant: TenantName, generation: Generation) -> Self {
        Self {
            tenant,
            generation,
            prepared: false,
            copied: Vec::new(),
            copied_bytes: 0,
            total_bytes: 0,
            lost_term: None,
            caught_up_term: None,
            released: false,
        }
    }
}
