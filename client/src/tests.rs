//! The client against a server on loopback that answers as each test says.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::{Buf, BufMut, Bytes};
use cellgate_proto::{
    Digest,
    DigestFunction::Sha256,
    google::{
        bytestream::{ReadResponse, WriteRequest, WriteResponse},
        rpc,
    },
    reapi::{ActionResult, BatchReadBlobsResponse, FindMissingBlobsResponse, batch_read_blobs_response},
    resource::ResourceName,
};
use futures_util::{StreamExt, stream};
use h2::{RecvStream, server::SendResponse};
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use prost::Message;
use tokio::net::TcpListener;
use tonic::{Code, transport::Endpoint};

use crate::{Client, Connection, Credential, Error, WriteError};

/// Longer than a busy machine stalls.
const LONG: Duration = Duration::from_secs(60);

/// What the server does with one call.
enum Reply {
    Messages(Vec<Vec<u8>>),
    Refuse(Code),
    /// Neither reads the request nor answers.
    Freeze,
}

fn message(message: impl Message) -> Reply {
    Reply::Messages(vec![message.encode_to_vec()])
}

fn pieces(pieces: &[&str]) -> Reply {
    Reply::Messages(pieces.iter().map(|piece| ReadResponse { data: piece.as_bytes().into() }.encode_to_vec()).collect())
}

struct Received {
    headers: HeaderMap,
    messages: Vec<Bytes>,
}

type Calls = Arc<Mutex<Vec<Received>>>;

async fn answer(request: http::Request<RecvStream>, mut responder: SendResponse<Bytes>, reply: Reply, calls: Calls) {
    let (messages, code) = match reply {
        Reply::Messages(messages) => (messages, Code::Ok),
        Reply::Refuse(code) => (Vec::new(), code),
        Reply::Freeze => return std::future::pending().await,
    };
    let (head, mut body) = request.into_parts();
    let mut bytes = Vec::new();
    while let Some(Ok(data)) = body.data().await {
        body.flow_control().release_capacity(data.len()).unwrap();
        bytes.put(data);
    }
    let mut unread = Bytes::from(bytes);
    let mut received = Received { headers: head.headers, messages: Vec::new() };
    while unread.try_get_u8().is_ok() {
        let length = unread.get_u32();
        received.messages.push(unread.split_to(length as usize));
    }
    calls.lock().push(received);

    let Ok(mut stream) = responder.send_response(http::Response::new(()), false) else { return };
    for message in messages {
        let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
        stream.send_data(frame.into(), false).unwrap();
    }
    let status = (tonic::Status::GRPC_STATUS, HeaderValue::from(code as i32));
    stream.send_trailers(HeaderMap::from_iter([status])).unwrap();
}

/// A client of a server that gives these replies in turn.
async fn serve(replies: impl Into<Vec<Reply>>, silence: Duration) -> (Client, Calls) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let channel = Endpoint::from_shared(format!("http://{}", listener.local_addr().unwrap())).unwrap().connect_lazy();
    let mut replies = replies.into().into_iter();
    let calls = Calls::default();
    let record = calls.clone();
    tokio::spawn(async move {
        let mut connection = h2::server::handshake(listener.accept().await.unwrap().0).await.unwrap();
        while let Some(Ok((request, responder))) = connection.accept().await {
            tokio::spawn(answer(request, responder, replies.next().expect("one call too many"), record.clone()));
        }
    });
    let connection = Connection::new(channel, Some(Credential::bearer("s3cret").unwrap()));
    (Client::new(connection, "main", silence), calls)
}

/// What a reader gave, and how it ended.
async fn read(client: &Client, digest: Digest) -> (Vec<u8>, Result<(), Error>) {
    let mut reader = client.read(digest).await.unwrap();
    let mut content = Vec::new();
    loop {
        match reader.next().await {
            Ok(Some(piece)) => content.put(piece),
            end => return (content, end.map(drop)),
        }
    }
}

#[tokio::test]
async fn a_read_gives_its_last_piece_only_if_the_digest_is_right() {
    let digest = Sha256.digest(b"abcd");
    let (client, _) = serve([pieces(&["ab", "", "cd", ""]), pieces(&[])], LONG).await;
    assert!(matches!(read(&client, digest).await, (content, Ok(())) if content == b"abcd"));
    assert!(matches!(read(&client, Sha256.digest(b"")).await, (content, Ok(())) if content.is_empty()));

    for wrong in [&["ab", "cX"][..], &["ab"], &["ab", "cde"], &["ab", "cd", "e"]] {
        let (client, _) = serve([pieces(wrong)], LONG).await;
        let (content, end) = read(&client, digest).await;
        assert_eq!(content, b"ab", "{wrong:?}");
        assert!(matches!(end, Err(Error::WrongBytes(named)) if named == digest), "{wrong:?}");
    }
}

