//! The list of tenants, which can be searched, sorted and leafed through.

use std::cmp::{Ordering, Reverse};

use cellgate_model::{
    TenantState, Timestamp,
    status::{TenantStatus, bytes_in_words, span_in_words},
};
use maud::{Markup, html};

use super::{
    history::{Counts, Figure, History},
    hour::{CALLS, TAIL},
    parts::{Heading, latency, left_out, number, percent, table, text, usage},
    query::{Column, Listing, tenant_link},
};

const PAGE_ROWS: usize = 50;
const MAX_WAITING: usize = 10;
const MOVING: &str = "moving";

/// A tenant with its last hour, which is what the tiles above the list add up.
struct Row<'a> {
    tenant: &'a TenantStatus,
    hour: Counts,
}

impl Row<'_> {
    /// `None` if it has no such figure.
    fn figure(&self, column: Column) -> Option<f64> {
        let count = match column {
            Column::Name => 0,
            Column::Cell => self.tenant.owner()?.get().into(),
            Column::Calls => self.hour.of(Figure::Calls),
            Column::HitRate => return self.hour.hit_rate(),
            Column::Latency => return Some(self.hour.latencies.quantile(TAIL)?.as_secs_f64()),
            Column::Moved => self.hour.moved_bytes(),
            Column::Usage => self.tenant.used_bytes,
            Column::Evictions => self.hour.of(Figure::Evictions),
            Column::Refusals => self.hour.of(Figure::Refusals),
        };
        Some(count as f64)
    }

    /// Rows without the figure come last in either direction.
    fn compare(&self, other: &Self, listing: &Listing) -> Ordering {
        let by_name = self.tenant.name.cmp(&other.tenant.name);
        let ascending = match (self.figure(listing.sort), other.figure(listing.sort)) {
            _ if listing.sort == Column::Name => by_name,
            (Some(own), Some(others)) => own.total_cmp(&others),
            (own, others) => return own.is_none().cmp(&others.is_none()).then(by_name),
        };
        let ordering = if listing.is_ascending() { ascending } else { ascending.reverse() };
        ordering.then(by_name)
    }

    fn cells(&self, history: &History, now: Timestamp) -> [Markup; Column::ALL.len()] {
        let Self { tenant, hour } = self;
        Column::ALL.map(|column| match column {
            Column::Name => html! { (link(tenant)) (state(tenant)) },
            Column::Cell => placement(tenant),
            Column::Calls => html! {
                span.trend {
                    span { (number(hour.of(Figure::Calls))) }
                    (CALLS.small(&history.hour([tenant.name.as_str()], now), "Calls"))
                }
            },
            Column::HitRate => text(&percent(hour.hit_rate())),
            Column::Latency => text(&latency(hour.latencies.quantile(TAIL))),
            Column::Moved => text(&bytes_in_words(hour.moved_bytes())),
            Column::Usage => usage(tenant.used_bytes, tenant.budget_bytes),
            Column::Evictions => html! {
                (number(hour.of(Figure::Evictions)))
                @if let Some(age) = tenant.eviction_age() { small { "after " (span_in_words(age)) " unused" } }
            },
            Column::Refusals => text(&number(hour.of(Figure::Refusals))),
        })
    }
}

/// Each word has to be a part of the name, or to say what the tenant is doing.
fn is_found(tenant: &TenantStatus, words: &str) -> bool {
    words
        .split_whitespace()
        .all(|word| tenant.name.contains(word) || word == tenant.state.name() || (word == MOVING && tenant.moving))
}

