//! The HTTP cache protocols.

mod dialects;
mod requests;

use cellgate_proto::DigestFunction;
use prost::Message;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::Code;

use crate::support::*;

const A: &str = "spoke-aa";

#[tokio::test]
async fn blobs_results_and_values_share_the_store_over_both_versions() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, ""), tenant("spoke-bb", "")]).await;
    let (client, other_key) = (cluster.client(A).await, cluster.key("spoke-bb").await);
    let second = reqwest::Client::builder().no_proxy().tls_certs_only([]).http2_prior_knowledge().build().unwrap();
    for (seed, http) in [(1, http()), (2, second)] {
        let call = |method: &str, path: &str| {
            http.request(method.parse().unwrap(), cluster.url(path)).basic_auth("anyone", Some(&client.key))
        };
        let status = async |request: reqwest::RequestBuilder| request.send().await.unwrap().status().as_u16();
        let (data, digest) = (text(seed, 700_000), sha256(&text(seed, 700_000)));
        let (blob, action) = (format!("/{A}/cas/{}", digest.hash.hex()), format!("action {seed}"));
        let (ac, result) = (format!("/{A}/ac/{}", sha256(action.as_bytes()).hash.hex()), Client::result_of(&[digest]));

        assert_eq!(status(call("PUT", &ac).body(result.encode_to_vec())).await, 200);
        assert_eq!((status(call("GET", &ac)).await, status(call("HEAD", &blob)).await), (404, 404));
        assert_eq!(status(call("PUT", &blob).body("wrong")).await, 400);
        assert_eq!(status(call("PUT", &blob).body(data.clone())).await, 200);
        assert_eq!(call("HEAD", &blob).send().await.unwrap().headers()["content-length"], "700000");
        assert!(call("GET", &blob).send().await.unwrap().bytes().await.unwrap() == data);
        let part = call("GET", &blob).header("range", "bytes=262000-262999").send().await.unwrap();
        assert_eq!(
            (part.status().as_u16(), part.headers()["content-range"].to_str().unwrap()),
            (206, "bytes 262000-262999/700000")
        );
        assert_eq!(part.bytes().await.unwrap(), data[262_000..263_000]);
        assert_eq!(status(call("GET", &blob).header("range", "bytes=700000-")).await, 416);
        assert_eq!(client.get_result(&action).await.unwrap(), result);
        assert_eq!(status(http.get(cluster.url(&blob.replace(A, "spoke-bb"))).bearer_auth(&other_key)).await, 404);

        for path in [ac.as_str(), "/spoke-aa/gradle/0123abcd"] {
            assert_eq!(status(call("PUT", path).body("{\"not\": \"a result\"}")).await, 200);
            assert_eq!(call("GET", path).send().await.unwrap().text().await.unwrap(), "{\"not\": \"a result\"}");
        }
        assert_eq!(code(client.get_result(&action).await), Code::NotFound);
        assert_eq!(status(call("DELETE", &blob)).await, 405);
        assert_eq!(status(call("PUT", "/spoke-bb/key").body(vec![0; 30 << 20])).await, 403);
    }
    cluster
        .audit_record("cell-1", json!({ "rpc": "HttpGetBlob", "instance_name": "spoke-bb", "result": "not_found" }))
        .await;
}

#[tokio::test]
async fn the_api_checks_the_key_and_keeps_nothing_of_a_broken_body() {
    let cluster =
        Cluster::start(&["[limits]\napi_body_mib = 1\n".into(), cell(1, ""), tenant(A, ""), tenant("spoke-bb", "")])
            .await;
    let (client, both) = (cluster.client(A).await, cluster.key("spoke-aa,spoke-bb").await);
    let path = |data: &[u8]| format!("/api/v1/cas/{}", DigestFunction::Blake3.digest(data).hash.hex());
    let chunked = async |path: &str, body: &str| {
        let mut socket = tokio::net::TcpStream::connect(cluster.address("router")).await.unwrap();
        let head = format!(
            "PUT {path} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {}\r\nconnection: close\r\ntransfer-encoding: chunked",
            client.key
        );
        socket.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
        let mut answer = [0; 12];
        socket.read_exact(&mut answer).await.unwrap();
        String::from_utf8_lossy(&answer[9..]).into_owned()
    };
    assert_eq!(chunked(&path(b"other"), "2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n").await, "400");
    assert_eq!(chunked(&path(b"hello"), "2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n").await, "200");
    assert_eq!(chunked("/spoke-aa/key", "2\r\nhe\r\nbroken").await, "400");
    let get = async |path: &str, key: &str, tenant: Option<&str>| {
        let request = tenant.iter().fold(http().get(cluster.url(path)).bearer_auth(key), |request, name| {
            request.header("x-cellgate-tenant", *name)
        });
        request.send().await.unwrap().status().as_u16()
    };
    assert_eq!(
        [get(&path(b"other"), &client.key, None).await, get("/spoke-aa/key", &client.key, None).await],
        [404, 404]
    );
    assert_eq!(client.read(&DigestFunction::Blake3.digest(b"hello")).await.unwrap(), "hello");
    let hello = path(b"hello");
    assert_eq!(
        [get(&hello, &both, None).await, get(&hello, &both, Some(A)).await, get(&hello, &both, Some("spoke-bb")).await],
        [400, 200, 404]
    );
    assert_eq!(chunked(&hello, &format!("100001\r\n{}", "x".repeat(0x100001))).await, "413");
}
