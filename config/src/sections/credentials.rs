//! The keys that name a server's credential files.

use crate::{
    config::{CREDENTIAL_KEYS, Config, CredentialFiles, Server},
    table::Table,
    values,
};

pub fn read(table: &mut Table, server: Server, plaintext: bool, config: &mut Config) {
    let paths =
        CREDENTIAL_KEYS.map(|key| Some((table.get(key, values::text)?, table.report.position(table.offset(key)))));
    if plaintext {
        table.forbid(&CREDENTIAL_KEYS[1..], "needs TLS: write the address with grpcs://");
    }
    if paths.iter().any(Option::is_some) {
        config.credential_files.push(CredentialFiles { server, paths });
    }
}