pub fn section(tenants: &[TenantStatus], listing: &Listing, history: &History, now: Timestamp) -> Markup {
    let words = listing.search.to_lowercase();
    let mut rows: Vec<Row> = tenants
        .iter()
        .filter(|tenant| is_found(tenant, &words) && (listing.cell.is_none() || tenant.owner() == listing.cell))
        .map(|tenant| Row { tenant, hour: history.total(&tenant.name, now) })
        .collect();
    rows.sort_by(|a, b| a.compare(b, listing));

    let pages = rows.len().div_ceil(PAGE_ROWS);
    let page = listing.page.min(pages.saturating_sub(1));
    let shown = rows.iter().skip(page * PAGE_ROWS).take(PAGE_ROWS).map(|row| row.cells(history, now));
    let order = if listing.is_ascending() { "ascending" } else { "descending" };
    let headings = Column::ALL.map(|column| Heading {
        label: column.names().1,
        link: Some(listing.sorted_by(column).link()),
        order: (column == listing.sort).then_some(order),
    });
    let empty =
        if tenants.is_empty() { "No tenant yet: add [[tenants]] to config.toml." } else { "No tenant matches." };
    let moving = tenants.iter().filter(|tenant| tenant.moving).count();
    let all_moving = Listing { search: MOVING.into(), ..Listing::default() };
    html! {
        section #tenants {
            div.bar {
                h2 {
                    "Tenants " span.quiet {
                        @if rows.len() < tenants.len() { (rows.len()) " of " } (tenants.len())
                        @if let Some(cell) = listing.cell { ", on cell " (cell) }
                        @if moving > 0 { " · " a href=(all_moving.link()) { (moving) " moving" } }
                    }
                }
                (form(listing))
            }
            (table(headings, shown, empty))
            div.bar {
                p.quiet { "All figures but usage are of the last hour. Latency is the 95th percentile of small calls." }
                (pager(listing, page, pages))
            }
        }
    }
}

/// A narrow screen has no headings to click on, so this offers the orders too.
fn form(listing: &Listing) -> Markup {
    html! {
        form role="search" {
            input type="search" name="q" value=(listing.search) placeholder="Name, or state" aria-label="Search tenants";
            @if let Some(cell) = listing.cell { input type="hidden" name="cell" value=(cell); }
            select name="sort" aria-label="Sort by" {
                @for column in Column::ALL {
                    option value=(column.names().0) selected[column == listing.sort] { "By " (column.names().1.to_lowercase()) }
                }
            }
            button { "Show" }
        }
    }
}

fn pager(listing: &Listing, page: usize, pages: usize) -> Markup {
    let link = |page: usize| Listing { page, ..listing.clone() }.link();
    html! {
        @if pages > 1 {
            nav aria-label="Pages" {
                @if page > 0 { a rel="prev" href=(link(page - 1)) { "Previous" } " · " }
                "Page " (page + 1) " of " (pages)
                @if page + 1 < pages { " · " a rel="next" href=(link(page + 1)) { "Next" } }
            }
        }
    }
}

/// The section is left out while nobody waits.
pub fn waiting(tenants: &[TenantStatus]) -> Markup {
    let mut waits: Vec<_> = tenants.iter().filter_map(|tenant| Some((tenant, tenant.notable_wait()?))).collect();
    waits.sort_by_key(|(_, wait)| Reverse(*wait));
    let rows = waits.iter().take(MAX_WAITING);
    let rows = rows.map(|(tenant, wait)| [link(tenant), html! { (tenant.cell) }, text(&span_in_words(*wait))]);
    html! {
        @if !waits.is_empty() {
            section #waiting {
                h2 { "Tenants whose calls wait" }
                (table(["Tenant", "Cell", "Wait, 95th percentile"], rows, "Nobody."))
                (left_out(waits.len(), MAX_WAITING))
                p.quiet { "In the last five seconds. A tenant with many calls in flight waits behind its own." }
            }
        }
    }
}

fn link(tenant: &TenantStatus) -> Markup {
    html! { a href=(tenant_link(&tenant.name)) { (tenant.name) } }
}

/// Nothing for an active tenant.
pub fn state(tenant: &TenantStatus) -> Markup {
    html! { @if tenant.state != TenantState::Active { " " span.tag { (tenant.state.name()) } } }
}

pub fn placement(tenant: &TenantStatus) -> Markup {
    let list = |cells: &[u32]| cells.iter().map(u32::to_string).collect::<Vec<_>>().join(", ");
    html! {
        @if let Some(to) = tenant.moving_to {
            "moving from " (list(&tenant.moving_from)) " to " (to)
            small { "copied " (usage(tenant.copied_bytes, Some(tenant.bytes_to_move()).filter(|bytes| *bytes > 0))) }
        } @else if let Some(owner) = tenant.owner() { (owner) } @else { "none" }
        @if let Some(until) = &tenant.importing_until { small { "importing until " (until) } }
        @if let Some(standby) = tenant.standby {
            small { "standby " (standby) @if !tenant.standby_caught_up { ", catching up" } }
        }
        @if !tenant.replicas.is_empty() { small { "replicas " (list(&tenant.replicas)) } }
        @if !tenant.away.is_empty() { small { "a copy is out of reach on " (list(&tenant.away)) } }
        @if !tenant.purging.is_empty() { small { "purging on " (list(&tenant.purging)) } }
        @if tenant.removed { small { "gone from config.toml" } }
    }
}
