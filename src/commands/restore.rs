//! `cellgate restore`

use std::path::PathBuf;

use cellgate_net::files;
use cellgate_topology::backup::restore;

use crate::cluster::Folder;

/// The arguments of `cellgate restore`.
#[derive(clap::Args)]
pub struct Args {
    /// A file from `cellgate backup`
    file: PathBuf,
    #[command(flatten)]
    folder: Folder,
    /// A postgres:// URL, instead of the one in config.toml
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// Replace the secrets and the database of an existing cluster
    #[arg(long)]
    force: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    restore(&args.folder.get(), &args.folder.config(), &files::read(&args.file)?, args.database, args.force).await?;
    eprintln!(
        "Restored. Keys that were made after the backup are gone, and keys that were revoked after it work again."
    );
    Ok(())
}
