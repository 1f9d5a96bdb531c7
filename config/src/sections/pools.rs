//! `[[pools]]`

use cellgate_model::{Credentials, Executor, Pool, PoolKind, Sandbox, time::SECOND};
use cellgate_proto::GIB;
use toml::de::DeValue;

use super::{
    credentials,
    tenants::{TenantNames, own_cell},
};
use crate::{
    Config,
    config::Server,
    table::Table,
    values::{self, amount},
};

const SANDBOX_KEYS: [&str; 5] = ["network", "tool_dirs", "memory_gib", "processes", "output_gib"];
const EXECUTOR_PORT: u16 = 8980;
/// An executor queues by itself, so this only bounds what one cell hands it at once.
const EXECUTOR_SLOTS: u32 = 100;

pub fn read(root: &mut Table, config: &mut Config, tenants: &TenantNames) {
    for mut table in root.tables("pools", "[[pools]]") {
        let Some(pool) = read_pool(&mut table, config, tenants) else { continue };
        if config.settings.pools.iter().any(|other| other.name == pool.name) {
            table.fault("name", format!("the pool {:?} is defined twice", pool.name));
        }
        config.settings.pools.push(pool);
    }
    if config.settings.pools.is_empty() {
        config.settings.pools.push(Pool::standard());
    }
}

fn read_pool(table: &mut Table, config: &mut Config, tenants: &TenantNames) -> Option<Pool> {
    let name = table.require("name", values::word);
    let sandbox = read_sandbox(table);
    let address = table.get("executor", values::address(EXECUTOR_PORT));
    let instance_name = table.get("instance_name", values::text).unwrap_or_default();
    let credential_paths = credentials::read(table, address.as_ref());
    let tenants = table.list("tenants", 10_000, tenants.reader());
    let cells = table.list("cells", 10_000, own_cell(&config.cells));
    let properties = table.get("properties", values::patterns).unwrap_or_default();
    let mut slots = table.number("slots", 1..=100_000).map(|slots| slots as u32);
    let standard = Pool::standard();
    let queue = table.number("queue", 1..=1_000_000).map_or(standard.queue, |queue| queue as u32);
    let timeout = table.get("timeout_secs", values::span(SECOND)).unwrap_or(standard.timeout);
    let kind = if table.has("executor") {
        table.forbid(&SANDBOX_KEYS, "applies to a built-in pool, not to an executor");
        slots.get_or_insert(EXECUTOR_SLOTS);
        PoolKind::Executor(Executor { address: address?, credentials: Credentials::default(), instance_name })
    } else {
        table.forbid(&credentials::KEYS, "needs the key executor");
        table.forbid(&["instance_name"], "needs the key executor");
        PoolKind::Sandbox(sandbox)
    };

    let name = name?;
    config.add_credential_files(Server::Pool(name.clone()), credential_paths);
    Some(Pool { name, tenants, cells, properties, slots, queue, timeout, kind })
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
