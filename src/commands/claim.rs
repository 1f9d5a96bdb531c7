//! `cellgate claim`

use anyhow::Context;
use cellgate_model::{CellId, wire::cell_field};
use cellgate_proto::v1::{
    CreateClaimRequest, DestroyClaimRequest, GetClaimRequest, GetOwnerRequest, Owner, Pair,
    claim_service_client::ClaimServiceClient,
};
use serde_json::json;

use crate::{
    cluster::{Cluster, ask},
    output,
};

/// The arguments of `cellgate claim`.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Claim pairs for an owner, all or none
    Create {
        #[command(flatten)]
        cluster: Cluster,
        #[arg(value_name = "BUCKET/ID", value_parser = owner)]
        owner: Owner,
        #[arg(value_name = "BUCKET/VALUE", required = true, value_parser = pair)]
        pairs: Vec<Pair>,
        /// The owner's cell [default: the caller]
        #[arg(long, value_parser = super::cell::id_in)]
        cell: Option<CellId>,
    },
    /// Show all that an owner has claimed, such as tenant/spoke-dev
    Get {
        #[command(flatten)]
        cluster: Cluster,
        #[arg(value_name = "BUCKET/ID", value_parser = owner)]
        owner: Owner,
    },
    /// Show who has claimed a pair, such as route/main or login/ci@spoke-dev
    Owner {
        #[command(flatten)]
        cluster: Cluster,
        #[arg(value_name = "BUCKET/VALUE", value_parser = pair)]
        pair: Pair,
    },
    /// Free all pairs of an owner
    Destroy {
        #[command(flatten)]
        cluster: Cluster,
        #[arg(value_name = "BUCKET/ID", value_parser = owner)]
        owner: Owner,
    },
}

fn pair(text: &str) -> Result<Pair, String> {
    text.split_once('/')
        .map(|(bucket, value)| Pair { bucket: bucket.into(), value: value.into() })
        .ok_or_else(|| "write the bucket, a slash, and the name".into())
}

fn owner(text: &str) -> Result<Owner, String> {
    pair(text).map(|Pair { bucket, value }| Owner { bucket, id: value })
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let claim = match args.action {
        Action::Create { cluster, owner, pairs, cell } => ask!(
            cluster.admin().await?,
            ClaimServiceClient::create_claim,
            CreateClaimRequest { owner: Some(owner), pairs, cell: cell_field(cell) }
        )?,
        Action::Get { cluster, owner } => {
            ask!(cluster.admin().await?, ClaimServiceClient::get_claim, GetClaimRequest { owner: Some(owner) })?
        }
        Action::Owner { cluster, pair } => {
            ask!(cluster.admin().await?, ClaimServiceClient::get_owner, GetOwnerRequest { pair: Some(pair) })?
        }
        Action::Destroy { cluster, owner } => {
            let (admin, name) = (cluster.admin().await?, format!("{}/{}", owner.bucket, owner.id));
            // The call itself succeeds whether or not there is a claim, so that a cell can repeat it.
            let claim = ask!(admin, ClaimServiceClient::get_claim, GetClaimRequest { owner: Some(owner.clone()) });
            let pairs = claim.with_context(|| format!("nothing of {name} was destroyed"))?.pairs.len();
            ask!(admin, ClaimServiceClient::destroy_claim, DestroyClaimRequest { owner: Some(owner) })?;
            eprintln!("Destroyed the claim of {name}. Pairs that are free again: {pairs}.");
            return Ok(());
        }
    };
    let (owner, pairs) =
        (claim.owner.unwrap_or_default(), claim.pairs.iter().map(|pair| format!("{}/{}", pair.bucket, pair.value)));
    output::json(
        &json!({ "owner": format!("{}/{}", owner.bucket, owner.id), "cell": claim.cell, "pairs": pairs.collect::<Vec<_>>() }),
    )
}
