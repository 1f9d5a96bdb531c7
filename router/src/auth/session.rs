//! Session tokens: short-lived JWTs that any router signs and every router accepts.

use std::sync::Arc;

use cellgate_model::{
    Rights,
    time::{self, Millis, SECOND},
};
use cellgate_net::{cluster::Snapshot, random};
use cellgate_proto::Refusal;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

use super::{Caller, Proof, live_key};
use crate::route::Route;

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

/// The token, and when it expires.
pub fn issue(caller: &Caller, route: &Route) -> Result<(String, Millis), Refusal> {
    let (snapshot, now) = (&caller.snapshot, time::now());
    let key_expiry = if caller.proof == Proof::Key { caller.expires_at } else { Millis::MAX };
    let claims = Claims {
        iss: ISSUER.into(),
        sub: caller.credential.account.to_string(),
        tenant: route.tenant.to_string(),
        rights: route.rights.to_string(),
        key: caller.credential.key_id.as_deref().map(String::from),
        jti: random::id(),
        iat: now / SECOND,
        exp: (now / SECOND + snapshot.limits.session_token_secs).min(key_expiry / SECOND),
    };
    let epoch = snapshot.secrets.active;
    let mut header = Header::new(Algorithm::HS256);
    header.kid = Some(epoch.to_string());
    let sign = || {
        jsonwebtoken::encode(
            &header,
            &claims,
            &EncodingKey::from_secret(snapshot.secret(epoch, now)?.session_key().expose()).ok()?,
        )
        .ok()
    };
    Ok((sign().ok_or_else(|| Refusal::unavailable("the router has no secret to sign with"))?, claims.exp * SECOND))
}

pub fn verify(snapshot: &Arc<Snapshot>, token: &str) -> Result<Caller, Refusal> {
    let now = time::now();
    let decode = || {
        let epoch = jsonwebtoken::decode_header(token).ok()?.kid?.parse().ok()?;
        let key = DecodingKey::from_secret(snapshot.secret(epoch, now)?.session_key().expose()).ok()?;
        let mut rules = Validation::new(Algorithm::HS256);
        // Checked below, to the millisecond and with its own message.
        rules.validate_exp = false;
        jsonwebtoken::decode::<Claims>(token, &key, &rules).ok()
    };
    let invalid = || Refusal::unauthenticated("this session token is not valid");
    let claims = decode().ok_or_else(invalid)?.claims;
    let expires_at = claims.exp.saturating_mul(SECOND);
    if now >= expires_at {
        return Err(Refusal::unauthenticated("this session token has expired: trade the key for a new one"));
    }
    if snapshot.revocations.contains_key(&claims.jti) {
        return Err(Refusal::unauthenticated("this session token was revoked"));
    }
    let key =
        claims.key.map(|id| snapshot.keys.get(&id).ok_or_else(invalid).and_then(|key| live_key(key))).transpose()?;
    let coverage = vec![(claims.tenant, claims.rights.parse().unwrap_or(Rights::NONE))];
    Ok(Caller::new(snapshot, Proof::Session { id: claims.jti }, &claims.sub, key, coverage).until(expires_at))
}
