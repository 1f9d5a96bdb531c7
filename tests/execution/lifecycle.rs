//! The action cache, merging, cancelling, and who may do what.

use cellgate_proto::reapi::{ActionResult, execution_stage::Value as Stage};
use tonic::Code;

use super::rig::*;
use crate::support::{Cluster, code, tenant, until};

#[tokio::test]
async fn only_successes_are_cached_and_only_if_the_action_allows() {
    let cluster = Cluster::start(&config("")).await;
    let (client, job) = (cluster.client(ALPHA).await, shell(UNIQUE));
    let (first, second) = (job.run(&client).await, job.run(&client).await);
    assert_eq!((first.cached_result, second.cached_result, &second.result), (false, true, &first.result));

    let fresh = job.clone().with(|job| job.request.skip_cache_lookup = true).run(&client).await;
    let printed = |result: &Option<ActionResult>| result.clone().unwrap().stdout_digest;
    assert!(!fresh.cached_result && printed(&fresh.result) != printed(&first.result));
    assert_eq!(job.cached(&client).await, fresh.result);

    let uncached = job.with(|job| job.action.do_not_cache = true);
    assert_ne!(uncached.stdout(&client).await, uncached.stdout(&client).await);
    assert_eq!(uncached.cached(&client).await, None);

    for (script, exit_code) in [("echo half > out; exit 3", 3), ("echo half > out; kill -SEGV $$", 139)] {
        let failing = shell(script).outputs(&["out"]);
        let response = failing.run(&client).await;
        assert_eq!(status_of(&response).0, Code::Ok);
        let result = response.result.unwrap();
        assert_eq!((result.exit_code, &text(&client, &result.output_files[0].digest).await[..]), (exit_code, "half"));
        assert_eq!(failing.cached(&client).await, None);
    }
}

#[tokio::test]
async fn identical_actions_of_one_tenant_run_once() {
    let gate = Gate::new();
    let cluster = Cluster::start(&config(&gate.pool("slots = 4"))).await;
    let (alpha, beta) = (cluster.client(ALPHA).await, cluster.client(BETA).await);
    let job = shell(&gate.then(UNIQUE));
    let uncached = job.clone().with(|job| job.action.do_not_cache = true);
    let mut watches = Vec::new();
    for (job, client) in [(&job, &alpha), (&job, &alpha), (&job, &beta), (&uncached, &alpha), (&uncached, &alpha)] {
        watches.push((job.start(client).await.unwrap(), client));
    }
    gate.open();
    let mut printed = Vec::new();
    for (watch, client) in watches {
        printed.push(text(client, &succeeded(client, watch.end().await.unwrap()).await.stdout_digest).await);
    }
    assert_eq!(printed[0], printed[1]);
    assert_eq!(printed.iter().collect::<std::collections::HashSet<_>>().len(), 4);
}

#[tokio::test]
async fn an_operation_is_read_and_cancelled_by_its_tenant_alone() {
    let cluster = Cluster::start(&config(&pool("one", "slots = 1"))).await;
    let (alpha, beta, sleeper) = (cluster.client(ALPHA).await, cluster.client(BETA).await, Sleeper::new());
    let job = shell(&format!("{}; wait", sleeper.detached()));
    let running = job.start(&alpha).await.unwrap().executing().await;
    let queued = shell("true").start(&alpha).await.unwrap();
    let name = running.name();
    until("the action runs", async || sleeper.count() == 2).await;

    let as_own = name.replace(ALPHA, BETA);
    for name in [&name, &as_own, &name.replace(ALPHA, "spoke-nobody"), &format!("{BETA}/operations/nonsense")] {
        let status = Watch::resume(&beta, name).await.unwrap_err();
        assert_eq!((status.code(), status.message()), (Code::NotFound, "there is no such operation"));
    }
    assert_eq!([code(get(&beta, &as_own).await), code(cancel(&beta, &as_own).await)], [Code::NotFound; 2]);
    assert_eq!([code(get(&beta, &name).await), code(cancel(&beta, &name).await)], [Code::PermissionDenied; 2]);
    assert_eq!(code(get(&alpha, "nonsense").await), Code::InvalidArgument);
    assert_eq!(stage(&get(&alpha, &name).await.unwrap()), Stage::Executing);
    assert_eq!(stage(&get(&alpha, &queued.name()).await.unwrap()), Stage::Queued);

    for watch in [queued, running] {
        cancel(&alpha, &watch.name()).await.unwrap();
        assert_eq!(status_of(&watch.end().await.unwrap()).0, Code::Cancelled);
    }
    until("its processes are gone", async || sleeper.count() == 0).await;
    assert!(get(&alpha, &name).await.unwrap().done && job.cached(&alpha).await.is_none());
    assert_eq!(shell("echo free").stdout(&alpha).await, "free");
}

#[tokio::test]
async fn executing_needs_the_setting_and_the_right_but_not_the_right_to_write_results() {
    let cluster = Cluster::start(&config(&tenant("spoke-cache", ""))).await;
    let with =
        async |rights| cluster.client_with(ALPHA, Some(&cluster.key_with(ALPHA, "dev", &["--rights", rights]).await));
    let job = shell("echo built");
    for (client, words) in
        [(cluster.client("spoke-cache").await, "execute = true"), (with("write").await, "right execute")]
    {
        assert_eq!(client.capabilities().await.unwrap().execution_capabilities, None);
        assert_fails(job.failure(&client).await, Code::PermissionDenied, words);
    }

    let developer = with("read,write-blobs,execute").await;
    assert!(developer.capabilities().await.unwrap().execution_capabilities.unwrap().exec_enabled);
    assert_eq!(code(developer.put_result("forged", &ActionResult::default()).await), Code::PermissionDenied);
    assert_eq!(job.stdout(&developer).await, "built");
    assert!(job.cached(&cluster.client(ALPHA).await).await.is_some());
}
