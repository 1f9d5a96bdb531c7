//! `cellgate cell`

use std::{path::PathBuf, sync::Arc};

use cellgate_cell::{Observer, Options};
use cellgate_model::{CellId, Role};
use cellgate_net::server::bind;

use crate::{
    cluster::Cluster,
    server::{DataPath, Operations},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: Cluster,
    /// The cell's id in config.toml, or a name that ends in it, such as a StatefulSet's cell-3
    #[arg(long, value_parser = id_in)]
    id: CellId,
    /// Where it keeps everything [default: cell-<id>/ in the cluster folder]
    #[arg(long, value_name = "P")]
    data_dir: Option<PathBuf>,
    /// Where to listen [default: its address in config.toml]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    #[command(flatten)]
    data_path: DataPath,
    #[command(flatten)]
    operations: Operations,
}

pub fn id_in(name: &str) -> Result<CellId, String> {
    let digits = name.rsplit_once('-').filter(|(word, _)| !word.is_empty()).map_or(name, |(_, digits)| digits);
    digits.parse().map_err(|_| "a cell's id is a number from 1 up".into())
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (topology, identity) = (args.cluster.topology()?, args.cluster.identity(Role::Cell(args.id))?);
    let observer = Arc::<Observer>::default();
    let process = args.operations.start(8991, observer.clone())?;
    let _traces = args.data_path.start_traces(Role::Cell(args.id))?;
    let options = Options {
        id: args.id,
        topology,
        identity,
        data_dir: args.data_dir.unwrap_or_else(|| args.cluster.folder.get().cell_data(args.id)),
        listener: args.listen.as_deref().map(bind).transpose()?,
        local: None,
        threads: args.data_path.threads(),
        memory_bytes: args.data_path.memory_bytes(),
        audit: args.data_path.audit_log,
    };
    cellgate_cell::run(options, observer, process.shutdown.clone()).await
}
