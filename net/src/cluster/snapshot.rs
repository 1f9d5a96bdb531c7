//! One version of the cluster's state, indexed for look-ups.

use std::sync::Arc;

use cellgate_model::{
    CellId, TenantName,
    time::{self, Millis},
    token::Secret,
};
use cellgate_proto::{
    Refusal,
    v1::{Cell, Grant, Key, Limits, Revocation, Secrets, Settings, Tenant, Update, Version, record::Kind},
};
use foldhash::HashMap;

use crate::tls::Certificate;

/// Each table is shared with earlier snapshots until a change touches it.
type Table<K, V> = Arc<HashMap<K, V>>;

#[derive(Clone, Default)]
pub struct Snapshot {
    pub version: Version,
    pub settings: Arc<Settings>,
    pub limits: Limits,
    pub secrets: Secrets,
    pub cells: Table<CellId, Arc<Cell>>,
    pub tenants: Table<TenantName, Arc<Tenant>>,
    aliases: Table<String, TenantName>,
    pub keys: Table<String, Arc<Key>>,
    pub revocations: Table<String, Revocation>,
    /// By tenant, holder and peer.
    pub grants: Table<(String, CellId, CellId), Arc<Grant>>,
}

impl Snapshot {
    pub fn apply(&mut self, update: Update) {
        if update.reset {
            *self = Self::default();
        }
        for kind in update.removed.iter().filter_map(|record| record.kind.as_ref()) {
            self.remove(kind);
        }
        for kind in update.put.into_iter().filter_map(|record| record.kind) {
            self.put(kind);
        }
        self.version = update.version.unwrap_or_default();
    }

    /// Returns the record that it replaced.
    pub fn put(&mut self, kind: Kind) -> Option<Kind> {
        let old = self.remove(&kind);
        match kind {
            Kind::Settings(settings) => {
                self.limits = settings.limits.unwrap_or_else(Limits::standard);
                self.settings = Arc::new(settings);
            }
            Kind::Secrets(secrets) => self.secrets = secrets,
            Kind::Cell(cell) => drop(Arc::make_mut(&mut self.cells).insert(cell.id, Arc::new(cell))),
            Kind::Tenant(tenant) => {
                let name: TenantName = tenant.name.parse().ok()?;
                for alias in &tenant.aliases {
                    Arc::make_mut(&mut self.aliases).insert(alias.clone(), name.clone());
                }
                Arc::make_mut(&mut self.tenants).insert(name, Arc::new(tenant));
            }
            Kind::Key(key) => drop(Arc::make_mut(&mut self.keys).insert(key.id.clone(), Arc::new(key))),
            Kind::Revocation(entry) => drop(Arc::make_mut(&mut self.revocations).insert(entry.id.clone(), entry)),
            Kind::Grant(grant) => {
                Arc::make_mut(&mut self.grants)
                    .insert((grant.tenant.clone(), grant.holder, grant.peer), Arc::new(grant));
            }
            Kind::CellMemo(_) | Kind::Ledger(_) => {}
        }
        old
    }

    /// Removes, and returns, the record with the same name as `kind`.
    pub fn remove(&mut self, kind: &Kind) -> Option<Kind> {
        match kind {
            Kind::Settings(_) => Some(Kind::Settings(Arc::unwrap_or_clone(std::mem::take(&mut self.settings)))),
            Kind::Secrets(_) => Some(Kind::Secrets(std::mem::take(&mut self.secrets))),
            Kind::Cell(cell) => {
                Arc::make_mut(&mut self.cells).remove(&cell.id).map(Arc::unwrap_or_clone).map(Kind::Cell)
            }
            Kind::Tenant(tenant) => {
                let old = Arc::make_mut(&mut self.tenants).remove(tenant.name.as_str())?;
                for alias in &old.aliases {
                    // The same update may have given the alias to another tenant already.
                    if self.aliases.get(alias).is_some_and(|holder| holder.as_str() == old.name) {
                        Arc::make_mut(&mut self.aliases).remove(alias);
                    }
                }
                Some(Kind::Tenant(Arc::unwrap_or_clone(old)))
            }
            Kind::Key(key) => Arc::make_mut(&mut self.keys).remove(&key.id).map(Arc::unwrap_or_clone).map(Kind::Key),
            Kind::Revocation(entry) => Arc::make_mut(&mut self.revocations).remove(&entry.id).map(Kind::Revocation),
            Kind::Grant(grant) => {
                let name = (grant.tenant.clone(), grant.holder, grant.peer);
                Arc::make_mut(&mut self.grants).remove(&name).map(Arc::unwrap_or_clone).map(Kind::Grant)
            }
            Kind::CellMemo(_) | Kind::Ledger(_) => None,
        }
    }

    pub fn records(&self) -> impl Iterator<Item = Kind> {
        [Kind::Settings((*self.settings).clone()), Kind::Secrets(self.secrets.clone())]
            .into_iter()
            .chain(self.cells.values().map(|cell| Kind::Cell((**cell).clone())))
            .chain(self.tenants.values().map(|tenant| Kind::Tenant((**tenant).clone())))
            .chain(self.keys.values().map(|key| Kind::Key((**key).clone())))
            .chain(self.revocations.values().cloned().map(Kind::Revocation))
            .chain(self.grants.values().map(|grant| Kind::Grant((**grant).clone())))
    }

    /// The tenant that has an instance name, as its own or as an alias.
    pub fn tenant(&self, instance: &str) -> Option<&Arc<Tenant>> {
        self.tenants.get(&self.resolve(instance).ok()?)
    }

    /// The cell that a session prefix names, alone or before an id; or whose ranges hold an id that stands alone.
    pub fn cell_of_id(&self, text: &str) -> Option<&Arc<Cell>> {
        match text.trim_end_matches(|c: char| c.is_ascii_digit()) {
            "" => {
                let id = text.parse().ok()?;
                self.cells.values().find(|cell| cell.ranges.iter().any(|range| range.contains(id)))
            }
            prefix => self.cells.values().find(|cell| cell.session_prefix == prefix),
        }
    }

    pub fn is_alias(&self, name: &str) -> bool {
        self.aliases.contains_key(name)
    }

    /// The tenant that an instance name means. It need not exist, and saying so is not this function's business.
    pub fn resolve(&self, instance: &str) -> Result<TenantName, Refusal> {
        let instance = if instance.is_empty() { TenantName::DEFAULT } else { instance };
        match self.aliases.get(instance).or_else(|| self.tenants.get_key_value(instance).map(|(name, _)| name)) {
            Some(name) => Ok(name.clone()),
            None => Ok(instance.parse()?),
        }
    }

    /// An epoch's secret, unless it is unknown or retired.
    pub fn secret(&self, epoch: u32, now: Millis) -> Option<Secret> {
        let epoch = self.secrets.epochs.iter().find(|known| known.number == epoch)?;
        Secret::from_bytes(&epoch.secret).filter(|_| !time::has_passed(epoch.retire_at, now))
    }

    pub fn is_revoked(&self, credential_ids: &[String]) -> bool {
        credential_ids.iter().any(|id| self.revocations.contains_key(id))
    }

    /// Whether a cluster certificate was revoked.
    pub fn voids(&self, certificate: &Certificate) -> bool {
        let revocation = self.revocations.get(&Revocation::id_of_identity(&certificate.name));
        revocation.is_some_and(|revocation| certificate.issued_at <= revocation.at)
    }
}
