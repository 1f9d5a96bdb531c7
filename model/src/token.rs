//! The token that stands in for a client's credential between router and cell.
//!
//! Its text is `1.CLAIMS.MAC`: a format version, the claims as protobuf, and HMAC-SHA256 over both, under a key that
//! only the one cell shares.

use std::{fmt, time::Duration};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use prost::Message;
use sha2::Sha256;

use crate::{AccountName, CellId, Generation, Rights, TenantName, Timestamp};
use cellgate_proto::Refusal;

/// Not `authorization`, which HTTP/2 libraries keep out of the header table and so send in full on every call.
pub const HEADER: &str = "x-cellgate-token";
/// Beside a grant: the token that the holder was shown, when it passes a client's call on.
pub const ON_BEHALF_HEADER: &str = "x-cellgate-for";
/// Beside a grant, which outlasts generations: the tenant's generation as the holder knows it.
pub const GENERATION_HEADER: &str = "x-cellgate-generation";
/// The address of a caller that has no other name.
pub const PEER_HEADER: &str = "x-cellgate-peer";
pub const LIFETIME: Duration = Duration::from_mins(10);
const FORMAT: &str = "1.";
const MAX_BYTES: usize = 2048;

/// A key of 256 bits, which is never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret([u8; 32]);

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret(…)")
    }
}

impl Secret {
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    fn mac(&self, parts: &[&[u8]]) -> Hmac<Sha256> {
        let mut mac = Hmac::<Sha256>::new_from_slice(&self.0).expect("HMAC takes a key of any length");
        parts.iter().for_each(|part| mac.update(part));
        mac
    }

    fn derive(&self, parts: &[&[u8]]) -> Self {
        Self(self.mac(parts).finalize().into_bytes().into())
    }

    /// An epoch's master secret, from the secret file and the database's salt: neither is enough alone.
    pub fn master(&self, salt: &[u8]) -> Self {
        self.derive(&[b"master", salt])
    }

    /// From the secret file: proves that topology has said something.
    pub fn seal(&self, statement: &[u8]) -> [u8; 32] {
        self.derive(&[b"seal", statement]).0
    }

    /// From a master secret.
    pub fn cell_key(&self, epoch: u32, cell: CellId) -> Self {
        self.derive(&[b"cell", &epoch.to_be_bytes(), &cell.get().to_be_bytes()])
    }

    /// From a master secret.
    pub fn session_key(&self) -> Self {
        self.derive(&[b"session"])
    }
}

/// Whom a token was made for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Principal {
    /// A build client, whose call a router relays.
    Client,
    /// Another cell, under a grant that lasts as long as that cell has a part in the tenant.
    Peer(CellId),
    /// The cluster itself: topology on an operator's behalf, or the cell at its own work.
    Internal,
}

/// What a token says.
#[derive(Clone, Debug, PartialEq)]
pub struct Claims {
    /// The one cell at which it holds.
    pub cell: CellId,
    pub epoch: u32,
    pub tenant: TenantName,
    /// The tenant's, as the signer knew it.
    pub generation: Generation,
    pub account: AccountName,
    pub rights: Rights,
    pub expires_at: Option<Timestamp>,
    /// The key, then the session token, that the caller showed. Revoking either ends this token.
    pub credential_ids: Vec<String>,
    pub principal: Principal,
}

/// [`Claims`] as they are signed.
#[derive(Message)]
struct Payload {
    #[prost(uint32, tag = 1)]
    cell: u32,
    #[prost(uint32, tag = 2)]
    epoch: u32,
    #[prost(string, tag = 3)]
    tenant: String,
    #[prost(uint64, tag = 4)]
    generation: u64,
    #[prost(string, tag = 5)]
    account: String,
    #[prost(uint32, tag = 6)]
    rights: u32,
    /// The largest number stands for "never".
    #[prost(uint64, tag = 7)]
    expires_at: u64,
    #[prost(string, repeated, tag = 8)]
    credential_ids: Vec<String>,
    /// Zero for a client, `cell` for the cluster itself, and otherwise the peer.
    #[prost(uint32, tag = 9)]
    holder: u32,
}

impl Claims {
    fn unverified(token: &str) -> Option<Self> {
        let (payload, _) = token.strip_prefix(FORMAT)?.split_once('.')?;
        let payload = Payload::decode(URL_SAFE_NO_PAD.decode(payload).ok()?.as_slice()).ok()?;
        let cell = CellId::new(payload.cell)?;
        let principal = match CellId::new(payload.holder) {
            None => Principal::Client,
            Some(holder) if holder == cell => Principal::Internal,
            Some(holder) => Principal::Peer(holder),
        };
        Some(Self {
            cell,
            epoch: payload.epoch,
            tenant: payload.tenant.parse().ok()?,
            generation: Generation(payload.generation),
            account: AccountName::lossy(&payload.account),
            rights: Rights::from_bits(payload.rights),
            expires_at: (payload.expires_at != u64::MAX).then_some(Timestamp::from_millis(payload.expires_at)),
            credential_ids: payload.credential_ids,
            principal,
        })
    }

