//! What one tenant's own page adds to its charts.

use std::cmp::Reverse;

use cellgate_model::{
    TenantName,
    status::{Status, TenantStatus, bytes_in_words, span_in_words},
};
use maud::{Markup, html};

use super::{
    parts::{left_out, number, percent, table, text, usage},
    tenants::{placement, state},
};

const MAX_CALLERS: usize = 50;

pub fn facts(tenant: &TenantStatus) -> Markup {
    let span = |span: Option<_>| text(&span.map(span_in_words).unwrap_or_default());
    let facts = [
        ("Cell", placement(tenant)),
        ("Usage", usage(tenant.used_bytes, tenant.budget_bytes)),
        ("Entries", text(&number(tenant.entries))),
        ("On all cells, with copies", text(&bytes_in_words(tenant.total_bytes))),
        ("Unused before eviction", span(tenant.eviction_age())),
        ("Wait now, 95th percentile", span(tenant.wait())),
        ("Calls since its cells started", text(&number(tenant.calls))),
        ("Hit rate since then", text(&percent(tenant.hit_rate()))),
    ];
    html! {
        section #tenant {
            h2 { (tenant.name) (state(tenant)) }
            dl { @for (label, value) in facts { div { dt { (label) } dd { (value) } } } }
        }
    }
}

/// The section is left out unless `status` has the tenant `default`.
pub fn default_callers(status: &Status) -> Markup {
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
