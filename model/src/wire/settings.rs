//! The settings of the whole cluster.

use std::time::Duration;

use cellgate_proto::v1::{self, pool::Kind};

use super::{
    InvalidRecord, cell_fields, cell_ids, cells::required_address, checked_items, messages, optional, tenant_names,
    texts,
};
use crate::{
    AccountName, CertificateAccount, Executor, Issuer, IssuerRule, Pool, PoolKind, Rights, Sandbox, Settings,
    time::millis_of,
};

impl TryFrom<v1::Settings> for Settings {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Settings) -> Result<Self, InvalidRecord> {
        Ok(Self {
            env: optional(wire.env),
            debug_denials: wire.debug_denials,
            limits: wire.limits.map(Into::into).unwrap_or_default(),
            issuers: checked_items(wire.issuers)?,
            certificate_accounts: checked_items(wire.certificate_accounts)?,
            pools: checked_items(wire.pools)?,
        })
    }
}

impl From<&Settings> for v1::Settings {
    fn from(settings: &Settings) -> Self {
        Self {
            env: settings.env.clone().unwrap_or_default(),
            debug_denials: settings.debug_denials,
            limits: Some((&settings.limits).into()),
            issuers: messages(&settings.issuers),
            certificate_accounts: messages(&settings.certificate_accounts),
            pools: messages(&settings.pools),
        }
    }
}

impl TryFrom<v1::Issuer> for Issuer {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Issuer) -> Result<Self, InvalidRecord> {
        Ok(Self {
            url: wire.url,
            audience: wire.audience,
            algorithms: wire.algorithms,
            jwks_url: optional(wire.jwks_url),
            ca_pem: optional(wire.ca_pem),
            jwks: optional(wire.jwks),
            rules: checked_items(wire.rules)?,
            scope_rights: Rights::from_bits(wire.scope_rights),
        })
    }
}

impl From<&Issuer> for v1::Issuer {
    fn from(issuer: &Issuer) -> Self {
        Self {
            url: issuer.url.clone(),
            audience: issuer.audience.clone(),
            algorithms: issuer.algorithms.clone(),
            jwks_url: issuer.jwks_url.clone().unwrap_or_default(),
            ca_pem: issuer.ca_pem.clone().unwrap_or_default(),
            jwks: issuer.jwks.clone().unwrap_or_default(),
            rules: messages(&issuer.rules),
            scope_rights: issuer.scope_rights.bits(),
        }
    }
}

impl TryFrom<v1::IssuerRule> for IssuerRule {
    type Error = InvalidRecord;

    fn try_from(wire: v1::IssuerRule) -> Result<Self, InvalidRecord> {
        Ok(Self {
            claims: wire.claims,
            tenants: tenant_names(&wire.tenants)?,
            rights: Rights::from_bits(wire.rights),
            account: optional(wire.account).as_deref().map(AccountName::lossy),
        })
    }
}

impl From<&IssuerRule> for v1::IssuerRule {
    fn from(rule: &IssuerRule) -> Self {
        Self {
            claims: rule.claims.clone(),
            tenants: texts(&rule.tenants),
            rights: rule.rights.bits(),
            account: rule.account.as_ref().map(ToString::to_string).unwrap_or_default(),
        }
    }
}

impl TryFrom<v1::CertificateAccount> for CertificateAccount {
    type Error = InvalidRecord;

    fn try_from(wire: v1::CertificateAccount) -> Result<Self, InvalidRecord> {
        Ok(Self {
            subject: wire.subject,
            account: AccountName::lossy(&wire.account),
            tenants: tenant_names(&wire.tenants)?,
            rights: Rights::from_bits(wire.rights),
        })
    }
}

impl From<&CertificateAccount> for v1::CertificateAccount {
    fn from(entry: &CertificateAccount) -> Self {
        Self {
            subject: entry.subject.clone(),
            account: entry.account.to_string(),
            tenants: texts(&entry.tenants),
            rights: entry.rights.bits(),
        }
    }
}

impl TryFrom<v1::Pool> for Pool {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Pool) -> Result<Self, InvalidRecord> {
        let kind = match wire.kind {
            Some(Kind::Sandbox(sandbox)) => PoolKind::Sandbox(sandbox.into()),
            Some(Kind::Executor(executor)) => PoolKind::Executor(executor.try_into()?),
            None => PoolKind::Unknown,
        };
        Ok(Self {
            name: wire.name,
            tenants: tenant_names(&wire.tenants)?,
            cells: cell_ids(wire.cells)?,
            properties: wire.properties,
            slots: optional(wire.slots),
            queue: wire.queue,
            timeout: Duration::from_millis(wire.timeout_millis),
            kind,
        })
    }
}

impl From<&Pool> for v1::Pool {
    fn from(pool: &Pool) -> Self {
        let kind = match &pool.kind {
            PoolKind::Sandbox(sandbox) => Some(Kind::Sandbox(sandbox.into())),
            PoolKind::Executor(executor) => Some(Kind::Executor(executor.into())),
            PoolKind::Unknown => None,
        };
        Self {
            name: pool.name.clone(),
            tenants: texts(&pool.tenants),
            cells: cell_fields(&pool.cells),
            properties: pool.properties.clone(),
            slots: pool.slots.unwrap_or(0),
            queue: pool.queue,
            timeout_millis: millis_of(pool.timeout),
            kind,
        }
    }
}

impl From<v1::Sandbox> for Sandbox {
    fn from(wire: v1::Sandbox) -> Self {
        let v1::Sandbox { network, tool_dirs, memory_bytes, processes, output_bytes } = wire;
        Self { network, tool_dirs, memory_bytes, processes, output_bytes }
    }
}

impl From<&Sandbox> for v1::Sandbox {
    fn from(sandbox: &Sandbox) -> Self {
        let Sandbox { network, tool_dirs, memory_bytes, processes, output_bytes } = sandbox.clone();
        Self { network, tool_dirs, memory_bytes, processes, output_bytes }
    }
}

impl TryFrom<v1::Executor> for Executor {
    type Error = InvalidRecord;

    fn try_from(wire: v1::Executor) -> Result<Self, InvalidRecord> {
        Ok(Self {
            address: required_address(wire.address)?,
            credentials: wire.credentials.unwrap_or_default().into(),
            instance_name: wire.instance_name,
        })
    }
}

impl From<&Executor> for v1::Executor {
    fn from(executor: &Executor) -> Self {
        Self {
            address: Some((&executor.address).into()),
            credentials: optional((&executor.credentials).into()),
            instance_name: executor.instance_name.clone(),
        }
    }
}
