//! What `ls`, `invalidate` and `transfer` share: the filters, and reaching the catalog as an admin or as a client.

use anyhow::ensure;
use cellgate_model::{Timestamp, wire::time_field};
use cellgate_proto::v1::{EntryKind, Filter, Unanswered};

use crate::{
    client::{Credential, Endpoint},
    cluster::Cluster,
    output, values,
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

/// `ask_catalog!(access, method, request)` makes one call, by whichever way the flags name.
macro_rules! ask_catalog {
    ($access:expr, $method:ident, $request:expr) => {{
        use cellgate_proto::v1::catalog_service_client::CatalogServiceClient as Client;
        let request = &$request;
        match &$access.endpoint {
            Some(endpoint) => {
                let mut client =
                    Client::new($access.credential.connect(endpoint)?).max_decoding_message_size(usize::MAX);
                let answer = client.$method(request.clone()).await;
                answer
                    .map(tonic::Response::into_inner)
                    .map_err(|status| anyhow::anyhow!("{endpoint}: {}", status.message()))
            }
            None => {
                let call = |channel| async move {
                    Client::new(channel).max_decoding_message_size(usize::MAX).$method(request.clone()).await
                };
                $access.cluster.admin().await?.call_within($crate::catalog::TIMEOUT, call).await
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
    /// Only this build target, key path or URI; * stands for any text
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

impl From<Filters> for Filter {
    fn from(flags: Filters) -> Self {
        let kind = match flags.kind {
            Kind::Results => EntryKind::Results,
            Kind::Assets => EntryKind::Assets,
            Kind::Blobs => EntryKind::Blobs,
        };
        Self {
            kind: kind.into(),
            tenants: flags.tenant,
            account: flags.account.unwrap_or_default(),
            target: flags.target.unwrap_or_default(),
            since: time_field(flags.since),
            until: time_field(flags.until),
            min_bytes: flags.min_size.unwrap_or(0),
            // Zero would mean "any size".
            max_bytes: flags.max_size.map_or(0, |size| size.max(1)),
        }
    }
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
