//! A cell of ours. It gets a token that is salted for it, and checks and records each call itself.

use std::net::IpAddr;

use cellgate_model::{
    CellId, Rpc, Snapshot, Timestamp,
    time::clock,
    token::{self, Claims, Principal},
};
use cellgate_proto::Refusal;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tonic::Code;

use super::{
    dialect::{Access, Dialect},
    name_guard::NameGuard,
};

const TOKEN: HeaderName = HeaderName::from_static(token::HEADER);
const PEER: HeaderName = HeaderName::from_static(token::PEER_HEADER);

/// The dialect of a cellgate cell.
pub struct OwnCell {
    token: HeaderValue,
    /// A caller without a key is told apart by its address.
    sends_peer: bool,
}

impl OwnCell {
    pub fn new(cell: CellId, access: Access, snapshot: &Snapshot, now: Timestamp) -> Result<Self, Refusal> {
        let epoch = snapshot.secrets.active;
        let master =
            snapshot.secret(epoch, now).ok_or_else(|| Refusal::unavailable("the router has no secret to sign with"))?;
        let claims = Claims {
            cell,
            epoch,
            tenant: access.tenant.name.clone(),
            generation: access.tenant.placement.generation,
            account: access.credential.account.clone(),
            rights: access.rights,
            expires_at: Some(now + token::LIFETIME + clock::others_may_lead_by()),
            credential_ids: access.credential.ids.clone(),
            principal: Principal::Client,
        };
        let token = claims.sign(&master.cell_key(epoch, cell));
        let token = token.try_into().map_err(|_| Refusal::internal("a cell token does not fit a header"))?;
        Ok(Self { token, sends_peer: access.credential.key_id.is_none() })
    }
}

impl Dialect for OwnCell {
    fn check_serves(&self, _: Rpc) -> Result<(), Refusal> {
        Ok(())
    }

    fn add_credential(&self, headers: &mut HeaderMap) {
        headers.insert(TOKEN, self.token.clone());
    }

    /// The router keeps the deadline itself. Its changing value would only push useful headers out of HPACK's table.
    fn add_context(&self, headers: &mut HeaderMap, _: &HeaderMap, peer: IpAddr) {
        if self.sends_peer
            && let Ok(address) = peer.to_string().try_into()
        {
            headers.insert(PEER, address);
        }
    }

    fn name_guard(&self, _: Rpc, _: &str, _: &HeaderMap) -> Result<Option<Box<NameGuard>>, Refusal> {
        Ok(None)
    }

    fn keeps_audit_log(&self) -> bool {
        true
    }

    fn has_own_capabilities(&self) -> bool {
        false
    }

    /// It says UNAVAILABLE for what others did: a peer, a bucket, a standby.
    fn is_to_blame(&self, code: Code) -> bool {
        code == Code::Internal
    }

    fn is_to_blame_over_http(&self, status: StatusCode) -> bool {
        status == StatusCode::INTERNAL_SERVER_ERROR
    }

    fn replace_status(&self, _: Rpc, _: Code) -> Option<Refusal> {
        None
    }
}
