//! deploy/helm, and the plain manifests that are made from it.

use std::{fs, path::Path, process::Command};

use cellgate_config::Config;

use super::{
    api_server::{ApiServer, helm, program},
    kubernetes::Manifests,
    lab::Lab,
    read, source, string,
};
use crate::support::run;

const CHART: &str = "deploy/helm/cellgate";
/// Values that turn on what the defaults leave off.
const EVERYTHING: &str = r#"
image: {repository: registry.example.com/cellgate, tag: "1.0"}
imagePullSecrets: [{name: registry}]
tls: {secretName: tls, clientCa: true}
service: {type: LoadBalancer, annotations: {example.com/internal: "true"}}
cells: {replicas: 3, config: "capacity_gib = 150"}
env: [{name: CELLGATE_LOG_LEVEL, value: debug}]
nodeSelector: {disk: fast}
tolerations: [{key: cache, operator: Exists}]
"#;

/// Without a cluster to ask, Helm has to be told its version.
fn offline(home: &Path, command: &str, arguments: &[&str]) -> Command {
    helm(home, &[&[command, CHART, "--kube-version=1.31.0"], arguments].concat())
}

#[tokio::test]
#[ignore = "needs micromamba"]
async fn the_chart_passes_lint_and_the_plain_manifests_are_what_it_renders() {
    let scratch = tempfile::tempdir().unwrap();
    let home = scratch.path();
    for mode in ["--set=mode=single", "--set=mode=cluster"] {
        run(offline(home, "lint", &["--strict", mode])).await.ok();
    }
    for (setting, cause) in [("tls.secretname=tls", "secretname"), ("tls.clientCa=true", "needs tls.secretName")] {
        let refusal = run(offline(home, "template", &["--set", setting])).await.failure();
        assert!(refusal.contains(cause), "{refusal}");
    }

    let rendered = tempfile::tempdir().unwrap();
    let mut script = Command::new(source("scripts/manifests"));
    script.arg(rendered.path()).env("HOME", home);
    script.env("PATH", format!("{}:/usr/bin:/bin", program("helm").parent().unwrap().display()));
    run(script).await.ok();
    let files: Vec<_> = fs::read_dir(rendered.path()).unwrap().map(Result::unwrap).collect();
    assert!(files.len() >= 6);
    for file in files {
        let kept = format!("deploy/kubernetes/{}", file.file_name().display());
        assert!(fs::read_to_string(file.path()).unwrap() == read(&kept), "{kept} is outdated: run scripts/manifests");
    }
}

#[tokio::test]
#[ignore = "needs micromamba"]
async fn an_api_server_takes_an_install_and_an_upgrade_in_both_modes_and_finds_the_pods_restricted() {
    let scratch = tempfile::tempdir().unwrap();
    let server = ApiServer::start(scratch.path()).await;
    let values = scratch.path().join("everything.yaml");
    fs::write(&values, EVERYTHING).unwrap();
    let objects = scratch.path().join("objects.yaml");

    for (mode, cells) in [("single", 1), ("cluster", 3)] {
        server.kubectl(&["create", "namespace", mode]).await.ok();
        server.kubectl(&["label", "namespace", mode, "pod-security.kubernetes.io/warn=restricted"]).await.ok();
        let setting = format!("--set=mode={mode}");
        let release = ["cellgate", CHART, "--namespace", mode, &setting];
        let notes = server.helm(&[&["install"], &release[..]].concat()).await.ok();
        assert!(notes.contains("cellgate key create"), "{notes}");
        server.helm(&[&["upgrade", "--values", values.to_str().unwrap()], &release[..]].concat()).await.ok();

        let config = ["get", "configmap", "config", "--namespace", mode, r"--output=jsonpath={.data.config\.toml}"];
        let config = Config::parse("config.toml".as_ref(), server.kubectl(&config).await.ok().as_bytes()).unwrap();
        assert_eq!((config.cells.len(), config.tenants.len()), (cells, 1));
        assert!(config.cells.values().all(|cell| cell.capacity_bytes == Some(150 << 30)));

        // Helm passes over warnings, which is all that a workload gets for pods that would be refused.
        let manifest = server.helm(&["get", "manifest", "cellgate", "--namespace", mode]).await.ok();
        for (text, is_restricted) in
            [(manifest.clone(), true), (manifest.replace("RuntimeDefault", "Unconfined"), false)]
        {
            fs::write(&objects, text).unwrap();
            let checks =
                ["--server-side", "--force-conflicts", "--dry-run=server", "--validate=strict", "--warnings-as-errors"];
            let apply = ["apply", "--namespace", mode, "--filename", objects.to_str().unwrap()];
            let outcome = server.kubectl(&[&apply[..], &checks].concat()).await;
            assert_eq!(outcome.succeeded, is_restricted, "{outcome:?}");
            assert_eq!(outcome.stderr.contains("PodSecurity"), !is_restricted, "{outcome:?}");
        }
    }
}

#[tokio::test]
#[ignore = "needs micromamba"]
async fn the_single_pod_serves_with_tls_from_an_empty_volume() {
    let mut lab = Lab::new(&["cellgate-0"]).await;
    let rendered = run(offline(&lab.folder("helm"), "template", &["--set=tls.secretName=tls"])).await.ok();
    let mut manifests = Manifests::parse(&rendered);
    let ca = manifests.add_tls_secret(&lab);
    let template = &manifests.get("StatefulSet", "cellgate")["spec"]["template"];
    assert_eq!(manifests.get("Service", "router")["spec"]["selector"], template["metadata"]["labels"]);
    let container = manifests.container(&lab, "cellgate-0", template);
    lab.start("cellgate-0", &container);
    let probe = &template["spec"]["containers"][0]["readinessProbe"]["httpGet"];
    lab.until_answers(&format!("cellgate-0:8971{}", string(&probe["path"]))).await;
    lab.assert_serves_with_tls("cellgate-0", "cellgate-0", &container, &ca).await;
}
