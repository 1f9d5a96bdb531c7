//! `cellgate router`

use std::{path::PathBuf, sync::Arc};

use cellgate_model::Role;
use cellgate_net::{server::bind, tls::PublicTls};
use cellgate_router::{Observer, Options};

use crate::{
    cluster::Cluster,
    server::{DataPath, Operations},
};

/// The arguments of `cellgate router`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: Cluster,
    /// Where clients connect, for gRPC and HTTP alike
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8980")]
    listen: String,
    /// The certificate chain that clients see. A replaced file is served at once
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The CA of the client certificates that config.toml lets stand for accounts
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Read from a tenant's replica in this region
    #[arg(long, value_name = "R")]
    region: Option<String>,
    /// For the saved snapshot and the audit log [default: router/ in the cluster folder]
    #[arg(long, value_name = "P")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    data_path: DataPath,
    #[command(flatten)]
    operations: Operations,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (topology, identity) = (args.cluster.topology()?, args.cluster.identity(Role::Router)?);
    let observer = Arc::<Observer>::default();
    let process = args.operations.start(8990, observer.clone())?;
    let _traces = args.data_path.start_traces(Role::Router)?;
    let tls = args
        .tls_cert
        .zip(args.tls_key)
        .map(|(certificate, key)| PublicTls::load(&certificate, &key, args.tls_client_ca.as_deref()));
    let options = Options {
        topology,
        identity,
        state_dir: args.state_dir.unwrap_or_else(|| args.cluster.folder.get().router_state()),
        tls: tls.transpose()?,
        listener: bind(&args.listen)?,
        region: args.region,
        local_cell: None,
        threads: args.data_path.threads(),
        memory_bytes: args.data_path.memory_bytes(),
        audit: args.data_path.audit_log,
    };
    cellgate_router::run(options, observer, process.shutdown.clone()).await
}
