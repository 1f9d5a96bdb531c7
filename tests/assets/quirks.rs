//! Origins that are busy, break off or compress unasked, and requests that say more than they need to.

use std::{fs, process::Command};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use cellgate_proto::google::rpc::Status;
use prost::Message;
use tonic::Code;

use super::{
    Origin, allow,
    asking::{ask, sri},
    origin::Page,
    start,
};
use crate::support::{Cluster, noise, sha256, text, tools};

fn gzip(cluster: &Cluster, content: &[u8]) -> Bytes {
    let path = cluster.scratch().join("plain");
    fs::write(&path, content).unwrap();
    Command::new(tools::program("gzip")).arg("-c").arg(path).output().unwrap().stdout.into()
}

fn cut(length: usize, page: &Page) -> Page {
    Page::Cut(length, Box::new(page.clone()))
}

#[tokio::test]
async fn what_may_pass_is_tried_again_and_another_mirror_comes_first() {
    let origin = Origin::start();
    let (_cluster, client) = start(&allow(&[&origin])).await;
    let url = origin.file("/busy", "content");
    origin.set_first("/busy", [503, 429, 408, 500].map(Page::Status));
    assert_eq!((ask(&[&url]).blob(&client).await.digest(), origin.count()), (sha256(b"content"), 5));
    ask(&[&origin.set("/denied", Page::Status(403))])
        .blob(&client)
        .await
        .assert_origin_failed(Code::PermissionDenied, "403");
    assert_eq!(origin.count(), 6);

    let (first, second) = (origin.file("/first", "first"), origin.url("/absent"));
    origin.set_first("/first", [503, 503].map(Page::Status));
    assert_eq!(ask(&[&first, &second]).blob(&client).await.digest(), sha256(b"first"));
    let paths: Vec<_> = origin.requests().drain(6..).map(|request| request.0).collect();
    assert_eq!(paths, ["/first", "/absent", "/first", "/first"]);
}

#[tokio::test]
async fn a_download_that_breaks_off_goes_on_and_never_joins_two_files() {
    let origin = Origin::start();
    let (_cluster, client) = start(&allow(&[&origin])).await;
    let (content, other) = (noise(1, 200_000), noise(2, 200_000));

    // It breaks off more often than a request is tried, and each time gets further.
    let tagged = Page::With(vec![("etag", "\"1\"")], content.clone());
    origin.set_first("/ranges", vec![cut(10_000, &tagged); 12].into_iter().chain([Page::Status(503)]));
    let url = origin.set("/redirect", Page::Redirect(origin.set("/ranges", tagged.clone())));
    assert_eq!(ask(&[&url]).blob(&client).await.digest(), sha256(&content));
    assert!(origin.requests().last().unwrap().1.contains_key("range"));

    let plain = Page::File(content.clone());
    origin.set_first("/plain", [cut(50_000, &plain), cut(20_000, &plain), cut(90_000, &plain)]);
    assert_eq!(ask(&[&origin.set("/plain", plain.clone())]).blob(&client).await.digest(), sha256(&content));

    for (before, after) in
        [(plain, Page::File(other.clone())), (tagged, Page::With(vec![("etag", "\"2\"")], other.clone()))]
    {
        let path = format!("/changes-{}", origin.count());
        origin.set_first(&path, [cut(50_000, &before)]);
        let answer = ask(&[&origin.set(&path, after)]).blob(&client).await;
        // On a busy machine no byte may have come before the cut.
        if answer.code != Code::Ok || answer.digest() != sha256(&other) {
            answer.assert_origin_failed(Code::Unavailable, "changed");
        }
    }
}

