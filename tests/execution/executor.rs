//! Pools that hand their actions to an existing executor.
#![allow(deprecated)]

use cellgate_proto::reapi::{Tree, command::OutputDirectoryFormat};
use prost::Message;
use serde_json::json;
use tonic::Code;

use super::rig::*;
use crate::support::{Client, Cluster, noise, sha256, until};

#[tokio::test]
async fn buildbox_casd_runs_actions_and_its_cache_is_never_shared() {
    let mut cluster = Cluster::new().await;
    let (casd, port) = casd(&cluster).await;
    let farm = pool("farm", &format!("executor = \"grpc://127.0.0.1:{port}\"\ninstance_name = \"farm\""));
    cluster.start_with(&config(&farm)).await;
    let (alpha, beta, large) = (cluster.client(ALPHA).await, cluster.client(BETA).await, noise(1, 5_000_000));
    let job = shell(&format!("cat dir/small large > out; mkdir -p tree/sub; echo leaf > tree/sub/leaf; {UNIQUE}"))
        .input("dir/small", file("small"))
        .input("large", file(&large))
        .with(|job| {
            (job.command.output_files, job.command.output_directories) = (strings(&["out"]), strings(&["tree"]))
        });
    let result = succeeded(&alpha, job.run(&alpha).await).await;
    let printed = text(&alpha, &result.stdout_digest).await;
    assert!(result.execution_metadata.as_ref().unwrap().worker.starts_with("cell-1/farm"));

    // The executor has the large input by now, which must not give it to a tenant that knows only its digest.
    for blob in job.blobs().iter().filter(|blob| blob.len() < large.len()) {
        beta.write(blob).await.unwrap();
    }
    let refusal = job.submit(&beta).await.unwrap_err();
    assert!(
        refusal.code() == Code::FailedPrecondition && refusal.message().contains(&sha256(&large).hash.hex()),
        "{refusal}"
    );
    assert_ne!(job.stdout(&beta).await, printed);
    assert_eq!(job.cached(&Client::new(&format!("127.0.0.1:{port}"), "farm", None)).await, None);
    let failing = shell("exit 4");
    assert_eq!((failing.run(&alpha).await.result.unwrap().exit_code, failing.cached(&alpha).await), (4, None));

    drop(casd);
    assert!(job.run(&alpha).await.cached_result);
    assert!(blob(&alpha, &result.output_files[0].digest).await == [&b"small"[..], &large].concat());
    let tree = Tree::decode(blob(&alpha, &result.output_directories[0].tree_digest).await).unwrap();
    assert_eq!(text(&alpha, &tree.children[0].files[0].digest).await, "leaf");
    assert_fails(shell("true").failure(&alpha).await, Code::Unavailable, "executor of the pool \"farm\"");
}

/// Another cellgate is the executor here, since it checks credentials and records what it is sent.
#[tokio::test]
async fn an_executor_gets_the_pools_credential_and_may_restart() {
    let gate = Gate::new();
    let mut farm = Cluster::start(&config(&gate.pool(""))).await;
    let mut cluster = Cluster::new().await;
    std::fs::write(cluster.dir().join("farm.key"), farm.key_with(BETA, "the-pool", &[]).await).unwrap();
    let keys = format!("executor = \"grpc://{}\"\ninstance_name = \"{BETA}\"\n", farm.address("router"));
    let pools = pool("farm", &format!("{keys}credential_file = \"farm.key\""))
        + &pool("keyless", &format!("{keys}properties = {{ key = \"none\" }}"));
    cluster.start_with(&config(&pools)).await;
    let client = cluster.client(ALPHA).await;
    // Had the client's key been passed on, the executor would call it bad rather than absent.
    let keyless = shell("true").on("key", "none");
    assert_fails(keyless.failure(&client).await, Code::FailedPrecondition, "a credential is needed");

    let job = shell(&gate.then("mkdir -p tree/sub; echo leaf > tree/sub/leaf")).outputs(&["tree"]);
    let job = job.with(|job| job.command.set_output_directory_format(OutputDirectoryFormat::DirectoryOnly));
    let watch = job.start(&client).await.unwrap().executing().await;
    farm.stop("cell-1").await;
    farm.up("cell-1").await;
    gate.open();
    let result = succeeded(&client, watch.end().await.unwrap()).await;
    assert_eq!(result.execution_metadata.as_ref().unwrap().worker, "cell-1/farm/cell-1/gated");
    assert_eq!(job.cached(&client).await, Some(result));
    farm.audit_record("cell-1", json!({"rpc": "Execute", "client_id": "the-pool", "result": "ok"})).await;

    let sleeper = Sleeper::new();
    let watch = shell(&format!("{}; wait", sleeper.detached())).start(&client).await.unwrap().executing().await;
    until("the action runs", async || sleeper.count() == 2).await;
    cancel(&client, &watch.name()).await.unwrap();
    until("the executor is told", async || sleeper.count() == 0).await;
    assert_fails(shell("sleep 50").timeout(1).failure(&client).await, Code::DeadlineExceeded, "timeout");
}
