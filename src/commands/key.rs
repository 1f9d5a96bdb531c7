//! `cellgate key`

use anyhow::{Context, ensure};
use cellgate_model::{
    AccountName, Key, Rights, TenantName, TenantState, Timestamp, key,
    wire::{optional_time, time_field},
};
use cellgate_proto::v1::{
    ClassifyRequest, ClassifyType, CreateKeyRequest, Empty, RevokeKeyRequest, admin_service_client::AdminServiceClient,
    classify_service_client::ClassifyServiceClient,
};
use serde_json::json;

use crate::{
    cluster::{Admin, Cluster, ask},
    output, values,
};

/// The arguments of `cellgate key`.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print a new key. It works once this returns, and is never shown again
    Create(Create),
    /// End a key and its session tokens, also on running calls
    Revoke {
        #[command(flatten)]
        cluster: Cluster,
        key_or_id: String,
    },
    /// Show each key's id, account, rights and last use
    List {
        #[command(flatten)]
        cluster: Cluster,
        /// Only keys that cover this tenant
        #[arg(long, value_name = "T")]
        tenant: Option<String>,
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
struct Create {
    #[command(flatten)]
    cluster: Cluster,
    /// A tenant that it covers; repeat the flag or use commas for more
    #[arg(long, value_name = "T", required_unless_present = "all_tenants", value_delimiter = ',')]
    tenant: Vec<String>,
    /// Cover every tenant, also those that are added later
    #[arg(long, conflicts_with = "tenant")]
    all_tenants: bool,
    /// Whose it is. Audit records name this
    #[arg(long, value_name = "A")]
    account: AccountName,
    /// Short for --rights read
    #[arg(long, conflicts_with = "rights")]
    read_only: bool,
    /// From read, write-blobs, write-results, push-assets, execute and admin, with commas; write means the first four
    /// [default: all but admin]
    #[arg(long, value_name = "LIST")]
    rights: Option<Rights>,
    /// When it ends: a span (90d) or a date (2027-01-20)
    #[arg(long, value_name = "WHEN", value_parser = values::future)]
    expires: Option<Timestamp>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match args.action {
        Action::Create(args) => create(args).await,
        Action::Revoke { cluster, key_or_id } => {
            let id = key::id_of(key_or_id.trim()).unwrap_or(key_or_id.trim()).to_owned();
            // Not quoted: it may be a mistyped key.
            ensure!(key::is_id(&id), "give a whole key, or an id as `cellgate key list` shows it");
            let admin = cluster.admin().await?;
            let known = all_keys(&admin).await?.into_iter().map(|listed| listed.key).find(|key| key.id == id);
            ask!(admin, AdminServiceClient::revoke_key, RevokeKeyRequest { id: id.clone() })?;
            match known {
                Some(Key { revoked_at: Some(at), .. }) => eprintln!("The key {id} was revoked already, at {at}."),
                Some(key) => eprintln!("Revoked the key {id}, of the account {}.", key.account),
                None => eprintln!("Revoked the key {id}."),
            }
            Ok(())
        }
        Action::List { cluster, tenant, json } => list(&cluster, tenant, json).await,
    }
}

async fn create(args: Create) -> anyhow::Result<()> {
    let rights = if args.read_only { Rights::READ } else { args.rights.unwrap_or(Rights::USUAL) };
    let all_tenants = args.all_tenants || args.tenant == ["*"];
    let request = CreateKeyRequest {
        account: args.account.to_string(),
        tenants: if all_tenants { Vec::new() } else { args.tenant.clone() },
        all_tenants,
        rights: rights.bits(),
        expires_at: time_field(args.expires),
    };
    let admin = args.cluster.admin().await?;
    if all_tenants {
        // The first release lacks this call as well, and would only answer that the key names no tenant.
        ask!(admin, AdminServiceClient::list_identities, Empty {})?;
    }
    let created = ask!(admin, AdminServiceClient::create_key, request)?;
    let tenants = admin.status().await.map(|status| status.tenants).unwrap_or_default();
    for tenant in
        tenants.iter().filter(|tenant| args.tenant.contains(&tenant.name) && tenant.state != TenantState::Active)
    {
        eprintln!("{} is {}, whatever this key's rights are.", tenant.name, tenant.state.name());
    }
    if !rights.has_any(Rights::WRITE_RESULTS.or(Rights::ADMIN)) {
        eprintln!(
            "This key cannot upload results. Give Bazel --noremote_upload_local_results: older versions stop without it."
        );
    }
    output::line(created.key)
}

/// A key as topology lists it, without its hash.
pub struct Listed {
    pub key: Key,
    last_used_at: Option<Timestamp>,
}

pub async fn all_keys(admin: &Admin) -> anyhow::Result<Vec<Listed>> {
    let mut keys = Vec::new();
    for info in ask!(admin, AdminServiceClient::list_keys, Empty {})?.keys {
        let Some(key) = info.key else { continue };
        keys.push(Listed { key: key.try_into()?, last_used_at: optional_time(info.last_used_at) });
    }
    Ok(keys)
}

fn state(key: &Key) -> &'static str {
    if key.revoked_at.is_some() {
        "revoked"
    } else if Timestamp::now().has_reached(key.expires_at) {
        "expired"
    } else {
        "active"
    }
}

fn tenants(key: &Key) -> Vec<&str> {
    if key.all_tenants { vec!["*"] } else { key.tenants.iter().map(TenantName::as_str).collect() }
}

async fn list(cluster: &Cluster, tenant: Option<String>, as_json: bool) -> anyhow::Result<()> {
    let admin = cluster.admin().await?;
    let mut keys = all_keys(&admin).await?;
    if let Some(instance) = tenant {
        let request = ClassifyRequest { r#type: ClassifyType::Route.into(), value: instance.clone() };
        let tenant = match keys.iter().any(|listed| tenants(&listed.key).contains(&instance.as_str())) {
            true => instance,
            // It may be an alias, or a mistake.
            false => {
                ask!(admin, ClassifyServiceClient::classify, request)
                    .with_context(|| format!("cannot find the tenant {instance}"))?
                    .tenant
            }
        };
        if !values::is_typed("--tenant") {
            eprintln!("Only the keys of {tenant} are shown, as CELLGATE_TENANT says.");
        }
        keys.retain(|listed| listed.key.covers(&tenant));
    }
    let when = |moment: Option<Timestamp>| moment.map(|moment| moment.to_string());
    if as_json {
        let row = |Listed { key, last_used_at }: &Listed| {
            json!({
                "id": key.id,
                "account": key.account.as_str(),
                "tenants": tenants(key),
                "state": state(key),
                "rights": key.rights.names().collect::<Vec<_>>(),
                "created_at": key.created_at.to_string(),
                "expires_at": when(key.expires_at),
                "last_used_at": when(*last_used_at),
            })
        };
        return output::json(&keys.iter().map(row).collect::<Vec<_>>());
    }
    let row = |Listed { key, last_used_at }: &Listed| {
        [
            key.id.clone(),
            key.account.to_string(),
            tenants(key).join(","),
            key.rights.to_string(),
            state(key).into(),
            when(key.expires_at).unwrap_or_default(),
            when(*last_used_at).unwrap_or("never".into()),
        ]
    };
    output::table(["ID", "ACCOUNT", "TENANTS", "RIGHTS", "STATE", "EXPIRES", "LAST USE"], keys.iter().map(row))
}
