//! The flags and the set-up that the servers share.

use std::{num::NonZeroUsize, sync::Arc};

use cellgate_model::Role;
use cellgate_net::{
    memory,
    ops::{self, Observed},
    server,
    shutdown::{self, Shutdown},
};
use cellgate_proto::MIB;
use cellgate_telemetry::{audit, metrics, trace::Exporter};
use url::Url;

/// The flag for a server's operations port.
#[derive(clap::Args)]
pub struct Operations {
    /// Where /healthz, /readyz and /metrics are served, over plain HTTP [default: loopback, on port 8971 for topology,
    /// 8990 for a router and 8991 for a cell, or on any port if that one is taken]
    #[arg(long, value_name = "ADDR")]
    ops_listen: Option<String>,
}

/// The flags that routers and cells share.
#[derive(clap::Args)]
pub struct DataPath {
    /// Threads that serve calls [default: one for each processor]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// The memory that caches, buffers and HTTP/2 windows come out of [default: three quarters of the cgroup's limit,
    /// or else a quarter of the machine]
    #[arg(long, value_name = "MIB", value_parser = clap::value_parser!(u64).range(memory::MIN_BUDGET / MIB..=1 << 24))]
    memory_mib: Option<u64>,
    /// Where audit records go: a file, - for stdout, or off [default: a rotated file in the state folder]
    #[arg(long, value_name = "PATH|-|off")]
    pub audit_log: Option<audit::Destination>,
    /// Send traces to this OpenTelemetry collector, as OTLP over HTTP: http://HOST:4318
    #[arg(long, value_name = "URL", value_parser = collector)]
    otlp_endpoint: Option<Url>,
    /// The share of calls that begin a trace here, from 0 to 1 [default: 0.01, but 0 at a cell, which follows routers]
    #[arg(long, value_name = "RATIO", requires = "otlp_endpoint", value_parser = ratio)]
    trace_ratio: Option<f64>,
}

fn collector(text: &str) -> Result<Url, &'static str> {
    text.parse().ok().filter(|url: &Url| ["http", "https"].contains(&url.scheme())).ok_or("write http://HOST:4318")
}

fn ratio(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio)).ok_or("write a number from 0 to 1")
}

impl DataPath {
    pub fn threads(&self) -> usize {
        self.threads.map_or_else(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get), usize::from)
    }

    pub fn memory_bytes(&self) -> u64 {
        let bytes = self.memory_mib.map_or_else(memory::default_budget, |mib| mib * MIB);
        tracing::info!(mib = bytes / MIB, "memory budget");
        bytes
    }

    /// Traces are sent until the result is dropped.
    pub fn start_traces(&self, role: Role) -> anyhow::Result<Option<Exporter>> {
        let (service, ratio) = if role == Role::Router { ("cellgate-router", 0.01) } else { ("cellgate-cell", 0.0) };
        self.otlp_endpoint
            .as_ref()
            .map(|url| Exporter::start(service, url, self.trace_ratio.unwrap_or(ratio)))
            .transpose()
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
        metrics::describe(include_str!("../docs/metrics.md"));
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
