//! `[[issuers]]` and `[[client_certificates]]`

use cellgate_model::{AccountName, Rights};
use cellgate_proto::v1::{CertificateAccount, Issuer, IssuerRule, Settings};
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
        let issuer = read_issuer(&mut table, tenants);
        if !issuer.url.is_empty() && settings.issuers.iter().any(|other| other.url == issuer.url) {
            table.fault("url", "url: this issuer stands twice; give one entry all its rules");
        }
        settings.issuers.push(issuer);
    }
    for mut table in root.tables("client_certificates", "[[client_certificates]]") {
        let entry = CertificateAccount {
            subject: table.require("subject", values::text).unwrap_or_default(),
            account: table.require("account", account).unwrap_or_default(),
            tenants: covered(&mut table, tenants),
            rights: table.require("rights", values::rights).unwrap_or_default().bits(),
        };
        if !entry.subject.is_empty() && settings.certificate_accounts.iter().any(|other| other.subject == entry.subject)
        {
            table.fault("subject", "subject: this certificate stands twice");
        }
        settings.certificate_accounts.push(entry);
    }
}

fn read_issuer(table: &mut Table, tenants: &TenantNames) -> Issuer {
    let algorithm = |value: &DeValue| values::choice(ALGORITHMS)(value).and_then(|()| values::text(value));
    let algorithms = table.list("algorithms", ALGORITHMS.len(), algorithm);
    Issuer {
        url: table.require("url", trusted_url).unwrap_or_default(),
        audience: table.require("audience", values::text).unwrap_or_default(),
        algorithms: if algorithms.is_empty() { vec!["RS256".into()] } else { algorithms },
        jwks_url: table.get("jwks_url", trusted_url).unwrap_or_default(),
        scope_rights: table.get("scope_rights", values::rights).unwrap_or(Rights::USUAL).bits(),
        rules: table.tables("rules", "[[issuers.rules]]").map(|rule| read_rule(rule, tenants)).collect(),
    }
}

fn read_rule(mut table: Table, tenants: &TenantNames) -> IssuerRule {
    let claims = table.require("claims", values::patterns);
    if claims.as_ref().is_some_and(|claims| claims.is_empty()) {
        table.fault("claims", "claims: name at least one, or every token of the issuer would match");
    }
    IssuerRule {
        claims: claims.unwrap_or_default(),
        tenants: covered(&mut table, tenants),
        rights: table.require("rights", values::rights).unwrap_or_default().bits(),
        account: table.get("account", account).unwrap_or_default(),
    }
}

fn covered(table: &mut Table, tenants: &TenantNames) -> Vec<String> {
    if !table.has("tenants") {
        table.fault("tenants", "this entry needs the key tenants, as in tenants = [\"spoke-team-a\"]");
    }
    table.list("tenants", MAX_TENANTS, tenants.reader())
}

fn account(value: &DeValue) -> Result<String, String> {
    values::parsed::<AccountName>(value).map(|name| name.to_string())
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
