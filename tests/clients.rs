//! Real build tools get hits through the router.

mod conda;
mod configured;
mod go;
mod monorepos;
mod remote_apis;

use std::{fs, process::Command};

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const A: &str = "spoke-alpha";
const B: &str = "spoke-beta";

#[tokio::test]
async fn bazel_builds_two_tenants_on_two_cells_over_grpc_tls_and_http() {
    let mut cluster = Cluster::start(&[
        cell(1, ""),
        cell(2, ""),
        tenant(A, "cell = 1"),
        tenant(B, "cell = 2"),
        tenant("spoke-web", "cell = 1"),
    ])
    .await;
    let ca = TestCa::new(cluster.scratch(), "public");
    ca.secure(&mut cluster, "router-tls");
    cluster.up("router-tls").await;
    let (bazel, keys) =
        (Bazel::default(), [cluster.key(A).await, cluster.key(B).await, cluster.key("spoke-web").await]);
    let plain = |tenant, key| Bazel::flags(&format!("grpc://{}", cluster.address("router")), tenant, key);
    let secure = |tenant, key| {
        [
            Bazel::flags(&format!("grpcs://{}", cluster.address("router-tls")), tenant, key),
            vec![format!("--tls_certificate={}", ca.path.display())],
        ]
        .concat()
    };
    let (a, b) = (plain(A, &keys[0]), secure(B, &keys[1]));
    assert_eq!((bazel.hits(&a).await, bazel.hits(&a).await), (0, Bazel::ACTIONS));
    assert_eq!((bazel.hits(&b).await, bazel.hits(&b).await), (0, Bazel::ACTIONS));
    assert_eq!(
        bazel.hits(&[secure(A, &keys[0]), vec!["--remote_download_minimal".into()]].concat()).await,
        Bazel::ACTIONS
    );
    let web = [format!("--remote_cache=http://ci:{}@{}/spoke-web", keys[2], cluster.address("router"))];
    assert_eq!((bazel.hits(&web).await, bazel.hits(&web).await), (0, Bazel::ACTIONS));
    // The key may stand in the URL beside the header, or over gRPC in the URL alone.
    assert_eq!(bazel.hits(&[plain("spoke-web", &keys[2]), web.into()].concat()).await, Bazel::ACTIONS);
    let url = format!("--remote_cache=grpc://ci:{}@{}", keys[0], cluster.address("router"));
    assert_eq!(bazel.hits(&[url, format!("--remote_instance_name={A}")]).await, Bazel::ACTIONS);
    cluster.audit_record("cell-2", json!({ "rpc": "GetActionResult", "instance_name": B, "result": "ok" })).await;

    let all = ["topology", "cell-1", "cell-2", "router", "router-tls"];
    all.iter().for_each(|name| cluster.kill(name));
    for name in all {
        cluster.up(name).await;
    }
    assert_eq!((bazel.hits(&a).await, bazel.hits(&b).await), (Bazel::ACTIONS, Bazel::ACTIONS));
}

#[tokio::test]
async fn the_lines_that_dev_prints_work_when_pasted_and_after_its_restart() {
    let (scratch, bazel, listen) =
        (tempfile::tempdir().unwrap(), Bazel::default(), format!("127.0.0.1:{}", free_port()));
    for (run, expected_hits) in [0, Bazel::ACTIONS].into_iter().enumerate() {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cellgate"));
        command.args(["dev", "--listen", &listen, "--ops-listen", "127.0.0.1:0"]).current_dir(scratch.path());
        let mut dev = Process::spawn(command, &scratch.path().join(format!("dev-{run}.log")), 0);
        dev.until("dev prints its lines", async |dev| dev.log().contains("Bearer")).await;
        if run == 0 {
            let (rc, log) = (bazel.workspace().join(".bazelrc"), dev.log());
            let lines: Vec<_> = log.lines().filter(|line| line.starts_with("build ")).collect();
            fs::write(&rc, fs::read_to_string(&rc).unwrap() + &lines.join("\n")).unwrap();
        }
        assert_eq!(bazel.hits(&[]).await, expected_hits);
        dev.signal(Signal::INT);
        assert!(dev.exit().await.success());
    }
}

