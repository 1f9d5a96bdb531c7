//! The flags and the set-up that the servers share.

use std::{num::NonZeroUsize, sync::Arc};

use cellgate_net::{
    audit, metrics,
    ops::{self, Observed},
    server,
    shutdown::{self, Shutdown},
};

#[derive(clap::Args)]
pub struct Operations {
    /// Where /healthz, /readyz and /metrics are served, over plain HTTP [default: loopback, on port 8971 for topology,
    /// 8990 for a router and 8991 for a cell, or on any port if that one is taken]
    #[arg(long, value_name = "ADDR")]
    ops_listen: Option<String>,
}

#[derive(clap::Args)]
pub struct DataPath {
    /// Threads that serve calls [default: one for each processor]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Where audit records go: a file, - for stdout, or off [default: a rotated file in the state folder]
    #[arg(long, value_name = "PATH|-|off")]
    pub audit_log: Option<audit::Destination>,
}

impl DataPath {
    pub fn threads(&self) -> usize {
        self.threads.map_or_else(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get), usize::from)
    }
}

/// A running process. Its operations port stays open until this is dropped.
pub struct Process {
    pub shutdown: Shutdown,
    pub ops_address: std::net::SocketAddr,
    _ops: Box<dyn Send>,
}

impl Operations {
    pub fn start(&self, default_port: u16, observed: Arc<dyn Observed>) -> anyhow::Result<Process> {
        let shutdown = shutdown::on_signal()?;
        server::raise_file_limit();
        metrics::install()?;
        let listener = match &self.ops_listen {
            Some(address) => server::bind(address)?,
            // Several cells may share a machine.
            None => server::bind(&format!("127.0.0.1:{default_port}")).or_else(|_| server::bind("127.0.0.1:0"))?,
        };
        let ops_address = listener.local_addr()?;
        tracing::info!(address = %ops_address, "operations port is listening");
        Ok(Process { shutdown, ops_address, _ops: Box::new(ops::serve(listener, observed)) })
    }
}
