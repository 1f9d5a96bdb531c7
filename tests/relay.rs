//! How the router carries streams.

use bytes::Bytes;
use cellgate_model::Rpc;
use cellgate_net::grpc::frame;
use cellgate_proto::{
    google::bytestream::{QueryWriteStatusRequest, ReadRequest},
    reapi::FindMissingBlobsRequest,
};
use h2::{SendStream, client::ResponseFuture};
use serde_json::json;
use tonic::{Code, codec::CompressionEncoding};
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};

use crate::support::*;

const A: &str = "spoke-aa";

#[tokio::test]
async fn one_connection_reaches_two_cells_and_health_needs_no_credential() {
    let cluster =
        Cluster::start(&[cell(1, ""), cell(2, ""), tenant(A, "cell = 1"), tenant("spoke-bb", "cell = 2")]).await;
    let both = cluster.client_with(A, Some(&cluster.key("spoke-aa,spoke-bb").await));
    for (name, at) in [(A, "cell-1"), ("spoke-bb", "cell-2")] {
        let digest = both.on(name).write(name.as_bytes()).await.unwrap();
        cluster.audit_record(at, json!({ "instance_name": name, "result": "ok" })).await;
        let request = FindMissingBlobsRequest {
            instance_name: name.into(),
            blob_digests: vec![digest.to_reapi(); 500],
            digest_function: 0,
        };
        let compressed =
            both.cas().send_compressed(CompressionEncoding::Gzip).find_missing_blobs(request).await.unwrap();
        assert_eq!(compressed.into_inner().missing_blob_digests, []);
    }
    let health =
        HealthClient::new(both.with_key(None).connection()).check(HealthCheckRequest::default()).await.unwrap();
    assert_eq!(health.into_inner().status(), ServingStatus::Serving);
}

/// Sends the first `sent_bytes` of a Write of `data`, and leaves it open.
async fn begin_write(
    cluster: &Cluster,
    client: &Client,
    data: &[u8],
    sent_bytes: usize,
    headers: &[(&str, &str)],
) -> (ResponseFuture, SendStream<Bytes>) {
    let sender = raw::connect(&cluster.address("router")).await;
    let bearer = format!("Bearer {}", client.key);
    let headers = [&[("authorization", bearer.as_str())], headers].concat();
    let (response, mut sending) = raw::open(&sender, Rpc::Write, &headers).await.unwrap();
    let messages = Client::messages(&client.write_name(&sha256(data), false), 0, data, sent_bytes);
    sending.send_data(frame(&messages[0]), false).unwrap();
    (response, sending)
}

#[tokio::test]
async fn a_cancelled_upload_can_be_resumed_and_a_needless_one_is_answered_early() {
    const SENT_BYTES: usize = 2 << 20;
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    let data = noise(1, 3 << 20);
    let (_response, mut sending) = begin_write(&cluster, &client, &data, SENT_BYTES, &[]).await;
    // That the cell has received a piece is not enough. It first asks its disk whether it has the blob, and a call that
    // is cancelled meanwhile rightly keeps nothing.
    cluster.until_tenant(A, "the store has taken the piece", |tenant| tenant.used_bytes > 0).await;
    sending.send_reset(h2::Reason::CANCEL);

    let name = client.write_name(&sha256(&data), false);
    let query = QueryWriteStatusRequest { resource_name: name.clone() };
    until("the cancelled upload can be resumed", async || {
        let status = client.streams().query_write_status(query.clone()).await.unwrap();
        status.into_inner().committed_size == SENT_BYTES as i64
    })
    .await;
    client.send(Client::messages(&name, SENT_BYTES, &data[SENT_BYTES..], 1 << 16)).await.unwrap();

    let (response, _still_open) = begin_write(&cluster, &client, &data, 10, &[]).await;
    assert_eq!(raw::status(response).await, Code::Ok);
}

#[tokio::test]
async fn deadlines_and_idle_streams_end_at_the_cell_too() {
    let config = |idle_secs: u32| [format!("[limits]\nidle_secs = {idle_secs}\n"), cell(1, ""), tenant(A, "")];
    let mut cluster = Cluster::start(&config(300)).await;
    let client = cluster.client(A).await;
    for (seed, idle_secs, headers, words) in
        [(1, 300, &[("grpc-timeout", "500m")][..], "deadline"), (2, 1, &[], "idle_secs")]
    {
        cluster.configure(&config(idle_secs)).await;
        let data = noise(seed, 100);
        let digests = json!([sha256(&data).hash.to_string()]);
        // On a busy machine a call may end before the cell has read its name. The next one then shows it.
        until("the cell records the end of the call", async || {
            let (response, _still_open) = begin_write(&cluster, &client, &data, 10, headers).await;
            assert_eq!(raw::status(response).await, Code::DeadlineExceeded);
            cluster.audit("cell-1").iter().any(|record| record["digests"] == digests && record["result"] == "error")
        })
        .await;
        until("the router records why", async || {
            cluster
                .audit("router")
                .iter()
                .any(|record| record["reason"].as_str().is_some_and(|why| why.contains(words)))
        })
        .await;
    }
}

#[tokio::test]
async fn a_stalled_reader_holds_little_memory_and_nobody_up() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let client = cluster.client(A).await;
    let digest = client.write(&noise(1, 160 << 20)).await.unwrap();
    let request = ReadRequest { resource_name: client.read_name(&digest, false), ..Default::default() };
    let mut stalled = client.streams().read(request).await.unwrap().into_inner();
    let mut received = stalled.message().await.unwrap().unwrap().data.len();
    // By the time this is through, a router without backpressure would hold all of the first.
    client.read(&digest).await.unwrap();
    while let Some(piece) = stalled.message().await.unwrap() {
        received += piece.data.len();
    }
    assert_eq!(received as u64, digest.size);
    let memory = ["router", "cell-1"].map(|name| cluster.process(name).memory_mib());
    assert!(memory[0] < 64 && memory[1] < 140, "{memory:?}");
}

#[tokio::test]
async fn headers_that_http_2_would_refuse_never_reach_a_cell() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let key = cluster.key(A).await;
    let post = |name: &str, value: &str| {
        let request = http().post(cluster.url(Rpc::FindMissingBlobs.grpc_path().unwrap())).bearer_auth(&key);
        let message = frame(&FindMissingBlobsRequest { instance_name: A.into(), ..Default::default() });
        request.header("content-type", "application/grpc").header(name, value).body(message).send()
    };
    post("te", "gzip").await.unwrap();
    cluster.audit_record("cell-1", json!({ "rpc": "FindMissingBlobs", "result": "ok" })).await;
    let huge = post("traceparent", &"x".repeat(100_000)).await.unwrap();
    assert_eq!(cellgate_net::grpc::code(huge.headers()), Some(Code::InvalidArgument));
}
