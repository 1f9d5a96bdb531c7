//! The page's HTML. `html!` escapes every value.

use std::cmp::Reverse;

use cellgate_model::{
    TenantName, TenantState, Timestamp,
    status::{CellStatus, Status, TenantStatus, bytes_in_words, span_in_words, troubles},
};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{
    access::Viewer,
    chart,
    history::{Figure, History, Hour},
};

const MAX_TENANTS: usize = 200;
const MAX_CALLERS: usize = 50;
const MAX_WAITING: usize = 20;
const MAX_TROUBLES: usize = 20;
const LOOKUPS: [(Figure, &str); 2] = [(Figure::Hits, "hits"), (Figure::Misses, "misses")];

pub fn render(status: &Status, history: &History, viewer: &Viewer, now: Timestamp) -> Markup {
    let troubles = troubles::list(status);
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="20";
                link rel="icon" href="data:,";
                title { @if !troubles.is_empty() { "(" (troubles.len()) ") " } "cellgate " (status.env) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header {
                    h1 { "cellgate " span.quiet { (status.env) } }
                    p.quiet {
                        @if let Viewer::Admin(key) = viewer { "The tenants of " bdi { (key.account) } " · " }
                        "version " (cellgate_telemetry::SOFTWARE) " · " (now)
                    }
                }
                (summary(status, &troubles))
                (last_hour(&history.hour(&status.tenants, now)))
                (waiting(&status.tenants))
                (tenants(status, history, now))
                (cells(&status.cells))
                div.pair { (routers(status)) (default_callers(status)) }
            }
        }
    }
}

fn summary(status: &Status, troubles: &[String]) -> Markup {
    html! {
        section #summary .bad[!troubles.is_empty()] {
            @if troubles.is_empty() { strong { "All is well." } }
            ul { @for trouble in troubles.iter().take(MAX_TROUBLES) { li { (trouble) } } }
            (left_out(troubles.len(), MAX_TROUBLES))
            @if let Some(error) = &status.config.error { pre { (error) } }
            p.quiet { "config.toml in force: SHA-256 " (status.config.applied_sha256.get(..12).unwrap_or("unknown")) }
        }
    }
}

fn last_hour(hour: &Hour) -> Markup {
    let (hits, misses) = (hour.total(Figure::Hits), hour.total(Figure::Misses));
    let rate = TenantStatus { hits, misses, ..TenantStatus::default() }.hit_rate();
    let tile = |label: &str, value: String, figures: &[(Figure, &str)]| {
        html! { figure { figcaption { (label) b { (value) } } (chart::bars(hour, figures, label)) } }
    };
    let count = |label, figure, class| tile(label, number(hour.total(figure)), &[(figure, class)]);
    html! {
        section #hour {
            h2 { "The last hour" }
            div.tiles {
                (count("Calls", Figure::Calls, "calls"))
                (tile("Look-ups that hit", percent(rate), &LOOKUPS))
                (count("Evictions", Figure::Evictions, "calls"))
                (count("Refusals", Figure::Refusals, "refusals"))
            }
        }
    }
}

fn tenants(status: &Status, history: &History, now: Timestamp) -> Markup {
    let mut shown: Vec<_> = status.tenants.iter().collect();
    if shown.len() > MAX_TENANTS {
        shown.sort_by_cached_key(|tenant| Reverse((tenant.moving, history.hour([*tenant], now).total(Figure::Calls))));
        shown.truncate(MAX_TENANTS);
    }
    let rows = shown.into_iter().map(|tenant| {
        [
            html! { (tenant.name) @if tenant.state != TenantState::Active { " " span.tag { (tenant.state.name()) } } },
            placement(tenant),
            html! { (percent(tenant.hit_rate())) },
            chart::bars(&history.hour([tenant], now), &LOOKUPS, "Hits and misses"),
            usage(tenant.used_bytes, tenant.budget_bytes),
            evictions(tenant),
            html! { (number(tenant.refusals)) },
        ]
    });
    let headings = ["Tenant", "Cell", "Hit rate", "Last hour", "Usage", "Evictions", "Refusals"];
    html! {
        section #tenants {
            h2 { "Tenants" }
            (table(headings, rows, "No tenant yet: add [[tenants]] to config.toml."))
            (left_out(status.tenants.len(), MAX_TENANTS))
        }
    }
}

fn evictions(tenant: &TenantStatus) -> Markup {
    html! {
        (number(tenant.evictions))
        @if let Some(age) = tenant.eviction_age() { small { "after " (span_in_words(age)) " unused" } }
    }
}

