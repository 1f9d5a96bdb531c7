//! OpenTelemetry traces, as a collector receives them.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use cellgate_proto::reapi::{GetActionResultRequest, RequestMetadata};
use http_body_util::BodyExt;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use prost::Message;
use serde_json::Value;
use tonic::metadata::MetadataValue;

use super::{items, string};
use crate::support::{Cluster, cell, free_port, sha256, tenant, until};

/// Each with the name of its service.
type Spans = Arc<Mutex<Vec<(String, Value)>>>;

fn attribute<'a>(holder: &'a Value, key: &str) -> &'a str {
    string(&items(&holder["attributes"]).find(|attribute| attribute["key"] == key).unwrap()["value"]["stringValue"])
}

async fn receive(request: http::Request<Incoming>, spans: Spans) -> Result<http::Response<String>, Infallible> {
    assert_eq!(
        (request.uri().path(), &request.headers()["content-type"]),
        ("/v1/traces", &"application/json".parse().unwrap())
    );
    let body: Value = serde_json::from_slice(&request.collect().await.unwrap().to_bytes()).unwrap();
    let batch = &body["resourceSpans"][0];
    let service = attribute(&batch["resource"], "service.name");
    spans.lock().unwrap().extend(items(&batch["scopeSpans"][0]["spans"]).map(|span| (service.into(), span.clone())));
    Ok(http::Response::new("{}".into()))
}

async fn start(collector_port: u16) -> Cluster {
    let (mut cluster, url) = (Cluster::new().await, format!("http://127.0.0.1:{collector_port}"));
    cluster.set_arguments("router", &["--otlp-endpoint", &url, "--trace-ratio", "1"]);
    cluster.set_arguments("cell-1", &["--otlp-endpoint", &url]);
    cluster.start_with(&[cell(1, ""), tenant("spoke-ab", "")]).await;
    cluster
}

#[tokio::test]
async fn a_call_is_one_trace_from_router_to_cell_with_bazels_invocation() {
    let (listener, spans) = (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), Spans::default());
    let (mut cluster, received) = (start(listener.local_addr().unwrap().port()).await, spans.clone());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let spans = received.clone();
            let service = service_fn(move |request| receive(request, spans.clone()));
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    });
    let client = cluster.client("spoke-ab").await;
    let mut request = tonic::Request::new(GetActionResultRequest {
        instance_name: "spoke-ab".into(),
        action_digest: Some(sha256(b"action").to_reapi()),
        ..Default::default()
    });
    let metadata = RequestMetadata { tool_invocation_id: "build-7".into(), ..Default::default() }.encode_to_vec();
    request
        .metadata_mut()
        .insert_bin("build.bazel.remote.execution.v2.requestmetadata-bin", MetadataValue::from_bytes(&metadata));
    client.results().get_action_result(request).await.unwrap_err();
    let (trace, parent) = ("ab".repeat(16), "cd".repeat(8));
    client.clone().with_header("traceparent", &format!("00-{trace}-{parent}-00")).write(b"unsampled").await.unwrap();
    client.with_header("traceparent", &format!("00-{trace}-{parent}-01")).missing(&[]).await.unwrap();
    cluster.stop("router").await;
    cluster.stop("cell-1").await;

    let spans = spans.lock().unwrap().clone();
    assert_eq!(spans.len(), 4, "{spans:?}");
    let pair = |name: &str| {
        let [router, cell] = ["cellgate-router", "cellgate-cell"]
            .map(|wanted| &spans.iter().find(|(service, span)| service == wanted && span["name"] == name).unwrap().1);
        assert_eq!((&cell["traceId"], &cell["parentSpanId"]), (&router["traceId"], &router["spanId"]));
        [router, cell]
    };
    for span in pair("GetActionResult") {
        let values = ["bazel.invocation_id", "cellgate.tenant", "cellgate.result"].map(|key| attribute(span, key));
        assert_eq!(values, ["build-7", "spoke-ab", "not_found"]);
    }
    let [joined, _] = pair("FindMissingBlobs");
    assert_eq!((string(&joined["traceId"]), string(&joined["parentSpanId"])), (&*trace, &*parent));
}

#[tokio::test]
async fn a_collector_that_is_down_costs_spans_and_no_call() {
    let cluster = start(free_port()).await;
    cluster.client("spoke-ab").await.build("action", b"output").await.unwrap();
    let dropped = async || cluster.process("router").metric("cellgate_trace_spans_dropped_total", &[]).await;
    until("both spans are counted", async || dropped().await == 2.0).await;
}
