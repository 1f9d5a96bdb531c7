//! `cellgate invalidate`

use anyhow::ensure;
use cellgate_model::status::bytes_in_words;
use cellgate_proto::v1::{Filter, InvalidateRequest, Tally};

use crate::{
    catalog::{Access, Filters, add_up, ask_catalog, by_target, check_complete, comment_on},
    output, values,
};

/// The arguments of `cellgate invalidate`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    access: Access,
    /// Only count what would be removed. `cellgate ls` with the same filters lists it
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    filters: Filters,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let filter = Filter::try_from(args.filters)?;
    // The credential helper has users set CELLGATE_TENANT for good, so that alone asks for nothing.
    let tenants = if values::is_typed("--tenant") { Vec::new() } else { filter.tenants.clone() };
    let is_everything = filter == Filter { kind: filter.kind, tenants, ..Filter::default() };
    ensure!(
        !is_everything || args.dry_run,
        "without a filter this would empty whole caches: name at least --tenant or --account"
    );
    let catalog = args.access.connect().await?;
    catalog.announce(&filter.tenants);
    let mut tally = Tally::default();
    for part in by_target(&filter) {
        add_up(
            &mut tally,
            ask_catalog!(catalog, invalidate, InvalidateRequest { filter: Some(part), dry_run: args.dry_run })?,
        );
    }
    comment_on(&tally, &filter);
    let verb = if args.dry_run { "would remove" } else { "removed" };
    output::line(format!("{verb} {} entries ({})", tally.entries, bytes_in_words(tally.bytes)))?;
    check_complete(&tally.unanswered)
}
