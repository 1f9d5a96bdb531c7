//! `cellgate key`

use anyhow::ensure;
use cellgate_model::{
    AccountName, Rights, key,
    time::{self, Millis},
};
use cellgate_proto::v1::{CreateKeyRequest, Empty, Key, RevokeKeyRequest, admin_service_client::AdminServiceClient};
use serde_json::json;

use crate::{
    cluster::{Cluster, ask},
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
    #[arg(long, value_name = "T", required = true, value_delimiter = ',')]
    tenant: Vec<String>,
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
    expires: Option<Millis>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match args.action {
        Action::Create(args) => create(args).await,
        Action::Revoke { cluster, key_or_id } => {
            let id = key::id_of(key_or_id.trim()).unwrap_or(key_or_id.trim()).to_owned();
            // Not quoted: it may be a mistyped key.
            ensure!(key::is_id(&id), "give a whole key, or an id as `cellgate key list` shows it");
            ask!(cluster.admin().await?, AdminServiceClient::revoke_key, RevokeKeyRequest { id: id.clone() })?;
            eprintln!("Revoked the key {id}.");
            Ok(())
        }
        Action::List { cluster, tenant, json } => list(&cluster, tenant, json).await,
    }
}

async fn create(args: Create) -> anyhow::Result<()> {
    let rights = if args.read_only { Rights::READ } else { args.rights.unwrap_or(Rights::USUAL) };
    let request = CreateKeyRequest {
        account: args.account.to_string(),
        tenants: args.tenant,
        rights: rights.bits(),
        expires_at: args.expires.unwrap_or(0),
    };
    let created = ask!(args.cluster.admin().await?, AdminServiceClient::create_key, request)?;
    if !rights.has_any(Rights::WRITE_RESULTS) {
        eprintln!(
            "This key cannot upload results. Give Bazel --noremote_upload_local_results: older versions stop without it."
        );
    }
    output::line(created.key)
}

fn state(key: &Key) -> &'static str {
    match key.revoked_at {
        0 if time::has_passed(key.expires_at, time::now()) => "expired",
        0 => "active",
        _ => "revoked",
    }
}

async fn list(cluster: &Cluster, tenant: Option<String>, as_json: bool) -> anyhow::Result<()> {
    let all = ask!(cluster.admin().await?, AdminServiceClient::list_keys, Empty {})?.keys.into_iter();
    let keys = all
        .filter_map(|info| Some((info.key?, info.last_used_at)))
        .filter(|(key, _)| tenant.iter().all(|name| key.tenants.contains(name)));
    let when = |moment: Millis| (moment != 0).then(|| time::rfc3339(moment));
    if as_json {
        let row = |(key, used_at): (Key, Millis)| {
            json!({
                "id": key.id, "account": key.account, "tenants": key.tenants, "state": state(&key),
                "rights": Rights::from_bits(key.rights).names().collect::<Vec<_>>(),
                "created_at": when(key.created_at), "expires_at": when(key.expires_at), "last_used_at": when(used_at),
            })
        };
        return output::json(&keys.map(row).collect::<Vec<_>>());
    }
    let row = |(key, used_at): (Key, Millis)| {
        let (rights, state, tenants) =
            (Rights::from_bits(key.rights).to_string(), state(&key).into(), key.tenants.join(","));
        [
            key.id,
            key.account,
            tenants,
            rights,
            state,
            when(key.expires_at).unwrap_or_default(),
            when(used_at).unwrap_or("never".into()),
        ]
    };
    output::table(["ID", "ACCOUNT", "TENANTS", "RIGHTS", "STATE", "EXPIRES", "LAST USE"], keys.map(row))
}
