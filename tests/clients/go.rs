//! `cellgate go-cache`, under real Go and under its protocol alone.

use std::{fs, path::Path};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use super::{
    A,
    configured::{Project, lines, printed},
};
use crate::support::*;

#[tokio::test]
#[ignore = "needs micromamba"]
async fn go_hits_and_builds_on_when_the_cache_is_down() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let project = Project::new(&cluster, "go").await;
    let exports = lines(&cluster, "go", &[]).await;
    let build = async || {
        // The file that `go telemetry off` writes.
        let telemetry = project.home.join(".config/go/telemetry");
        fs::create_dir_all(&telemetry).and_then(|()| fs::write(telemetry.join("mode"), "off")).unwrap();
        let mut go = project.command(&exports, &tools::installed("go/bin/go"), ["build", "-v", "."]);
        go.envs([("GOTOOLCHAIN", "local"), ("GOPROXY", "off"), ("GOFLAGS", "-buildvcs=false"), ("CGO_ENABLED", "0")]);
        let compiled = printed(go).await;
        project.forget(&[]);
        compiled
    };
    let first = build().await;
    assert!(first.contains("unicode\n") && first.contains("sample\n") && !first.contains("cellgate"), "{first}");
    assert_eq!(build().await, "");

    cluster.kill("router");
    let alone = build().await;
    assert!(alone.contains("sample\n") && alone.matches("goes on without it").count() == 1, "{alone}");
}

fn action(number: usize) -> String {
    STANDARD.encode(noise(number as u64, 32))
}

fn put(number: usize, body: &[u8]) -> String {
    let output = STANDARD.encode(sha256(body).hash.bytes);
    let request = json!({ "ID": number, "Command": "put", "ActionID": action(number), "OutputID": output, "BodySize": body.len() });
    let body = if body.is_empty() { String::new() } else { format!("\"{}\"\n", STANDARD.encode(body)) };
    format!("{request}\n\n{body}")
}

fn get(number: usize) -> String {
    format!("{}\n", json!({ "ID": number, "Command": "get", "ActionID": action(number) }))
}

/// Runs the program on a local folder. Gives its answers to the requests, by id, and its warnings.
async fn session(cluster: &Cluster, key: &str, dir: &str, size: &str, requests: &[String]) -> (Vec<Value>, String) {
    let input = cluster.scratch().join("requests");
    fs::write(&input, requests.concat() + "{\"ID\":1000,\"Command\":\"close\"}\n").unwrap();
    let mut command = cluster.command(&["go-cache", "--go-cache-dir", dir, "--go-cache-size", size]);
    command.env("CELLGATE_ENDPOINT", cluster.url("")).env("CELLGATE_KEY", key).stdin(fs::File::open(input).unwrap());
    let Output { succeeded, stdout, stderr } = run(command).await;
    assert!(succeeded, "{stderr}");
    let mut answers: Vec<Value> = stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(answers.pop().unwrap(), json!({ "ID": 1000 }));
    assert_eq!(answers.remove(0)["KnownCommands"], json!(["get", "put", "close"]));
    answers.sort_by_key(|answer| answer["ID"].as_u64());
    (answers, stderr)
}

fn bytes_in(outputs: &Path) -> u64 {
    fs::read_dir(outputs).unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum()
}

#[tokio::test]
async fn outputs_of_any_size_reach_another_machine_and_no_refusal_is_an_error() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "cache_gib = 0.01")]).await;
    let key = cluster.key(A).await;
    let bodies = [noise(1, 0), noise(2, 100), noise(3, 300_000), noise(4, 4_200_000)];
    let puts: Vec<_> = bodies.iter().zip(1..).map(|(body, number)| put(number, body)).collect();
    let (stored, warnings) = session(&cluster, &key, "first", "1MiB", &puts).await;
    assert_eq!(warnings, "");
    assert!(bytes_in(&cluster.scratch().join("first/v1/outputs")) <= 1 << 20);

    let reader = cluster.key_with(A, "developer", &["--rights", "read"]).await;
    let requests: Vec<_> = (1..=5).map(get).chain([put(6, b"stays local")]).collect();
    let (found, warnings) = session(&cluster, &reader, "second", "1GiB", &requests).await;
    for ((found, stored), body) in found.iter().zip(&stored).zip(&bodies) {
        assert!(fs::read(found["DiskPath"].as_str().unwrap()).unwrap() == *body);
        assert_eq!(
            ["OutputID", "Size", "Time"].map(|name| &found[name]),
            ["OutputID", "Size", "Time"].map(|name| &stored[name])
        );
    }
    assert_eq!((&found[4], warnings.as_str()), (&json!({ "ID": 5, "Miss": true }), ""));

    let (answers, warnings) = session(&cluster, &key, "third", "1GiB", &[get(6), put(7, &text(7, 11 << 20))]).await;
    assert!(answers[0]["Miss"] == true && answers[1]["DiskPath"].is_string(), "{answers:?}");
    assert!(warnings.contains("cache_gib") && warnings.contains("not uploaded: 1"), "{warnings}");

    let (answers, warnings) = session(&cluster, "cgk_wrong", "second", "1GiB", &[get(2), get(7)]).await;
    assert!(answers[0]["Size"] == 100 && answers[1]["Miss"] == true, "{answers:?}");
    assert!(warnings.contains("401") && !warnings.contains("cgk_wrong"), "{warnings}");
}
