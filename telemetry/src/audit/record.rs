//! An audit record as it is read back, and which ones are wanted.

use cellgate_model::{Timestamp, pattern, wire::optional_time};
use cellgate_proto::v1::AuditFilter;
use serde::Deserialize;

/// One line of an audit log.
#[derive(Deserialize)]
pub struct Record {
    #[serde(skip)]
    pub line: String,
    #[serde(skip, default = "Timestamp::now")]
    pub at: Timestamp,
    pub ts: String,
    pub rpc: String,
    pub instance_name: String,
    pub client_id: String,
    pub result: String,
    pub bytes: u64,
    pub digests: Vec<String>,
    pub key_id: Option<String>,
    pub invocation_id: Option<String>,
    pub target: Option<String>,
    pub peer: Option<String>,
    pub reason: Option<String>,
    /// Of a gap: how many records are missing.
    pub dropped: Option<u64>,
}

impl Record {
    /// A record may hold the digests of a whole message.
    pub const MAX_BYTES: u64 = 128 * cellgate_proto::MIB;

    pub fn parse(line: Vec<u8>) -> Option<Self> {
        let mut line = String::from_utf8(line).ok()?;
        line.truncate(line.trim_end().len());
        let record: Self = serde_json::from_str(&line).ok()?;
        Some(Self { at: Timestamp::parse(&record.ts)?, line, ..record })
    }

    pub fn passes(&self, filter: &AuditFilter) -> bool {
        let fits = |wanted: &Option<String>, text| wanted.as_ref().is_none_or(|wanted| pattern::matches(wanted, text));
        let is_wanted = || {
            fits(&filter.tenant, &self.instance_name)
                && (fits(&filter.account, &self.client_id) || filter.account == self.key_id)
                && fits(&filter.rpc, &self.rpc)
                && (filter.results.is_empty() || filter.results.contains(&self.result))
                && filter.digest.as_deref().is_none_or(|wanted| self.has_digest(wanted))
                && (filter.invocation.is_none() || filter.invocation == self.invocation_id)
        };
        let is_in_time =
            self.at >= Timestamp::from_millis(filter.since) && !self.at.has_reached(optional_time(filter.until));
        // A gap may hide records that would have passed.
        is_in_time && (self.dropped.is_some() || is_wanted())
    }

    fn has_digest(&self, wanted: &str) -> bool {
        let wanted = wanted.split_once('/').map_or(wanted, |(hash, _size)| hash);
        self.digests.iter().any(|digest| {
            let hex = digest.split_once(':').filter(|_| !wanted.contains(':')).map_or(&**digest, |(_, hex)| hex);
            hex.starts_with(wanted)
        })
    }
}
