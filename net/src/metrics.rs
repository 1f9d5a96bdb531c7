//! The process's Prometheus registry, and handles that keep look-ups off the hot path.

use std::{sync::OnceLock, time::Duration};

use cellgate_proto::{Outcome, Rpc};
use metrics::{Counter, Histogram, Label};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

static REGISTRY: OnceLock<PrometheusHandle> = OnceLock::new();

const SECONDS: [f64; 13] = [0.00025, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0, 600.0];

/// Must run before any handle is made, and within a runtime.
pub fn install() -> anyhow::Result<()> {
    let registry = PrometheusBuilder::new().set_buckets(&SECONDS)?.install_recorder()?;
    REGISTRY.get_or_init(|| registry.clone());
    metrics::gauge!("cellgate_build_info", "version" => crate::SOFTWARE).set(1);
    tokio::spawn(async move {
        loop {
            // Histograms keep each sample until this runs.
            tokio::time::sleep(Duration::from_secs(1)).await;
            registry.run_upkeep();
        }
    });
    Ok(())
}

pub(crate) fn render() -> String {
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

    pub fn count(&self, rpc: Rpc, outcome: Outcome) {
        let register = || {
            let own = [Label::from_static_parts("rpc", rpc.name()), Label::from_static_parts("result", outcome.name())];
            metrics::counter!(self.name, [self.labels.as_slice(), &own].concat())
        };
        self.counters[rpc as usize].get_or_init(Box::default)[outcome as usize].get_or_init(register).increment(1);
    }
}

/// One histogram for each call.
pub struct CallDurations {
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
