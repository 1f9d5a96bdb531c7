//! The keys that name a server's credential files.

use cellgate_model::Address;

use crate::{
    config::{CredentialPaths, NamedFile},
    table::Table,
    values,
};

pub const KEYS: [&str; 3] = ["credential_file", "ca_file", "identity_file"];

/// `address` is the server's, unless that key is missing or wrong.
pub fn read(table: &mut Table, address: Option<&Address>) -> CredentialPaths {
    let [credential, ca, identity] = KEYS.map(|key| named_file(table, key));
    if address.is_some_and(|address| address.plaintext) {
        table.forbid(&["ca_file", "identity_file"], "needs TLS: write the address with grpcs://");
    }
    CredentialPaths { credential, ca, identity, key_set: None }
}

pub fn named_file(table: &mut Table, key: &'static str) -> Option<NamedFile> {
    let path = table.get(key, values::text)?;
    Some(NamedFile { key, path, position: table.report.position(table.offset(key)) })
}
