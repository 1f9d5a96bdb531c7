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
    Config::parse(&args.file, &content)?;
    let request = PlanRequest { file_name: args.file.display().to_string(), content: content.into() };
    let changes = ask!(args.cluster.admin().await?, AdminServiceClient::plan, request)?.changes;
    output::line(if changes.is_empty() { "nothing changes".into() } else { changes.join("\n") })
}
