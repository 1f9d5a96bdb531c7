//! deploy/systemd

use std::{fs, process::Command};

use super::{
    BINARY, items,
    lab::{Container, Lab},
    manual_blocks, read, source, succeeds,
};
use crate::support::{run, tools};

#[tokio::test]
async fn systemd_finds_no_fault_in_the_units() {
    let mut command = Command::new(tools::program("bwrap"));
    command.args(["--dev-bind", "/", "/", "--tmpfs", "/usr/local/bin", "--ro-bind", BINARY, "/usr/local/bin/cellgate"]);
    command.arg(tools::program("systemd-analyze")).args(["verify", "--man=no"]);
    let units = tempfile::tempdir().unwrap();
    let with_drop_ins = "cp deploy/systemd/cellgate-* \"$0\"; for unit in serve router; do
        install -D -m 644 -t \"$0/cellgate-$unit.service.d\" deploy/systemd/tls.conf; done";
    succeeds("sh", &["-ec", with_drop_ins, units.path().to_str().unwrap()]).await;
    command.args(fs::read_dir(units.path()).unwrap().map(|unit| unit.unwrap().path()).filter(|path| path.is_file()));
    let output = run(command).await;
    // It only warns of an unknown key.
    assert!(output.succeeded && !output.stderr.contains("cellgate"), "{}", output.stderr);
}

/// systemd is asked, since it knows what one setting implies for another.
#[tokio::test]
async fn the_units_that_run_actions_leave_them_openat2_and_namespaces() {
    for (unit, runs_actions) in [("serve", true), ("cell@", true), ("router", false)] {
        let unit = source(&format!("deploy/systemd/cellgate-{unit}.service"));
        let arguments = ["security", "--offline=true", "--json=short", unit.to_str().unwrap()];
        let report = serde_json::from_str(&succeeds(tools::program("systemd-analyze"), &arguments).await).unwrap();
        let is_set = |name: &str| items(&report).find(|row| row["json_field"] == name).unwrap()["set"] == true;
        for setting in ["RestrictSUIDSGID", "RestrictNamespaces_user", "SystemCallFilter_mount"] {
            assert_eq!(is_set(setting), !runs_actions, "{setting} in {}", unit.display());
        }
        assert!(is_set("UserOrDynamicUser"));
    }
}

/// One container for each `ExecStart`, with the unit's credentials and state folders and nothing else.
fn containers(lab: &Lab, unit: &str) -> Vec<Container> {
    let (name, instance) = unit.split_once('@').map_or((unit.into(), ""), |(name, id)| (format!("{name}@"), id));
    let mut text = read(&format!("deploy/systemd/{name}.service"));
    text += &fs::read_to_string(lab.folder(&format!("etc/systemd/system/{name}.service.d")).join("tls.conf"))
        .unwrap_or_default();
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

/// Follows one of the manual's blocks on the host `host`, and gives a container for later commands.
async fn follow(lab: &mut Lab, block: &str) -> Container {
    let admin = Container {
        mounts: vec![
            ("/var/lib".into(), lab.folder("state"), true),
            ("/etc/cellgate".into(), lab.folder("etc/cellgate"), true),
            ("/etc/systemd".into(), lab.folder("etc/systemd"), true),
            ("/var/lib/deploy".into(), source("deploy"), false),
        ],
        environment: [("CELLGATE_DIR".into(), "/var/lib/cellgate".into())].into(),
        command: Vec::new(),
    };
    for line in block.lines().filter(|line| !line.starts_with("useradd ")) {
        let Some(units) = line.strip_prefix("systemctl enable --now ") else {
            let line = line.trim_start_matches("runuser -u cellgate -- ");
            lab.run("host", &admin.with_command(&["sh", "-ec", &format!("cd /var/lib; {line}")])).await.ok();
            continue;
        };
        for unit in units.split(' ').filter(|unit| !unit.ends_with(".timer")) {
            lab.start("host", &containers(lab, unit)[0]);
        }
    }
    admin
}

#[tokio::test]
async fn the_one_unit_serves_with_tls() {
    let mut lab = Lab::new(&["host"]).await;
    let ca = lab.issue_certificate("state");
    let admin = follow(&mut lab, &manual_blocks("systemd")[0]).await;
    lab.assert_serves_with_tls("host", "host", &admin, &ca).await;
}

#[tokio::test]
async fn the_units_command_lines_serve_and_back_up() {
    let mut lab = Lab::new(&["host"]).await;
    let admin = follow(&mut lab, &manual_blocks("systemd")[1]).await;
    lab.assert_serves("host", "host", &admin).await;
    lab.assert_backs_up(&lab.folder("state/cellgate-backups"), async || {
        for step in containers(&lab, "cellgate-backup") {
            lab.run("host", &step).await.ok();
        }
    })
    .await;
}
