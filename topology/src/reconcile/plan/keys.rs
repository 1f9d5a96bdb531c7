//! Records as the keys of config.toml, each with what it opens and what it keeps.

use std::{collections::BTreeSet, fmt::Display, time::Duration};

use cellgate_model::{
    Address, Cell, CertificateAccount, Issuer, IssuerRule, Pool, PoolKind, Rights, Settings, Tenant, TenantName,
    TenantState, Timestamp, time::DAY,
};
use cellgate_proto::{GIB, MIB};

/// Something that callers may do, if they meet all its conditions.
#[derive(Clone, PartialEq)]
pub struct Opening {
    what: String,
    conditions: BTreeSet<String>,
}

impl Opening {
    pub fn includes(&self, other: &Self) -> bool {
        self.what == other.what && self.conditions.is_subset(&other.conditions)
    }
}

/// One key of a table.
#[derive(Clone, Default)]
pub struct Key {
    pub name: String,
    /// As the file would write it. `None` if it is not set.
    pub value: Option<String>,
    pub openings: Vec<Opening>,
    /// How long access lasts.
    pub open_until: Option<Timestamp>,
    /// How much data it leaves room for, in any unit.
    pub room: Option<u64>,
    /// Another value loses what was stored under this one.
    pub holds_data: bool,
}

impl Key {
    fn opening(mut self, what: impl IntoIterator<Item = impl Display>) -> Self {
        let opening = |what| Opening { what: format!("{}={what}", self.name), conditions: BTreeSet::new() };
        self.openings = what.into_iter().map(opening).collect();
        self
    }

    fn with_room(self, room: Option<u64>) -> Self {
        Self { room: Some(room.unwrap_or(u64::MAX)), ..self }
    }
}

fn optional(name: &str, value: Option<impl Display>) -> Key {
    Key { name: name.into(), value: value.map(|value| value.to_string()), ..Key::default() }
}

fn plain(name: &str, value: impl Display) -> Key {
    optional(name, Some(value))
}

fn text(name: &str, value: Option<impl Display>) -> Key {
    optional(name, value.map(|value| format!("{:?}", value.to_string())))
}

/// A text that decides who is believed, so that any new one lets others in.
fn trust(name: &str, value: Option<&str>) -> Key {
    text(name, value).opening([value.unwrap_or_default()])
}

/// A flag that allows something.
fn permission(name: &str, is_set: bool) -> Key {
    plain(name, is_set).opening(is_set.then_some(true))
}

fn list(name: &str, items: impl IntoIterator<Item = impl Display>) -> Key {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    plain(name, format!("[{}]", items.join(", ")))
}

/// A fraction is stored rounded, and is shown as it was probably written.
fn amount(name: &str, value: Option<u64>, unit: u64) -> Key {
    optional(name, value.map(|value| (value as f64 / unit as f64 * 1e6).round() / 1e6))
}

fn millis(span: Duration) -> u64 {
    span.as_millis() as u64
}

fn end_of_access(name: &str, end: Option<Timestamp>) -> Key {
    Key { open_until: Some(end.unwrap_or(Timestamp::from_millis(u64::MAX))), ..optional(name, end) }
}

fn address(address: &Address) -> Key {
    let scheme = if address.plaintext { "grpc://" } else { "" };
    text("address", Some(format!("{scheme}{address}"))).opening(address.plaintext.then_some("plaintext"))
}

fn rights_on(tenants: &[TenantName], rights: Rights, conditions: &BTreeSet<String>) -> Vec<Opening> {
    let on = |tenant| rights.names().map(move |right| format!("{right} on {tenant}"));
    tenants.iter().flat_map(on).map(|what| Opening { what, conditions: conditions.clone() }).collect()
}

pub fn of_tenant(tenant: &Tenant) -> Vec<Key> {
    let Tenant { spec, quota, .. } = tenant;
    let anonymous = match tenant.anonymous_rights {
        Rights::NONE => "none",
        Rights::READ => "read",
        _ => "write",
    };
    let allowed: &[&str] = match tenant.state {
        TenantState::Active => &["read", "write"],
        TenantState::ReadOnly => &["read"],
        TenantState::Disabled => &[],
    };
    vec![
        list("aliases", &tenant.aliases),
        optional("cell", spec.cell),
        text("region", spec.region.as_ref()),
        optional("standby", spec.standby),
        text("standby_mode", Some(if tenant.has_sync_standby() { "sync" } else { "async" })),
        list("replicas", &spec.replicas),
        amount("cache_gib", tenant.budget_bytes, GIB),
        amount("ttl_days", tenant.ttl.map(millis), DAY).with_room(tenant.ttl.map(millis)),
        text("eviction_policy", Some(format!("{:?}", tenant.eviction_policy).to_lowercase())),
        text("anonymous", Some(anonymous)).opening(tenant.anonymous_rights.names()),
        text("state", Some(tenant.state.name())).opening(allowed),
        end_of_access("read_only_after", tenant.read_only_after),
        end_of_access("disabled_after", tenant.disabled_after),
        optional("calls_per_second", quota.calls_per_second),
        amount("mib_per_second", quota.bytes_per_second, MIB),
        optional("calls_in_flight", quota.calls_in_flight),
        permission("execute", tenant.execute),
        plain("weight", tenant.weight),
        list("fetch_allow", &tenant.fetch_allow).opening(&tenant.fetch_allow),
    ]
}

