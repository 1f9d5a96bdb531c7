//! All that is known of a call once it is over.

use std::{borrow::Cow, net::IpAddr, sync::Arc, time::Duration};

use cellgate_model::{AccountName, Outcome, Rpc, TenantName};
use cellgate_proto::Hash;
use http::HeaderValue;

/// What was called.
#[derive(Clone, Copy)]
pub enum CallName {
    /// A call of the cache protocols. Only these have metrics of their own.
    Rpc(Rpc),
    /// Any other, such as one of the catalog.
    Other(&'static str),
}

impl CallName {
    pub const UNKNOWN: Self = Self::Other("Unknown");

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Rpc(rpc) => rpc.name(),
            Self::Other(name) => name,
        }
    }
}

/// The instance that a call named.
#[derive(Clone, Copy)]
pub enum Instance<'a> {
    Tenant(&'a TenantName),
    /// What a refused caller sent, cut to a bounded length.
    Unresolved(&'a str),
    /// The call ended before it named one.
    Unnamed,
}

/// One finished call. It borrows what it can, since most calls at a router are only counted.
pub struct CallRecord<'a> {
    pub name: CallName,
    pub instance: Instance<'a>,
    /// `None` for a caller without a valid credential.
    pub account: Option<&'a AccountName>,
    pub key_id: Option<&'a Arc<str>>,
    pub peer: Option<IpAddr>,
    pub duration: Duration,
    pub outcome: Outcome,
    /// Why it was refused.
    pub reason: Option<Cow<'static, str>>,
    pub bytes: u64,
    pub digests: Vec<Hash>,
    /// Bazel's request metadata, which is decoded off the serving thread.
    pub metadata: Option<HeaderValue>,
    /// More fields for the audit log.
    pub extra: Vec<(&'static str, String)>,
}

impl<'a> CallRecord<'a> {
    /// The record of a call of which nothing more is known.
    pub fn new(name: CallName, instance: Instance<'a>, outcome: Outcome) -> Self {
        Self {
            name,
            instance,
            account: None,
            key_id: None,
            peer: None,
            duration: Duration::ZERO,
            outcome,
            reason: None,
            bytes: 0,
            digests: Vec::new(),
            metadata: None,
            extra: Vec::new(),
        }
    }
}
