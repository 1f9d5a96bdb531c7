//! Real BuildStream and real Bazel.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::json;

use super::{
    ALPHA, BETA, Origin, allow,
    archives::{make_package, pack},
    start,
};
use crate::support::{Bazel, Cluster, Output, TestCa, cell, noise, run, sha256, tenant, tools, until};

/// One machine's BuildStream, with an empty cache.
struct BuildStream {
    home: PathBuf,
    project: PathBuf,
}

impl BuildStream {
    async fn new(cluster: &Cluster, name: &str, tenant: &str, may_push: bool) -> Self {
        let (scratch, flags) = (cluster.scratch(), if may_push { &[][..] } else { &["--read-only"] });
        let home = scratch.join(name);
        fs::create_dir(&home).unwrap();
        fs::write(home.join("token"), cluster.key_with(tenant, name, flags).await + "\n").unwrap();
        let servers = json!({"servers": [{
            "url": format!("https://{}", cluster.address("router")),
            "instance-name": tenant,
            "push": may_push,
            "auth": {"access-token": home.join("token"), "server-cert": scratch.join("ca.crt")},
        }]});
        let settings = json!({
            "cachedir": home.join("cache"),
            "logdir": home.join("logs"),
            "sourcedir": home.join("sources"),
            "cache": {"reserved-disk-space": "1M"},
            "scheduler": {"network-retries": 0},
            "artifacts": servers,
            "source-caches": servers,
        });
        fs::write(home.join("settings.conf"), format!("{settings:#}")).unwrap();
        Self { home, project: scratch.join("project") }
    }

    async fn run(&self, arguments: &[&str]) -> Output {
        let mut command = Command::new(tools::installed("buildstream/bin/bst"));
        command.current_dir(&self.project).env_clear().env("PATH", "/usr/bin:/bin").env("HOME", &self.home);
        command
            .env("LC_ALL", "C.UTF-8")
            .arg("-c")
            .arg(self.home.join("settings.conf"))
            .arg("--no-interactive")
            .args(arguments);
        let output = run(command).await;
        assert!(!output.stderr.contains("Failed to initialize remote"), "{}", output.stderr);
        output
    }

    /// The log of a command that must succeed.
    async fn log(&self, arguments: &[&str]) -> String {
        let Output { succeeded, stderr, .. } = self.run(arguments).await;
        assert!(succeeded, "{stderr}");
        stderr
    }
}

fn make_project(folder: &Path, origin: &Origin) {
    tools::copy_sample("buildstream", &folder.join("project"));
    // Too large for a batch, so it goes through ByteStream.
    fs::write(folder.join("project/files/large"), noise(1, 5 << 20)).unwrap();
    make_package(folder);
    let archive = pack(folder, "tar", &["-czf", "archive", "pkg"]);
    let source = json!({"kind": "tar", "ref": sha256(&archive).hash.hex(), "url": origin.file("/pkg.tar.gz", archive)});
    let element = json!({"kind": "import", "sources": [source]});
    fs::write(folder.join("project/elements/package.bst"), format!("{element:#}")).unwrap();
}

#[tokio::test]
async fn buildstream_pushes_and_pulls_artifacts_and_sources_over_tls() {
    let (mut cluster, origin) = (Cluster::new().await, Origin::start());
    TestCa::new(cluster.scratch(), "ca").secure(&mut cluster, "router");
    cluster.start_with(&[cell(1, ""), tenant(ALPHA, ""), tenant(BETA, "")]).await;
    make_project(cluster.scratch(), &origin);

    let log = BuildStream::new(&cluster, "builder", ALPHA, true).await.log(&["build", "all.bst", "package.bst"]).await;
    assert!(log.matches("Pushed artifact").count() == 3 && log.contains("Pushed source"), "{log}");
    cluster.audit_record("cell-1", json!({"rpc": "PushDirectory", "result": "ok"})).await;
    origin.switch_off().await;

    let laptop = BuildStream::new(&cluster, "laptop", ALPHA, false).await;
    let log = laptop.log(&["artifact", "checkout", "--no-integrate", "--directory", "../built", "all.bst"]).await;
    assert!(log.contains("Pulled artifact"), "{log}");
    assert_eq!(fs::read(cluster.scratch().join("built/large")).unwrap(), noise(1, 5 << 20));
    laptop.log(&["source", "checkout", "--directory", "../sources", "package.bst"]).await;
    assert_eq!(fs::read(cluster.scratch().join("sources/package/bin/link")).unwrap(), b"read me");

    let stranger = BuildStream::new(&cluster, "stranger", BETA, true).await;
    let log = stranger.run(&["build", "all.bst", "package.bst", "--retry-failed"]).await.failure();
    assert!(log.contains("does not have artifact") && !log.contains("Pulled"), "{log}");
    assert!(log.contains("Connection refused"), "{log}");
}

#[tokio::test]
async fn bazel_fetches_a_file_and_again_without_its_origin() {
    let (origin, bazel) = (Origin::start(), Bazel::default());
    let (cluster, client) = start(&allow(&[&origin])).await;
    let workspace = bazel.workspace().join("WORKSPACE");
    let text = fs::read_to_string(&workspace).unwrap();
    let text = text.replace("http://127.0.0.1:41999/asset.txt", &origin.url("/asset.txt"));
    let unchecked =
        format!("http_file(name = 'unchecked', urls = ['{}'])\n", origin.url("/a").replace("http:", "https:"));
    fs::write(&workspace, text + &unchecked).unwrap();
    let router = format!("grpc://{}", cluster.address("router"));
    let mut flags = Bazel::flags(&router, ALPHA, &client.key);
    flags.extend([format!("--experimental_remote_downloader={router}"), "--repository_cache=".into()]);
    let build = async || bazel.run(&["build", "//fetch:copy"], &flags).await;

    // A file that cannot be had must not pass for an empty one, though this Bazel reads no response's status.
    let log = bazel.run(&["build", "@unchecked//file"], &flags).await.failure();
    assert!(log.contains("fetch_allow"), "{log}");
    origin.file("/asset.txt", "asset\n");
    build().await.ok();
    let requests = origin.requests();
    assert!(requests.iter().all(|request| request.1["user-agent"].as_bytes().starts_with(b"cellgate/")));

    origin.switch_off().await;
    bazel.run(&["clean", "--expunge"], &[]).await.ok();
    build().await.ok();
    let base = PathBuf::from(bazel.run(&["info", "output_base"], &[]).await.ok());
    assert_eq!(fs::read(base.join("external/asset/file/downloaded")).unwrap(), b"asset\n");
    let is_hit = |record: &&serde_json::Value| record["rpc"] == "FetchBlob" && record["result"] == "ok";
    until("both fetches are audited", async || cluster.audit("cell-1").iter().filter(is_hit).count() == 2).await;
}
