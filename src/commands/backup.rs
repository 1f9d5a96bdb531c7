//! `cellgate backup`

use std::{
    io::{IsTerminal, Write},
    path::PathBuf,
};

use anyhow::ensure;
use cellgate_config::Config;
use cellgate_net::files;
use cellgate_topology::backup::backup;

use crate::cluster::OnlyFolder;

/// The arguments of `cellgate backup`.
#[derive(clap::Args)]
pub struct Args {
    /// The tar file to write, or - for standard output. It holds the cluster's secrets
    file: PathBuf,
    #[command(flatten)]
    folder: OnlyFolder,
    /// A postgres:// URL, instead of the one in config.toml
    #[arg(long, value_name = "URL")]
    database: Option<String>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let folder =
        args.folder.get("a backup holds the CA's key and the master secret, which topology hands to nobody")?;
    let is_piped = matches!(args.file.to_str(), Some("-" | "/dev/stdout"));
    ensure!(!is_piped || !std::io::stdout().is_terminal(), "a backup is not for a terminal: name a file, or pipe it");
    // The file is replaced by a rename, which would do away with a device or a pipe.
    let is_special = !is_piped && std::fs::metadata(&args.file).is_ok_and(|about| !about.is_file());
    ensure!(!is_special, "{} is not a regular file: name one, such as cluster.tar", args.file.display());
    let backup = backup(&folder.get(), &folder.config(), args.database).await?;
    if is_piped {
        let mut out = std::io::stdout().lock();
        out.write_all(&backup.archive).and_then(|()| out.flush())?;
    } else {
        files::write_private(&args.file, &backup.archive)?;
    }
    let name = if is_piped { "the backup".into() } else { args.file.display().to_string() };
    eprintln!("Wrote {name} from {}. Keep it as secret as the cluster folder.", backup.source);
    match Config::load(&folder.config()) {
        Err(_) => eprintln!("config.toml is invalid, so the backup holds the last valid one."),
        Ok(config) => {
            let named: Vec<_> = config.named_files().map(|(_, _, path)| path).collect();
            if !named.is_empty() {
                eprintln!("It lacks the files that config.toml names, so keep those too: {}", named.join(", "));
            }
        }
    }
    Ok(())
}
