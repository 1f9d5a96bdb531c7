//! The flags that choose audit records, and how a record looks in a terminal.

use std::fmt::{self, Write};

use cellgate_model::{Timestamp, status::bytes_in_words, wire::time_field};
use cellgate_proto::v1::AuditFilter;
use cellgate_telemetry::audit::Record;

use crate::{output, values};

/// A record as one line for people.
pub struct Shown<'a>(pub &'a Record);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Record { ts, result, instance_name, client_id, rpc, .. } = self.0;
        let mut text = format!("{ts} {result:<9} {instance_name:<14} {client_id:<12} {rpc:<18}");
        write!(text, " {:>9}", bytes_in_words(self.0.bytes))?;
        if let Some((first, others)) = self.0.digests.split_first() {
            write!(text, " {first}")?;
            if !others.is_empty() {
                write!(text, " +{}", others.len())?;
            }
        }
        let dropped = self.0.dropped.map(|count| format!("{count} records were dropped"));
        for detail in [&self.0.target, &self.0.peer, &self.0.reason, &dropped].into_iter().flatten() {
            write!(text, " {detail}")?;
        }
        // Callers choose much of this text, and must not steer the terminal or forge a line with it.
        out.write_str(&output::plain(&text))
    }
}

/// The flags that choose audit records.
#[derive(clap::Args)]
#[command(next_help_heading = "Filters, of which a record must pass all")]
pub struct Filter {
    /// A tenant; * stands for any text
    #[arg(long)]
    tenant: Option<String>,
    /// An account, in which * stands for any text, or a key's id
    #[arg(long)]
    account: Option<String>,
    /// A call, such as UpdateActionResult; * stands for any text
    #[arg(long)]
    rpc: Option<String>,
    /// How the call ended; several may be given, with commas
    #[arg(long, value_delimiter = ',', value_parser = ["ok", "not_found", "denied", "error"])]
    result: Vec<String>,
    /// A hash or its beginning, with or without "sha256:" and "/SIZE"
    #[arg(long, value_name = "HASH")]
    digest: Option<String>,
    /// Bazel's invocation id
    #[arg(long, value_name = "ID")]
    invocation: Option<String>,
    /// From this time on: 2027-01-20, 2027-01-20T12:00:00Z, or an age such as 90s, 15m, 2h or 7d
    #[arg(long, value_name = "TIME", value_parser = values::past)]
    since: Option<Timestamp>,
    /// Before this time
    #[arg(long, value_name = "TIME", value_parser = values::past)]
    until: Option<Timestamp>,
}

impl TryFrom<Filter> for AuditFilter {
    type Error = anyhow::Error;

    fn try_from(flags: Filter) -> anyhow::Result<Self> {
        let Filter { tenant, account, rpc, result, digest, invocation, since, until } = flags;
        values::check_period(since, until)?;
        Ok(Self {
            tenant,
            account,
            rpc,
            results: result,
            digest,
            invocation,
            since: time_field(since),
            until: time_field(until),
        })
    }
}
