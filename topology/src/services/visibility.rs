//! Which records a router or a cell is sent, and what is left out of them or added.

use std::sync::Arc;

use cellgate_model::{
    AccountName, CellId, Generation, Grant, Record, Rights, Secrets, Settings, Snapshot,
    token::{Claims, Principal, Secret},
};

/// Who follows the snapshot.
#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    Router,
    Cell(CellId),
}

/// The key under which tokens for one cell are signed just now.
pub struct SigningKey {
    pub epoch: u32,
    pub secret: Secret,
}

impl SigningKey {
    /// `root` is the content of the cluster's secret file.
    pub fn of(cell: CellId, root: &Secret, secrets: &Secrets) -> Option<Self> {
        let epoch = secrets.epochs.iter().find(|epoch| epoch.number == secrets.active)?;
        Some(Self { epoch: epoch.number, secret: root.master(&epoch.secret).cell_key(epoch.number, cell) })
    }
}

impl Audience {
    pub fn sees(self, record: &Record) -> bool {
        match (self, record) {
            (_, Record::CellMemo(_) | Record::Ledger(_)) => false,
            (_, Record::Settings(_) | Record::Secrets(_) | Record::Revocation(_)) => true,
            (Self::Router, Record::Cell(_) | Record::Tenant(_) | Record::Key(_)) => true,
            (Self::Router, Record::Grant(_)) => false,
            (Self::Cell(own), Record::Cell(cell)) => cell.id == own,
            (Self::Cell(own), Record::Tenant(tenant)) => tenant.placement.involves(own),
            (Self::Cell(own), Record::Grant(grant)) => grant.holder == own,
            (Self::Cell(_), Record::Key(_)) => false,
        }
    }

    pub fn visible_records(self, snapshot: &Snapshot) -> Vec<Record> {
        let mut narrowed = snapshot.clone();
        // The large tables are narrowed first: a thousand cells that each copied every record would stall topology.
        if let Self::Cell(own) = self {
            let tenants = snapshot.tenants.values().filter(|tenant| tenant.placement.involves(own));
            narrowed.tenants = Arc::new(tenants.map(|tenant| (tenant.name.clone(), tenant.clone())).collect());
            narrowed.keys = Arc::default();
        }
        narrowed.records().filter(|record| self.sees(record)).collect()
    }

    /// A visible record as it is sent.
    pub fn tailor(self, mut record: Record, root: &Secret, secrets: &Secrets) -> Record {
        match &mut record {
            Record::Secrets(secrets) => self.derive_secrets(secrets, root),
            Record::Revocation(revocation) => revocation.seal = revocation.seal_under(root),
            Record::Key(key) => {
                key.revocation_seal = key.revocation().map(|own| own.seal_under(root)).unwrap_or_default()
            }
            Record::Settings(settings) => self.narrow_settings(settings),
            Record::Tenant(tenant) if self == Self::Router => tenant.removals.clear(),
            Record::Grant(grant) if grant.external.is_none() => grant.token = token_for(grant, root, secrets),
            _ => {}
        }
        record
    }

    /// Each salt becomes the master secret for a router, and for a cell that cell's own key.
    fn derive_secrets(self, secrets: &mut Secrets, root: &Secret) {
        for epoch in &mut secrets.epochs {
            let master = root.master(&epoch.secret);
            let key = match self {
                Self::Router => master,
                Self::Cell(own) => master.cell_key(epoch.number, own),
            };
            epoch.secret = key.expose().to_vec().into();
        }
    }

    fn narrow_settings(self, settings: &mut Settings) {
        match self {
            Self::Router => settings.pools.clear(),
            Self::Cell(own) => {
                settings.pools.retain(|pool| pool.cells.is_empty() || pool.cells.contains(&own));
                settings.issuers.clear();
                settings.certificate_accounts.clear();
            }
        }
    }
}

fn token_for(grant: &Grant, root: &Secret, secrets: &Secrets) -> Option<String> {
    let key = SigningKey::of(grant.peer, root, secrets)?;
    let claims = Claims {
        cell: grant.peer,
        epoch: key.epoch,
        tenant: grant.tenant.clone(),
        // A grant outlasts generations, so its holder sends the present one beside it.
        generation: Generation::default(),
        account: AccountName::lossy(&format!("cell-{}", grant.holder)),
        rights: Rights::USUAL,
        expires_at: None,
        credential_ids: Vec::new(),
        principal: Principal::Peer(grant.holder),
    };
    Some(claims.sign(&key.secret))
}
