//! Streams that break, move, fall silent or come in thousands.

use futures_util::{StreamExt, stream};
use rustix::process::Signal;
use tonic::Code;

use super::rig::*;
use crate::support::{Client, Cluster, cell, code, tenant, until};

#[tokio::test]
async fn a_dropped_stream_resumes_through_a_second_router() {
    let gate = Gate::new();
    let mut cluster = Cluster::start(&config(&gate.pool(""))).await;
    cluster.up("router-2").await;
    let first = cluster.client(ALPHA).await;
    let second = Client::new(&cluster.address("router-2"), ALPHA, Some(&first.key));
    let watch = shell(&gate.then("echo done")).start(&first).await.unwrap().executing().await;
    let name = watch.name();
    cluster.kill("router");
    assert!(watch.end().await.is_err());

    let resumed = Watch::resume(&second, &name).await.unwrap();
    assert!(!resumed.latest.done);
    gate.open();
    let response = resumed.end().await.unwrap();
    assert_eq!(Watch::resume(&second, &name).await.unwrap().end().await.unwrap(), response);
    assert_eq!(text(&second, &succeeded(&second, response).await.stdout_digest).await, "done");
}

#[tokio::test]
async fn an_operation_is_found_after_its_tenant_has_moved() {
    let gate = Gate::new();
    let on = |id: u32| {
        let cells = cell(1, "session_prefix = \"cell1:\"") + &cell(2, "");
        [cells, tenant(ALPHA, &format!("execute = true\ncell = {id}")), gate.pool("")]
    };
    let mut cluster = Cluster::start(&on(1)).await;
    let client = cluster.client(ALPHA).await;
    let job = shell(&gate.then("cat in > out")).input("in", file("moved")).outputs(&["out"]);
    let name = job.start(&client).await.unwrap().executing().await.name();
    assert!(name.starts_with("spoke-alpha/operations/cell1:"), "{name}");

    cluster.configure(&on(2)).await;
    cluster.until_tenant(ALPHA, "cell 2 owns it", |tenant| tenant.cell == 2).await;
    cluster.until_applied().await;
    let newer = shell("cat in").input("in", file("moved")).start(&client).await.unwrap();
    let newer_name = newer.name();
    let result = succeeded(&client, newer.end().await.unwrap()).await;
    assert_eq!(result.execution_metadata.unwrap().worker, "cell-2/gated");

    let resumed = Watch::resume(&client, &name).await.unwrap();
    assert!(!resumed.latest.done);
    gate.open();
    let result = succeeded(&client, resumed.end().await.unwrap()).await;
    assert_eq!(text(&client, &result.output_files[0].digest).await, "moved");
    cluster.until_tenant(ALPHA, "the move ends", |tenant| !tenant.moving).await;
    assert!(get(&client, &name).await.unwrap().done);

    cluster.kill("cell-1");
    assert_eq!(job.cached(&client).await, Some(result));
    assert_eq!(code(Watch::resume(&client, &name).await), Code::NotFound);
    assert!(get(&client, &newer_name).await.unwrap().done);
}

#[tokio::test]
async fn a_quiet_action_reports_that_it_is_running_and_may_finish_in_a_restart() {
    let gate = Gate::new();
    let mut cluster = Cluster::start(&config(&gate.pool(""))).await;
    let client = cluster.client(ALPHA).await;
    let mut watch = shell(&gate.then("echo done")).start(&client).await.unwrap().executing().await;
    let before = watch.latest.clone();
    watch.advance().await;
    assert_eq!(watch.latest, before);

    let mut stopping = cluster.take("cell-1");
    stopping.signal(Signal::TERM);
    let address = cluster.address("cell-1");
    until("the cell takes no new call", async || tokio::net::TcpStream::connect(&address).await.is_err()).await;
    gate.open();
    let result = succeeded(&client, watch.end().await.unwrap()).await;
    assert!(stopping.exit().await.success());
    cluster.up("cell-1").await;
    assert_eq!(text(&client, &result.stdout_digest).await, "done");
}

#[tokio::test]
async fn only_a_tenant_that_executes_has_its_calls_held_when_its_cell_is_killed() {
    let mut cluster = Cluster::start(&config(&tenant("spoke-cache", ""))).await;
    let (executing, caching) = (cluster.client(ALPHA).await, cluster.client("spoke-cache").await);
    let digest = executing.write(b"input").await.unwrap();
    cluster.kill("cell-1");
    let restart = async {
        // Each refusal takes as long as the brief hold that every call gets, which the other call thus outlasts.
        for _ in 0..3 {
            assert_eq!(code(caching.read(&digest).await), Code::Unavailable);
        }
        cluster.up("cell-1").await;
    };
    assert_eq!(tokio::join!(executing.read(&digest), restart).0.unwrap(), "input");

    cluster.kill("cell-1");
    assert_eq!(code(executing.read(&digest).await), Code::Unavailable);
}

#[tokio::test]
async fn a_restart_ends_the_streams_of_long_actions_so_that_clients_execute_again() {
    let mut cluster = Cluster::start(&config("[limits]\nrestart_hold_secs = 10\n")).await;
    let (client, sleeper) = (cluster.client(ALPHA).await, Sleeper::new());
    let job = shell(&format!("{}; wait", sleeper.detached()));
    let watch = job.start(&client).await.unwrap();
    let name = watch.name();
    until("the action runs", async || sleeper.count() == 2).await;
    cluster.stop("cell-1").await;
    assert_eq!(code(watch.end().await), Code::Unavailable);
    until("it is killed", async || sleeper.count() == 0).await;
    cluster.up("cell-1").await;
    assert_eq!(code(Watch::resume(&client, &name).await), Code::NotFound);
    assert_ne!(job.submit(&client).await.unwrap().executing().await.name(), name);
}

#[tokio::test]
async fn thousands_of_silent_streams_hold_up_no_cache_call() {
    let gate = Gate::new();
    let limits = "[limits]\ncalls_in_flight = 4\nidle_secs = 4\nexecutions_in_flight = 4000\n";
    let quota = tenant(ALPHA, "execute = true\ncalls_in_flight = 4");
    let cluster = Cluster::start(&[cell(1, ""), quota, tenant(BETA, "execute = true"), gate.pool(limits)]).await;
    let (alpha, beta) = (cluster.client(ALPHA).await, cluster.client(BETA).await);
    // Silent for longer than idle_secs, whenever the gate opens.
    let job = shell(&gate.then("sleep 6"));
    let mut watches = vec![job.start(&alpha).await.unwrap()];
    let name = watches[0].name();
    let more = stream::iter(1..2000).map(|_| Watch::resume(&alpha, &name)).buffer_unordered(50);
    watches.extend(more.map(Result::unwrap).collect::<Vec<_>>().await);

    let digest = alpha.write(b"meanwhile").await.unwrap();
    assert_eq!(alpha.read(&digest).await.unwrap(), "meanwhile");
    assert_eq!(code(Watch::resume(&alpha, &name).await), Code::ResourceExhausted);
    watches.push(job.start(&beta).await.unwrap());
    gate.open();
    for watch in watches {
        assert_eq!(watch.end().await.unwrap().result.unwrap().exit_code, 0);
    }
}
