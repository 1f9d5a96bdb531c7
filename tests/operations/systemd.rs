//! deploy/systemd

use std::{fs, process::Command};

use super::{
    BINARY,
    lab::{Container, Lab},
    manual_blocks, read, source,
};
use crate::support::{run, tools};

#[tokio::test]
async fn systemd_finds_no_fault_in_the_units() {
    let mut command = Command::new(tools::program("bwrap"));
    command.args(["--dev-bind", "/", "/", "--tmpfs", "/usr/local/bin", "--ro-bind", BINARY, "/usr/local/bin/cellgate"]);
    command.arg(tools::program("systemd-analyze")).args(["verify", "--man=no"]);
    command.args(fs::read_dir(source("deploy/systemd")).unwrap().map(|unit| unit.unwrap().path()));
    let output = run(command).await;
    // It only warns of an unknown key.
    assert!(output.succeeded && !output.stderr.contains("cellgate"), "{}", output.stderr);
}

/// One container for each `ExecStart`, with the unit's credentials and state folders and nothing else.
fn containers(lab: &Lab, unit: &str) -> Vec<Container> {
    let (name, instance) = unit.split_once('@').map_or((unit.into(), ""), |(name, id)| (format!("{name}@"), id));
    let mut text = read(&format!("deploy/systemd/{name}.service"));
    for (specifier, value) in
        [("%i", instance), ("%S", "/var/lib"), ("%d", "/run/credentials"), ("%%", "%"), ("$$", "$")]
    {
        text = text.replace(specifier, value);
    }
    let values = |key: &'static str| text.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix('='));
    let mut container = Container::default();
    for (name, value) in values("Environment").flat_map(str::split_whitespace).filter_map(|pair| pair.split_once('=')) {
        container.environment.insert(name.into(), value.into());
    }
    for folder in values("StateDirectory").flat_map(str::split_whitespace) {
        container.mounts.push((format!("/var/lib/{folder}"), lab.folder(&format!("state/{folder}")), true));
    }
    for (name, path) in values("LoadCredential").filter_map(|pair| pair.split_once(":/etc/")) {
        container.mounts.push((format!("/run/credentials/{name}"), lab.folder("etc").join(path), false));
    }
    // These lines quote as a shell does.
    values("ExecStart").map(|line| container.with_command(&["sh", "-c", &format!("exec {line}")])).collect()
}

#[tokio::test]
async fn the_units_command_lines_serve_and_back_up() {
    let mut lab = Lab::new(&["host"]).await;
    let admin = Container {
        mounts: vec![
            ("/var/lib".into(), lab.folder("state"), true),
            ("/etc/cellgate".into(), lab.folder("etc/cellgate"), true),
        ],
        environment: [("CELLGATE_DIR".into(), "/var/lib/cellgate".into())].into(),
        command: Vec::new(),
    };
    for line in manual_blocks("systemd")[0].lines().filter(|line| !line.starts_with("useradd ")) {
        let Some(units) = line.strip_prefix("systemctl enable --now ") else {
            let line = line.trim_start_matches("runuser -u cellgate -- ");
            lab.run("host", &admin.with_command(&["sh", "-ec", line])).await.ok();
            continue;
        };
        for unit in units.split(' ').filter(|unit| !unit.ends_with(".timer")) {
            lab.start("host", &containers(&lab, unit)[0]);
        }
    }
    lab.assert_serves("host", "host", &admin).await;
    lab.assert_backs_up(&lab.folder("state/cellgate-backups"), async || {
        for step in containers(&lab, "cellgate-backup") {
            lab.run("host", &step).await.ok();
        }
    })
    .await;
}
