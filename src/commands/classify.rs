//! `cellgate classify`

use cellgate_model::wire::optional;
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
    if args.json {
        return output::json(&json!({ "cell": found.cell, "address": found.address, "tenant": found.tenant }));
    }
    match optional(found.tenant) {
        Some(tenant) => output::line(format!("{tenant} is on cell {} at {}", found.cell, found.address)),
        None => output::line(format!("cell {} at {}", found.cell, found.address)),
    }
}
