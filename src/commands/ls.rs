//! `cellgate ls`

use cellgate_model::{
    Timestamp,
    catalog::{MAX_PAGE, Page},
    status::bytes_in_words,
};
use cellgate_proto::v1::{Filter, ListRequest, ListResponse, Listed, Order};
use serde_json::json;

use crate::{
    catalog::{Access, Catalog, Filters, add_unanswered, ask_catalog, by_target, check_complete, say_nothing_matches},
    output,
};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Sort {
    Newest,
    Oldest,
    Largest,
    Smallest,
}

/// The arguments of `cellgate ls`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    access: Access,
    /// What comes first
    #[arg(long, default_value = "newest")]
    order: Sort,
    /// Entries on one page
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_PAGE)))]
    limit: u32,
    /// Go on after an earlier page
    #[arg(long, value_name = "TOKEN")]
    page_token: Option<String>,
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filters: Filters,
}

/// Merges the pages of all patterns that the target stands for, as topology merges those of the cells.
async fn list(catalog: &Catalog, filter: &Filter, request: ListRequest) -> anyhow::Result<ListResponse> {
    let mut page =
        Page::of(&request).map_err(|_| anyhow::anyhow!("--page-token must be one that `cellgate ls` printed"))?;
    let mut unanswered = Vec::new();
    for part in by_target(filter) {
        let answer = ask_catalog!(*catalog, list, ListRequest { filter: Some(part), ..request.clone() })?;
        page.has_more |= !answer.next_page_token.is_empty();
        page.extend(answer.entries);
        add_unanswered(&mut unanswered, answer.unanswered);
    }
    Ok(ListResponse { unanswered, ..page.finish() })
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let order = match args.order {
        Sort::Newest => Order::Newest,
        Sort::Oldest => Order::Oldest,
        Sort::Largest => Order::Largest,
        Sort::Smallest => Order::Smallest,
    };
    let request = ListRequest {
        filter: None,
        order: order.into(),
        page_size: args.limit,
        page_token: args.page_token.unwrap_or_default(),
    };
    let filter = Filter::try_from(args.filters)?;
    let catalog = args.access.connect().await?;
    if !args.json {
        catalog.announce(&filter.tenants);
    }
    let page = list(&catalog, &filter, request).await?;
    if args.json {
        let entry = |entry: &Listed| {
            json!({
                "tenant": entry.tenant, "cell": entry.cell, "kind": entry.kind, "key": entry.key, "size": entry.size,
                "created_at": Timestamp::from_millis(entry.created_at).rfc3339_millis(),
                "used_at": Timestamp::from_millis(entry.used_at).rfc3339_millis(),
                "account": entry.account, "target": entry.target,
            })
        };
        output::json(&json!({
            "entries": page.entries.iter().map(entry).collect::<Vec<_>>(),
            "next_page_token": Some(&page.next_page_token).filter(|token| !token.is_empty()),
            "unanswered": page.unanswered.iter().map(|cell| json!({ "cell": cell.cell, "reason": cell.reason })).collect::<Vec<_>>(),
        }))?;
    } else {
        if page.entries.is_empty() {
            say_nothing_matches(&filter);
        }
        let row = |entry: Listed| {
            [
                Timestamp::from_millis(entry.created_at).to_string(),
                entry.tenant,
                entry.cell.to_string(),
                entry.account,
                bytes_in_words(entry.size),
                entry.key,
                entry.target,
            ]
        };
        output::table(
            ["WRITTEN", "TENANT", "CELL", "ACCOUNT", "SIZE", "KEY", "TARGET"],
            page.entries.into_iter().map(row),
        )?;
        if !page.next_page_token.is_empty() {
            eprintln!("There is more: add --page-token {}", page.next_page_token);
        }
    }
    check_complete(&page.unanswered)
}
