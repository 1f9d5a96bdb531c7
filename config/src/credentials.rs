//! Credentials for servers that are not cellgate. They stand in files of their own, so config.toml holds no secret.

use std::{
    fs,
    path::{Path, PathBuf},
};

use cellgate_model::CellId;
use cellgate_proto::v1::{Cell, Credentials, Settings, pool::Kind};

use crate::{
    config::{CREDENTIAL_KEYS, Config, Server},
    file::folder_of,
    problem::Problems,
};

const MAX_BYTES: u64 = 1 << 20;

impl Config {
    fn credentials_of(&mut self, server: &Server) -> Option<&mut Option<Credentials>> {
        match server {
            Server::Cell(id) => Some(&mut self.cells.get_mut(id)?.external.as_mut()?.credentials),
            Server::Pool(name) => self.settings.pools.iter_mut().find_map(|pool| match &mut pool.kind {
                Some(Kind::Executor(executor)) if pool.name == *name => Some(&mut executor.credentials),
                _ => None,
            }),
        }
    }

    /// The files that `file` names.
    pub fn credential_paths(&self, file: &Path) -> Vec<PathBuf> {
        let named = self.credential_files.iter().flat_map(|files| files.paths.iter().flatten());
        named.map(|(path, _)| folder_of(file).join(path)).collect()
    }

    /// Takes the credentials that are in force, for a plan of a file whose own cannot be read from here.
    pub fn borrow_credentials<'a>(&mut self, settings: &Settings, cell: impl Fn(CellId) -> Option<&'a Cell>) {
        for files in self.credential_files.clone() {
            let in_force = match &files.server {
                Server::Cell(id) => cell(*id).and_then(|cell| cell.external.as_ref()?.credentials.clone()),
                Server::Pool(name) => settings.pools.iter().find_map(|pool| match &pool.kind {
                    Some(Kind::Executor(executor)) if pool.name == *name => executor.credentials.clone(),
                    _ => None,
                }),
            };
            if let Some(slot) = self.credentials_of(&files.server) {
                *slot = in_force;
            }
        }
    }

    /// Reads the files that `file` names into the records that need them.
    pub fn load_credentials(&mut self, file: &Path) -> Result<(), Problems> {
        let mut problems = Vec::new();
        for files in self.credential_files.clone() {
            let [credential, ca_pem, identity_pem] = [0, 1, 2].map(|index| {
                let Some((path, position)) = &files.paths[index] else { return String::new() };
                read_text(&folder_of(file).join(path), index == 0).unwrap_or_else(|fault| {
                    problems.push((Some(*position), format!("{}: {path} {fault}", CREDENTIAL_KEYS[index])));
                    String::new()
                })
            });
            // A lone word is a token. Anything else names its own scheme, as in "Basic …".
            let is_token = !credential.is_empty() && !credential.contains(' ');
            let authorization = if is_token { format!("Bearer {credential}") } else { credential };
            if let Some(slot) = self.credentials_of(&files.server) {
                *slot = Some(Credentials { authorization, ca_pem, identity_pem });
            }
        }
        if problems.is_empty() { Ok(()) } else { Err(Problems::new(file, problems)) }
    }
}

fn read_text(path: &Path, is_header: bool) -> Result<String, String> {
    let unreadable = |error| format!("cannot be read: {error}");
    let about = fs::metadata(path).map_err(unreadable)?;
    if !about.is_file() || about.len() > MAX_BYTES {
        return Err("must be a file of at most 1 MiB".into());
    }
    let text = crate::text::decode(&fs::read(path).map_err(unreadable)?)?.text.trim().to_owned();
    match is_header {
        true if text.is_empty() || !text.bytes().all(|b| b == b' ' || b.is_ascii_graphic()) => {
            Err("must hold one line: a token, or a whole authorization header".into())
        }
        false if !text.contains("-----BEGIN ") => Err("is not a PEM file".into()),
        _ => Ok(text),
    }
}
