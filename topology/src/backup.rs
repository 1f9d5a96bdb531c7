//! One tar file with what topology cannot make again: the database, the secrets, the CA and config.toml.

mod survivors;

use std::{
    collections::BTreeMap,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use cellgate_config::Config;
use cellgate_model::{Revocation, Timestamp, Version};
use cellgate_net::files;
use cellgate_proto::DigestFunction;
use prost::Message;

use self::survivors::Survivors;
use crate::{
    database::{Database, Dump},
    folder::ClusterFolder,
    reconcile, revocations,
    state::{Draft, State},
};

/// The first line of MANIFEST. Each further line holds a file's SHA-256 and its name.
const FORMAT: &str = "cellgate backup 1";
const MANIFEST: &str = "MANIFEST";
const DATABASE: &str = "database.pb";
const CONFIG: &str = "config.toml";

type Files = BTreeMap<String, Vec<u8>>;

fn manifest(files: &Files) -> String {
    files.iter().fold(format!("{FORMAT}\n"), |text, (name, bytes)| {
        format!("{text}{} {name}\n", DigestFunction::Sha256.digest(bytes).hash.hex())
    })
}

/// A finished backup.
pub struct Backup {
    pub archive: Vec<u8>,
    /// The kind of database that was read.
    pub source: &'static str,
}

/// Safe while topology runs. `database` overrides config.toml's.
pub async fn backup(folder: &ClusterFolder, config: &Path, database: Option<String>) -> anyhow::Result<Backup> {
    folder.check_exists()?;
    let url = database.or(folder.topology_settings(config)?.database);
    if url.is_none() {
        files::create_private_dir(&folder.topology_state())?;
    }
    let database = Database::open(folder, url.as_deref()).await?;
    let kind = if url.is_some() { "PostgreSQL" } else { "SQLite" };
    ensure!(
        !database.is_empty().await?,
        "the {kind} database holds no cluster: if topology runs with --database, give that here too"
    );
    // The file in force, if the one on disk is invalid.
    let config = if Config::load(config).is_ok() { config.into() } else { folder.applied_config() };
    let mut contents = Files::from([
        (DATABASE.into(), database.dump().await?.encode_to_vec()),
        (CONFIG.into(), files::read(&config)?),
    ]);
    database.close().await;
    for subfolder in ["secrets", "pki"] {
        for file in std::fs::read_dir(folder.0.join(subfolder))? {
            let file = file?;
            if file.path().is_file() {
                contents
                    .insert(format!("{subfolder}/{}", file.file_name().to_string_lossy()), files::read(&file.path())?);
            }
        }
    }
    let mut archive = tar::Builder::new(Vec::new());
    for (name, bytes) in [(&MANIFEST.to_owned(), &manifest(&contents).into_bytes())].into_iter().chain(&contents) {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(0o600);
        header.set_mtime(Timestamp::now().secs());
        archive.append_data(&mut header, name, bytes.as_slice())?;
    }
    Ok(Backup { archive: archive.into_inner()?, source: kind })
}

fn unpack(archive: &[u8]) -> anyhow::Result<Files> {
    let mut contents = Files::new();
    for entry in tar::Archive::new(archive).entries()? {
        let mut entry = entry?;
        let mut bytes = Vec::new();
        entry.read_to_end(&mut bytes)?;
        contents.insert(entry.path()?.to_string_lossy().into_owned(), bytes);
    }
    let listed = contents.remove(MANIFEST).context("it has no MANIFEST")?;
    ensure!(listed.starts_with(format!("{FORMAT}\n").as_bytes()), "it was made by a newer cellgate");
    ensure!(listed == manifest(&contents).as_bytes(), "its files do not match its MANIFEST");
    let is_plain = |name: &str| !name.contains('/') && !name.starts_with('.') && !name.is_empty();
    let is_known = |name: &String| {
        [DATABASE, CONFIG].contains(&name.as_str())
            || name.split_once('/').is_some_and(|(folder, name)| ["secrets", "pki"].contains(&folder) && is_plain(name))
    };
    contents.retain(|name, _| is_known(name));
    Ok(contents)
}

/// What became of the revocations that were made after a backup.
pub struct Restored {
    /// When the backup was made.
    pub made_at: Option<Timestamp>,
    /// Whether this host had a database or a saved snapshot to tell of them.
    pub had_later_state: bool,
    /// Those that hold again, in words.
    pub reinstated: Option<String>,
}

fn made_at(archive: &[u8]) -> Option<Timestamp> {
    let mut archive = tar::Archive::new(archive);
    let secs = archive.entries().ok()?.next()?.ok()?.header().mtime().ok()?;
    Some(Timestamp::from_secs(secs))
}

/// A config.toml that is in the folder already stays, and names the database: so a backup of SQLite can go to PostgreSQL.
pub async fn restore(
    folder: &ClusterFolder,
    config: &Path,
    archive: &[u8],
    database: Option<String>,
    may_replace: bool,
) -> anyhow::Result<Restored> {
    let mut contents = unpack(archive).context("this is not a whole cellgate backup")?;
    let dump = Dump::decode(contents.remove(DATABASE).context("the backup holds no database")?.as_slice())?;
    let shown = folder.0.display();
    ensure!(
        may_replace || !folder.exists(),
        "{shown} holds a cluster: pass --force to replace its secrets and database"
    );
    let parsed = if config.exists() {
        contents.remove(CONFIG);
        Config::load(config)?
    } else {
        Config::parse(CONFIG.as_ref(), contents.get(CONFIG).context("the backup holds no config.toml")?)?
    };
    files::create_private_dir(&folder.topology_state())?;
    folder.keep_out_of_git();
    let _lock = files::lock_dir(&folder.topology_state(), "a running topology: stop it first")?;
    let database = Database::open(folder, database.or(parsed.topology.database).as_deref()).await?;
    ensure!(may_replace || database.is_empty().await?, "the database holds a cluster: pass --force to replace it");
    let survivors = Survivors::gather(folder, &database, contents.get("pki/ca.crt")).await;
    database.load(&dump).await?;
    let reinstated =
        bring_up_to_date(&database, &survivors).await.map_err(|status| anyhow::anyhow!("{}", status.message()))?;
    database.close().await;
    if let Some(bytes) = contents.remove(CONFIG) {
        files::write_private(config, &bytes)?;
    }
    for (name, bytes) in contents {
        let path: PathBuf = folder.0.join(name);
        if !survivors.keeps(&path, &bytes) {
            files::create_private_dir(path.parent().unwrap_or(&folder.0))?;
            files::write_private(&path, &bytes)?;
        }
    }
    Ok(Restored {
        made_at: made_at(archive),
        had_later_state: survivors.knows_anything(),
        reinstated: (!reinstated.is_empty()).then(|| revocations::in_words(&reinstated)),
    })
}

/// Raises every generation, and returns the revocations that were put back.
async fn bring_up_to_date(database: &Database, survivors: &Survivors) -> Result<Vec<Revocation>, tonic::Status> {
    while let Some(everything) = database.records_since(&Version::default()).await? {
        let mut state = State::default();
        state.apply(everything);
        let mut draft = Draft::of(&state);
        reconcile::history::after_restore(&mut draft, Timestamp::now());
        let reinstated = survivors.reinstate(&mut draft, Timestamp::now());
        let (mut state, changes) = draft.finish();
        state.snapshot.version.number += 1;
        if database.commit(&state.snapshot.version, &changes).await? {
            return Ok(reinstated);
        }
    }
    Ok(Vec::new())
}