#[tokio::test]
async fn a_batch_is_put_in_order_and_verified() {
    let batch = |entries: &[(&str, Code)]| {
        let entry = |(data, code): &(&str, Code)| batch_read_blobs_response::Response {
            data: data.as_bytes().into(),
            status: Some(rpc::Status { code: *code as i32, ..Default::default() }),
            ..Default::default()
        };
        message(BatchReadBlobsResponse { responses: entries.iter().map(entry).collect() })
    };
    let replies = [
        batch(&[("b", Code::Ok), ("a", Code::Ok)]),
        batch(&[("a", Code::Ok), ("X", Code::Ok)]),
        batch(&[("a", Code::Ok)]),
        batch(&[("a", Code::Ok), ("", Code::NotFound)]),
    ];
    let (client, _) = serve(replies, LONG).await;
    let digests = [Sha256.digest(b"a"), Sha256.digest(b"b")];
    assert_eq!(client.read_batch(Sha256, &digests).await.unwrap(), ["a", "b"]);
    for expected in [Code::DataLoss, Code::DataLoss, Code::NotFound] {
        assert_eq!(client.read_batch(Sha256, &digests).await.unwrap_err().code(), expected);
    }
}

#[tokio::test]
async fn only_blobs_that_were_asked_about_can_be_missing() {
    let digests: Vec<_> = (0..10_001_u32).map(|number| Sha256.digest(&number.to_le_bytes())).collect();
    let missing = |digests: &[Digest]| {
        message(FindMissingBlobsResponse { missing_blob_digests: digests.iter().map(Digest::to_reapi).collect() })
    };
    let replies = [missing(&[digests[7], digests[7], Sha256.digest(b"another")]), missing(&[digests[10_000]])];
    let (client, _) = serve(replies, LONG).await;
    assert_eq!(client.find_missing(Sha256, &digests).await.unwrap(), [digests[7], digests[10_000]]);
}

#[tokio::test]
async fn a_write_names_its_blob_once_and_tells_whose_fault_a_failure_is() {
    let replies = [message(WriteResponse { committed_size: 4 }), Reply::Refuse(Code::PermissionDenied), Reply::Freeze];
    let (client, calls) = serve(replies, LONG).await;
    let digest = Sha256.digest(b"abcd");
    let content = || stream::iter(["ab", "cd"]).map(|piece| Ok(Bytes::from(piece)));
    client.write::<&str>(digest, content()).await.unwrap();
    let sent: Vec<_> = calls.lock()[0].messages.iter().map(|bytes| WriteRequest::decode(&bytes[..]).unwrap()).collect();
    let name = ResourceName::of_write(&sent[0].resource_name).unwrap();
    assert_eq!((name.instance, name.digest, name.upload.map(str::len)), ("main", digest, Some(36)));
    assert_eq!(
        sent[1..],
        [WriteRequest { write_offset: 2, finish_write: true, data: "cd".into(), ..Default::default() }]
    );

    let refused = client.write(digest, content()).await;
    assert!(matches!(refused, Err(WriteError::Call(error)) if error.code() == Code::PermissionDenied));
    let damaged = content().take(1).chain(stream::iter([Err("the disk")]));
    assert!(matches!(client.write(digest, damaged).await, Err(WriteError::Source("the disk"))));
}

#[tokio::test]
async fn a_frozen_server_is_unavailable() {
    let (client, _) = serve([Reply::Freeze, Reply::Freeze], Duration::from_millis(50)).await;
    let silent = client.capabilities().await.unwrap_err();
    assert_eq!((silent.code(), silent.to_string().as_str()), (Code::Unavailable, "it does not answer"));

    // Far more than any window takes. It is spawned to show that it can be.
    let digest = Digest { size: 1 << 30, ..Sha256.digest(b"") };
    let content = stream::repeat(Ok::<_, Infallible>(Bytes::from(vec![0; 1 << 16])));
    let stalled = tokio::spawn(async move { client.write(digest, content).await }).await.unwrap();
    assert!(matches!(stalled, Err(WriteError::Call(error)) if error.code() == Code::Unavailable));
}

#[tokio::test]
async fn a_call_is_repeated_only_on_request_and_while_it_is_unavailable() {
    let result = ActionResult { exit_code: 3, ..Default::default() };
    let down = || Reply::Refuse(Code::Unavailable);
    let replies = [down(), down(), message(result.clone()), down(), down(), Reply::Refuse(Code::NotFound)];
    let (client, calls) = serve(replies, LONG).await;
    let action = Sha256.digest(b"action");
    assert_eq!(client.action_result(action).await.unwrap_err().code(), Code::Unavailable);

    let client = client.with_retries(2);
    assert_eq!(client.action_result(action).await.unwrap(), Some(result));
    assert_eq!(client.action_result(action).await.unwrap_err().code(), Code::Unavailable);
    assert_eq!(client.action_result(action).await.unwrap(), None);
    assert_eq!(calls.lock().len(), 6);
}

#[tokio::test]
async fn the_credential_is_sent_and_never_shown() {
    let (client, calls) = serve([message(())], LONG).await;
    client.capabilities().await.unwrap();
    assert_eq!(calls.lock()[0].headers["authorization"], "Bearer s3cret");
    assert!(!format!("{client:?}").contains("s3cret"));
}
