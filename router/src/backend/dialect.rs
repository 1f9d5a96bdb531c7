//! What differs between kinds of backend.

use std::net::IpAddr;

use cellgate_model::{Rights, Rpc, Tenant};
use cellgate_proto::Refusal;
use http::{HeaderMap, StatusCode};
use tonic::Code;

use super::name_guard::NameGuard;
use crate::auth::Credential;

/// Who may do what with which tenant, for a backend to make its credential from.
#[derive(Clone, Copy)]
pub struct Access<'a> {
    pub tenant: &'a Tenant,
    pub credential: &'a Credential,
    pub rights: Rights,
}

/// How to talk to one kind of backend.
pub trait Dialect {
    fn check_serves(&self, rpc: Rpc) -> Result<(), Refusal>;

    fn add_credential(&self, headers: &mut HeaderMap);

    /// Adds what only this kind needs to know of a client's call.
    fn add_context(&self, headers: &mut HeaderMap, of_client: &HeaderMap, peer: IpAddr);

    /// Checks the names in a call, for a backend that does not do so itself.
    fn name_guard(&self, rpc: Rpc, instance: &str, of_client: &HeaderMap) -> Result<Option<Box<NameGuard>>, Refusal>;

    /// Whether it writes the audit record of each call that reaches it.
    fn keeps_audit_log(&self) -> bool;

    /// Whether its capabilities may differ from the router's, so that it has to be asked for them.
    fn has_own_capabilities(&self) -> bool;

    /// Whether a gRPC status counts against its health.
    fn is_to_blame(&self, code: Code) -> bool;

    /// Whether an HTTP status counts against its health.
    fn is_to_blame_over_http(&self, status: StatusCode) -> bool;

    /// What the client should get in place of the backend's gRPC status, if anything.
    fn replace_status(&self, rpc: Rpc, code: Code) -> Option<Refusal>;
}
