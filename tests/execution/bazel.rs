//! Real Bazel with `--remote_executor`.

use super::rig::*;
use crate::support::{Bazel, Cluster, until};

async fn flags(cluster: &Cluster) -> Vec<String> {
    let endpoint = format!("grpc://{}", cluster.address("router"));
    let mut flags = Bazel::flags(&endpoint, ALPHA, &cluster.key(ALPHA).await);
    flags.extend([format!("--remote_executor={endpoint}"), "--spawn_strategy=remote".into()]);
    flags
}

/// How many actions ran remotely, and how many were hits. None may have run here.
async fn run(bazel: &Bazel, arguments: &[&str], flags: &[String]) -> (usize, usize) {
    let output = bazel.run(arguments, flags).await;
    assert!(output.succeeded, "{}", output.stderr);
    let summary = output.stderr.lines().find_map(|line| line.split_once(" processes: ")).unwrap().1;
    let counts: Vec<_> = summary.trim_end_matches('.').split(", ").map(|part| part.split_once(' ').unwrap()).collect();
    assert!(counts.iter().all(|(_, kind)| ["internal", "remote", "remote cache hit"].contains(kind)), "{summary}");
    let count = |wanted| counts.iter().find(|(_, kind)| *kind == wanted).map_or(0, |(count, _)| count.parse().unwrap());
    (count("remote"), count("remote cache hit"))
}

async fn builds_tests_and_rebuilds(bazel: &Bazel, flags: &[String]) {
    assert_eq!(run(bazel, &["build", "//:all"], flags).await, (Bazel::ACTIONS, 0));
    let (ran, hit) = run(bazel, &["test", "//cc:all"], flags).await;
    assert!(ran >= 5, "{ran}");
    bazel.run(&["clean"], &[]).await.ok();
    assert_eq!(run(bazel, &["test", "//:all", "//cc:all"], flags).await, (0, Bazel::ACTIONS + ran + hit));
    let outputs = bazel.run(&["info", "bazel-bin"], &[]).await.ok();
    assert_eq!(std::fs::read_to_string(format!("{outputs}/dir/sub/b.txt")).unwrap(), "two\n");
}

#[tokio::test]
async fn on_the_built_in_pool_and_across_a_restart() {
    let gate = Gate::new();
    let mut cluster = Cluster::start(&config(&gate.pool("slots = 2"))).await;
    let (bazel, flags) = (Bazel::default(), flags(&cluster).await);
    builds_tests_and_rebuilds(&bazel, &flags).await;

    // Two actions run and one waits when the cell stops, and another depends on all three.
    let package = bazel.workspace().join("slow");
    let rules = format!(
        "[genrule(name = n, outs = [n + '.txt'], cmd = '{}') for n in ['a', 'b', 'c']]\n\
         genrule(name = 'joined', srcs = ['a', 'b', 'c'], outs = ['joined.txt'], cmd = 'cat $(SRCS) > $@')",
        gate.then("echo x > $@")
    );
    std::fs::create_dir(&package).and_then(|()| std::fs::write(package.join("BUILD"), rules)).unwrap();
    let restart = async {
        let queued = async |cluster: &Cluster| cluster.process("cell-1").metric("cellgate_execution_queued", &[]).await;
        until("the build is under way", async || queued(&cluster).await == 1.0).await;
        cluster.stop("cell-1").await;
        cluster.up("cell-1").await;
        gate.open();
    };
    let (counts, ()) = tokio::join!(run(&bazel, &["build", "--jobs=4", "//slow:joined"], &flags), restart);
    assert_eq!(counts, (4, 0));
}

#[tokio::test]
async fn on_buildbox_casd() {
    let mut cluster = Cluster::new().await;
    let (_casd, port) = casd(&cluster).await;
    let farm = pool("farm", &format!("executor = \"grpc://127.0.0.1:{port}\"\ninstance_name = \"farm\""));
    cluster.start_with(&config(&farm)).await;
    builds_tests_and_rebuilds(&Bazel::default(), &flags(&cluster).await).await;
}
