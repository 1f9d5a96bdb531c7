//! Files from web servers.

use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA512, digest};
use base64::{Engine, prelude::BASE64_STANDARD};
use cellgate_proto::DigestFunction;
use futures_util::future::join_all;
use serde_json::json;
use tonic::Code;

use super::{
    ALPHA, BETA, Origin, allow,
    asking::{ask, sri},
    listed,
    origin::Page,
    reader, start,
};
use crate::support::{Cluster, TestCa, cell, noise, sha256, tenant, until};

#[tokio::test]
async fn a_file_is_downloaded_once_for_each_accepted_age() {
    let origin = Origin::start();
    let (cluster, client) = start(&allow(&[&origin])).await;
    let large = noise(1, 5 << 20);
    let file = ask(&[&origin.set("/file", Page::Streamed(large.clone()))]);
    assert_eq!(client.read(&file.blob(&client).await.digest()).await.unwrap(), large);

    origin.file("/file", "changed");
    assert_eq!((file.blob(&client).await.digest(), origin.count()), (sha256(&large), 1));
    assert_eq!(file.clone().since(SystemTime::now()).blob(&client).await.digest(), sha256(b"changed"));
    assert_eq!((file.blob(&client).await.digest(), origin.count()), (sha256(b"changed"), 2));
    // What Bazel sends when it has no checksum.
    origin.file("/file", "");
    let again = file.clone().since(SystemTime::now() + Duration::from_secs(3600));
    assert_eq!(again.blob(&client).await.digest(), sha256(b""));

    file.blob(&cluster.client(BETA).await).await.assert_miss();
    let downloads = cluster.process("cell-1").metric("cellgate_cell_asset_downloads_total", &["result=\"ok\""]).await;
    assert_eq!((downloads, origin.count()), (3.0, 3));
}

#[tokio::test]
async fn a_large_file_never_sits_in_memory() {
    let origin = Origin::start();
    let (cluster, client) = start(&allow(&[&origin])).await;
    let (large, before) = (noise(1, 192 << 20), cluster.process("cell-1").memory_mib());
    assert_eq!(ask(&[&origin.file("/large", large.clone())]).blob(&client).await.digest(), sha256(&large));
    let growth = cluster.process("cell-1").memory_mib().saturating_sub(before);
    assert!(growth < 96, "the cell grew by {growth} MiB");
}

#[tokio::test]
async fn a_revoked_key_fails_only_its_own_call() {
    let origin = Origin::start();
    let (cluster, client) = start(&allow(&[&origin])).await;
    let (other, file) = (cluster.client(ALPHA).await, ask(&[&origin.file("/file", "file")]));
    origin.hold(true);
    file.clone().within(Duration::from_millis(1)).blob(&other).await.assert_origin_failed(Code::DeadlineExceeded, "");
    let (answer, ()) = tokio::join!(file.blob(&client), async {
        cluster.run(&["key", "revoke", &other.key]).await.ok();
        origin.hold(false);
    });
    assert_eq!(answer.digest(), sha256(b"file"));
}

#[tokio::test]
async fn mirrors_are_tried_in_order_until_one_has_the_checksum() {
    let origin = Origin::start();
    let (cluster, client) = start(&allow(&[&origin])).await;
    let (broken, wrong) = (origin.set("/broken", Page::Status(500)), origin.file("/wrong", "wrong"));
    let (absent, right) = (origin.url("/absent"), origin.file("/right", "right"));
    let checked = |uris: &[&str]| ask(uris).with("checksum.sri", &sri(b"right"));

    checked(&[&absent]).blob(&client).await.assert_origin_failed(Code::NotFound, "404");
    let (none_works, one_is_wrong) = (checked(&[&absent, &broken]), checked(&[&broken, &wrong]));
    let (unavailable, mismatch) = tokio::join!(none_works.blob(&client), one_is_wrong.blob(&client));
    unavailable.assert_origin_failed(Code::Unavailable, "500");
    mismatch.assert_origin_failed(Code::Aborted, &format!("the download is {}", sri(b"wrong")));
    assert_eq!(mismatch.response.uri, wrong);
    assert_eq!((listed(&cluster, "blobs").await.len(), listed(&cluster, "assets").await.len()), (0, 0));
    cluster.audit_record("cell-1", json!({"rpc": "FetchBlob", "uri": broken, "result": "error"})).await;

    let before = origin.count();
    let answer = checked(&["urn:example:a", &absent, &wrong, &right, &broken]).blob(&client).await;
    assert_eq!((answer.digest(), &answer.response.uri), (sha256(b"right"), &right));
    let paths: Vec<_> = origin.requests().drain(before..).map(|request| request.0).collect();
    assert_eq!(paths, ["/absent", "/wrong", "/right"]);
    // Being named beside the right mirror did not make the wrong one right.
    assert_eq!(ask(&[&wrong]).blob(&client).await.digest(), sha256(b"wrong"));
}

