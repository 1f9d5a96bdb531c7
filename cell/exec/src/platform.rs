//! Chooses a pool by tenant and platform properties.

use cellgate_model::{Pool, PoolKind, TenantName, pattern};
use cellgate_proto::{
    Refusal,
    reapi::{Action, Command, platform::Property},
};

use crate::precondition;

/// Of a description, so that it fits a status message and an audit record.
const DESCRIPTION_BYTES: usize = 600;

/// The action's own properties, or its command's for a client older than API 2.2.
#[allow(deprecated)]
pub fn properties<'a>(action: &'a Action, command: &'a Command) -> &'a [Property] {
    let platforms = [&action.platform, &command.platform].into_iter().flatten();
    platforms.map(|platform| &platform.properties[..]).find(|properties| !properties.is_empty()).unwrap_or_default()
}

/// `name=value,name=value`
pub fn describe(properties: &[Property]) -> String {
    join(properties.iter().map(|property| (property.name.as_str(), property.value.as_str())))
}

fn join<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let mut text = pairs.map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(",");
    text.truncate(text.floor_char_boundary(DESCRIPTION_BYTES));
    text
}

/// What a built-in pool offers without being told, in the words of the REAPI platform lexicon.
fn of_this_machine(pool: &Pool) -> impl Iterator<Item = (&'static str, &'static str)> {
    let isa = match std::env::consts::ARCH {
        "x86_64" => "x86-64",
        "aarch64" => "arm-a64",
        other => other,
    };
    let applies = |name: &str| matches!(pool.kind, PoolKind::Sandbox(_)) && !pool.properties.contains_key(name);
    [("ISA", isa), ("OSFamily", "linux")].into_iter().filter(move |(name, _)| applies(name))
}

fn offers(pool: &Pool, Property { name, value }: &Property) -> bool {
    pool.properties.iter().any(|(names, values)| pattern::matches(names, name) && pattern::matches(values, value))
        || of_this_machine(pool).any(|own| own.0 == name && own.1.eq_ignore_ascii_case(value))
}

pub fn is_open_to(pool: &Pool, tenant: &TenantName) -> bool {
    pool.tenants.is_empty() || pool.tenants.contains(tenant)
}

/// The first pool that is open to the tenant and offers every property. The error names no other tenant's pool.
pub fn choose<'a>(pools: &'a [Pool], tenant: &TenantName, wanted: &[Property]) -> Result<&'a Pool, Refusal> {
    let open = || pools.iter().filter(|pool| is_open_to(pool, tenant));
    open().find(|pool| wanted.iter().all(|property| offers(pool, property))).ok_or_else(|| {
        let offer = |pool: &Pool| {
            let mut pairs: Vec<_> = pool.properties.iter().map(|(name, value)| (&name[..], &value[..])).collect();
            of_this_machine(pool).for_each(|pair| pairs.push(pair));
            pairs.sort_unstable();
            format!("{} {{{}}}", pool.name, join(pairs.into_iter()))
        };
        let offered = open().map(offer).reduce(|all, next| format!("{all}; {next}"));
        precondition(format!(
            "no pool matches the platform {{{}}}; on offer to \"{tenant}\": {}",
            describe(wanted),
            offered.as_deref().unwrap_or("no pool at all")
        ))
    })
}
