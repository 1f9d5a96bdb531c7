//! A record as JSON. It is written by hand because a line can hold thousands of digests.

use std::{borrow::Cow, net::IpAddr, sync::Arc};

use cellgate_model::{AccountName, Outcome, TenantName, Timestamp};
use cellgate_proto::{Hash, request_metadata};
use http::HeaderValue;

use crate::record::{CallRecord, Instance};

const FORMAT_VERSION: u32 = 1;

/// A record that owns its parts, so that it can wait for the writing thread.
pub struct Line {
    /// When the call began.
    at: Timestamp,
    rpc: &'static str,
    instance: InstanceName,
    account: Option<AccountName>,
    key_id: Option<Arc<str>>,
    digests: Vec<Hash>,
    bytes: u64,
    outcome: Outcome,
    reason: Option<Cow<'static, str>>,
    peer: Option<IpAddr>,
    metadata: Option<HeaderValue>,
    extra: Vec<(&'static str, String)>,
}

enum InstanceName {
    Tenant(TenantName),
    Other(String),
}

impl Line {
    pub fn of(record: CallRecord) -> Self {
        Self {
            at: Timestamp::now() - record.duration,
            rpc: record.name.as_str(),
            instance: match record.instance {
                Instance::Tenant(name) => InstanceName::Tenant(name.clone()),
                Instance::Unresolved(name) => InstanceName::Other(name.into()),
                Instance::Unnamed => InstanceName::Other(String::new()),
            },
            account: record.account.cloned(),
            key_id: record.key_id.cloned(),
            digests: record.digests,
            bytes: record.bytes,
            outcome: record.outcome,
            reason: record.reason,
            peer: record.peer,
            metadata: record.metadata,
            extra: record.extra,
        }
    }
}

/// Writes lines as JSON.
#[derive(Default)]
pub struct Formatter {
    /// Many records share a millisecond.
    last_time: Option<(Timestamp, String)>,
}

fn key(out: &mut Vec<u8>, name: &str) {
    out.extend_from_slice(b",\"");
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b"\":");
}

fn text(out: &mut Vec<u8>, name: &str, value: &str) {
    key(out, name);
    // Writing to memory cannot fail.
    let _ = serde_json::to_writer(out, &value[..value.floor_char_boundary(1024)]);
}

fn number(out: &mut Vec<u8>, name: &str, value: u64) {
    key(out, name);
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

impl Formatter {
    pub fn write(&mut self, out: &mut Vec<u8>, record: &Line, id: Option<u64>) {
        self.last_time.take_if(|(at, _)| *at != record.at);
        let (_, time) = self.last_time.get_or_insert_with(|| (record.at, record.at.rfc3339_millis()));
        out.extend_from_slice(b"{\"ts\":\"");
        out.extend_from_slice(time.as_bytes());
        out.push(b'"');
        number(out, "v", FORMAT_VERSION.into());
        if let Some(id) = id {
            number(out, "id", id);
        }
        text(out, "rpc", record.rpc);
        match &record.instance {
            InstanceName::Tenant(name) => text(out, "instance_name", name.as_str()),
            InstanceName::Other(name) => text(out, "instance_name", name),
        }
        text(out, "client_id", record.account.as_ref().map_or("anonymous", AccountName::as_str));
        text(out, "result", record.outcome.name());
        number(out, "bytes", record.bytes);

        let metadata = record.metadata.as_ref().and_then(request_metadata::decode).unwrap_or_default();
        let peer = record.peer.map(|peer| peer.to_string()).unwrap_or_default();
        let optional = [
            ("key_id", record.key_id.as_deref().unwrap_or("")),
            ("reason", record.reason.as_deref().unwrap_or("")),
            ("peer", &peer),
            ("invocation_id", &metadata.tool_invocation_id),
            ("target", &metadata.target_id),
        ];
        let extra = record.extra.iter().map(|(name, value)| (*name, value.as_str()));
        for (name, value) in optional.into_iter().filter(|(_, value)| !value.is_empty()).chain(extra) {
            text(out, name, value);
        }

        key(out, "digests");
        out.push(b'[');
        for (index, hash) in record.digests.iter().enumerate() {
            out.extend_from_slice(if index == 0 { b"\"" } else { b",\"" });
            out.extend_from_slice(hash.function.name().as_bytes());
            out.push(b':');
            out.extend_from_slice(const_hex::Buffer::<32>::new().format(&hash.bytes).as_bytes());
            out.push(b'"');
        }
        out.extend_from_slice(b"]}\n");
    }
}

/// Stands where records are missing, with the fields that every record has.
pub fn gap(dropped: u64) -> String {
    let line = serde_json::json!({
        "ts": Timestamp::now().rfc3339_millis(), "v": FORMAT_VERSION, "rpc": "AuditGap", "instance_name": "system",
        "client_id": "", "result": "error", "bytes": 0, "digests": [], "dropped": dropped,
    });
    format!("{line}\n")
}