/// The section is left out while nobody waits.
fn waiting(tenants: &[TenantStatus]) -> Markup {
    let mut waits: Vec<_> = tenants.iter().filter_map(|tenant| Some((tenant, tenant.notable_wait()?))).collect();
    waits.sort_by_key(|(_, wait)| Reverse(*wait));
    let rows = waits.iter().take(MAX_WAITING);
    let rows = rows.map(|(tenant, wait)| [text(&tenant.name), html! { (tenant.cell) }, text(&span_in_words(*wait))]);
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

fn placement(tenant: &TenantStatus) -> Markup {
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
        @if !tenant.purging.is_empty() { small { "purging on " (list(&tenant.purging)) } }
        @if tenant.removed { small { "gone from config.toml" } }
    }
}

fn cells(cells: &[CellStatus]) -> Markup {
    let rows = cells.iter().map(|cell| {
        [
            html! { "Cell " (cell.id) @if cell.external { " " span.tag { "external" } } small { (cell.address) } },
            html! { span.health.good[cell.healthy].bad[!cell.healthy && !cell.orphaned] { (cell.health) } },
            text(&cell.region),
            html! { (cell.tenants) },
            html! { @if !cell.has_reported() { "–" } @else { (usage(cell.stored_bytes, Some(cell.capacity_bytes))) } },
            html! { @if !cell.has_reported() { "–" } @else { (bytes_in_words(cell.disk_free_bytes)) } },
            text(&cell.version),
        ]
    });
    let headings = ["Cell", "Health", "Region", "Tenants", "Stored", "Disk free", "Version"];
    html! { section #cells { h2 { "Cells" } (table(headings, rows, "No cell.")) } }
}

fn routers(status: &Status) -> Markup {
    let rows = status.routers.iter().map(|router| {
        [
            html! { (router.listen) @if !router.current { " " span.tag { "behind" } } },
            text(&router.region),
            html! { (format!("{:.1}×", router.queue_skew.max(1.0))) },
            text(&router.version),
        ]
    });
    let headings = ["Router", "Region", "Queue skew", "Version"];
    html! { section #routers { h2 { "Routers" } (table(headings, rows, "No router is reporting.")) } }
}

fn default_callers(status: &Status) -> Markup {
    let mut callers: Vec<_> = status.default_callers.iter().collect();
    callers.sort_by_key(|(_, calls)| Reverse(**calls));
    let rows = callers.iter().take(MAX_CALLERS).map(|(name, calls)| [html! { bdi { (name) } }, text(&number(**calls))]);
    html! {
        @if status.tenants.iter().any(|tenant| tenant.name == TenantName::DEFAULT) {
            section #default {
                h2 { "Still on " code { "default" } }
                (table(["Account", "Calls"], rows, "Nobody."))
                (left_out(callers.len(), MAX_CALLERS))
            }
        }
    }
}

/// Each cell repeats its heading, which a narrow screen shows in place of the heading row.
fn table<const N: usize>(headings: [&str; N], rows: impl ExactSizeIterator<Item = [Markup; N]>, empty: &str) -> Markup {
    html! {
        @if rows.len() == 0 { p.quiet { (empty) } } @else {
            table {
                thead { tr { @for heading in headings { th scope="col" { (heading) } } } }
                tbody {
                    @for row in rows {
                        tr { @for (heading, value) in headings.iter().zip(row) { td data-label=(heading) { (value) } } }
                    }
                }
            }
        }
    }
}

fn left_out(count: usize, most: usize) -> Markup {
    html! { @if count > most { p.quiet { "And " (count - most) " more: see " code { "cellgate status" } "." } } }
}

fn usage(used: u64, limit: Option<u64>) -> Markup {
    html! {
        (bytes_in_words(used))
        @if let Some(limit) = limit { span.quiet { " of " (bytes_in_words(limit)) } (chart::gauge(used, limit)) }
    }
}

fn text(text: &str) -> Markup {
    html! { @if text.is_empty() { "–" } @else { (text) } }
}

fn percent(ratio: Option<f64>) -> String {
    ratio.map_or("–".into(), |ratio| format!("{:.0}%", 100.0 * ratio))
}

/// `1,234,567`
fn number(value: u64) -> String {
    if value < 1000 { value.to_string() } else { format!("{},{:03}", number(value / 1000), value % 1000) }
}
