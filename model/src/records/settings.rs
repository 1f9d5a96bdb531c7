//! The parts of config.toml that hold for the whole cluster.

use std::collections::BTreeMap;

use super::pool::Pool;
use crate::{AccountName, Limits, Rights, TenantName};

/// All of config.toml but topology's own table, the cells and the tenants.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub env: Option<String>,
    /// Turns each miss into an error that names the instance.
    pub debug_denials: bool,
    pub limits: Limits,
    /// Sent to routers only.
    pub issuers: Vec<Issuer>,
    /// Sent to routers only.
    pub certificate_accounts: Vec<CertificateAccount>,
    /// A cell is sent the pools that it serves.
    pub pools: Vec<Pool>,
}

/// An OpenID Connect issuer whose tokens routers accept.
#[derive(Clone, Debug, PartialEq)]
pub struct Issuer {
    pub url: String,
    pub audience: String,
    pub algorithms: Vec<String>,
    /// Without it, the issuer's discovery document says where its keys are.
    pub jwks_url: Option<String>,
    /// The CA of its own certificate. Without it, the system's roots are trusted.
    pub ca_pem: Option<String>,
    /// Its key set, as JSON. With it, the issuer is never asked.
    pub jwks: Option<String>,
    /// Tried in order. The first that matches decides.
    pub rules: Vec<IssuerRule>,
    /// What the scopes `tenant:<slug>` and `instance:<slug>` allow.
    pub scope_rights: Rights,
}

/// Gives rights to the tokens whose claims match.
#[derive(Clone, Debug, PartialEq)]
pub struct IssuerRule {
    /// Every claim must match its pattern, in which `*` stands for any text. A nested one is named by its JSON pointer.
    pub claims: BTreeMap<String, String>,
    pub tenants: Vec<TenantName>,
    pub rights: Rights,
    /// Without it, the account is the token's subject.
    pub account: Option<AccountName>,
}

/// A client certificate that stands for an account.
#[derive(Clone, Debug, PartialEq)]
pub struct CertificateAccount {
    pub subject: String,
    pub account: AccountName,
    pub tenants: Vec<TenantName>,
    pub rights: Rights,
}
