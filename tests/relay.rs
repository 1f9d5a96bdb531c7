//! How the router carries streams.

use cellgate_model::Rpc;
use cellgate_net::grpc::frame;
use cellgate_proto::{
    google::bytestream::{QueryWriteStatusRequest, ReadRequest},
    reapi::FindMissingBlobsRequest,
};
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

#[tokio::test]
async fn early_answers_deadlines_cancellation_and_idle_streams() {
    let cluster = Cluster::start(&["[limits]\nidle_secs = 3\n".into(), cell(1, ""), tenant(A, "")]).await;
    let (client, sender) = (cluster.client(A).await, raw::connect(&cluster.address("router")).await);
    let bearer = format!("Bearer {}", client.key);
    let begin_write = async |data: &[u8], more: &[(&str, &str)]| {
        let (response, mut sending) =
            raw::open(&sender, Rpc::Write, &[&[("authorization", bearer.as_str())], more].concat()).await.unwrap();
        sending
            .send_data(frame(&Client::messages(&client.write_name(&sha256(data), false), 0, data, 10)[0]), false)
            .unwrap();
        (response, sending)
    };
    let stored = noise(1, 100);
    client.write(&stored).await.unwrap();
    let (response, _still_open) = begin_write(&stored, &[]).await;
    assert_eq!(raw::status(response).await, Code::Ok);

    for (data, headers) in [(noise(2, 100), &[("grpc-timeout", "500m")][..]), (noise(3, 100), &[])] {
        let (response, _still_open) = begin_write(&data, headers).await;
        assert_eq!(raw::status(response).await, Code::DeadlineExceeded);
        cluster.audit_record("cell-1", json!({ "digests": [sha256(&data).hash.to_string()], "result": "error" })).await;
    }
    let (_response, mut sending) = begin_write(&noise(4, 100), &[]).await;
    let query = QueryWriteStatusRequest { resource_name: client.write_name(&sha256(&noise(4, 100)), false) };
    // Behind the first piece on both hops, so once it is answered the cell has that piece.
    let (response, _still_open) = begin_write(&stored, &[]).await;
    assert_eq!(raw::status(response).await, Code::Ok);
    sending.send_reset(h2::Reason::CANCEL);
    until("the cancelled upload can be resumed", async || {
        client.streams().query_write_status(query.clone()).await.unwrap().into_inner().committed_size == 10
    })
    .await;
    let reasons: Vec<_> =
        cluster.audit("router").iter().filter_map(|record| record["reason"].as_str().map(String::from)).collect();
    assert!(reasons[0].contains("deadline"), "{reasons:?}");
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
