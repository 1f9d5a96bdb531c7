//! Puts each view together from its sections. `html!` escapes every value.

use cellgate_model::{
    Timestamp,
    status::{Status, troubles},
};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{
    access::{self, Viewer},
    history::History,
    hour,
    parts::left_out,
    query::{Listing, Query},
    servers, tenant, tenants,
};

/// Further troubles are folded away, so that the cells stay on the first screen.
const OPEN_TROUBLES: usize = 6;
const MAX_TROUBLES: usize = 1000;
const RELOAD_SECONDS: u32 = 60;

/// All that a view is made from.
pub struct View<'a> {
    /// As much of it as the viewer may see.
    pub status: &'a Status,
    pub history: &'a History,
    pub viewer: &'a Viewer,
    pub now: Timestamp,
}

impl View<'_> {
    pub fn render(&self, query: &Query) -> Markup {
        let status = self.status;
        let troubles = troubles::list(status);
        let (subject, content) = match query {
            Query::Overview => (None, self.overview(&troubles)),
            Query::Tenants(listing) => (Some("tenants"), self.listing(listing, &troubles)),
            Query::Tenant(name) => (Some(name.as_str()), self.tenant(name, &troubles)),
        };
        html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    // A list that someone is searching holds still.
                    @if !matches!(query, Query::Tenants(_)) { meta http-equiv="refresh" content=(RELOAD_SECONDS); }
                    link rel="icon" href="data:,";
                    title {
                        @if !troubles.is_empty() { "(" (troubles.len()) ") " }
                        @if let Some(subject) = subject { (subject) " · " }
                        "cellgate " (status.env)
                    }
                    style { (PreEscaped(include_str!("style.css"))) }
                }
                body {
                    header.bar {
                        h1 { a href="?" { "cellgate" } " " span.quiet { (status.env) } }
                        p.quiet {
                            @if subject.is_some() { a href="?" { "Overview" } " · " }
                            @if let Viewer::Admin(key) = self.viewer { "The tenants of " bdi { (key.account) } " · " }
                            "version " (cellgate_telemetry::SOFTWARE) " · " (self.now)
                        }
                    }
                    main { (content) }
                }
            }
        }
    }

    fn overview(&self, troubles: &[String]) -> Markup {
        let status = self.status;
        html! {
            (summary(status, troubles))
            (servers::cells(&status.cells))
            (servers::routers(&status.routers))
            (self.last_hour(status))
            (tenants::waiting(&status.tenants))
            (tenants::section(&status.tenants, &Listing::default(), self.history, self.now))
            (tenant::default_callers(status))
        }
    }

    fn listing(&self, listing: &Listing, troubles: &[String]) -> Markup {
        html! {
            (summary(self.status, troubles))
            (tenants::section(&self.status.tenants, listing, self.history, self.now))
        }
    }

    fn tenant(&self, name: &str, all_troubles: &[String]) -> Markup {
        let status = access::keep_tenants(self.status.clone(), |tenant| tenant == name);
        // Seen alone, a tenant can seem to have a trouble that the cluster has not, such as that most tenants wait.
        let mut troubles = troubles::list(&status);
        troubles.retain(|trouble| all_troubles.contains(trouble));
        html! {
            (summary(&status, &troubles))
            @for tenant in &status.tenants { (tenant::facts(tenant)) }
            (self.last_hour(&status))
            (servers::cells(&status.cells))
            (tenant::default_callers(&status))
        }
    }

    fn last_hour(&self, status: &Status) -> Markup {
        hour::section(&self.history.hour(status.tenants.iter().map(|tenant| tenant.name.as_str()), self.now))
    }
}

fn summary(status: &Status, troubles: &[String]) -> Markup {
    let (open, folded) = troubles.split_at(troubles.len().min(OPEN_TROUBLES));
    html! {
        section #summary .bad[!troubles.is_empty()] {
            @if troubles.is_empty() { strong { "All is well." } }
            ul { @for trouble in open { li { (trouble) } } }
            @if !folded.is_empty() {
                details {
                    summary { (folded.len()) " more" }
                    ul { @for trouble in folded.iter().take(MAX_TROUBLES) { li { (trouble) } } }
                    (left_out(folded.len(), MAX_TROUBLES))
                }
            }
            @if let Some(error) = &status.config.error { pre { (error) } }
            p.quiet { "config.toml in force: SHA-256 " (status.config.applied_sha256.get(..12).unwrap_or("unknown")) }
        }
    }
}
