//! An audit record as it is read back: which ones are wanted, and how one looks in a terminal.

use std::fmt::{self, Write};

use cellgate_model::{Timestamp, pattern, status::bytes_in_words};
use serde::Deserialize;

use crate::{output, values};

/// One line of an audit log.
#[derive(Deserialize)]
pub struct Record {
    #[serde(skip)]
    pub line: String,
    #[serde(skip, default = "Timestamp::now")]
    pub at: Timestamp,
    ts: String,
    rpc: String,
    instance_name: String,
    client_id: String,
    result: String,
    bytes: u64,
    digests: Vec<String>,
    key_id: Option<String>,
    invocation_id: Option<String>,
    target: Option<String>,
    peer: Option<String>,
    reason: Option<String>,
    dropped: Option<u64>,
}

impl Record {
    pub fn parse(line: Vec<u8>) -> Option<Self> {
        let mut line = String::from_utf8(line).ok()?;
        line.truncate(line.trim_end().len());
        let record: Self = serde_json::from_str(&line).ok()?;
        Some(Self { at: Timestamp::parse(&record.ts)?, line, ..record })
    }
}

impl fmt::Display for Record {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { ts, result, instance_name, client_id, rpc, .. } = self;
        let mut text = format!("{ts} {result:<9} {instance_name:<14} {client_id:<12} {rpc:<18}");
        write!(text, " {:>9}", bytes_in_words(self.bytes))?;
        if let Some((first, others)) = self.digests.split_first() {
            write!(text, " {first}")?;
            if !others.is_empty() {
                write!(text, " +{}", others.len())?;
            }
        }
        let dropped = self.dropped.map(|count| format!("{count} records were dropped"));
        for detail in [&self.target, &self.peer, &self.reason, &dropped].into_iter().flatten() {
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

impl Filter {
    pub fn admits(&self, record: &Record) -> bool {
        let fits = |wanted: &Option<String>, text| wanted.as_ref().is_none_or(|wanted| pattern::matches(wanted, text));
        let has_digest = |wanted: &str| {
            let wanted = wanted.split_once('/').map_or(wanted, |(hash, _size)| hash);
            record.digests.iter().any(|digest| {
                let hex = digest.split_once(':').filter(|_| !wanted.contains(':')).map_or(&**digest, |(_, hex)| hex);
                hex.starts_with(wanted)
            })
        };
        let is_wanted = || {
            fits(&self.tenant, &record.instance_name)
                && (fits(&self.account, &record.client_id) || self.account == record.key_id)
                && fits(&self.rpc, &record.rpc)
                && (self.result.is_empty() || self.result.contains(&record.result))
                && self.digest.as_deref().is_none_or(has_digest)
                && (self.invocation.is_none() || self.invocation == record.invocation_id)
        };
        let is_in_time =
            self.since.is_none_or(|since| since <= record.at) && self.until.is_none_or(|end| record.at < end);
        // A gap may hide records that would have passed.
        is_in_time && (record.dropped.is_some() || is_wanted())
    }
}
