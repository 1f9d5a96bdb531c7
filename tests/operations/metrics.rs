//! docs/metrics.md against the code, and the alerts and the dashboard against docs/metrics.md.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use super::{items, promtool, read, source, string, succeeds, yaml};
use crate::support::{Cluster, cell, tenant, until};

/// Each metric's type and labels.
fn documented() -> BTreeMap<String, (String, BTreeSet<String>)> {
    let row = |line: &str| match line.replace('`', "").split('|').map(str::trim).collect::<Vec<_>>()[..] {
        ["", name, kind @ ("counter" | "gauge" | "histogram"), labels, _, ""] => {
            Some((name.to_owned(), (kind.to_owned(), labels.split_terminator(", ").map(String::from).collect())))
        }
        _ => None,
    };
    read("docs/metrics.md").lines().filter_map(row).collect()
}

fn is_name(word: &str) -> bool {
    ["cellgate_", "process_"].iter().any(|prefix| word.starts_with(prefix))
        && word.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_')
}

/// The metrics that a query reads.
pub fn names_in(query: &str) -> impl Iterator<Item = &str> {
    let words = query.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| is_name(word)).map(|name| name.trim_end_matches("_bucket"))
}

pub fn dashboard_queries() -> Vec<String> {
    let dashboard: serde_json::Value = serde_json::from_str(&read("deploy/grafana/dashboard.json")).unwrap();
    let targets = items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"]));
    targets.map(|target| string(&target["expr"]).into()).collect()
}

/// Every string in the code below `path` that looks like a metric's name.
fn in_code(path: &Path) -> Vec<String> {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().flat_map(|entry| in_code(&entry.unwrap().path())).collect();
    }
    let code = fs::read_to_string(path).ok().filter(|_| path.extension().is_some_and(|extension| extension == "rs"));
    code.unwrap_or_default().split('"').filter(|text| is_name(text)).map(String::from).collect()
}

#[test]
fn the_manual_lists_the_metrics_of_the_code_and_no_others() {
    let code: BTreeSet<_> =
        ["cell", "net", "router", "telemetry", "topology"].iter().flat_map(|part| in_code(&source(part))).collect();
    let manual: BTreeSet<_> = documented().into_keys().collect();
    let differing: Vec<_> = code.symmetric_difference(&manual).collect();
    assert!(differing.is_empty(), "in only one of the code and docs/metrics.md: {differing:?}");
}

#[tokio::test]
async fn each_alert_passes_its_test_and_all_queries_read_metrics_that_exist() {
    succeeds(promtool(), &["check", "config", "deploy/prometheus/prometheus.yml"]).await;
    succeeds(promtool(), &["test", "rules", "deploy/prometheus/alerts.test.yml"]).await;
    let (alerts, tests) =
        (yaml(&read("deploy/prometheus/alerts.yml")), yaml(&read("deploy/prometheus/alerts.test.yml")));
    let (mut queries, manual) = (dashboard_queries(), documented());
    for rule in items(&alerts["groups"]).flat_map(|group| items(&group["rules"])) {
        let is_tested = items(&tests["tests"][0]["alert_rule_test"]).any(|test| test["alertname"] == rule["alert"]);
        assert!(is_tested, "{} has no test", rule["alert"]);
        queries.push(string(&rule["expr"]).into());
    }
    for name in queries.iter().flat_map(|query| names_in(query)) {
        assert!(manual.contains_key(name), "there is no metric {name}");
    }
}

#[tokio::test]
async fn what_servers_export_is_as_documented_and_passes_promtool() {
    let cluster = Cluster::start(&[cell(1, ""), cell(2, ""), tenant("spoke-ab", "cell = 1\nstandby = 2")]).await;
    let client = cluster.client("spoke-ab").await;
    client.build("action", b"output").await.unwrap();
    client.on("spoke-made-up").get_result("action").await.unwrap_err();
    for (process, metric) in
        [("cell-1", "cellgate_cell_standby_lag_commits"), ("cell-2", "cellgate_cell_standby_lag_seconds")]
    {
        until(metric, async || cluster.process(process).metrics().await.contains(metric)).await;
    }

    let manual = documented();
    for process in ["topology", "router", "cell-1", "cell-2"] {
        let (text, file) = (cluster.process(process).metrics().await, cluster.scratch().join("metrics"));
        assert!(!text.contains("made-up") && text.contains("\nprocess_cpu_seconds_total "));
        let mut labels = &BTreeSet::new();
        for line in text.lines() {
            if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' ')) {
                assert_eq!(manual[name].0, kind, "{name}");
                labels = &manual[name].1;
            } else if !line.is_empty() && !line.starts_with('#') {
                let pairs = line.split(['{', ',']).filter_map(|pair| pair.split_once("=\""));
                let found: BTreeSet<_> =
                    pairs.map(|(label, _)| label.to_owned()).filter(|label| label != "le").collect();
                assert_eq!(&found, labels, "{line}");
            }
        }
        fs::write(&file, text).unwrap();
        succeeds("sh", &["-c", "\"$0\" check metrics <\"$1\"", promtool().to_str().unwrap(), file.to_str().unwrap()])
            .await;
    }
}
