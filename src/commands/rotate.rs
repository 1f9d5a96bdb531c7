//! `cellgate rotate`

use cellgate_proto::v1::{Empty, admin_service_client::AdminServiceClient};

use crate::cluster::{Cluster, ask};

/// The arguments of `cellgate rotate`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: Cluster,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let epoch = ask!(args.cluster.admin().await?, AdminServiceClient::rotate_secret, Empty {})?.epoch;
    eprintln!("Tokens are now signed under epoch {epoch}. Those of earlier epochs hold for 20 more minutes at most.");
    Ok(())
}
