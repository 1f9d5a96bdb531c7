//! From a credential to a caller: keys, session tokens, issuers' tokens and client certificates.

mod caller;
mod claims;
mod header;
mod key_sets;
mod oidc;
pub mod session;

use std::sync::Arc;

use cellgate_model::{CertificateAccount, Snapshot, Timestamp, key};
use cellgate_net::{grpc, secret_in, tls::Certificate};
use cellgate_proto::Refusal;
use http::{HeaderMap, HeaderValue};

pub use self::{
    caller::{Caller, Credential, Proof},
    header::authorization,
    key_sets::KeySets,
};

/// If a request carries it, it must name the credential's account.
const ACCOUNT_HEADER: &str = "x-cellgate-account";

/// Refuses a request that claims another account than its credential's.
pub fn check_named_account(headers: &HeaderMap, caller: &Caller) -> Result<(), Refusal> {
    match grpc::header(headers, ACCOUNT_HEADER) {
        Some(named) if named.as_bytes() != caller.credential.account.as_str().as_bytes() => {
            Err(Refusal::denied(format!("the credential is not of the account that {ACCOUNT_HEADER} names")))
        }
        _ => Ok(()),
    }
}

/// The entry of config.toml that a client's certificate stands for.
pub fn account_of<'a>(certificate: &Certificate, snapshot: &'a Snapshot) -> Option<&'a CertificateAccount> {
    let is_named = |entry: &&CertificateAccount| {
        entry.subject == certificate.name || certificate.alternative_names.contains(&entry.subject)
    };
    let entry = snapshot.settings.certificate_accounts.iter().find(is_named)?;
    (Timestamp::now() < certificate.expires_at).then_some(entry)
}

/// Verifies the secret in an `authorization` header.
pub async fn verify_header(
    header: &HeaderValue,
    snapshot: &Snapshot,
    key_sets: &Arc<KeySets>,
) -> Result<Caller, Refusal> {
    let secret = secret_in(header).ok_or_else(|| {
        Refusal::unauthenticated("the authorization header must be \"Bearer KEY\", or Basic with the key as password")
    })?;
    verify_secret(&secret, snapshot, key_sets).await
}

/// Verifies a key, a session token or an issuer's token, whichever `secret` is.
pub async fn verify_secret(secret: &str, snapshot: &Snapshot, key_sets: &Arc<KeySets>) -> Result<Caller, Refusal> {
    let unknown = || Refusal::unauthenticated("this credential is not valid");
    if let Some(id) = key::id_of(secret) {
        let key = snapshot.keys.get(id).filter(|key| key.matches(secret)).ok_or_else(unknown)?;
        return Caller::of_key(key, snapshot, Timestamp::now());
    }
    let unverified: serde_json::Value =
        jsonwebtoken::dangerous::insecure_decode_claims(secret).map_err(|_| unknown())?;
    match unverified["iss"].as_str().ok_or_else(unknown)? {
        session::ISSUER => session::verify(secret, snapshot, Timestamp::now()),
        issuer => oidc::verify(secret, issuer, snapshot, key_sets).await,
    }
}
