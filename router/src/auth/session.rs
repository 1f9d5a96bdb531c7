//! Session tokens: short-lived JWTs that any router signs and every router accepts.

use std::rc::Rc;

use cellgate_model::{AccountName, Rights, Snapshot, TenantName, Timestamp};
use cellgate_net::random;
use cellgate_proto::Refusal;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

use super::caller::{Caller, Credential, Proof, check_key};

pub const ISSUER: &str = "cellgate";

#[derive(Serialize, Deserialize)]
struct Claims {
    iss: String,
    /// The account.
    sub: String,
    tenant: String,
    rights: String,
    /// The id of the key that was traded for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    jti: String,
    iat: u64,
    exp: u64,
}

/// A new session token.
pub struct Issued {
    pub token: String,
    pub expires_at: Timestamp,
}

pub fn issue(
    caller: &Caller,
    tenant: &TenantName,
    rights: Rights,
    snapshot: &Snapshot,
    now: Timestamp,
) -> Result<Issued, Refusal> {
    let full_life = now + snapshot.limits().session_token_lifetime;
    // An issuer's token may live for minutes only, and is traded so that a build can outlast it.
    let expires_at = if caller.proof == Proof::Key { caller.valid_until(full_life) } else { full_life };
    let claims = Claims {
        iss: ISSUER.into(),
        sub: caller.credential.account.to_string(),
        tenant: tenant.to_string(),
        rights: rights.to_string(),
        key: caller.credential.key_id.as_deref().map(String::from),
        jti: random::id(),
        iat: now.secs(),
        exp: expires_at.secs(),
    };
    let token =
        sign(&claims, snapshot, now).ok_or_else(|| Refusal::unavailable("the router has no secret to sign with"))?;
    Ok(Issued { token, expires_at: Timestamp::from_secs(claims.exp) })
}

fn sign(claims: &Claims, snapshot: &Snapshot, now: Timestamp) -> Option<String> {
    let epoch = snapshot.secrets.active;
    let mut header = Header::new(Algorithm::HS256);
    header.kid = Some(epoch.to_string());
    let key = EncodingKey::from_secret(snapshot.secret(epoch, now)?.session_key().expose()).ok()?;
    jsonwebtoken::encode(&header, claims, &key).ok()
}

fn decode(token: &str, snapshot: &Snapshot, now: Timestamp) -> Option<Claims> {
    let epoch = jsonwebtoken::decode_header(token).ok()?.kid?.parse().ok()?;
    let key = DecodingKey::from_secret(snapshot.secret(epoch, now)?.session_key().expose()).ok()?;
    let mut rules = Validation::new(Algorithm::HS256);
    // The caller checks this, to the millisecond and with its own message.
    rules.validate_exp = false;
    Some(jsonwebtoken::decode(token, &key, &rules).ok()?.claims)
}

pub fn verify(token: &str, snapshot: &Snapshot, now: Timestamp) -> Result<Caller, Refusal> {
    let invalid = || Refusal::unauthenticated("this session token is not valid");
    let claims = decode(token, snapshot, now).ok_or_else(invalid)?;
    let mut expires_at = Timestamp::from_secs(claims.exp);
    if now >= expires_at {
        return Err(Refusal::unauthenticated("this session token has expired: trade the key for a new one"));
    }
    if snapshot.revocations.contains_key(&claims.jti) {
        return Err(Refusal::unauthenticated("this session token was revoked"));
    }
    // It ends with the key that was traded for it.
    if let Some(id) = &claims.key {
        let key = snapshot.keys.get(id).ok_or_else(invalid)?;
        check_key(key, now)?;
        expires_at = key.expires_at.map_or(expires_at, |expiry| expiry.min(expires_at));
    }
    let credential = Credential {
        account: AccountName::lossy(&claims.sub),
        key_id: claims.key.as_deref().map(Into::into),
        ids: claims.key.into_iter().chain([claims.jti.clone()]).collect(),
    };
    let tenant = claims.tenant.parse().map_err(|_| invalid())?;
    Ok(Caller {
        proof: Proof::Session { id: claims.jti },
        credential: Rc::new(credential),
        coverage: vec![(tenant, claims.rights.parse().unwrap_or(Rights::NONE))],
        rights_on_all: None,
        expires_at: Some(expires_at),
    })
}
