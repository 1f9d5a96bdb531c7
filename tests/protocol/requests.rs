//! Requests of real clients that the spec does not foresee, or leaves to the server.

use cellgate_model::Rpc;
use cellgate_net::grpc;
use cellgate_proto::reapi::{chunking_function::Value as Chunking, *};
use fastcdc::v2020::{FastCDC, Normalization};
use serde_json::json;
use tonic::Code;

use super::start;
use crate::support::*;

#[tokio::test]
async fn a_digest_with_no_hash_and_no_size_is_the_empty_blob() {
    let (_cluster, client) = start().await;
    let (instance_name, absent) = (client.instance.clone(), sha256(b"absent").to_reapi());
    let missing = async |blob_digests| {
        let request =
            FindMissingBlobsRequest { instance_name: instance_name.clone(), blob_digests, digest_function: 0 };
        client.cas().find_missing_blobs(request).await.map(|answer| answer.into_inner().missing_blob_digests)
    };
    assert_eq!(missing(vec![Digest::default(), absent.clone()]).await.unwrap(), [absent]);
    assert_eq!(code(missing(vec![Digest { hash: String::new(), size_bytes: 1 }]).await), Code::InvalidArgument);
    let request = BatchReadBlobsRequest { instance_name, digests: vec![Digest::default()], ..Default::default() };
    let read = client.cas().batch_read_blobs(request).await.unwrap().into_inner().responses.remove(0);
    assert_eq!((read.status.unwrap().code, read.data.len()), (0, 0));
}

#[tokio::test]
async fn a_split_gives_fastcdcs_chunks_whatever_the_blob_was_spliced_from() {
    let (_cluster, client) = start().await;
    // The second has chunks of sizes that FastCDC allows, and is said to be FastCDC's.
    for (seed, piece, claimed) in [(1, 3 << 20, Chunking::Unknown), (2, 1 << 20, Chunking::FastCdc2020)] {
        let data = noise(seed, 2 * piece);
        let (instance_name, blob_digest) = (client.instance.clone(), Some(sha256(&data).to_reapi()));
        let mut splice = SpliceBlobRequest { instance_name, blob_digest, ..Default::default() };
        splice.set_chunking_function(claimed);
        for chunk in data.chunks(piece) {
            splice.chunk_digests.push(client.write(chunk).await.unwrap().to_reapi());
        }
        client.cas().splice_blob(splice.clone()).await.unwrap();

        let SpliceBlobRequest { instance_name, blob_digest, .. } = splice;
        let chunking_function = Chunking::FastCdc2020.into();
        let split = SplitBlobRequest { instance_name, blob_digest, chunking_function, digest_function: 0 };
        let cuts = FastCDC::with_level(&data, 128 << 10, 512 << 10, 2 << 20, Normalization::Level2);
        let chunks: Vec<_> = cuts.map(|cut| sha256(&data[cut.offset..cut.offset + cut.length])).collect();
        let chunk_digests = chunks.iter().map(|chunk| chunk.to_reapi()).collect();
        let layout = client.cas().split_blob(split).await.unwrap().into_inner();
        assert_eq!(layout, SplitBlobResponse { chunk_digests, chunking_function });
        assert_eq!(client.missing(&chunks).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn the_capabilities_name_the_largest_blob_that_is_taken() {
    let config = [
        "[limits]\nblob_gib = 4\n".into(),
        cell(1, "capacity_gib = 8"),
        cell(2, "capacity_gib = 2"),
        tenant("spoke-limit", "cell = 1"),
        tenant("spoke-capacity", "cell = 2"),
        tenant("spoke-budget", "cell = 2\ncache_gib = 1"),
    ];
    let cluster = Cluster::start(&config).await;
    let client = cluster.client_with("", Some(&cluster.key("spoke-limit,spoke-capacity,spoke-budget").await));
    let stranger = cluster.client("spoke-limit").await;
    for (client, gib) in [
        (client.on("spoke-limit"), 4),
        (client.on("spoke-capacity"), 2),
        (client.on("spoke-budget"), 1),
        // Another's budget would show that it exists.
        (stranger.on("spoke-budget"), 4),
    ] {
        let cache = client.capabilities().await.unwrap().cache_capabilities.unwrap();
        assert_eq!(cache.max_cas_blob_size_bytes, gib << 30, "{}", client.instance);
    }
}

#[tokio::test]
async fn a_key_in_the_authority_is_accepted_and_never_logged() {
    let mut cluster = Cluster::new().await;
    cluster.environment.push(("CELLGATE_LOG_LEVEL".into(), "debug".into()));
    cluster.start_with(&[cell(1, ""), tenant("spoke-aa", "")]).await;
    let key = cluster.key("spoke-aa").await;
    let connection = raw::connect(&cluster.address("router")).await;
    for (suffix, expected) in [("", Code::Ok), ("0", Code::Unauthenticated)] {
        let url = format!("http://ci:{key}{suffix}@localhost{}", Rpc::FindMissingBlobs.grpc_path().unwrap());
        let request = http::Request::post(url).header("content-type", "application/grpc").body(()).unwrap();
        let (response, mut sending) = connection.clone().ready().await.unwrap().send_request(request, false).unwrap();
        let message = FindMissingBlobsRequest { instance_name: "spoke-aa".into(), ..Default::default() };
        sending.send_data(grpc::frame(&message), true).unwrap();
        assert_eq!(raw::status(response).await, expected);
    }
    cluster.audit_record("cell-1", json!({ "rpc": "FindMissingBlobs", "client_id": "ci" })).await;
    cluster.audit_record("router", json!({ "rpc": "FindMissingBlobs", "result": "denied" })).await;
    let secret = key.rsplit('_').next().unwrap();
    for name in ["router", "cell-1"] {
        let process = cluster.process(name);
        let written = [process.log(), process.metrics().await, json!(cluster.audit(name)).to_string()].concat();
        assert!(!written.contains(secret), "{name}");
    }
}
