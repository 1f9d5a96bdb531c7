//! `cellgate audit`

use std::{fs, io::Write, path::Path};

use serde_json::{Value, json};

use super::{BINARY, string, succeeds};
use crate::support::{Cluster, Process, cell, sha256, tenant, until};

#[tokio::test]
async fn merges_and_filters_a_clusters_logs() {
    let cluster =
        Cluster::start(&[cell(1, ""), cell(2, ""), tenant("spoke-aa", "cell = 1"), tenant("spoke-bb", "cell = 2")])
            .await;
    let first = cluster.client("spoke-aa").await;
    let second = cluster.client_with("spoke-bb", Some(&cluster.key_with("spoke-bb", "ann", &[]).await));
    second.build("action", b"output").await.unwrap();
    first.get_result("action").await.unwrap_err();
    first.on("spoke-bb").missing(&[]).await.unwrap_err();

    let records = async |filters: &[&str]| -> Vec<Value> {
        let lines = cluster.run(&[&["audit", "--json"], filters].concat()).await.ok();
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    until("all calls are logged", async || records(&[]).await.len() == 4).await;
    assert!(records(&[]).await.is_sorted_by_key(|record| string(&record["ts"]).to_owned()));
    let digest = format!("{}/6", sha256(b"action").hash.hex());
    for (filters, calls) in [
        (&["--tenant", "*-aa"][..], &["GetActionResult"][..]),
        (&["--account", "ann"], &["Write", "UpdateActionResult"]),
        (&["--account", &second.key[4..20], "--rpc", "Up*"], &["UpdateActionResult"]),
        (&["--result", "denied", "--since", "1h"], &["FindMissingBlobs"]),
        (&["--digest", &digest, "--result", "ok,error"], &["UpdateActionResult"]),
        (&["--digest", &sha256(b"output").hash.hex()[..8], "--rpc", "Write"], &["Write"]),
        (&["--account", "ann", "--last", "1"], &["UpdateActionResult"]),
        (&["--until", "1h"], &[]),
        (&["--invocation", "none"], &[]),
    ] {
        let found = records(filters).await;
        assert_eq!(found.iter().map(|record| string(&record["rpc"])).collect::<Vec<_>>(), calls, "{filters:?}");
    }
    assert!(cluster.run(&["audit", "nowhere.log"]).await.failure().contains("cannot read nowhere.log"));
    assert!(cluster.run(&["audit", "--dir", "nowhere"]).await.failure().contains("no audit.log in nowhere"));
}

fn line(client: &str) -> String {
    let record = json!({
        "ts": "2027-01-20T12:00:00.000Z", "rpc": "Read", "instance_name": "spoke-aa", "client_id": client,
        "result": "ok", "bytes": 1, "digests": [],
    });
    format!("{record}\n")
}

fn append(path: &Path, text: &str) {
    fs::File::options().create(true).append(true).open(path).unwrap().write_all(text.as_bytes()).unwrap();
}

#[tokio::test]
async fn follows_through_half_lines_and_rotations() {
    let scratch = tempfile::tempdir().unwrap();
    let [log, older, oldest] = ["audit.log", "audit.log.1", "audit.log.2"].map(|name| scratch.path().join(name));
    append(&older, &(line("0") + &line("1")));
    let cut = line("3");
    append(&log, &(line("2") + &cut[..20]));
    let mut command = std::process::Command::new(BINARY);
    command.args(["audit", "--follow", "--json", "--last", "2"]).arg(scratch.path());
    let mut follower = Process::spawn(command, &scratch.path().join("out"), 0);
    let mut until_printed = async |last: u32| {
        let expected: String = (1..=last).map(|client| line(&client.to_string())).collect();
        follower.until(&expected, async |follower| follower.log() == expected).await;
    };
    until_printed(2).await;
    append(&log, &cut[20..]);
    fs::rename(&older, &oldest).unwrap();
    fs::rename(&log, &older).unwrap();
    append(&log, &(line("4") + &line("5")));
    until_printed(5).await;
    // As logrotate's copytruncate leaves it.
    fs::write(&log, line("6")).unwrap();
    until_printed(6).await;
}

#[tokio::test]
async fn reads_a_pipe_with_other_lines_in_it_and_keeps_escapes_from_the_terminal() {
    let input = format!("INFO started\n{}", line("\u{1b}[2J\nforged"));
    let printed = succeeds("sh", &["-c", "printf %s \"$1\" | \"$0\" audit - 2>&1", BINARY, input.trim_end()]).await;
    let lines: Vec<_> = printed.lines().collect();
    assert!(lines[0].contains(r"\u{1b}[2J\nforged"), "{printed}");
    assert_eq!(lines[1..], ["standard input: lines skipped, since they are no audit records: 1"]);
}
