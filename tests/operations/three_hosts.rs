//! The manual's "Three hosts", line by line.

use std::fs;

use cellgate_model::status::Status;

use super::{
    lab::{Container, Lab, SWITCH},
    manual_blocks,
};
use crate::support::{Bazel, run};

fn home(lab: &Lab, host: &str) -> Container {
    Container { mounts: vec![("/var/lib/cellgate".into(), lab.folder(host), true)], ..Container::default() }
}

/// Gives what the last command printed.
async fn follow_manual(lab: &mut Lab) -> String {
    let (mut host, mut printed) = (String::new(), String::new());
    for block in manual_blocks("Three hosts") {
        if block.starts_with("[topology]") {
            lab.file("hub/cluster/config.toml", block);
            continue;
        }
        for line in block.lines() {
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["#", "on", name] => host = name.into(),
                ["scp", file, to] => {
                    let file = lab.folder(&host).join(file);
                    fs::copy(&file, lab.folder(to.trim_end_matches(':')).join(file.file_name().unwrap())).unwrap();
                }
                [ref command @ .., "&"] => lab.start(&host, &home(lab, &host).with_command(command)),
                _ => {
                    // People are slower than servers.
                    if line.starts_with("cellgate status") {
                        lab.until("hub", &admin(lab), "all is up", is_whole).await;
                    }
                    printed = lab.run(&host, &home(lab, &host).with_command(&["sh", "-ec", line])).await.ok();
                }
            }
        }
    }
    printed
}

fn admin(lab: &Lab) -> Container {
    Container { environment: [("CELLGATE_DIR".into(), "cluster".into())].into(), ..home(lab, "hub") }
}

fn is_whole(status: &Status) -> bool {
    let is_settled = status.tenants.iter().all(|tenant| tenant.standby_caught_up && !tenant.moving);
    is_settled && !status.routers.is_empty() && status.cells.iter().all(|cell| cell.healthy)
}

/// Builds from clean, with no server left behind in the namespace. Gives Bazel's summary.
async fn build(lab: &Lab, bazel: &Bazel) -> String {
    let (plain, mut command) = (bazel.command(), lab.enter(SWITCH, &bazel.workspace()));
    let output_base = tempfile::tempdir_in(lab.folder("bazel")).unwrap().keep();
    command.arg(plain.get_program()).args(plain.get_args()).arg("--output_base").arg(output_base);
    command.args(["--batch", "build", "//:all"]);
    let output = run(command).await;
    assert!(output.succeeded && !output.stderr.to_lowercase().contains("remote cache:"), "{}", output.stderr);
    output.stderr.lines().find(|line| line.contains(" processes: ")).unwrap().into()
}

#[tokio::test]
async fn a_cluster_set_up_from_the_manual_serves_bazel_through_a_partition() {
    let mut lab = Lab::new(&["hub", "store-1", "store-2"]).await;
    let (lines, bazel, admin) = (follow_manual(&mut lab).await, Bazel::default(), admin(&lab));
    let bazelrc = bazel.workspace().join(".bazelrc");
    fs::write(&bazelrc, fs::read_to_string(&bazelrc).unwrap() + &lines).unwrap();
    let all_hit = format!("{} remote cache hit", Bazel::ACTIONS);

    assert!(!build(&lab, &bazel).await.contains("remote cache hit"));
    lab.until("hub", &admin, "the standby has it all", |status| {
        let tenant = &status.tenants[0];
        is_whole(status) && tenant.used_bytes > 6_888_896 && tenant.total_bytes == 2 * tenant.used_bytes
    })
    .await;

    lab.connect("store-1", false).await;
    lab.until("hub", &admin, "the standby takes over", |status| {
        !status.cells[0].healthy && status.tenants[0].cell == 2
    })
    .await;
    assert!(build(&lab, &bazel).await.contains(&all_hit));

    lab.connect("store-1", true).await;
    lab.until("hub", &admin, "the cluster is whole again", is_whole).await;
    assert!(build(&lab, &bazel).await.contains(&all_hit));
}