#[tokio::test]
async fn gzip_as_a_coding_is_decoded_unless_the_file_is_named_so() {
    let origin = Origin::start();
    let (cluster, client) = start(&format!("cache_gib = 0.005\n{}", allow(&[&origin]))).await;
    let content = [text(1, 1 << 20), noise(1, 100_000)].concat();
    let packed = gzip(&cluster, &content);
    let coded = |coding, body: &Bytes| Page::With(vec![("content-encoding", coding), ("etag", "\"1\"")], body.clone());
    let fetch = async |path, page| ask(&[&origin.set(path, page)]).blob(&client).await;

    origin.set_first("/a.js", [cut(30_000, &coded("gzip", &packed))]);
    let checked = ask(&[&origin.set("/a.js", coded("gzip", &packed))]).with("checksum.sri", &sri(&content));
    assert_eq!(checked.blob(&client).await.digest(), sha256(&content));
    assert_eq!(fetch("/b.js", coded("X-GZIP", &packed)).await.digest(), sha256(&content));
    assert_eq!(fetch("/c.tar.gz", coded("gzip", &packed)).await.digest(), sha256(&packed));
    assert_eq!(fetch("/d.tgz", Page::Redirect(origin.url("/b.js"))).await.digest(), sha256(&packed));
    assert_eq!(fetch("/e", coded("UTF-8", &packed)).await.digest(), sha256(&packed));
    fetch("/f", coded("br", &packed)).await.assert_origin_failed(Code::Aborted, "only gzip");
    fetch("/g", coded("gzip", &packed.slice(..5000))).await.assert_origin_failed(Code::Aborted, "gzip");
    let bomb = gzip(&cluster, &vec![0; 20 << 20]);
    fetch("/h", coded("gzip", &bomb)).await.assert_origin_failed(Code::ResourceExhausted, "budget");
}

#[tokio::test]
async fn one_checksum_of_many_is_enough_and_headers_may_be_repeated() {
    let origin = Origin::start();
    let (_cluster, client) = start(&allow(&[&origin])).await;
    let wrong = |seed| format!("sha512-{}", BASE64_STANDARD.encode(noise(seed, 64)));
    let many =
        (0..20).map(wrong).chain(["md5-kAFQmDzST7DWlj99KOF/cg==".into(), sri(b"file")]).collect::<Vec<_>>().join(" ");
    let request = ask(&[&origin.file("/file", "file")]).with("checksum.sri", &many);
    let request =
        request.with("http_header:Accept", "a").with("http_header:accept", "b").with("http_header:X-Key", "all");
    let request = request.with("http_header_url:0:X-Key", "one").with("http_header_url:0:X-Key", "two");
    assert_eq!(request.blob(&client).await.digest(), sha256(b"file"));
    let sent = origin.requests().remove(0).1;
    let values = |name| sent.get_all(name).iter().map(|value| value.to_str().unwrap()).collect::<Vec<_>>();
    assert_eq!([values("accept"), values("x-key")], [["a", "b"], ["one", "two"]]);
    // The hashes that did not match have not come to stand for the file.
    let other = ask(&[&origin.url("/absent")]).with("checksum.sri", &wrong(0));
    other.blob(&client).await.assert_origin_failed(Code::NotFound, "404");
}

#[tokio::test]
async fn unsupported_qualifiers_come_with_a_bad_request_detail() {
    let origin = Origin::start();
    let (_cluster, client) = start(&allow(&[&origin])).await;
    let request = ask(&[&origin.file("/file", "file")]).with("colour", "red").with("size", "9");
    for answer in [request.blob(&client).await, request.directory(&client).await] {
        answer.assert_refused(Code::InvalidArgument, r#""colour", "size""#);
        let detail = Status::decode(&answer.details[..]).unwrap().details.remove(0);
        assert_eq!(detail.type_url, "type.googleapis.com/google.rpc.BadRequest");
        // A BadRequest is a list of messages in field 1, each with two texts.
        let violation = |name: &str| {
            let mut fields = Vec::new();
            prost::encoding::string::encode(1, &"qualifiers.name".to_owned(), &mut fields);
            prost::encoding::string::encode(2, &format!("\"{name}\" not supported"), &mut fields);
            [&[0x0a, fields.len() as u8], &fields[..]].concat()
        };
        assert_eq!(detail.value, [violation("colour"), violation("size")].concat());
    }
}