#[tokio::test]
async fn ccache_and_sccache_hit() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let (key, folder) = (cluster.key(A).await, cluster.scratch().join("source"));
    tools::copy_sample("ccache", &folder);
    let ccache = async |arguments: &[&str]| {
        let mut command = Command::new(tools::program("ccache"));
        command
            .args(arguments)
            .current_dir(&folder)
            .env("CCACHE_DIR", folder.join("ccache"))
            .env("CCACHE_REMOTE_ONLY", "1");
        command.env(
            "CCACHE_REMOTE_STORAGE",
            format!("{}|layout=bazel|bearer-token={key}|connect-timeout=30000", cluster.url("/spoke-alpha")),
        );
        run(command).await.ok()
    };
    ccache(&["gcc", "-c", "twice.c"]).await;
    ccache(&["gcc", "-c", "twice.c"]).await;
    let statistics = ccache(&["--print-stats"]).await;
    assert!(
        statistics.contains("remote_storage_hit\t1") && statistics.contains("remote_storage_error\t0"),
        "{statistics}"
    );

    let port = free_port();
    let sccache = |arguments: &[&str]| {
        let mut command = Command::new(tools::installed("sccache/bin/sccache"));
        command
            .args(arguments)
            .current_dir(&folder)
            .env("SCCACHE_SERVER_PORT", port.to_string())
            .env("NO_PROXY", "127.0.0.1");
        command.envs([
            ("SCCACHE_WEBDAV_ENDPOINT", cluster.url("").as_str()),
            ("SCCACHE_WEBDAV_KEY_PREFIX", A),
            ("SCCACHE_WEBDAV_TOKEN", &key),
        ]);
        command
    };
    let mut server = sccache(&[]);
    server.envs([("SCCACHE_START_SERVER", "1"), ("SCCACHE_NO_DAEMON", "1")]);
    let mut server = Process::spawn(server, &folder.join("sccache.log"), 0);
    server.until_listening(port).await;
    let statistics = async || {
        serde_json::from_str::<serde_json::Value>(&run(sccache(&["--show-stats", "--stats-format=json"])).await.ok())
            .unwrap()["stats"]
            .take()
    };
    run(sccache(&["gcc", "-c", "twice.c"])).await.ok();
    until("sccache has uploaded", async || statistics().await["cache_writes"] == 1).await;
    run(sccache(&["gcc", "-c", "twice.c"])).await.ok();
    assert_eq!(statistics().await["cache_hits"]["counts"]["C/C++"], 1);
}

#[tokio::test]
async fn moon_hits_over_grpc_with_zstd() {
    let mut cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let link = Link::new(cluster.port("link"), cluster.port("router")).await;
    let (key, folder) = (cluster.key(A).await, cluster.scratch().join("workspace"));
    tools::copy_sample("moon", &folder);
    for arguments in ["init -q -b main", "add -A", "-c user.name=test -c user.email=test@localhost commit -qm sample"] {
        let mut git = Command::new(tools::program("git"));
        git.args(arguments.split(' ')).current_dir(&folder);
        run(git).await.ok();
    }
    let build = async || {
        let mut moon = Command::new(tools::installed("moon/node_modules/.bin/moon"));
        moon.args(["run", "app:build"]).current_dir(&folder).env_remove("CI").env("CACHE_KEY", &key);
        moon.env("MOON_REMOTE_HOST", format!("grpc://{}", cluster.address("link")));
        moon.env("MOON_HOME", cluster.scratch().join("moon")).env("PROTO_HOME", cluster.scratch().join("proto"));
        moon.envs([("MOON_TOOLCHAIN_FORCE_GLOBALS", "true"), ("PROTO_OFFLINE", "1")]);
        moon.envs(["MOON_TELEMETRY", "PROTO_TELEMETRY", "PROTO_VERSION_CHECK"].map(|name| (name, "false")));
        run(moon).await.ok()
    };
    assert!(!build().await.contains("cached from remote"));
    let big = fs::read(folder.join("app/out/big.txt")).unwrap();
    for output in [".moon/cache", "app/out"] {
        fs::remove_dir_all(folder.join(output)).unwrap();
    }
    let second = build().await;
    assert!(second.contains("cached from remote"), "{second}");
    assert!(fs::read(folder.join("app/out/big.txt")).unwrap() == big);
    assert!(link.carried_bytes() < big.len(), "{} bytes crossed, so not as zstd", link.carried_bytes());
}
