//! Tokens of the OpenID Connect issuers in config.toml.

use std::{sync::Arc, time::Duration};

use cellgate_model::{AccountName, Issuer, Rights, Snapshot, TenantName, Timestamp};
use cellgate_proto::Refusal;
use jsonwebtoken::{Algorithm, DecodingKey, Validation, errors::ErrorKind};
use serde_json::Value;

use super::{
    caller::{Caller, Proof, covering},
    claims::matches,
    key_sets::KeySets,
};

/// For an issuer's clock that runs ahead. Expiry gets no such grace.
const EARLY: Duration = Duration::from_secs(30);

fn refuse(why: impl std::fmt::Display) -> Refusal {
    Refusal::unauthenticated(format!("this token is not accepted: {why}"))
}

/// `issuer` is the one that the token claims to be from.
pub async fn verify(
    token: &str,
    issuer: &str,
    snapshot: &Snapshot,
    key_sets: &Arc<KeySets>,
) -> Result<Caller, Refusal> {
    let issuer = snapshot.settings.issuers.iter().find(|known| known.url == issuer);
    let issuer = issuer.ok_or_else(|| refuse("its issuer is not trusted"))?;
    let is_pinned = |algorithm: Algorithm| issuer.algorithms.iter().any(|name| name.parse().ok() == Some(algorithm));
    let header = jsonwebtoken::decode_header(token).ok().filter(|header| is_pinned(header.alg));
    let header = header.ok_or_else(|| refuse(format!("it must be signed with {}", issuer.algorithms.join(" or "))))?;
    let key = key_sets.key(issuer, header.kid.as_deref()).await?;
    let key = key
        .and_then(|key| DecodingKey::from_jwk(&key).ok())
        .ok_or_else(|| refuse("its issuer has no key of that id"))?;

    let mut rules = Validation::new(header.alg);
    rules.set_issuer(&[&issuer.url]);
    rules.set_audience(&[&issuer.audience]);
    rules.set_required_spec_claims(&["exp", "iss", "aud"]);
    // The library would judge the times by the machine's clock.
    rules.validate_exp = false;
    let claims = jsonwebtoken::decode::<Value>(token, &key, &rules).map_err(|error| match error.kind() {
        ErrorKind::InvalidAudience => refuse(format!("its audience must be {:?}", issuer.audience)),
        ErrorKind::MissingRequiredClaim(name) => refuse(format!("it lacks the claim {name}")),
        _ => refuse("its signature does not hold"),
    })?;
    let claims = claims.claims;
    let expires_at = check_times(&claims, Timestamp::now())?;
    let rule = issuer.rules.iter().find(|rule| matches(rule, &claims));
    let mut coverage = rule.map(|rule| covering(&rule.tenants, rule.rights)).unwrap_or_default();
    coverage.extend(scoped_tenants(issuer, &claims));
    coverage.dedup();
    let subject = || AccountName::lossy(claims["sub"].as_str().unwrap_or(&issuer.url));
    let account = rule.and_then(|rule| rule.account.clone()).unwrap_or_else(subject);
    Ok(Caller { expires_at: Some(expires_at), ..Caller::new(Proof::Issuer, account, coverage) })
}

/// Returns when the token expires.
fn check_times(claims: &Value, now: Timestamp) -> Result<Timestamp, Refusal> {
    let moment = |name: &str| match claims[name].as_f64() {
        Some(seconds) => Ok(Timestamp::from_secs(seconds as u64)),
        None => Err(refuse(format!("its claim {name} is not a time"))),
    };
    let expires_at = moment("exp")?;
    if expires_at <= now {
        return Err(refuse("it has expired"));
    }
    if claims.get("nbf").is_some() && moment("nbf")? > now + EARLY {
        return Err(refuse("it is not valid yet"));
    }
    Ok(expires_at)
}

/// Issuers write scopes under several names, as one text or as a list.
fn scoped_tenants(issuer: &Issuer, claims: &Value) -> Vec<(TenantName, Rights)> {
    if issuer.scope_rights == Rights::NONE {
        return Vec::new();
    }
    let values = ["scope", "scp", "scopes"].into_iter().map(|name| &claims[name]);
    let values = values.flat_map(|claim| claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice));
    let slugs = values.filter_map(Value::as_str).flat_map(str::split_whitespace);
    let slugs = slugs.filter_map(|scope| scope.strip_prefix("tenant:").or_else(|| scope.strip_prefix("instance:")));
    slugs.filter_map(|slug| Some((format!("spoke-{slug}").parse().ok()?, issuer.scope_rights))).collect()
}
