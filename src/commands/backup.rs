//! `cellgate backup`

use std::path::PathBuf;

use cellgate_net::files;
use cellgate_topology::backup::backup;

use crate::cluster::Folder;

/// The arguments of `cellgate backup`.
#[derive(clap::Args)]
pub struct Args {
    /// The tar file to write. It holds the cluster's secrets
    file: PathBuf,
    #[command(flatten)]
    folder: Folder,
    /// A postgres:// URL, instead of the one in config.toml
    #[arg(long, value_name = "URL")]
    database: Option<String>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let backup = backup(&args.folder.get(), &args.folder.config(), args.database).await?;
    files::write_private(&args.file, &backup.archive)?;
    eprintln!("Wrote {} from {}. Keep it as secret as the cluster folder.", args.file.display(), backup.source);
    Ok(())
}
