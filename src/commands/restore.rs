//! `cellgate restore`

use std::path::PathBuf;

use cellgate_net::files;
use cellgate_topology::{backup::restore, founding::start_from_scratch};

use crate::cluster::OnlyFolder;

const NEEDS_FOLDER: &str = "it changes the cluster folder while topology is stopped";

/// The arguments of `cellgate restore`.
#[derive(clap::Args)]
pub struct Args {
    /// A file from `cellgate backup`
    #[arg(required_unless_present = "from_scratch")]
    file: Option<PathBuf>,
    /// The database is lost and there is no backup: go on with an empty one. All keys and claims end, and caches stay
    #[arg(long, conflicts_with = "file")]
    from_scratch: bool,
    #[command(flatten)]
    folder: OnlyFolder,
    /// A postgres:// URL, instead of the one in config.toml
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// Replace the secrets and the database of an existing cluster
    #[arg(long)]
    force: bool,
}

async fn from_scratch(args: Args) -> anyhow::Result<()> {
    let folder = args.folder.get(NEEDS_FOLDER)?;
    if start_from_scratch(&folder.get(), &folder.config(), args.database).await? {
        eprintln!(
            "Routers and cells take this database once topology runs. Keys that it lacks end then: create new ones."
        );
    } else {
        eprintln!("Nothing was changed: the database holds a cluster, which routers and cells take already.");
    }
    Ok(())
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let Some(file) = &args.file else { return from_scratch(args).await };
    let folder = args.folder.get(NEEDS_FOLDER)?;
    let restored = restore(&folder.get(), &folder.config(), &files::read(file)?, args.database, args.force).await?;
    let then = restored.made_at.map_or("the backup".into(), |at| at.to_string());
    eprintln!("Restored the state of {then}. Keys that were made since are gone.");
    if let Some(reinstated) = &restored.reinstated {
        eprintln!("These were revoked since, and stay revoked: {reinstated}.");
    }
    eprintln!(
        "{} Routers and cells hand back the revocations that they know of when they connect, and topology logs each. \
         A key or a certificate whose revocation none of them knows works again: \
         look through `cellgate key list` and `cellgate cert list`, and revoke it again.",
        match restored.had_later_state {
            true => "Every revocation that this host knew of holds.",
            false => "This host knows nothing of what was revoked since.",
        }
    );
    Ok(())
}
