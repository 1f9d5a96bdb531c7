//! `cellgate bench`, against cellgate, another cache, and one that lies.

use std::process::Command;

use bytes::Bytes;
use cellgate_net::grpc;
use cellgate_proto::wire;
use prost::Message;
use serde_json::Value;
use tokio::net::TcpListener;

use crate::support::*;

const TENANT: &str = "spoke-test-a";
const BRIEFLY: [&str; 6] = ["--seconds", "0.2", "--in-flight", "2", "--cold-mib", "1"];

async fn bench(endpoint: &str, flags: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cellgate"));
    command.args(["bench", endpoint, "--tenant", TENANT]).args(BRIEFLY).args(flags);
    run(command).await
}

fn workloads(json: &str) -> Vec<Value> {
    serde_json::from_str::<Value>(json).unwrap()["workloads"].as_array().unwrap().clone()
}

#[tokio::test]
async fn every_workload_runs_clean_against_a_cluster() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(TENANT, "")]).await;
    let (router, key) = (cluster.address("router"), cluster.key(TENANT).await);
    let rows = workloads(&bench(&router, &["--key", &key, "--json"]).await.ok());
    assert_eq!(rows.len(), cellgate_load::Workload::ALL.len());
    for row in rows {
        let figure = |name: &str| row[name].as_f64().unwrap();
        assert!(figure("calls") > 0.0 && figure("errors") == 0.0, "{row}");
        assert!(0.0 < figure("p50_ms") && figure("p50_ms") <= figure("p99_ms"), "{row}");
    }

    let paced = bench(&router, &["--key", &key, "--json", "--workload", "write-4k", "--rate", "20"]).await.ok();
    assert!((1..=4).contains(&workloads(&paced)[0]["calls"].as_u64().unwrap()), "{paced}");

    assert!(bench(&router, &[]).await.failure().contains("Unauthenticated"));
    let reader = cluster.key_with(TENANT, "reader", &["--read-only"]).await;
    let refused = bench(&router, &["--key", &reader, "--workload", "read-4k"]).await.failure();
    assert!(refused.contains("cannot store what read-4k reads: PermissionDenied"), "{refused}");
}

#[tokio::test]
async fn another_cache_gets_a_table() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let (address, mut command) = (format!("127.0.0.1:{port}"), Command::new(tools::buildbox("buildbox-casd")));
    command.args(["--bind", &address, "--local-server-instance", TENANT]).arg(folder.path().join("data"));
    let mut casd = Process::spawn(command, &folder.path().join("log"), 0);
    casd.until_listening(port).await;
    let table = bench(&address, &["--workload", "write-16m,build"]).await.ok();
    let ends = |line: &str| [line.split(' ').next(), line.split(' ').next_back()].map(Option::unwrap).join(" ");
    assert_eq!(table.lines().map(ends).collect::<Vec<_>>(), ["WORKLOAD ERRORS", "write-16m 0", "build 0"]);
}

/// Takes every upload, reads every blob back as zeros, and calls nothing missing.
async fn lie(request: http::Request<h2::RecvStream>, mut respond: h2::server::SendResponse<Bytes>) -> Option<()> {
    let ((head, mut body), mut message) = (request.into_parts(), Vec::new());
    while let Some(Ok(data)) = body.data().await {
        body.flow_control().release_capacity(data.len()).ok()?;
        message.extend(data);
    }
    let answer = match head.uri.path().rsplit('/').next()? {
        "Read" => grpc::frame(&wire::ReadResponse { data: vec![0; 4096].into() }),
        "BatchUpdateBlobs" => {
            let count = wire::BatchUpdateBlobsRequest::decode(&message[5..]).ok()?.requests.len();
            grpc::frame(&wire::BatchUpdateBlobsResponse { responses: vec![Default::default(); count] })
        }
        _ => grpc::frame(&()),
    };
    let mut stream = respond.send_response(http::Response::new(()), false).ok()?;
    stream.send_data(answer, false).and_then(|()| stream.send_trailers(grpc::trailers(Ok(())))).ok()
}

#[tokio::test]
async fn wrong_answers_count_as_errors_and_fail_the_command() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let mut connection = h2::server::handshake(listener.accept().await.unwrap().0).await.unwrap();
        while let Some(Ok((request, respond))) = connection.accept().await {
            tokio::spawn(lie(request, respond));
        }
    });
    let chosen = "read-4k,find-missing,write-4k,batch-read";
    let output = bench(&address, &["--connections", "1", "--json", "--workload", chosen]).await;
    for row in workloads(&output.stdout) {
        assert!(row["calls"] == 0 && row["errors"].as_u64().unwrap() > 0, "{row}");
    }
    let said = output.failure();
    for fault in ["read-4k: wrong bytes", "0 digests were reported missing", "0 of 4096 bytes", "not answered in full"]
    {
        assert!(said.contains(fault), "{said}");
    }
}

#[tokio::test]
async fn bad_input_is_refused_by_name() {
    let nobody = format!("127.0.0.1:{}", free_port());
    assert!(bench(&nobody, &[]).await.failure().contains(&format!("cannot connect to {nobody}")));
    assert!(bench(&nobody, &["--workload", "read"]).await.failure().contains("read-4k"));
    assert!(bench(&nobody, &["--rate", "0"]).await.failure().contains("--rate"));
}
