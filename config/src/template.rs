//! The config.toml files that `init` and `dev` start from.

use std::time::Duration;

use cellgate_model::Timestamp;

/// The tenant that both files begin with.
pub const FIRST_TENANT: &str = "spoke-dev";

pub fn for_init(now: Timestamp) -> String {
    let date_in = |days: u64| (now + Duration::from_hours(24 * days)).date();
    let (read_only, disabled) = (date_in(30), date_in(37));
    format!(
        r#"# Topology follows this file: an edit is live within two seconds, and an invalid one changes nothing.
# `cellgate check` validates it, and `cellgate plan` says what an edit would do. Every key: docs/config.md

# env = "production"

[topology]
address = "127.0.0.1:8970"           # where routers, cells and commands reach it
# database = "postgres://cellgate@db.example.com/cellgate"   # default: SQLite in this folder

[[cells]]
id = 1                               # its certificate: cellgate cert issue cell-1
address = "127.0.0.1:8981"           # where routers reach it
# region = "us-east"
# capacity_gib = 500                 # default: 80% of its disk

[[tenants]]
name = "{FIRST_TENANT}"                   # what clients send as --remote_instance_name
# cell = 1                           # default: topology places it
# cache_gib = 50
# ttl_days = 30

# Clients that send no instance name are the tenant "default", which is off unless it stands here.
# These dates give them 30 days to write, then 7 to read, while they move to a name of their own.
# [[tenants]]
# name = "default"
# anonymous = "write"
# read_only_after = {read_only}
# disabled_after = {disabled}
"#
    )
}

pub fn for_dev() -> String {
    format!(
        r#"# The cluster that `cellgate dev` runs. An edit is live within two seconds. Every key: docs/config.md
env = "dev"

[topology]
address = "127.0.0.1:8970"

[[cells]]
id = 1
address = "127.0.0.1:8981"

[[cells]]
id = 2
address = "127.0.0.1:8982"

[[tenants]]
name = "{FIRST_TENANT}"
cell = 1
cache_gib = 20
"#
    )
}
