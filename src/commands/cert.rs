//! `cellgate cert`

use std::time::Duration;

use cellgate_model::Role;
use cellgate_proto::v1::{RevokeIdentityRequest, admin_service_client::AdminServiceClient};
use cellgate_topology::pki::{self, Ca};

use crate::{
    cluster::{Cluster, Folder, ask},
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
        folder: Folder,
        /// cell-<id>, router, router-<label>, admin, admin-<label> or topology
        name: String,
        /// How long it lasts; its holder renews it halfway through [default: 365d]
        #[arg(long, value_name = "SPAN", value_parser = values::span)]
        valid_for: Option<Duration>,
    },
    /// Void every certificate issued so far for a name, and rotate the master secret
    Revoke {
        #[command(flatten)]
        cluster: Cluster,
        name: String,
    },
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    match args.action {
        Action::Issue { folder, name, valid_for } => {
            name.parse::<Role>()?;
            let (folder, lifetime) = (folder.get(), valid_for.unwrap_or(pki::LIFETIME));
            Ca::load(&folder)?.issue(&name, lifetime, &folder.identity(&name))?;
            output::line(folder.identity(&name).display())
        }
        Action::Revoke { cluster, name } => {
            ask!(
                cluster.admin().await?,
                AdminServiceClient::revoke_identity,
                RevokeIdentityRequest { name: name.clone() }
            )?;
            eprintln!(
                "Revoked {name}, and rotated the master secret. `cellgate cert issue {name}` makes a new identity."
            );
            Ok(())
        }
    }
}