pub fn of_cell(cell: &Cell) -> Vec<Key> {
    let (external, store) = (cell.external.as_ref(), cell.object_store.as_ref());
    let configured_ranges = cell.ranges.iter().filter(|_| !cell.ranges_allotted);
    vec![
        address(&cell.address),
        text("region", cell.region.as_ref()),
        text("session_prefix", cell.session_prefix.as_ref()),
        amount("capacity_gib", cell.capacity_bytes, GIB).with_room(cell.capacity_bytes),
        plain("orphaned", cell.orphaned),
        Key { holds_data: true, ..plain("external", external.is_some()) },
        permission("isolates_instances", external.is_some_and(|external| external.isolates_instances)),
        amount("import_days", external.map(|external| millis(external.import_period)), DAY),
        list("sequence_ranges", configured_ranges),
        Key { holds_data: store.is_some(), ..text("object_store.url", store.map(|store| &store.url)) },
        text("object_store.endpoint", store.and_then(|store| store.endpoint.as_ref())),
        text("object_store.region", store.and_then(|store| store.region.as_ref())),
    ]
}

fn of_rule(number: usize, rule: &IssuerRule) -> Key {
    let claims: BTreeSet<_> = rule.claims.iter().map(|(name, pattern)| format!("{name} = {pattern:?}")).collect();
    let shown = claims.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
    let tenants = rule.tenants.iter().map(TenantName::as_str).collect::<Vec<_>>().join(", ");
    let account = rule.account.as_ref().map(|account| format!(" as {account}")).unwrap_or_default();
    let value = format!("{{ {shown} }} may {} on {tenants}{account}", rule.rights);
    Key { openings: rights_on(&rule.tenants, rule.rights, &claims), ..plain(&format!("rule {number}"), value) }
}

fn of_issuer(issuer: &Issuer) -> Vec<Key> {
    let mut keys = vec![
        trust("audience", Some(&issuer.audience)),
        list("algorithms", &issuer.algorithms),
        trust("jwks_url", issuer.jwks_url.as_deref()),
        list("scope_rights", issuer.scope_rights.names()).opening(issuer.scope_rights.names()),
    ];
    keys.extend((1..).zip(&issuer.rules).map(|(number, rule)| of_rule(number, rule)));
    keys
}

fn of_certificate(entry: &CertificateAccount) -> Vec<Key> {
    vec![
        text("account", Some(&entry.account)),
        list("tenants", &entry.tenants).opening(&entry.tenants),
        list("rights", entry.rights.names()).opening(entry.rights.names()),
    ]
}

fn of_pool(pool: &Pool) -> Vec<Key> {
    // A pool that names no tenant is open to all, which includes any that it could name.
    let to_tenant = |tenant: Option<&TenantName>| Opening {
        what: "actions".into(),
        conditions: tenant.map(ToString::to_string).into_iter().collect(),
    };
    let openings = match pool.tenants.as_slice() {
        [] => vec![to_tenant(None)],
        named => named.iter().map(Some).map(to_tenant).collect(),
    };
    let mut keys = vec![
        Key { openings, ..list("tenants", &pool.tenants) },
        list("cells", &pool.cells),
        list("properties", pool.properties.iter().map(|(name, pattern)| format!("{name} = {pattern:?}"))),
        optional("slots", pool.slots),
        plain("queue", pool.queue),
        plain("timeout_secs", pool.timeout.as_secs()),
    ];
    match &pool.kind {
        PoolKind::Sandbox(sandbox) => keys.extend([
            permission("network", sandbox.network),
            list("tool_dirs", &sandbox.tool_dirs).opening(&sandbox.tool_dirs),
            amount("memory_gib", Some(sandbox.memory_bytes), GIB),
            plain("processes", sandbox.processes),
            amount("output_gib", Some(sandbox.output_bytes), GIB),
        ]),
        PoolKind::Executor(executor) => keys.extend([
            Key { name: "executor".into(), ..address(&executor.address) },
            text("instance_name", Some(&executor.instance_name)),
        ]),
        PoolKind::Unknown => {}
    }
    keys
}

/// Each table of the settings, by what a plan calls it.
pub fn of_settings(settings: &Settings) -> Vec<(String, Vec<Key>)> {
    let top = vec![text("env", settings.env.as_ref()), plain("debug_denials", settings.debug_denials)];
    let limits = settings.limits.keys().into_iter().map(|(name, number)| plain(name, number)).collect();
    let mut tables = vec![("the cluster".to_owned(), top), ("[limits]".to_owned(), limits)];
    tables.extend(settings.issuers.iter().map(|issuer| (format!("issuer {}", issuer.url), of_issuer(issuer))));
    let accounts = settings.certificate_accounts.iter();
    tables.extend(accounts.map(|entry| (format!("client certificate {}", entry.subject), of_certificate(entry))));
    tables.extend(settings.pools.iter().map(|pool| (format!("pool {}", pool.name), of_pool(pool))));
    tables
}
