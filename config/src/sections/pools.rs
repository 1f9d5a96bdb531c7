//! `[[pools]]`

use cellgate_model::time::SECOND;
use cellgate_proto::{
    GIB,
    v1::{Executor, Pool, Sandbox, pool::Kind},
};
use toml::de::DeValue;

use super::{
    credentials,
    tenants::{TenantNames, known_cell},
};
use crate::{
    Config,
    config::{CREDENTIAL_KEYS, Server},
    table::Table,
    values::{self, amount},
};

const SANDBOX_KEYS: [&str; 5] = ["network", "tool_dirs", "memory_gib", "processes", "output_gib"];
const EXECUTOR_PORT: u16 = 8980;
/// An executor queues by itself, so this only bounds what one cell hands it at once.
const EXECUTOR_SLOTS: u64 = 100;

pub fn read(root: &mut Table, config: &mut Config, tenants: &TenantNames) {
    for mut table in root.tables("pools", "[[pools]]") {
        let pool = read_pool(&mut table, config, tenants);
        if !pool.name.is_empty() && config.settings.pools.iter().any(|other| other.name == pool.name) {
            table.fault("name", format!("the pool {:?} is defined twice", pool.name));
        }
        config.settings.pools.push(pool);
    }
    if config.settings.pools.is_empty() {
        config.settings.pools.push(Pool::standard());
    }
}

fn read_pool(table: &mut Table, config: &mut Config, tenants: &TenantNames) -> Pool {
    let standard = Pool::standard();
    let name = table.require("name", values::word).unwrap_or_default();
    let sandbox = read_sandbox(table);
    let address = table.get("executor", values::address(EXECUTOR_PORT));
    let instance_name = table.get("instance_name", values::text).unwrap_or_default();
    let plaintext = address.as_ref().is_some_and(|address| address.plaintext);
    credentials::read(table, Server::Pool(name.clone()), plaintext, config);
    let (kind, slots) = if table.has("executor") {
        table.forbid(&SANDBOX_KEYS, "applies to a built-in pool, not to an executor");
        (Kind::Executor(Executor { address, credentials: None, instance_name }), EXECUTOR_SLOTS)
    } else {
        table.forbid(&[&CREDENTIAL_KEYS[..], &["instance_name"]].concat(), "needs the key executor");
        (Kind::Sandbox(sandbox), 0)
    };
    Pool {
        name,
        tenants: table.list("tenants", 10_000, tenants.reader()),
        cells: table.list("cells", 10_000, known_cell(&config.cells, false)),
        properties: table.get("properties", values::patterns).unwrap_or_default(),
        slots: table.number("slots", 1..=100_000).unwrap_or(slots) as u32,
        queue: table.number("queue", 1..=1_000_000).map_or(standard.queue, |queue| queue as u32),
        timeout_millis: table.get("timeout_secs", amount(SECOND)).unwrap_or(standard.timeout_millis),
        kind: Some(kind),
    }
}

fn read_sandbox(table: &mut Table) -> Sandbox {
    let standard = Sandbox::standard();
    let tool_dirs = table.list("tool_dirs", 64, tool_dir);
    Sandbox {
        network: table.flag("network"),
        tool_dirs: if table.has("tool_dirs") { tool_dirs } else { standard.tool_dirs },
        memory_bytes: table.get("memory_gib", amount(GIB)).unwrap_or(standard.memory_bytes),
        processes: table.number("processes", 1..=1_000_000).unwrap_or(standard.processes),
        output_bytes: table.get("output_gib", amount(GIB)).unwrap_or(standard.output_bytes),
    }
}

fn tool_dir(value: &DeValue) -> Result<String, String> {
    let path = values::text(value)?;
    let path = path.trim_end_matches('/');
    if path.starts_with('/') && path.split('/').all(|segment| segment != "..") {
        Ok(path.into())
    } else {
        Err("must be an absolute path below /, without \"..\"".into())
    }
}
