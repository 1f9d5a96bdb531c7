//! The key that a new cluster begins with. It is shown once, since a server's output often ends up in a log.

use std::{fs, path::PathBuf};

use cellgate_config::Config;
use cellgate_model::Rights;
use cellgate_net::files;
use cellgate_proto::v1::{CreateKeyRequest, admin_service_client::AdminServiceClient};
use cellgate_topology::folder::ClusterFolder;

use crate::{
    cluster::{Admin, ask},
    commands::bazelrc::Lines,
    output,
};

const ACCOUNT: &str = "first";

/// The file with the first lines for .bazelrc. It is empty until they are made, so a start that fails loses nothing.
pub struct FirstKey(PathBuf);

impl FirstKey {
    pub fn of(folder: &ClusterFolder) -> Self {
        Self(folder.0.join("first.bazelrc"))
    }

    pub fn order(&self) -> anyhow::Result<()> {
        files::write_private(&self.0, b"")
    }

    pub fn is_due(&self) -> bool {
        fs::metadata(&self.0).is_ok_and(|file| file.len() == 0)
    }

    /// Makes a key for the first tenant of `config`, and prints its lines once they work.
    pub async fn hand_out(
        &self,
        admin: &Admin,
        config: &Config,
        endpoint: &str,
        may_print: bool,
    ) -> anyhow::Result<()> {
        let Some(tenant) = config.tenants.first().map(|tenant| tenant.name.to_string()) else {
            fs::remove_file(&self.0)?;
            tracing::warn!("there is no tenant yet: run `cellgate tenant add`, and then `cellgate key create`");
            return Ok(());
        };
        admin
            .wait_until(|status| Ok(status.tenants.iter().any(|known| known.name == tenant && known.owner().is_some())))
            .await?;
        let request = CreateKeyRequest {
            account: ACCOUNT.into(),
            tenants: vec![tenant.clone()],
            rights: Rights::USUAL.bits(),
            ..Default::default()
        };
        let key = ask!(admin, AdminServiceClient::create_key, request)?.key;
        let lines = Lines { endpoint: endpoint.into(), tenant, key: Some(key), ..Lines::default() };
        files::write_private(&self.0, format!("{lines}\n").as_bytes())?;

        let file = self.0.display();
        if endpoint.starts_with("grpcs:") {
            tracing::info!("if clients do not trust the certificate's issuer, give Bazel --tls_certificate=CA_FILE");
        }
        if !may_print {
            tracing::info!("the first lines for .bazelrc, with a key, are in {file}");
            return Ok(());
        }
        eprintln!("\nPaste this into .bazelrc. It is printed only this once, and kept in {file}:\n");
        // The cache goes on serving when nobody reads this.
        let _ = output::line(lines);
        Ok(())
    }
}
