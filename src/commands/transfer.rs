//! `cellgate transfer`

use anyhow::ensure;
use cellgate_model::status::bytes_in_words;
use cellgate_proto::v1::{Filter, TransferRequest};

use crate::{
    catalog::{Access, Filters, ask_catalog, check_complete},
    output,
};

/// The arguments of `cellgate transfer`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    access: Access,
    /// The tenant that gets them; --tenant names the one that has them
    #[arg(long, value_name = "T")]
    to: String,
    /// Remove them from the first tenant afterwards
    #[arg(long)]
    hand_over: bool,
    #[command(flatten)]
    filters: Filters,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let filter = Filter::from(args.filters);
    ensure!(filter.tenants.len() == 1, "name the one tenant to transfer from with --tenant");
    let tally = ask_catalog!(
        args.access,
        transfer,
        TransferRequest { filter: Some(filter), to_tenant: args.to.clone(), hand_over: args.hand_over }
    )?;
    let verb = if args.hand_over && tally.too_large == 0 { "handed over" } else { "copied" };
    output::line(format!(
        "{verb} {} entries to {} ({} with their blobs)",
        tally.entries,
        args.to,
        bytes_in_words(tally.bytes)
    ))?;
    ensure!(
        tally.too_large == 0,
        "{} more need a blob that is larger than the cache_gib of {} or its cell's capacity_gib, and nothing was removed",
        tally.too_large,
        args.to
    );
    check_complete(&tally.unanswered)
}
