//! `cellgate restore`

use std::path::PathBuf;

use cellgate_net::files;
use cellgate_topology::{backup::restore, founding::start_from_scratch};

use crate::cluster::Folder;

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
    folder: Folder,
    /// A postgres:// URL, instead of the one in config.toml
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// Replace the secrets and the database of an existing cluster
    #[arg(long)]
    force: bool,
}

async fn from_scratch(args: Args) -> anyhow::Result<()> {
    if start_from_scratch(&args.folder.get(), &args.folder.config(), args.database).await? {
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
    restore(&args.folder.get(), &args.folder.config(), &files::read(file)?, args.database, args.force).await?;
    eprintln!(
        "Restored. Keys that were made after the backup are gone, and keys that were revoked after it work again."
    );
    Ok(())
}
