//! The APIs of Turborepo and Nx.

use futures_util::future::join_all;

use super::A;
use crate::support::*;

fn call(cluster: &Cluster, key: &str, method: &str, path: &str) -> reqwest::RequestBuilder {
    http().request(method.parse().unwrap(), cluster.url(&format!("/{A}/{path}"))).bearer_auth(key)
}

#[tokio::test]
async fn an_artifact_of_turborepo_keeps_the_headers_of_its_latest_put() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let (key, reader) = (cluster.key(A).await, cluster.key_with(A, "reader", &["--rights", "read"]).await);
    let status = call(&cluster, &reader, "GET", "v8/artifacts/status?slug=team").send().await.unwrap();
    assert_eq!(status.text().await.unwrap(), r#"{"status":"enabled"}"#);
    assert_eq!(call(&cluster, &reader, "POST", "v8/artifacts/events").body("[]").send().await.unwrap().status(), 200);
    assert_eq!(call(&cluster, "wrong", "GET", "v8/artifacts/status").send().await.unwrap().status(), 401);

    let artifact = |method| call(&cluster, &key, method, "v8/artifacts/0123456789abcdef?slug=team");
    for (size, kept, absent) in [(700_000, "x-artifact-tag", "x-other"), (0, "x-artifact-duration", "x-artifact-tag")] {
        let put = artifact("PUT").header(kept, "a:b=").header("x-other", "1").body(noise(1, size));
        assert_eq!(put.send().await.unwrap().status(), 200);
        for method in ["GET", "HEAD"] {
            let answer = artifact(method).send().await.unwrap();
            let headers = answer.headers();
            assert!(headers[kept] == "a:b=" && !headers.contains_key(absent), "{headers:?}");
            assert_eq!(headers["content-length"], size.to_string());
            assert!(method == "HEAD" || answer.bytes().await.unwrap() == noise(1, size));
        }
        if size > 0 {
            let end = artifact("GET").header("range", "bytes=-5").send().await.unwrap();
            assert_eq!(end.bytes().await.unwrap(), noise(1, size)[size - 5..]);
        }
    }
    assert_eq!(artifact("PUT").header("x-artifact-tag", "x".repeat(5000)).send().await.unwrap().status(), 431);
}

#[tokio::test]
async fn a_key_of_nx_is_written_once_and_its_refusals_are_those_that_nx_expects() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "cache_gib = 0.01")]).await;
    let key = cluster.key(A).await;
    let put = async |path, body| call(&cluster, &key, "PUT", path).body(body).send().await.unwrap();
    let answers = join_all((0..20).map(|seed| put("v1/cache/1", noise(seed, 70_000)))).await;
    let winners: Vec<_> = (0..).zip(&answers).filter(|(_, answer)| answer.status() != 409).collect();
    let [(winner, answer)] = winners[..] else { panic!("{winners:?}") };
    assert_eq!(answer.status(), 200);
    let stored = call(&cluster, &key, "GET", "v1/cache/1").send().await.unwrap();
    assert!(stored.bytes().await.unwrap() == noise(winner, 70_000));

    let too_large = put("v1/cache/2", noise(0, 11 << 20)).await;
    assert_eq!(too_large.status(), 403);
    assert!(too_large.text().await.unwrap().contains("cache_gib"));
    let stranger = call(&cluster, "wrong", "GET", "v1/cache/1").send().await.unwrap();
    assert!(stranger.status() == 401 && stranger.headers()["content-type"] == "text/plain");
}
