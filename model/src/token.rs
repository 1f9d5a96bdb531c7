//! The token that stands in for a client's credential between router and cell.
//!
//! Its text is `1.CLAIMS.MAC`: a format version, the claims as protobuf, and HMAC-SHA256 over both, under a key that
//! only the one cell shares.

use std::fmt;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use prost::Message;
use sha2::Sha256;

use crate::{
    AccountName, CellId, Rights, TenantName,
    time::{self, Millis},
};
use cellgate_proto::Refusal;

/// Not `authorization`, which HTTP/2 libraries keep out of the header table and so send in full on every call.
pub const HEADER: &str = "x-cellgate-token";
/// Beside a grant: the token that the holder was shown, when it passes a client's call on.
pub const ON_BEHALF_HEADER: &str = "x-cellgate-for";
/// Beside a grant, which outlasts generations: the tenant's generation as the holder knows it.
pub const GENERATION_HEADER: &str = "x-cellgate-generation";
/// The address of a caller that has no other name.
pub const PEER_HEADER: &str = "x-cellgate-peer";
pub const LIFETIME: Millis = 10 * time::MINUTE;
const FORMAT: &str = "1.";
const MAX_BYTES: usize = 2048;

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

    /// From a master secret.
    pub fn cell_key(&self, epoch: u32, cell: CellId) -> Self {
        self.derive(&[b"cell", &epoch.to_be_bytes(), &cell.to_be_bytes()])
    }

    /// From a master secret.
    pub fn session_key(&self) -> Self {
        self.derive(&[b"session"])
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct Claims {
    #[prost(uint32, tag = 1)]
    pub cell: CellId,
    #[prost(uint32, tag = 2)]
    pub epoch: u32,
    #[prost(string, tag = 3)]
    pub tenant: String,
    #[prost(uint64, tag = 4)]
    pub generation: u64,
    #[prost(string, tag = 5)]
    pub account: String,
    #[prost(uint32, tag = 6)]
    pub rights: u32,
    #[prost(uint64, tag = 7)]
    pub expires_at: Millis,
    /// The key, then the session token, that the caller showed. Revoking either ends this token.
    #[prost(string, repeated, tag = 8)]
    pub credential_ids: Vec<String>,
    /// Set in a grant: the cell that may use it.
    #[prost(uint32, tag = 9)]
    pub holder: CellId,
}

impl Claims {
    fn unverified(token: &str) -> Option<Self> {
        let (payload, _) = token.strip_prefix(FORMAT)?.split_once('.')?;
        Self::decode(URL_SAFE_NO_PAD.decode(payload).ok()?.as_slice()).ok()
    }

    pub fn sign(&self, cell_key: &Secret) -> String {
        let body = format!("{FORMAT}{}", URL_SAFE_NO_PAD.encode(self.encode_to_vec()));
        let mac = cell_key.mac(&[body.as_bytes()]).finalize().into_bytes();
        format!("{body}.{}", URL_SAFE_NO_PAD.encode(mac))
    }
}

/// Proof that a token was checked. A cell's store opens a tenant for nothing else.
#[derive(Clone, Debug)]
pub struct Verified {
    claims: Claims,
    tenant: TenantName,
    account: AccountName,
}

impl Verified {
    /// `key_of` gives this cell's key for an epoch that is in force.
    pub fn check(
        token: &[u8],
        cell: CellId,
        now: Millis,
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
        if claims.expires_at <= now {
            return Err(Refusal::unauthenticated("the cell token has expired: check the clocks of router and cell"));
        }
        let tenant = claims.tenant.parse().map_err(|_| bad())?;
        Ok(Self { tenant, account: AccountName::lossy(&claims.account), claims })
    }

    /// Narrows a grant to the client that its holder speaks for. The tenant stays the grant's.
    pub fn on_behalf_of(self, token: &[u8]) -> Option<Self> {
        let Claims { account, rights, credential_ids, .. } = Claims::unverified(str::from_utf8(token).ok()?)?;
        let claims = Claims { account, rights: rights & self.claims.rights, credential_ids, ..self.claims };
        Some(Self { tenant: self.tenant, account: AccountName::lossy(&claims.account), claims })
    }

    pub fn tenant(&self) -> &TenantName {
        &self.tenant
    }

    pub fn account(&self) -> &AccountName {
        &self.account
    }

    pub fn rights(&self) -> Rights {
        Rights::from_bits(self.claims.rights)
    }

    pub fn claims(&self) -> &Claims {
        &self.claims
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MASTER: Secret = Secret([7; 32]);

    fn claims(cell: CellId) -> Claims {
        Claims { cell, epoch: 1, tenant: "spoke-ab".into(), account: "ci".into(), expires_at: 100, ..Claims::default() }
    }

    fn check(token: &[u8], cell: CellId, now: Millis) -> Result<Verified, Refusal> {
        Verified::check(token, cell, now, |epoch| Some(MASTER.cell_key(epoch, cell)))
    }

    #[test]
    fn holds_at_its_own_cell_until_it_expires() {
        let token = claims(1).sign(&MASTER.cell_key(1, 1));
        assert_eq!(check(token.as_bytes(), 1, 99).unwrap().tenant().as_str(), "spoke-ab");
        assert!(check(token.as_bytes(), 1, 100).is_err());
        assert!(check(token.as_bytes(), 2, 99).is_err());
    }

    #[test]
    fn one_cells_key_signs_nothing_for_another() {
        assert!(check(claims(2).sign(&MASTER.cell_key(1, 1)).as_bytes(), 2, 0).is_err());
    }

    #[test]
    fn no_altered_bit_passes() {
        let token = claims(1).sign(&MASTER.cell_key(1, 1)).into_bytes();
        for bit in 0..token.len() * 8 {
            let mut altered = token.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(check(&altered, 1, 0).is_err(), "bit {bit}");
        }
    }
}
