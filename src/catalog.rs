//! What `ls`, `invalidate` and `transfer` share: the filters, and reaching the catalog as an admin or as a client.

use anyhow::ensure;
use cellgate_client::Connection;
use cellgate_model::{Timestamp, wire::time_field};
use cellgate_proto::v1::{EntryKind, Filter, Tally, Unanswered};

use crate::{
    client::{Credential, Endpoint},
    cluster::{Admin, Cluster},
    output, targets,
    values::{self, is_typed},
};

/// A walk over every entry of a large cluster takes a while.
pub const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(3600);

/// The flags that say whom to ask: topology as an admin, or a router with a key.
#[derive(clap::Args)]
pub struct Access {
    #[command(flatten)]
    pub cluster: Cluster,
    /// Ask this router with a key, instead of topology as an admin
    #[arg(long, value_name = "URL")]
    pub endpoint: Option<Endpoint>,
    #[command(flatten)]
    pub credential: Credential,
}

/// A connection to the catalog, by whichever way the flags name.
pub enum Catalog {
    Router { endpoint: Endpoint, connection: Connection, credential: String },
    Topology(Admin),
}

impl Access {
    pub async fn connect(&self) -> anyhow::Result<Catalog> {
        let Some(endpoint) = self.endpoint.clone() else {
            // The admin's certificate would stand in for the key, and reach every tenant.
            ensure!(
                !is_typed("--key") && !is_typed("--key-file"),
                "a key is shown to a router: name one with --endpoint"
            );
            return Ok(Catalog::Topology(self.cluster.admin().await?));
        };
        let connection = self.credential.connect(&endpoint)?;
        Ok(Catalog::Router { endpoint, connection, credential: self.credential.describe() })
    }
}

impl Catalog {
    /// Says on stderr whom a command asks, as whom, and about what. Variables may have chosen each of them.
    pub fn announce(&self, tenants: &[String]) {
        let from =
            |flag: &str, variable: &str| if is_typed(flag) { String::new() } else { format!(" (from {variable})") };
        let (whom, all) = match self {
            Self::Topology(admin) => (admin.describe(), "all tenants"),
            Self::Router { endpoint, credential, .. } => {
                let from = from("--endpoint", "CELLGATE_ENDPOINT");
                (format!("the router {endpoint}{from} with {credential}"), "the tenants that it covers")
            }
        };
        let about = match tenants {
            [] => all.into(),
            named => format!("{}{}", named.join(", "), from("--tenant", "CELLGATE_TENANT")),
        };
        eprintln!("Asking {whom}, about {}.", output::plain(&about));
    }
}

/// `ask_catalog!(catalog, method, request)` makes one call.
macro_rules! ask_catalog {
    ($catalog:expr, $method:ident, $request:expr) => {{
        use cellgate_proto::v1::catalog_service_client::CatalogServiceClient as Client;
        let request = &$request;
        match &$catalog {
            $crate::catalog::Catalog::Router { endpoint, connection, .. } => {
                let mut client = Client::new(connection.clone()).max_decoding_message_size(usize::MAX);
                let answer = client.$method(request.clone()).await;
                answer.map(tonic::Response::into_inner).map_err(|status| endpoint.failure(&status))
            }
            $crate::catalog::Catalog::Topology(admin) => {
                let call = |channel| async move {
                    Client::new(channel).max_decoding_message_size(usize::MAX).$method(request.clone()).await
                };
                admin.call_within($crate::catalog::TIMEOUT, call).await
            }
        }
    }};
}
pub(crate) use ask_catalog;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// Action results, and values stored over HTTP
    Results,
    Assets,
    Blobs,
}

