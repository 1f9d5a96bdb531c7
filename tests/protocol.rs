//! The gRPC cache calls, as their spec and real clients need them.

mod requests;
mod results;

use cellgate_proto::{
    Digest, DigestFunction,
    google::bytestream::QueryWriteStatusRequest,
    reapi::{batch_update_blobs_request::Request as Update, *},
};
use fastcdc::v2020::{FastCDC, Normalization};
use prost::Message;
use tonic::Code;

use crate::support::*;

const ZSTD: i32 = 1;

async fn start() -> (Cluster, Client) {
    let cluster = Cluster::start(&[cell(1, ""), tenant("spoke-aa", "")]).await;
    let client = cluster.client("spoke-aa").await;
    (cluster, client)
}

fn pack(data: &[u8]) -> Vec<u8> {
    zstd::encode_all(data, 3).unwrap()
}

async fn write_status(client: &Client, name: &str) -> (i64, bool) {
    let status = client
        .streams()
        .query_write_status(QueryWriteStatusRequest { resource_name: name.into() })
        .await
        .unwrap()
        .into_inner();
    (status.committed_size, status.complete)
}

#[tokio::test]
async fn reads_any_range_plain_and_as_zstd_in_both_functions() {
    let (_cluster, client) = start().await;
    let mixed = [text(1, 400_000), noise(1, 400_000)].concat();
    for (data, function) in [
        (&mixed[..], DigestFunction::Sha256),
        (&mixed[..], DigestFunction::Blake3),
        (&mixed[..5000], DigestFunction::Blake3),
    ] {
        let (digest, packed, size) = (function.digest(data), pack(data), data.len() as i64);
        assert_eq!(client.missing(&[digest]).await.unwrap(), 1);
        assert_eq!(
            client.send(Client::messages(&client.write_name(&digest, true), 0, &packed, 9000)).await.unwrap(),
            packed.len() as i64
        );
        let read = async |zstd, offset, limit| client.read_range(client.read_name(&digest, zstd), offset, limit).await;
        for offset in [0, 1, size.min(262_144), size / 3 * 2, size] {
            let rest = &data[offset as usize..];
            assert!(read(false, offset, 0).await.unwrap() == rest);
            assert!(read(false, offset, 1000).await.unwrap() == rest[..rest.len().min(1000)]);
            assert!(zstd::decode_all(&read(true, offset, 0).await.unwrap()[..]).unwrap() == rest);
        }
        assert!(read(true, 0, 0).await.unwrap().len() < data.len() * 3 / 4);
        let refused = [
            read(false, -1, 0).await,
            read(false, size + 1, 0).await,
            read(false, 0, -1).await,
            read(true, 0, 5).await,
        ]
        .map(code);
        assert_eq!(refused, [Code::OutOfRange, Code::OutOfRange, Code::InvalidArgument, Code::InvalidArgument]);
        assert_eq!(code(client.read(&Digest { size: digest.size - 1, ..digest }).await), Code::NotFound);
    }
    let empty = sha256(b"");
    assert_eq!((client.missing(&[empty]).await.unwrap(), client.read(&empty).await.unwrap().len()), (0, 0));
    assert_eq!(client.write(b"").await.unwrap(), empty);
}

#[tokio::test]
async fn a_bad_upload_is_refused_and_stores_nothing() {
    let (cluster, client) = start().await;
    for size in [100, 700_000] {
        let (data, digest) = (noise(1, size), sha256(&noise(1, size)));
        let (plain, packed) = (client.write_name(&digest, false), client.write_name(&digest, true));
        let mut gap = Client::messages(&plain, 0, &data, size / 2);
        gap[1].write_offset += 1;
        let cut_short = pack(&data);
        for messages in [
            Client::messages(&plain, 0, &noise(2, size), 60_000),
            Client::messages(&plain, 0, &data[1..], 60_000),
            Client::messages(&plain, 0, &[&data[..], b"x"].concat(), 60_000),
            Client::messages(&packed, 0, &pack(&vec![0; 200 << 20]), 60_000),
            Client::messages(&packed, 0, &cut_short[..cut_short.len() - 1], 60_000),
            Client::messages(&packed, 0, &data, 60_000),
            [Client::messages(&plain, 0, &data, size), Client::messages("", size, b"", 1)].concat(),
            gap,
        ] {
            assert_eq!(code(client.send(messages).await), Code::InvalidArgument);
        }
        assert_eq!((client.missing(&[digest]).await.unwrap(), write_status(&client, &plain).await), (1, (0, false)));
    }
    until("nothing is left behind", async || std::fs::read_dir(cluster.dir().join("cell-1/tmp")).unwrap().count() == 0)
        .await;
}

