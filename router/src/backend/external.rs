//! A cache that is not cellgate. It gets its own credential, and knows nothing of tenants.

use std::net::IpAddr;

use cellgate_model::{External, Rpc, Snapshot, TenantName, access};
use cellgate_net::grpc;
use cellgate_proto::{Refusal, scan::Scanner};
use http::{HeaderMap, HeaderValue, StatusCode, header::AUTHORIZATION};
use tonic::Code;

use super::{
    dialect::{Access, Dialect},
    name_guard::NameGuard,
};

/// The dialect of an external cell.
pub struct ExternalCache {
    authorization: Option<HeaderValue>,
    tenant: TenantName,
    debug_denials: bool,
    max_message_len: usize,
}

impl ExternalCache {
    pub fn new(settings: &External, access: Access, snapshot: &Snapshot) -> Self {
        Self {
            authorization: settings.credentials.authorization.as_ref().and_then(|text| text.try_into().ok()),
            tenant: access.tenant.name.clone(),
            debug_denials: snapshot.settings.debug_denials,
            max_message_len: snapshot.limits().max_message_len(),
        }
    }
}

impl Dialect for ExternalCache {
    fn check_serves(&self, rpc: Rpc) -> Result<(), Refusal> {
        if rpc.is_plain_cache_call() {
            return Ok(());
        }
        Err(Refusal::unimplemented("this instance is on an external cell, which serves the gRPC cache calls only"))
    }

    fn add_credential(&self, headers: &mut HeaderMap) {
        if let Some(authorization) = &self.authorization {
            headers.insert(AUTHORIZATION, authorization.clone());
        }
    }

    fn add_context(&self, headers: &mut HeaderMap, of_client: &HeaderMap, _: IpAddr) {
        if let Some(timeout) = of_client.get(grpc::TIMEOUT) {
            headers.insert(grpc::TIMEOUT, timeout.clone());
        }
    }

    fn name_guard(&self, rpc: Rpc, instance: &str, of_client: &HeaderMap) -> Result<Option<Box<NameGuard>>, Refusal> {
        let scanner = Scanner::new(grpc::uses_gzip(of_client)?, self.max_message_len);
        Ok(Some(Box::new(NameGuard::new(scanner, rpc, instance))))
    }

    fn keeps_audit_log(&self) -> bool {
        false
    }

    fn has_own_capabilities(&self) -> bool {
        true
    }

    fn is_to_blame(&self, code: Code) -> bool {
        matches!(code, Code::Internal | Code::Unavailable)
    }

    fn is_to_blame_over_http(&self, status: StatusCode) -> bool {
        status.is_server_error()
    }

    /// A cell of ours applies `debug_denials` itself.
    fn replace_status(&self, rpc: Rpc, code: Code) -> Option<Refusal> {
        let is_miss = code == Code::NotFound && !rpc.is_write();
        (is_miss && self.debug_denials).then(|| access::debug_denial(self.tenant.as_str()))
    }
}
