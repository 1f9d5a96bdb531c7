//! `cellgate plan`

use std::path::PathBuf;

use cellgate_config::{Config, read_file};
use cellgate_proto::v1::{PlanRequest, admin_service_client::AdminServiceClient};

use crate::{
    cluster::{Cluster, ask},
    output,
};

/// The arguments of `cellgate plan`.
#[derive(clap::Args)]
pub struct Args {
    /// An edited copy of config.toml
    file: PathBuf,
    #[command(flatten)]
    cluster: Cluster,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let content = read_file(&args.file)?;
    let warnings = Config::parse(&args.file, &content)?.settings.warnings();
    let request = PlanRequest { file_name: args.file.display().to_string(), content: content.into() };
    let changes = ask!(args.cluster.admin().await?, AdminServiceClient::plan, request)?.changes;
    if changes.is_empty() {
        output::line("nothing changes")?;
        if std::fs::canonicalize(&args.file).ok() == std::fs::canonicalize(args.cluster.folder.config()).ok() {
            eprintln!("Topology follows this file, so what was saved in it is in force already. Plan a copy of it.");
        }
    }
    changes.iter().try_for_each(output::line)?;
    warnings.iter().try_for_each(|warning| output::line(format!("warning: {warning}")))
}