#[tokio::test]
async fn a_broken_upload_resumes_where_it_stands() {
    let (cluster, client) = start().await;
    for (seed, zstd) in [(1, false), (2, true)] {
        let (data, digest) = (noise(seed, 900_000), sha256(&noise(seed, 900_000)));
        let name = client.write_name(&digest, zstd);
        let encoded = |part: &[u8]| if zstd { pack(part) } else { part.to_vec() };
        let (response, mut sending) = raw::open(
            &raw::connect(&cluster.address("router")).await,
            cellgate_model::Rpc::Write,
            &[("authorization", &format!("Bearer {}", client.key))],
        )
        .await
        .unwrap();
        for message in &Client::messages(&name, 0, &encoded(&data), 20_000)[..30] {
            sending.send_data(cellgate_net::grpc::frame(message), false).unwrap();
        }
        sending.send_data(Default::default(), true).unwrap();
        assert_ne!(raw::status(response).await, Code::Ok, "an unfinished stream must not pass for stored");

        let (committed, complete) = write_status(&client, &name).await;
        assert!((500_000..=600_000).contains(&committed) && !complete, "{committed}");
        assert_eq!(code(client.send(Client::messages(&name, 700_000, b"x", 1)).await), Code::Aborted);
        client
            .send(Client::messages(&name, committed as usize, &encoded(&data[committed as usize..]), 50_000))
            .await
            .unwrap();
        assert_eq!(write_status(&client, &name).await, (900_000, true));
        client.read(&digest).await.unwrap();
    }
}

#[tokio::test]
async fn each_entry_of_a_batch_has_its_own_status() {
    let (_cluster, client) = start().await;
    let (instance_name, blobs) =
        (client.instance.clone(), [text(1, 5000), text(2, 3 << 20), noise(3, 2 << 20), text(4, 50)]);
    let update =
        |at: usize, data: Vec<u8>, compressor| Update { digest: Some(sha256(&blobs[at]).to_reapi()), data, compressor };
    let requests = vec![
        update(0, pack(&blobs[0]), ZSTD),
        update(1, blobs[1].to_vec(), 0),
        update(2, blobs[2].to_vec(), 0),
        update(3, b"wrong".into(), 0),
    ];
    let updated = client
        .cas()
        .batch_update_blobs(BatchUpdateBlobsRequest {
            instance_name: instance_name.clone(),
            requests,
            digest_function: 0,
        })
        .await;
    assert_eq!(
        updated
            .unwrap()
            .into_inner()
            .responses
            .iter()
            .map(|entry| entry.status.as_ref().unwrap().code)
            .collect::<Vec<_>>(),
        [0, 0, 0, 3]
    );

    let mut request = BatchReadBlobsRequest {
        instance_name,
        digests: blobs.iter().map(|data| sha256(data).to_reapi()).collect(),
        ..Default::default()
    };
    for compressors in [vec![], vec![ZSTD]] {
        request.acceptable_compressors = compressors.clone();
        let entries = client.cas().batch_read_blobs(request.clone()).await.unwrap().into_inner().responses;
        assert_eq!(entries[3].status.as_ref().unwrap().code, Code::NotFound as i32);
        for (entry, data) in entries.iter().zip(&blobs).take(3) {
            assert_eq!(entry.compressor == ZSTD, !compressors.is_empty());
            assert!(
                *data
                    == if entry.compressor == ZSTD {
                        zstd::decode_all(&entry.data[..]).unwrap()
                    } else {
                        entry.data.clone()
                    }
            );
        }
    }
    let crowded = BatchReadBlobsRequest { digests: vec![Default::default(); 1_100_000], ..request.clone() };
    assert!(client.cas().batch_read_blobs(crowded).await.unwrap_err().message().contains("1000000 fields"));
    request.digests[3].size_bytes = 1 << 30;
    assert_eq!(code(client.cas().batch_read_blobs(request).await), Code::InvalidArgument);
}

#[tokio::test]
async fn a_result_is_a_hit_only_with_all_its_outputs() {
    let (_cluster, client) = start().await;
    let file = FileNode { name: "f".into(), digest: Some(sha256(b"in the tree").to_reapi()), ..Default::default() };
    let tree = Tree {
        root: Some(Directory::default()),
        children: vec![Directory { files: vec![file], ..Default::default() }],
    }
    .encode_to_vec();
    let result = ActionResult {
        output_directories: vec![OutputDirectory {
            path: "d".into(),
            tree_digest: Some(sha256(&tree).to_reapi()),
            ..Default::default()
        }],
        stdout_digest: Some(sha256(b"stdout").to_reapi()),
        ..Client::result_of(&[sha256(b"file"), sha256(b"")])
    };
    client.put_result("action", &result).await.unwrap();
    for blob in [&b"file"[..], b"stdout", &tree, b"in the tree"] {
        assert_eq!(code(client.get_result("action").await), Code::NotFound);
        client.write(blob).await.unwrap();
    }
    assert_eq!(client.get_result("action").await.unwrap(), result);
    let action_digest = Some(sha256(b"action").to_reapi());
    let inline = GetActionResultRequest {
        instance_name: client.instance.clone(),
        action_digest,
        inline_stdout: true,
        ..Default::default()
    };
    assert_eq!(client.results().get_action_result(inline).await.unwrap().into_inner().stdout_raw, b"stdout");

    let huge = Client::result_of(&vec![sha256(b"file"); 50_000]);
    assert!(huge.encoded_len() > 6 << 20);
    client.put_result("huge", &huge).await.unwrap();
    assert!(client.get_result("huge").await.unwrap() == huge);
}

