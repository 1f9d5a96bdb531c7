//! The top level of the file. Each larger section has a module of its own.

mod cells;
mod credentials;
mod identity;
mod pools;
mod tenants;

use std::path::Path;

use cellgate_model::{Address, Limits};
use toml::de::DeTable;

use crate::{
    Config, Problems, TOPOLOGY_PORT, Topology,
    problem::Report,
    table::Table,
    values::{self, address},
};

pub fn read(file: &Path, text: &str) -> Result<Config, Problems> {
    let report = Report::new(text);
    let (root, errors) = DeTable::parse_recoverable(text);
    let mut faulty_line = 0;
    for error in errors {
        let offset = error.span().map_or(0, |span| span.start);
        // One slip makes several errors on its line.
        if std::mem::replace(&mut faulty_line, report.line(offset)) != report.line(offset) {
            let line = text.lines().nth(faulty_line - 1).unwrap_or("");
            let pasted =
                "; this line has a no-break space or curly quotes, as copying from a page leaves them: type them again";
            let hint = if line.contains(['\u{a0}', '“', '”', '‘', '’']) { pasted } else { "" };
            report.add(offset, format!("{}{hint}", error.message()));
        }
    }
    report.finish(file)?;
    let config = read_root(Table::new(root.get_ref(), 0, "the top level", &report));
    report.finish(file).map(|()| config)
}

fn read_root(mut root: Table) -> Config {
    let mut config = Config { topology: read_topology(root.table("topology", "[topology]")), ..Config::default() };
    config.settings.env = root.get("env", values::word);
    config.settings.debug_denials = root.flag("debug_denials");
    let is_production = config.settings.env.as_ref().is_some_and(|env| env.eq_ignore_ascii_case("production"));
    if config.settings.debug_denials && is_production {
        root.fault("debug_denials", "debug_denials turns every miss into an error, so env = \"production\" refuses it");
    }
    config.settings.limits = read_limits(root.table("limits", "[limits]"));
    cells::read(&mut root, &mut config);
    let tenant_names = tenants::read(&mut root, &mut config);
    identity::read(&mut root, &mut config, &tenant_names);
    pools::read(&mut root, &mut config, &tenant_names);
    config
}

fn read_topology(table: Option<Table>) -> Topology {
    let loopback = Address { host: "127.0.0.1".into(), port: TOPOLOGY_PORT, plaintext: false };
    let Some(mut table) = table else { return Topology { addresses: vec![loopback], database: None } };
    let mut addresses = vec![table.get("address", address(TOPOLOGY_PORT)).unwrap_or(loopback)];
    addresses.extend(table.list("replicas", 64, address(TOPOLOGY_PORT)));
    if addresses.iter().any(|address| address.plaintext) {
        table.fault("address", "topology always uses mutual TLS: remove grpc://");
    }
    let database = table.get("database", values::text);
    if database.as_ref().is_some_and(|url| !url.starts_with("postgres://") && !url.starts_with("postgresql://")) {
        table.fault("database", "database: must begin with postgres://; leave it out for SQLite");
    }
    Topology { addresses, database }
}

fn read_limits(table: Option<Table>) -> Limits {
    let Some(mut table) = table else { return Limits::default() };
    Limits::from_keys(|limit| table.number(limit.key, limit.allowed.clone()).unwrap_or(limit.default))
}
