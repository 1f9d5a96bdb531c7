//! deploy/compose and the Dockerfile, with the dashboard on the Prometheus that they start.

use std::process::Command;

use cellgate_net::shutdown::DRAIN;
use serde_json::Value;

use super::{
    checker, items,
    lab::{Container, Lab},
    metrics::{dashboard_queries, names_in},
    read, source, string, succeeds, yaml,
};
use crate::support::{eventually, run, tools, until};

#[tokio::test]
async fn the_dockerfile_the_compose_file_and_the_workflow_pass_their_checkers() {
    succeeds(checker("hadolint"), &["deploy/Dockerfile"]).await;
    for (schema, file) in
        [("compose-spec", "deploy/compose/compose.yaml"), ("github-workflows", ".github/workflows/ci.yml")]
    {
        succeeds(checker("check-jsonschema"), &["--builtin-schema", schema, file]).await;
    }
}

#[tokio::test]
#[ignore = "needs micromamba"]
async fn compose_itself_loads_its_file_and_actionlint_the_workflow() {
    let mut compose = Command::new(tools::installed("checkers/bin/docker-compose"));
    compose.args(["-f", "compose.yaml", "-f", "compose.tls.yaml", "config"]).current_dir(source("deploy/compose"));
    compose.env("POSTGRES_PASSWORD", "sesame").env("GRAFANA_PASSWORD", "sesame");
    let router = &yaml(&run(compose).await.ok())["services"]["router"];
    assert_eq!([&router["ports"], &router["volumes"]].map(|list| items(list).count()), [1, 2], "{router}");
    assert_eq!(router["environment"].as_object().unwrap().len(), 4);
    succeeds(tools::installed("checkers/bin/actionlint"), &[".github/workflows/ci.yml"]).await;
}

/// The Dockerfile's `ENTRYPOINT` or `CMD`.
pub fn of_image(instruction: &str) -> Value {
    serde_json::from_str(read("deploy/Dockerfile").lines().find_map(|line| line.strip_prefix(instruction)).unwrap())
        .unwrap()
}

fn container(lab: &Lab, service: &Value) -> Container {
    let entrypoint = service.get("entrypoint").cloned().unwrap_or_else(|| of_image("ENTRYPOINT"));
    let mount = |volume| {
        let parts: Vec<_> = string(volume).split(':').collect();
        let outside =
            if parts[0].starts_with('.') { source("deploy/compose").join(parts[0]) } else { lab.folder(parts[0]) };
        (parts[1].into(), outside, parts.get(2) != Some(&"ro"))
    };
    let variables = service["environment"].as_object().into_iter().flatten();
    Container {
        mounts: items(&service["volumes"]).map(mount).collect(),
        environment: variables.map(|(name, value)| (name.clone(), string(value).into())).collect(),
        command: items(&entrypoint).chain(items(&service["command"])).map(|word| string(word).into()).collect(),
    }
}

#[tokio::test]
async fn the_images_own_command_serves() {
    let mut lab = Lab::new(&["host"]).await;
    let image =
        container(&lab, &serde_json::json!({"command": of_image("CMD"), "volumes": ["home:/var/lib/cellgate"]}));
    lab.start("host", &image);
    lab.assert_serves("host", "host", &image).await;
}

async fn query(lab: &Lab, expression: &str) -> Option<Vec<Value>> {
    let (status, body) =
        lab.curl(&["prometheus:9090/api/v1/query", "--data-urlencode", &format!("query={expression}")]).await;
    assert!(!matches!(status, 400 | 422), "{expression}: {body}");
    serde_json::from_str::<Value>(&body).ok()?["data"]["result"].as_array().cloned()
}

#[tokio::test]
async fn the_compose_services_serve_and_fill_the_dashboard() {
    let text = read("deploy/compose/compose.yaml").replace("${POSTGRES_PASSWORD:?put it in .env}", "sesame");
    let services = &yaml(&text.replace("$$", "$"))["services"];
    let hosts = services.as_object().unwrap().keys().map(String::as_str).chain(["router-tls"]);
    let mut lab = Lab::new(&hosts.collect::<Vec<_>>()).await;
    let database = &services["postgres"]["environment"];
    lab.start_postgres(string(&database["POSTGRES_USER"]), string(&database["POSTGRES_PASSWORD"]));
    // It runs again at each `up`.
    for _ in 0..2 {
        lab.run("init", &container(&lab, &services["init"])).await.ok();
    }
    for name in ["topology", "router", "cell-1", "cell-2"] {
        assert!(
            string(&services[name]["stop_grace_period"]).trim_end_matches('s').parse::<u64>().unwrap()
                > DRAIN.as_secs()
        );
        lab.start(name, &container(&lab, &services[name]));
    }
    let mut prometheus = container(&lab, &services["prometheus"]);
    prometheus.mounts.push(("/prometheus-binary".into(), tools::installed("prometheus/usr/bin/prometheus"), false));
    prometheus.command[0] = "/prometheus-binary".into();
    lab.start("prometheus", &prometheus);
    let admin = container(&lab, &services["topology"]);
    lab.assert_serves("router", "topology", &admin).await;

    let added = read("deploy/compose/compose.tls.yaml").replace("!override", "").replace("./tls:", "tls:");
    let added = container(&lab, &yaml(&added)["services"]["router"]);
    let mut with_tls = container(&lab, &services["router"]);
    with_tls.mounts.extend(added.mounts);
    with_tls.environment.extend(added.environment);
    let ca = lab.issue_certificate("tls");
    lab.start("router-tls", &with_tls);
    lab.assert_serves_with_tls("router-tls", "topology", &admin, &ca).await;

    assert_eq!(lab.curl(&["topology:8971/", "--header", "Host: localhost"]).await.0, 401);
    assert_eq!(lab.curl(&["router:8980/spoke-dev/no-key"]).await.0, 401);
    until("every target is scraped", async || query(&lab, "up == 1").await.is_some_and(|up| up.len() == 4)).await;
    // This cluster has no standby, and has broken no promise.
    let is_idle =
        |name: &str| ["cellgate_cell_standby_lag_seconds", "cellgate_cell_broken_promises_total"].contains(&name);
    for expression in dashboard_queries() {
        let expression = expression.replace("$tenant", ".+").replace("$__rate_interval", "1m");
        eventually(&format!("{expression} has data"), async || {
            query(&lab, &expression).await.filter(|series| !series.is_empty() || names_in(&expression).any(is_idle))
        })
        .await;
    }
}
