//! Keys, credentials and encodings, as different clients send them.

use prost::Message;

use super::A;
use crate::support::*;

#[tokio::test]
async fn a_free_form_key_may_resemble_any_route() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "aliases = [\"team/x\"]")]).await;
    let (key, hash) = (cluster.key(A).await, sha256(b"other").hash.hex());
    let names =
        [format!("ac/{}", &hash[..31]), "cas/name".into(), format!("ccache/ac/{hash}"), format!("a/cas/{hash}")];
    for name in &names {
        // One key in two forms, as Bazel sends it when both its URL and a flag have it.
        let call = |method: &str, instance: &str| {
            let request = http().request(method.parse().unwrap(), cluster.url(&format!("/{instance}/{name}")));
            request.bearer_auth(&key).basic_auth("ci", Some(&key))
        };
        assert_eq!(call("GET", A).send().await.unwrap().status(), 404, "{name}");
        assert_eq!(call("PUT", A).body(name.clone()).send().await.unwrap().status(), 200, "{name}");
        assert_eq!(call("GET", "team/x").send().await.unwrap().text().await.unwrap(), *name);
        assert_eq!(call("GET", A).bearer_auth("another").send().await.unwrap().status(), 401);
    }
}

#[tokio::test]
async fn bodies_travel_as_zstd_in_both_directions() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "cache_gib = 0.01")]).await;
    let client = cluster.client(A).await;
    let pack = |data: &[u8]| zstd::encode_all(data, 3).unwrap();
    let call = |method: &str, path: &str| {
        http().request(method.parse().unwrap(), cluster.url(&format!("/{A}/{path}"))).bearer_auth(&client.key)
    };
    let put = |path: &str, body: Vec<u8>| call("PUT", path).header("content-encoding", "zstd").body(body);
    let status = async |request: reqwest::RequestBuilder| request.send().await.unwrap().status().as_u16();
    for size in [5000, 900_000] {
        let (data, digest) = (text(1, size), sha256(&text(1, size)));
        let (blob, packed) = (format!("cas/{}", digest.hash.hex()), pack(&data));
        for bad in [
            put(&blob, data.to_vec()),
            put(&blob, packed[..packed.len() - 1].into()),
            put(&blob, pack(b"other")),
            put(&blob, packed.clone()).header("x-digest-sizebytes", size - 1),
            put(&blob, packed.clone()).header("x-digest-sizebytes", size + 1),
            call("PUT", &blob).header("content-encoding", "br").body(data.clone()),
        ] {
            assert_eq!(status(bad).await, 400);
        }
        assert_eq!(client.missing(&[digest]).await.unwrap(), 1);
        assert_eq!(status(put(&blob, packed.clone()).header("x-digest-sizebytes", size)).await, 200);

        let get = || call("GET", &blob).header("accept-encoding", "gzip, zstd");
        let answer = get().send().await.unwrap();
        assert_eq!(answer.headers()["content-encoding"], "zstd");
        let body = answer.bytes().await.unwrap();
        assert!(body.len() < size / 4 && zstd::decode_all(&body[..]).unwrap() == data);
        assert_eq!(get().header("range", "bytes=10-19").send().await.unwrap().bytes().await.unwrap(), data[10..20]);

        let result = Client::result_of(&[digest]);
        assert_eq!(status(put(&format!("ac/{}", sha256(b"a").hash.hex()), pack(&result.encode_to_vec()))).await, 200);
        assert_eq!(client.get_result("a").await.unwrap(), result);
        for key in ["key", "v8/artifacts/key"] {
            assert_eq!(status(put(key, packed.clone())).await, 200);
            assert!(call("GET", key).send().await.unwrap().bytes().await.unwrap() == data);
        }
    }
    assert_eq!(status(put("large", pack(&vec![0; 20 << 20]))).await, 413);
}
