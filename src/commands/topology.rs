//! `cellgate topology`

use std::sync::Arc;

use cellgate_net::server::bind;
use cellgate_topology::{Observer, Options};

use crate::{cluster::Folder, server::Operations};

/// The arguments of `cellgate topology`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    folder: Folder,
    /// Where to listen [default: the address in config.toml]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// A postgres:// URL, instead of the one in config.toml, which then need not hold its password
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    #[command(flatten)]
    operations: Operations,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let observer = Arc::<Observer>::default();
    let process = args.operations.start(8971, observer.clone())?;
    let listener = args.listen.as_deref().map(bind).transpose()?;
    let options =
        Options { folder: args.folder.get(), config: args.folder.config(), listener, database: args.database };
    cellgate_topology::run(options, observer, process.shutdown.clone()).await
}
