//! gRPC calls made of bytes, for what no generated client would send.

use bytes::Bytes;
use h2::{
    RecvStream, SendStream,
    client::{ResponseFuture, SendRequest},
};
use tonic::Code;

pub async fn connect(address: &str) -> SendRequest<Bytes> {
    let (sender, connection) =
        h2::client::handshake(tokio::net::TcpStream::connect(address).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    sender
}

pub async fn open(
    sender: &SendRequest<Bytes>,
    rpc: cellgate_model::Rpc,
    headers: &[(&str, &str)],
) -> Result<(ResponseFuture, SendStream<Bytes>), h2::Error> {
    let request = http::Request::post(format!("http://localhost{}", rpc.grpc_path().unwrap()))
        .header("content-type", "application/grpc")
        .header("te", "trailers");
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    sender.clone().ready().await?.send_request(request.body(()).unwrap(), false)
}

/// Reads an answer to its end.
pub async fn status(response: impl Future<Output = Result<http::Response<RecvStream>, h2::Error>>) -> Code {
    let (head, mut body) = response.await.unwrap().into_parts();
    while let Some(data) = body.data().await {
        body.flow_control().release_capacity(data.map_or(0, |data| data.len())).unwrap();
        if head.headers.contains_key("grpc-status") {
            break;
        }
    }
    match cellgate_net::grpc::code(&head.headers) {
        Some(code) => code,
        None => cellgate_net::grpc::code(&body.trailers().await.unwrap().unwrap()).unwrap(),
    }
}

/// Sends one message, a byte at a time.
pub async fn call(address: &str, rpc: cellgate_model::Rpc, key: &str, message: &[u8]) -> Code {
    let (response, mut sending) =
        open(&connect(address).await, rpc, &[("authorization", &format!("Bearer {key}"))]).await.unwrap();
    for byte in cellgate_net::grpc::frame_encoded(message) {
        let _ = sending.send_data(vec![byte].into(), false);
    }
    let _ = sending.send_data(Bytes::new(), true);
    status(response).await
}
