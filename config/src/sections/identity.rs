//! `[[issuers]]` and `[[client_certificates]]`

use cellgate_model::{AccountName, CertificateAccount, Issuer, IssuerRule, Rights, Settings, TenantName};
use toml::de::DeValue;

use super::tenants::TenantNames;
use crate::{table::Table, values};

/// Only those with a public key: a shared secret could not come from a key set.
const ALGORITHMS: &[(&str, ())] = &[
    ("RS256", ()),
    ("RS384", ()),
    ("RS512", ()),
    ("PS256", ()),
    ("PS384", ()),
    ("PS512", ()),
    ("ES256", ()),
    ("ES384", ()),
    ("EdDSA", ()),
];
const MAX_TENANTS: usize = 1000;

pub fn read(root: &mut Table, settings: &mut Settings, tenants: &TenantNames) {
    for mut table in root.tables("issuers", "[[issuers]]") {
        let Some(issuer) = read_issuer(&mut table, tenants) else { continue };
        if settings.issuers.iter().any(|other| other.url == issuer.url) {
            table.fault("url", "url: this issuer stands twice; give one entry all its rules");
        }
        settings.issuers.push(issuer);
    }
    for mut table in root.tables("client_certificates", "[[client_certificates]]") {
        let Some(entry) = read_certificate(&mut table, tenants) else { continue };
        if settings.certificate_accounts.iter().any(|other| other.subject == entry.subject) {
            table.fault("subject", "subject: this certificate stands twice");
        }
        settings.certificate_accounts.push(entry);
    }
}

fn read_certificate(table: &mut Table, tenants: &TenantNames) -> Option<CertificateAccount> {
    let subject = table.require("subject", values::text);
    let account = table.require("account", values::parsed::<AccountName>);
    let tenants = covered(table, tenants);
    let rights = table.require("rights", values::rights);
    Some(CertificateAccount { subject: subject?, account: account?, tenants, rights: rights? })
}

fn read_issuer(table: &mut Table, tenants: &TenantNames) -> Option<Issuer> {
    let algorithm = |value: &DeValue| values::choice(ALGORITHMS)(value).and_then(|()| values::text(value));
    let mut algorithms = table.list("algorithms", ALGORITHMS.len(), algorithm);
    if algorithms.is_empty() {
        algorithms.push("RS256".into());
    }
    let url = table.require("url", trusted_url);
    let audience = table.require("audience", values::text);
    let jwks_url = table.get("jwks_url", trusted_url);
    let scope_rights = table.get("scope_rights", values::rights).unwrap_or(Rights::USUAL);
    let rules = table.tables("rules", "[[issuers.rules]]").map(|rule| read_rule(rule, tenants)).collect();
    Some(Issuer { url: url?, audience: audience?, algorithms, jwks_url, scope_rights, rules })
}

fn read_rule(mut table: Table, tenants: &TenantNames) -> IssuerRule {
    let claims = table.require("claims", values::patterns);
    if claims.as_ref().is_some_and(|claims| claims.is_empty()) {
        table.fault("claims", "claims: name at least one, or every token of the issuer would match");
    }
    IssuerRule {
        claims: claims.unwrap_or_default(),
        tenants: covered(&mut table, tenants),
        rights: table.require("rights", values::rights).unwrap_or_default(),
        account: table.get("account", values::parsed::<AccountName>),
    }
}

fn covered(table: &mut Table, tenants: &TenantNames) -> Vec<TenantName> {
    if !table.has("tenants") {
        table.fault("tenants", "this entry needs the key tenants, as in tenants = [\"spoke-team-a\"]");
    }
    table.list("tenants", MAX_TENANTS, tenants.reader())
}

/// Kept as written, since a token's `iss` is compared letter by letter.
fn trusted_url(value: &DeValue) -> Result<String, String> {
    let url = values::web_url(value)?;
    if url.scheme() == "https" || url.host_str().is_some_and(cellgate_model::is_loopback) {
        values::text(value)
    } else {
        Err("must use https://, except on loopback".into())
    }
}