#[tokio::test]
async fn a_checksum_finds_what_the_tenant_holds() {
    let origin = Origin::start();
    let (_cluster, client) = start(&allow(&[&origin])).await;
    let (held, url) = (client.write(b"held").await.unwrap(), origin.file("/file", "file"));
    let answer = ask(&[&url]).with("checksum.sri", &sri(b"held")).with("bazel.canonical_id", "id").blob(&client).await;
    assert_eq!((answer.digest(), origin.count()), (held, 0));

    let sha512 = format!("sha512-{}", BASE64_STANDARD.encode(digest(&SHA512, b"file")));
    for url in [&url, &origin.url("/elsewhere")] {
        let answer = ask(&[url]).with("checksum.sri", &sha512).blake3().blob(&client).await;
        assert_eq!((answer.digest(), origin.count()), (DigestFunction::Blake3.digest(b"file"), 1));
    }
    assert_eq!(ask(&[&url]).blob(&client).await.digest(), sha256(b"file"));
}

#[tokio::test]
async fn only_what_the_allow_list_covers_is_asked_for() {
    let (origin, unlisted) = (Origin::start(), Origin::start());
    let (cluster, client) = start(&format!("fetch_allow = [\"{}\"]", origin.url("/open/"))).await;
    let (closed, elsewhere) = (origin.file("/closed", "x"), unlisted.file("/open/file", "x"));
    let local = cluster.scratch().join("local");
    std::fs::write(&local, "x").unwrap();
    let local = format!("file://{}", local.display());

    for url in [&closed, &elsewhere, &origin.url("/open/../closed"), &origin.url("/open/..%2fclosed")] {
        ask(&[url]).blob(&client).await.assert_origin_failed(Code::PermissionDenied, "fetch_allow");
    }
    ask(&[&local]).blob(&client).await.assert_miss();
    assert_eq!(origin.count(), 0);
    for to in [closed, elsewhere, local] {
        let url = origin.set("/open/moved", Page::Redirect(to));
        ask(&[&url]).blob(&client).await.assert_origin_failed(Code::PermissionDenied, "after a redirect");
    }
    assert_eq!((origin.count(), unlisted.count()), (3, 0));

    let circle = origin.set("/open/circle", Page::Redirect("circle".into()));
    ask(&[&circle]).blob(&client).await.assert_origin_failed(Code::Aborted, "more than 10 redirects");
    for (name, value, words) in
        [("colour", "red", "\"colour\""), ("directory", "a", "\"directory\""), ("checksum.sri", "x", "sha256-")]
    {
        ask(&[&circle]).with(name, value).blob(&client).await.assert_refused(Code::InvalidArgument, words);
    }
}

#[tokio::test]
async fn headers_reach_their_host_and_nothing_else() {
    let (origin, other) = (Origin::start(), Origin::start());
    let (mut cluster, client) = start(&allow(&[&origin, &other])).await;
    origin.set("/next", Page::Redirect(other.file("/file", "file")));
    let (absent, url) = (origin.url("/absent"), origin.set("/first", Page::Redirect("/next".into())));
    let request =
        ask(&[&absent, &url]).with("http_header:Authorization", "sesame-1").with("http_header:X-Key", "sesame-2");
    let answer = request.with("http_header_url:1:X-Key", "sesame-3").blob(&client).await;
    assert_eq!((answer.digest(), answer.qualifiers().len()), (sha256(b"file"), 0));
    assert_eq!(ask(&[&url]).blob(&client).await.qualifiers().len(), 0);
    let failed = ask(&[&format!("{absent}?token=sesame-4")]).with("http_header:X-Key", "sesame-5").blob(&client).await;
    assert!(!failed.message.contains("sesame"), "{failed:?}");

    let sent = origin.requests();
    assert_eq!(
        sent.iter().map(|request| &request.1["x-key"]).collect::<Vec<_>>(),
        ["sesame-2", "sesame-3", "sesame-3", "sesame-5"]
    );
    assert_eq!(sent[2].1["authorization"], "sesame-1");
    assert!(!format!("{:?}", other.requests()).contains("sesame"));

    cluster.stop("router").await;
    cluster.stop("cell-1").await;
    let mut search = std::process::Command::new("grep");
    search.args(["-rl", "sesame"]).arg(cluster.scratch());
    assert_eq!(search.output().unwrap().status.code(), Some(1), "a log or the store holds a secret");
}

