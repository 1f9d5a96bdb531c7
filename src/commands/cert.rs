//! `cellgate cert`

use std::time::Duration;

use anyhow::{Context, bail};
use cellgate_config::{Config, suggestion};
use cellgate_model::{Role, Timestamp, wire::optional_time};
use cellgate_proto::v1::{Empty, IdentityInfo, RevokeIdentityRequest, admin_service_client::AdminServiceClient};
use cellgate_topology::{
    identities::{self, Identities},
    pki::{self, Ca},
};
use serde_json::json;

use crate::{
    cluster::{Cluster, Folder, OlderTopology, OnlyFolder, ask},
    output, values,
};

/// The arguments of `cellgate cert`.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write pki/NAME.pem, with the certificate, the CA's and the key, and print its path
    Issue {
        #[command(flatten)]
        folder: OnlyFolder,
        /// cell-<id>, router, router-<label>, admin, admin-<label> or topology
        name: String,
        /// How long it lasts; its holder renews it halfway through [default: 365d]
        #[arg(long, value_name = "SPAN", value_parser = values::span)]
        valid_for: Option<Duration>,
    },
    /// Show each name that has a certificate, with its dates
    List {
        #[command(flatten)]
        cluster: Cluster,
        #[arg(long)]
        json: bool,
    },
    /// Void every certificate issued so far for a name, and rotate the master secret
    Revoke {
        #[command(flatten)]
        cluster: Cluster,
        name: String,
        /// Also a name that `cellgate cert list` does not show
        #[arg(long)]
        unlisted: bool,
    },
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match args.action {
        Action::Issue { folder, name, valid_for } => {
            let why = "a stolen admin certificate could then make others, and outlive its revocation";
            issue(folder.get(why)?, &name, valid_for.unwrap_or(pki::LIFETIME))
        }
        Action::List { cluster, json } => list(&cluster, json).await,
        Action::Revoke { cluster, name, unlisted } => revoke(&cluster, name, unlisted).await,
    }
}

fn issue(flags: &Folder, name: &str, lifetime: Duration) -> anyhow::Result<()> {
    let (role, folder) = (name.parse::<Role>()?, flags.get());
    Ca::load(&folder)?.issue(name, lifetime, &folder.identity(name))?;
    identities::register(&folder, name)?;
    if let Role::Cell(id) = role
        && Config::load(&flags.config()).is_ok_and(|config| !config.cells.contains_key(&id))
    {
        eprintln!("config.toml has no cell {id} yet: add it under [[cells]] before you start the cell.");
    }
    output::line(folder.identity(name).display())
}

fn in_folder(cluster: &Cluster) -> Identities {
    if cluster.is_remote() { Identities::default() } else { Identities::in_folder(&cluster.folder.get()) }
}

/// Adds what topology knows, which includes renewals and revocations.
async fn ask_topology(cluster: &Cluster, known: &mut Identities) -> anyhow::Result<()> {
    known.extend(ask!(cluster.admin().await?, AdminServiceClient::list_identities, Empty {})?.identities);
    Ok(())
}

fn state(identity: &IdentityInfo) -> &'static str {
    if optional_time(identity.revoked_at).is_some() && identity.issued_at <= identity.revoked_at {
        "revoked"
    } else if Timestamp::now().has_reached(optional_time(identity.expires_at)) {
        "expired"
    } else {
        "active"
    }
}

async fn list(cluster: &Cluster, as_json: bool) -> anyhow::Result<()> {
    let mut known = in_folder(cluster);
    let asked = ask_topology(cluster, &mut known).await;
    let identities = known.into_list();
    if identities.is_empty() {
        return asked;
    }
    let when = |millis| optional_time(millis).map(|moment| moment.to_string());
    let state = |identity: &IdentityInfo| if asked.is_ok() { state(identity) } else { "unknown" };
    if as_json {
        let row = |identity: &IdentityInfo| {
            json!({
                "name": identity.name,
                "state": state(identity),
                "issued_at": when(identity.issued_at),
                "expires_at": when(identity.expires_at),
                "revoked_at": when(identity.revoked_at),
                "last_seen_at": when(identity.seen_at),
            })
        };
        output::json(&identities.iter().map(row).collect::<Vec<_>>())?;
    } else {
        let row = |identity: &IdentityInfo| {
            let times = [identity.issued_at, identity.expires_at, identity.revoked_at, identity.seen_at];
            let [issued, expires, revoked, seen] = times.map(|millis| when(millis).unwrap_or_default());
            [identity.name.clone(), state(identity).into(), issued, expires, revoked, seen]
        };
        output::table(["NAME", "STATE", "ISSUED", "EXPIRES", "LAST REVOKED", "LAST SEEN"], identities.iter().map(row))?;
    }
    // The folder alone is worth showing, as before topology's first start.
    if let Err(error) = asked {
        eprintln!("This is from the cluster folder alone, which knows of no revocation or renewal: {error:#}");
    }
    Ok(())
}

async fn check_listed(cluster: &Cluster, name: &str) -> anyhow::Result<()> {
    let mut known = in_folder(cluster);
    let asked = ask_topology(cluster, &mut known).await;
    let names: Vec<_> = known.into_list().into_iter().map(|identity| identity.name).collect();
    if names.iter().any(|known| known == name) {
        return Ok(());
    }
    let cure = "if you are sure of the name, add --unlisted";
    match asked {
        Err(error) if error.is::<OlderTopology>() => {
            Err(error).context(format!("nothing was revoked, since {name} cannot be looked up ({cure})"))
        }
        Err(error) => Err(error),
        Ok(()) => {
            let guess = suggestion(name, names.iter().map(String::as_str)).unwrap_or(".".into());
            bail!(
                "nothing was revoked, since no certificate of {name} is known{guess} See `cellgate cert list`; {cure}"
            )
        }
    }
}

async fn revoke(cluster: &Cluster, name: String, may_be_unlisted: bool) -> anyhow::Result<()> {
    name.parse::<Role>()?;
    if !may_be_unlisted {
        check_listed(cluster, &name).await?;
    }
    ask!(cluster.admin().await?, AdminServiceClient::revoke_identity, RevokeIdentityRequest { name: name.clone() })?;
    eprintln!("Revoked {name}, and rotated the master secret. `cellgate cert issue {name}` makes a new identity.");
    Ok(())
}
