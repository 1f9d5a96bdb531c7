//! The process's Prometheus registry, and handles that keep look-ups off the hot path.

use std::{fs, sync::OnceLock, time::Duration};

use cellgate_model::{Outcome, Rpc, Timestamp};
use metrics::{Counter, Histogram, Label};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use rustix::process::{Resource, getrlimit};

static REGISTRY: OnceLock<PrometheusHandle> = OnceLock::new();

const SECONDS: [f64; 13] = [0.00025, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0, 600.0];

/// Must run before any handle is made, and within a runtime.
pub fn install() -> anyhow::Result<()> {
    let registry = PrometheusBuilder::new().set_buckets(&SECONDS)?.install_recorder()?;
    REGISTRY.get_or_init(|| registry.clone());
    metrics::gauge!("cellgate_build_info", "version" => crate::SOFTWARE).set(1);
    metrics::gauge!("process_start_time_seconds").set(Timestamp::now().secs() as f64);
    tokio::spawn(async move {
        loop {
            // Histograms keep each sample until this runs.
            tokio::time::sleep(Duration::from_secs(1)).await;
            registry.run_upkeep();
        }
    });
    Ok(())
}

/// Takes each metric's help text from its row in the manual: "| `name` | type | labels | meaning |".
pub fn describe(manual: &'static str) {
    for row in manual.lines() {
        let ["", name, kind, _, meaning, ""] = row.split('|').map(str::trim).collect::<Vec<_>>()[..] else { continue };
        match (kind, name.trim_matches('`')) {
            ("counter", name) => metrics::describe_counter!(name, meaning),
            ("gauge", name) => metrics::describe_gauge!(name, meaning),
            ("histogram", name) => metrics::describe_histogram!(name, meaning),
            _ => {}
        }
    }
}

/// Where there is no /proc, these are left out.
fn measure_process() -> Option<()> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kib = |field: &str| -> Option<f64> {
        status.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?.parse().ok()
    };
    metrics::gauge!("process_resident_memory_bytes").set(kib("VmRSS:")? * 1024.0);
    metrics::gauge!("process_open_fds").set(fs::read_dir("/proc/self/fd").ok()?.count() as f64);
    metrics::gauge!("process_max_fds").set(getrlimit(Resource::Nofile).current? as f64);
    // After the program's name, which may hold blanks, come 11 fields and then user and system time in hundredths.
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    let hundredths: u64 = times.filter_map(|time| time.parse::<u64>().ok()).sum();
    metrics::counter!("process_cpu_seconds_total").absolute(hundredths / 100);
    Some(())
}

/// All metrics, in Prometheus' text format.
pub fn render() -> String {
    measure_process();
    REGISTRY.get().map(PrometheusHandle::render).unwrap_or_default()
}

type PerRpc<T> = [OnceLock<T>; Rpc::ALL.len()];

/// One counter for each call and result, registered when first used.
pub struct CallCounters {
    name: &'static str,
    labels: Vec<Label>,
    counters: PerRpc<Box<[OnceLock<Counter>; Outcome::COUNT]>>,
}

impl CallCounters {
    pub fn new(name: &'static str, labels: Vec<Label>) -> Self {
        Self { name, labels, counters: std::array::from_fn(|_| OnceLock::new()) }
    }

    pub(crate) fn count(&self, rpc: Rpc, outcome: Outcome) {
        let register = || {
            let own = [Label::from_static_parts("rpc", rpc.name()), Label::from_static_parts("result", outcome.name())];
            metrics::counter!(self.name, [self.labels.as_slice(), &own].concat())
        };
        self.counters[rpc as usize].get_or_init(Box::default)[outcome as usize].get_or_init(register).increment(1);
    }
}

/// One histogram for each call.
pub(crate) struct CallDurations {
    name: &'static str,
    histograms: PerRpc<Histogram>,
}

impl CallDurations {
    pub fn new(name: &'static str) -> Self {
        Self { name, histograms: std::array::from_fn(|_| OnceLock::new()) }
    }

    pub fn record(&self, rpc: Rpc, duration: Duration) {
        self.histograms[rpc as usize]
            .get_or_init(|| metrics::histogram!(self.name, "rpc" => rpc.name()))
            .record(duration);
    }
}
