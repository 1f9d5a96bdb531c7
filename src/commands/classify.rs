//! `cellgate classify`

use cellgate_proto::v1::{ClassifyRequest, ClassifyType, classify_service_client::ClassifyServiceClient};
use serde_json::json;

use crate::{
    cluster::{Cluster, ask},
    output,
};

/// The arguments of `cellgate classify`.
#[derive(clap::Args)]
pub struct Args {
    /// An instance name or alias, account@tenant, or a session prefix with or without an id
    value: String,
    /// What the value is: route, login or session-prefix
    #[arg(long = "type", value_name = "TYPE", default_value = "route")]
    kind: String,
    #[command(flatten)]
    cluster: Cluster,
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let request = ClassifyRequest { r#type: ClassifyType::from_word(&args.kind).into(), value: args.value };
    let found = ask!(args.cluster.admin().await?, ClassifyServiceClient::classify, request)?;
    match found.tenant.as_str() {
        _ if args.json => {
            output::json(&json!({ "cell": found.cell, "address": found.address, "tenant": found.tenant }))
        }
        "" => output::line(format!("cell {} at {}", found.cell, found.address)),
        tenant => output::line(format!("{tenant} is on cell {} at {}", found.cell, found.address)),
    }
}