#[tokio::test]
async fn a_tree_comes_in_pages_without_its_lost_parts() {
    let (_cluster, client) = start().await;
    let leaf = |name: u32| Directory {
        symlinks: vec![SymlinkNode { name: name.to_string(), ..Default::default() }],
        ..Default::default()
    };
    let node = |name: u32| DirectoryNode {
        name: name.to_string(),
        digest: Some(sha256(&leaf(name).encode_to_vec()).to_reapi()),
    };
    let root = Directory { directories: (0..5).map(node).collect(), ..Default::default() };
    let root_digest = Some(sha256(&root.encode_to_vec()).to_reapi());
    let first_page = async |page_token: &str| {
        let request = GetTreeRequest {
            instance_name: client.instance.clone(),
            root_digest: root_digest.clone(),
            page_size: 3,
            page_token: page_token.into(),
            digest_function: 0,
        };
        client.cas().get_tree(request).await?.into_inner().message().await.map(Option::unwrap)
    };
    assert_eq!(code(first_page("").await), Code::NotFound);
    for directory in [root.clone(), leaf(0), leaf(1), leaf(3), leaf(4)] {
        client.write(&directory.encode_to_vec()).await.unwrap();
    }
    let page = first_page("").await.unwrap();
    assert_eq!(page.directories, [root, leaf(0), leaf(1)]);
    assert_eq!(
        first_page(&page.next_page_token).await.unwrap(),
        GetTreeResponse { directories: vec![leaf(3), leaf(4)], next_page_token: String::new() }
    );
}

#[tokio::test]
async fn a_split_cuts_as_clients_do_and_a_splice_is_verified() {
    let (_cluster, client) = start().await;
    let chunks_of = |data: &bytes::Bytes| -> Vec<_> {
        let cuts = FastCDC::with_level(data, 128 << 10, 512 << 10, 2 << 20, Normalization::Level2);
        cuts.map(|cut| data.slice(cut.offset..cut.offset + cut.length)).collect()
    };
    let digests_of = |chunks: &[bytes::Bytes]| chunks.iter().map(|chunk| sha256(chunk).to_reapi()).collect::<Vec<_>>();
    let split = async |data: &[u8]| {
        let request = SplitBlobRequest {
            instance_name: client.instance.clone(),
            blob_digest: Some(sha256(data).to_reapi()),
            ..Default::default()
        };
        client.cas().split_blob(request).await.map(|answer| answer.into_inner().chunk_digests)
    };
    let splice = async |data: &[u8], chunk_digests| {
        let request = SpliceBlobRequest {
            instance_name: client.instance.clone(),
            blob_digest: Some(sha256(data).to_reapi()),
            chunk_digests,
            ..Default::default()
        };
        code(client.cas().splice_blob(request).await)
    };
    let original = noise(1, 9 << 20);
    assert_eq!(code(split(&original).await), Code::NotFound);
    client.write(&original).await.unwrap();
    assert_eq!(split(&original).await.unwrap(), digests_of(&chunks_of(&original)));

    let edited: bytes::Bytes = [&original[..4 << 20], b"edit", &original[4 << 20..]].concat().into();
    let chunks = chunks_of(&edited);
    assert_eq!(splice(&edited, digests_of(&chunks)).await, Code::NotFound);
    let mut uploaded = 0;
    for chunk in &chunks {
        if client.missing(&[sha256(chunk)]).await.unwrap() == 1 {
            uploaded += client.write(chunk).await.map(|_| 1).unwrap();
        }
    }
    assert!((1..=2).contains(&uploaded), "{uploaded}");
    assert_eq!(splice(&edited, digests_of(&chunks).into_iter().rev().collect()).await, Code::InvalidArgument);
    assert_eq!(splice(&edited, digests_of(&chunks)).await, Code::Ok);
    client.read(&sha256(&edited)).await.unwrap();
    assert_eq!(split(&edited).await.unwrap(), digests_of(&chunks));
}