/// The flags that choose entries.
#[derive(clap::Args)]
#[command(next_help_heading = "Filters")]
pub struct Filters {
    /// What to look at
    #[arg(default_value = "results")]
    kind: Kind,
    /// Only this tenant; repeat the flag or use commas for more
    #[arg(long, value_name = "T", value_delimiter = ',')]
    tenant: Vec<String>,
    /// Only what this account wrote; * stands for any text
    #[arg(long, value_name = "A", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    account: Option<String>,
    /// Only these build targets, as Bazel writes them (//app/..., //app:all), or this key path or URI; * stands for any text
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    target: Option<String>,
    /// Only what was written since then: a span (2h) or a time (2027-01-20T12:00:00Z)
    #[arg(long, value_name = "WHEN", value_parser = values::past)]
    since: Option<Timestamp>,
    /// Only what was written before then
    #[arg(long, value_name = "WHEN", value_parser = values::past)]
    until: Option<Timestamp>,
    /// Only entries of at least this size (10MiB)
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    min_size: Option<u64>,
    /// Only entries of at most this size
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    max_size: Option<u64>,
}

impl TryFrom<Filters> for Filter {
    type Error = anyhow::Error;

    fn try_from(flags: Filters) -> anyhow::Result<Self> {
        values::check_period(flags.since, flags.until)?;
        ensure!(
            flags.min_size.zip(flags.max_size).is_none_or(|(min, max)| min <= max),
            "--min-size is above --max-size, so nothing can match"
        );
        let kind = match flags.kind {
            Kind::Results => EntryKind::Results,
            Kind::Assets => EntryKind::Assets,
            Kind::Blobs => EntryKind::Blobs,
        };
        Ok(Self {
            kind: kind.into(),
            tenants: flags.tenant,
            account: flags.account.unwrap_or_default(),
            target: flags.target.unwrap_or_default(),
            since: time_field(flags.since),
            until: time_field(flags.until),
            min_bytes: flags.min_size.unwrap_or(0),
            // Zero would mean "any size".
            max_bytes: flags.max_size.map_or(0, |size| size.max(1)),
        })
    }
}

/// One filter for each of the patterns that the target stands for.
pub fn by_target(filter: &Filter) -> Vec<Filter> {
    match filter.kind() {
        EntryKind::Results => {
            targets::expand(&filter.target).into_iter().map(|target| Filter { target, ..filter.clone() }).collect()
        }
        _ => vec![filter.clone()],
    }
}

/// Adds the tally of one pattern to that of the others.
pub fn add_up(sum: &mut Tally, part: Tally) {
    sum.entries += part.entries;
    sum.bytes += part.bytes;
    sum.too_large += part.too_large;
    sum.account = part.account;
    add_unanswered(&mut sum.unanswered, part.unanswered);
}

pub fn add_unanswered(all: &mut Vec<Unanswered>, more: Vec<Unanswered>) {
    all.extend(more);
    all.sort_by_key(|cell| cell.cell);
    all.dedup_by_key(|cell| cell.cell);
}

/// Says on stderr whom topology took the caller for, and that nothing matched, if so.
pub fn comment_on(tally: &Tally, filter: &Filter) {
    // An older topology does not say.
    if !tally.account.is_empty() {
        eprintln!("It answered to the account {}.", output::plain(&tally.account));
    }
    if tally.entries + tally.too_large == 0 {
        say_nothing_matches(filter);
    }
}

pub fn say_nothing_matches(filter: &Filter) {
    let hint = match filter.kind() {
        _ if filter.target.is_empty() => "",
        EntryKind::Results => {
            " Only clients that use gRPC name a result's target; `cellgate ls` shows the targets that are known."
        }
        EntryKind::Assets => " An asset's target is its URI.",
        EntryKind::Blobs => " A blob has no target.",
    };
    eprintln!("Nothing matches these filters.{hint}");
}

/// A partial answer is printed, and then fails the command.
pub fn check_complete(unanswered: &[Unanswered]) -> anyhow::Result<()> {
    let cells: Vec<_> = unanswered
        .iter()
        .map(|cell| format!("cell {} did not answer ({})", cell.cell, output::plain(&cell.reason)))
        .collect();
    ensure!(cells.is_empty(), "this is incomplete: {}", cells.join("; "));
    Ok(())
}