    pub fn sign(&self, cell_key: &Secret) -> String {
        let payload = Payload {
            cell: self.cell.get(),
            epoch: self.epoch,
            tenant: self.tenant.to_string(),
            generation: self.generation.0,
            account: self.account.to_string(),
            rights: self.rights.bits(),
            expires_at: self.expires_at.map_or(u64::MAX, Timestamp::millis),
            credential_ids: self.credential_ids.clone(),
            holder: match self.principal {
                Principal::Client => 0,
                Principal::Peer(holder) => holder.get(),
                Principal::Internal => self.cell.get(),
            },
        };
        let body = format!("{FORMAT}{}", URL_SAFE_NO_PAD.encode(payload.encode_to_vec()));
        let mac = cell_key.mac(&[body.as_bytes()]).finalize().into_bytes();
        format!("{body}.{}", URL_SAFE_NO_PAD.encode(mac))
    }
}

/// Proof that a token was checked. A cell's store opens a tenant for nothing else.
#[derive(Clone, Debug)]
pub struct Verified(Claims);

impl Verified {
    /// `key_of` gives this cell's key for an epoch that is in force.
    pub fn check(
        token: &[u8],
        cell: CellId,
        now: Timestamp,
        key_of: impl FnOnce(u32) -> Option<Secret>,
    ) -> Result<Self, Refusal> {
        let bad = || Refusal::unauthenticated(format!("this token is not valid at cell {cell}"));
        let text = str::from_utf8(token).ok().filter(|text| text.len() <= MAX_BYTES).ok_or_else(bad)?;
        let (body, mac) = text.rsplit_once('.').ok_or_else(bad)?;
        let claims = Claims::unverified(text).ok_or_else(bad)?;
        let mac = URL_SAFE_NO_PAD.decode(mac).map_err(|_| bad())?;
        key_of(claims.epoch).ok_or_else(bad)?.mac(&[body.as_bytes()]).verify_slice(&mac).map_err(|_| bad())?;
        if claims.cell != cell {
            return Err(bad());
        }
        if now.has_reached(claims.expires_at) {
            return Err(Refusal::unauthenticated("the cell token has expired: check the clocks of router and cell"));
        }
        Ok(Self(claims))
    }

    /// Narrows a grant to the client that its holder speaks for. The tenant stays the grant's.
    pub fn on_behalf_of(self, token: &[u8]) -> Option<Self> {
        let Claims { account, rights, credential_ids, .. } = Claims::unverified(str::from_utf8(token).ok()?)?;
        Some(Self(Claims { account, rights: rights & self.0.rights, credential_ids, ..self.0 }))
    }

    pub fn tenant(&self) -> &TenantName {
        &self.0.tenant
    }

    pub fn account(&self) -> &AccountName {
        &self.0.account
    }

    pub fn rights(&self) -> Rights {
        self.0.rights
    }

    pub fn principal(&self) -> Principal {
        self.0.principal
    }

    pub fn claims(&self) -> &Claims {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MASTER: Secret = Secret([7; 32]);

    fn id(number: u32) -> CellId {
        CellId::new(number).unwrap()
    }

    fn claims(cell: u32) -> Claims {
        Claims {
            cell: id(cell),
            epoch: 1,
            tenant: "spoke-ab".parse().unwrap(),
            generation: Generation(5),
            account: "ci".parse().unwrap(),
            rights: Rights::READ,
            expires_at: Some(Timestamp::from_millis(100)),
            credential_ids: vec!["key".into()],
            principal: Principal::Client,
        }
    }

    fn sign_for_cell_1(claims: &Claims) -> Vec<u8> {
        claims.sign(&MASTER.cell_key(1, id(1))).into_bytes()
    }

    fn check(token: &[u8], cell: u32, now: u64) -> Result<Verified, Refusal> {
        Verified::check(token, id(cell), Timestamp::from_millis(now), |epoch| Some(MASTER.cell_key(epoch, id(cell))))
    }

    #[test]
    fn holds_at_its_own_cell_until_it_expires() {
        let token = sign_for_cell_1(&claims(1));
        assert_eq!(check(&token, 1, 99).unwrap().claims(), &claims(1));
        assert!(check(&token, 1, 100).is_err());
        assert!(check(&token, 2, 99).is_err());
    }

    #[test]
    fn each_kind_of_principal_comes_back_as_it_was_signed() {
        for principal in [Principal::Client, Principal::Peer(id(2)), Principal::Internal] {
            let lasting = Claims { principal, expires_at: None, ..claims(1) };
            assert_eq!(check(&sign_for_cell_1(&lasting), 1, u64::MAX).unwrap().claims(), &lasting);
        }
    }

    #[test]
    fn one_cells_key_signs_nothing_for_another() {
        assert!(check(&sign_for_cell_1(&claims(2)), 2, 0).is_err());
    }

    #[test]
    fn no_altered_bit_passes() {
        let token = sign_for_cell_1(&claims(1));
        for bit in 0..token.len() * 8 {
            let mut altered = token.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(check(&altered, 1, 0).is_err(), "bit {bit}");
        }
    }
}
