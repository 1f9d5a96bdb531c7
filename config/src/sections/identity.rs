//! `[[issuers]]` and `[[client_certificates]]`

use std::collections::BTreeMap;

use cellgate_model::{AccountName, CertificateAccount, Issuer, IssuerRule, Rights, TenantName};
use toml::de::DeValue;

use super::{credentials::named_file, tenants::TenantNames};
use crate::{
    Config,
    config::{CredentialPaths, Server},
    table::Table,
    values,
};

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
const MAX_CLAIMS: usize = 64;

pub fn read(root: &mut Table, config: &mut Config, tenants: &TenantNames) {
    for mut table in root.tables("issuers", "[[issuers]]") {
        let ca = named_file(&mut table, "ca_file");
        let key_set = named_file(&mut table, "jwks_file");
        let Some(issuer) = read_issuer(&mut table, tenants) else { continue };
        if config.settings.issuers.iter().any(|other| other.url == issuer.url) {
            table.fault("url", "url: this issuer stands twice; give one entry all its rules");
        }
        let paths = CredentialPaths { ca, key_set, ..CredentialPaths::default() };
        config.add_credential_files(Server::Issuer(issuer.url.clone()), paths);
        config.settings.issuers.push(issuer);
    }
    let settings = &mut config.settings;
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
    // An issuer that is never asked is only a name, which need not be a URL.
    let url = match table.has("jwks_file") {
        true => table.require("url", values::text),
        false => table.require("url", trusted_url),
    };
    if table.has("jwks_file") {
        table.forbid(&["jwks_url"], "has no effect beside jwks_file, since the issuer is then never asked");
    }
    let audience = table.require("audience", values::text);
    let jwks_url = table.get("jwks_url", trusted_url);
    let scope_rights = table.get("scope_rights", rights_or_none).unwrap_or(Rights::USUAL);
    let rules = table.tables("rules", "[[issuers.rules]]").map(|rule| read_rule(rule, tenants)).collect();
    Some(Issuer { url: url?, audience: audience?, algorithms, jwks_url, ca_pem: None, jwks: None, scope_rights, rules })
}

fn rights_or_none(value: &DeValue) -> Result<Rights, String> {
    let is_none = value.as_str() == Some("none") || value.as_array().is_some_and(|rights| rights.is_empty());
    if is_none { Ok(Rights::NONE) } else { values::rights(value) }
}

/// `{ name = "pattern", outer = { inner = "pattern" } }`, where a nested claim gets its JSON pointer as its name.
fn claims(value: &DeValue) -> Result<BTreeMap<String, String>, String> {
    let mut patterns = BTreeMap::new();
    let mut tables = vec![(String::new(), value.as_table().ok_or("must be a table, as in { name = \"value\" }")?)];
    while let Some((outer, table)) = tables.pop() {
        for (name, value) in table.iter() {
            let (name, value): (&str, _) = (name.get_ref(), value.get_ref());
            let pointer = format!("{outer}/{}", name.replace('~', "~0").replace('/', "~1"));
            let pattern = match value {
                DeValue::Table(inner) if inner.is_empty() => return Err(format!("{name:?} must name a claim")),
                DeValue::Table(inner) => {
                    tables.push((pointer, inner));
                    continue;
                }
                DeValue::Boolean(flag) => flag.to_string(),
                _ => values::text(value).map_err(|rule| format!("{name:?} {rule}"))?,
            };
            if patterns.insert(if outer.is_empty() { name.into() } else { pointer }, pattern).is_some() {
                return Err(format!("{name:?} stands twice"));
            }
        }
    }
    if patterns.len() > MAX_CLAIMS { Err(format!("may name {MAX_CLAIMS} claims at most")) } else { Ok(patterns) }
}

fn read_rule(mut table: Table, tenants: &TenantNames) -> IssuerRule {
    let claims = table.require("claims", claims);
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
