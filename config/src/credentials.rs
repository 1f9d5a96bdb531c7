//! Credentials for servers that are not cellgate. They stand in files of their own, so config.toml holds no secret.

use std::{
    fs,
    path::{Path, PathBuf},
};

use cellgate_model::{Credentials, Issuer, PoolKind, Snapshot};

use crate::{
    config::{Config, CredentialFiles, NamedFile, Server},
    file::folder_of,
    problem::Problems,
    text,
};

const MAX_BYTES: u64 = 1 << 20;

impl Config {
    /// The files that `file` names.
    pub fn credential_paths(&self, file: &Path) -> Vec<PathBuf> {
        let named = self.credential_files.iter().flat_map(|files| files.paths.files());
        named.map(|named| folder_of(file).join(&named.path)).collect()
    }

    /// Reads the files that `file` names into the records that need them.
    pub fn load_credentials(&mut self, file: &Path) -> Result<(), Problems> {
        let mut problems = Vec::new();
        let mut read = |named: Option<NamedFile>, check: fn(String) -> Result<String, String>| {
            let NamedFile { key, path, position } = named?;
            let content = read_text(&folder_of(file).join(&path)).and_then(check);
            content.map_err(|fault| problems.push((Some(position), format!("{key}: {path} {fault}")))).ok()
        };
        for CredentialFiles { server, paths } in self.credential_files.clone() {
            let credentials = Credentials {
                authorization: read(paths.credential, as_authorization),
                ca_pem: read(paths.ca, as_pem),
                identity_pem: read(paths.identity, as_pem),
            };
            let key_set = read(paths.key_set, as_key_set);
            if let Some(issuer) = self.issuer_mut(&server) {
                issuer.ca_pem = credentials.ca_pem;
                issuer.jwks = key_set;
            } else if let Some(slot) = self.credentials_mut(&server) {
                *slot = credentials;
            }
        }
        if problems.is_empty() { Ok(()) } else { Err(Problems::new(file, problems)) }
    }

    /// Takes the credentials that are in force, for a plan of a file whose own cannot be read from here.
    pub fn borrow_credentials(&mut self, in_force: &Snapshot) {
        for CredentialFiles { server, .. } in self.credential_files.clone() {
            if let Some(issuer) = self.issuer_mut(&server) {
                let old = in_force.settings.issuers.iter().find(|old| old.url == issuer.url);
                issuer.ca_pem = old.and_then(|old| old.ca_pem.clone());
                issuer.jwks = old.and_then(|old| old.jwks.clone());
            } else if let Some(slot) = self.credentials_mut(&server) {
                *slot = credentials_in(in_force, &server).cloned().unwrap_or_default();
            }
        }
    }

    fn issuer_mut(&mut self, server: &Server) -> Option<&mut Issuer> {
        let Server::Issuer(url) = server else { return None };
        self.settings.issuers.iter_mut().find(|issuer| issuer.url == *url)
    }

    fn credentials_mut(&mut self, server: &Server) -> Option<&mut Credentials> {
        match server {
            Server::Cell(id) => Some(&mut self.cells.get_mut(id)?.external.as_mut()?.credentials),
            Server::Pool(name) => match &mut self.settings.pools.iter_mut().find(|pool| pool.name == *name)?.kind {
                PoolKind::Executor(executor) => Some(&mut executor.credentials),
                _ => None,
            },
            Server::Issuer(_) => None,
        }
    }
}

fn credentials_in<'a>(snapshot: &'a Snapshot, server: &Server) -> Option<&'a Credentials> {
    match server {
        Server::Cell(id) => Some(&snapshot.cells.get(id)?.external.as_ref()?.credentials),
        Server::Pool(name) => match &snapshot.settings.pools.iter().find(|pool| pool.name == *name)?.kind {
            PoolKind::Executor(executor) => Some(&executor.credentials),
            _ => None,
        },
        Server::Issuer(_) => None,
    }
}

fn read_text(path: &Path) -> Result<String, String> {
    let unreadable = |error| format!("cannot be read: {error}");
    let about = fs::metadata(path).map_err(unreadable)?;
    if !about.is_file() || about.len() > MAX_BYTES {
        return Err("must be a file of at most 1 MiB".into());
    }
    let bytes = fs::read(path).map_err(unreadable)?;
    Ok(text::decode(&bytes)?.text.trim().to_owned())
}

fn as_authorization(text: String) -> Result<String, String> {
    if text.is_empty() || !text.bytes().all(|b| b == b' ' || b.is_ascii_graphic()) {
        return Err("must hold one line: a token, or a whole authorization header".into());
    }
    // A lone word is a token. Anything else names its own scheme, as in "Basic …".
    Ok(if text.contains(' ') { text } else { format!("Bearer {text}") })
}

fn as_pem(text: String) -> Result<String, String> {
    if !text.contains("-----BEGIN ") {
        return Err("is not a PEM file: `openssl x509 -inform der` or `openssl pkcs12 -nodes` makes one".into());
    }
    if text.contains("-----BEGIN ENCRYPTED") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err("holds a key that is encrypted with a passphrase: decrypt it with `openssl pkey -in KEY`".into());
    }
    Ok(text)
}

fn as_key_set(text: String) -> Result<String, String> {
    let set: serde_json::Value = serde_json::from_str(&text).unwrap_or_default();
    let keys = set["keys"].as_array().map_or(&[][..], Vec::as_slice);
    if keys.iter().any(|key| key.get("d").is_some() || key["kty"] == "oct") {
        return Err("holds a secret key: only the public keys belong there".into());
    }
    if !keys.iter().any(|key| key["kty"].is_string() && key["use"] != "enc") {
        return Err(
            "must hold a key set in JSON, {\"keys\": […]}, as `kubectl get --raw /openid/v1/jwks` prints it".into()
        );
    }
    Ok(text)
}