#[tokio::test]
async fn a_reader_may_download_and_a_read_only_tenant_may_not() {
    let origin = Origin::start();
    let (mut cluster, client) = start(&allow(&[&origin])).await;
    let (reader, file) = (reader(&cluster).await, ask(&[&origin.file("/file", "variant")]));
    // What a reader's headers bring is not what the URL means to others.
    let variant = file.clone().with("http_header:Accept", "text/variant");
    assert_eq!(variant.clone().with("checksum.sri", &sri(b"variant")).blob(&reader).await.digest(), sha256(b"variant"));
    assert_eq!(variant.blob(&reader).await.digest(), sha256(b"variant"));
    origin.file("/file", "usual");
    assert_eq!(file.blob(&reader).await.digest(), sha256(b"usual"));
    assert_eq!((file.blob(&client).await.digest(), origin.count()), (sha256(b"usual"), 3));

    cluster.configure(&[cell(1, ""), tenant(ALPHA, &format!("state = \"read-only\"\n{}", allow(&[&origin])))]).await;
    until("the cell knows", async || ask(&[&origin.url("/absent")]).blob(&client).await.message.contains("read-only"))
        .await;
    ask(&[&origin.file("/new", "new")]).blob(&client).await.assert_miss();
    assert_eq!(file.blob(&client).await.digest(), sha256(b"usual"));
}

#[tokio::test]
async fn equal_calls_of_one_tenant_share_a_download() {
    let origin = Origin::start();
    let keys = allow(&[&origin]);
    let cluster = Cluster::start(&[cell(1, ""), tenant(ALPHA, &keys), tenant(BETA, &keys)]).await;
    let (alpha, beta) = (cluster.client(ALPHA).await, cluster.client(BETA).await);
    let file = ask(&[&origin.file("/file", "file")]);
    origin.hold(true);
    // These give up only after they have joined the download.
    let hasty = file.clone().within(Duration::from_millis(1));
    for answer in join_all([&alpha, &beta].repeat(20).into_iter().map(|client| hasty.blob(client))).await {
        answer.assert_origin_failed(Code::DeadlineExceeded, "goes on");
    }
    let (answers, ()) =
        tokio::join!(join_all([&alpha, &beta].repeat(20).into_iter().map(|client| file.blob(client))), async {
            until("both tenants ask", async || origin.count() == 2).await;
            origin.hold(false);
        });
    assert!(answers.iter().all(|answer| answer.digest() == sha256(b"file")));
    assert_eq!(origin.count(), 2);
}

#[tokio::test]
async fn downloads_are_bounded_in_number_and_size() {
    let origin = Origin::start();
    let (cluster, client) = start(&format!("cache_gib = 0.002\n{}", allow(&[&origin]))).await;
    for page in [Page::File, Page::Streamed] {
        let large = ask(&[&origin.set("/large", page(noise(1, 4 << 20)))]);
        large.blob(&client).await.assert_origin_failed(Code::ResourceExhausted, "larger than");
    }
    assert_eq!(listed(&cluster, "blobs").await.len(), 0);

    origin.hold(true);
    let numbered = |at: usize| ask(&[&origin.file(&format!("/{at}"), "x")]);
    for at in 0..256 {
        numbered(at)
            .within(Duration::from_millis(1))
            .blob(&client)
            .await
            .assert_origin_failed(Code::DeadlineExceeded, "");
    }
    numbered(256).blob(&client).await.assert_refused(Code::ResourceExhausted, "256 downloads");
    until("the first ones run", async || origin.count() >= 2 + 8).await;
    assert_eq!(origin.count(), 2 + 8);
    origin.hold(false);
    assert_eq!(numbered(255).blob(&client).await.digest(), sha256(b"x"));
}

#[tokio::test]
async fn an_https_origin_needs_a_trusted_certificate() {
    let mut cluster = Cluster::new().await;
    let (ca, unknown) = (TestCa::new(cluster.scratch(), "ca"), TestCa::new(cluster.scratch(), "unknown"));
    let (trusted, untrusted) = (Origin::with_tls(&ca), Origin::with_tls(&unknown));
    cluster.environment.push(("SSL_CERT_FILE".into(), ca.path.display().to_string()));
    cluster.start_with(&[cell(1, ""), tenant(ALPHA, &allow(&[&trusted, &untrusted]))]).await;
    let client = cluster.client(ALPHA).await;
    assert_eq!(ask(&[&trusted.file("/file", "file")]).blob(&client).await.digest(), sha256(b"file"));
    ask(&[&untrusted.file("/file", "file")]).blob(&client).await.assert_origin_failed(Code::Unavailable, "certificate");
}
