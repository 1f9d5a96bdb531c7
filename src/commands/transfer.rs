//! `cellgate transfer`

use anyhow::ensure;
use cellgate_model::status::bytes_in_words;
use cellgate_proto::v1::{Filter, Tally, TransferRequest};

use crate::{
    catalog::{Access, Filters, add_up, ask_catalog, by_target, check_complete, comment_on},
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
    let filter = Filter::try_from(args.filters)?;
    ensure!(filter.tenants.len() == 1, "name the one tenant to transfer from with --tenant");
    let catalog = args.access.connect().await?;
    catalog.announce(&filter.tenants);
    let parts = by_target(&filter);
    let transfer_all = async |hand_over| {
        let mut tally = Tally::default();
        for part in &parts {
            let request = TransferRequest { filter: Some(part.clone()), to_tenant: args.to.clone(), hand_over };
            add_up(&mut tally, ask_catalog!(catalog, transfer, request)?);
        }
        anyhow::Ok(tally)
    };
    // Nothing is to be removed unless all can be copied, and topology knows that only of one pattern at a time.
    let copies_first = args.hand_over && parts.len() > 1;
    let mut tally = transfer_all(args.hand_over && !copies_first).await?;
    if copies_first && tally.too_large == 0 {
        tally.unanswered = transfer_all(true).await?.unanswered;
    }
    comment_on(&tally, &filter);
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
