//! One HTTP/2 connection, and gRPC's framing on it.

use std::{cell::RefCell, future::poll_fn, rc::Rc};

use anyhow::{Context, ensure};
use bytes::{Buf, Bytes, BytesMut};
use cellgate_model::Rpc;
use cellgate_net::{Coalesced, Dialer, Stream};
use cellgate_proto::{Refusal, scan::PREFIX_BYTES};
use h2::{
    RecvStream, SendStream,
    client::{ResponseFuture, SendRequest},
};
use http::{
    HeaderMap, HeaderValue, Method, Request, Uri,
    header::{AUTHORIZATION, CONTENT_TYPE, TE},
    uri::PathAndQuery,
};
use tonic::{Code, Status};

const STREAM_WINDOW: u32 = 4 << 20;
const CONNECTION_WINDOW: u32 = 1 << 30;
const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// Where a cache is, and how to connect to it.
#[derive(Clone)]
pub struct Endpoint {
    dialer: Dialer,
    origin: Uri,
    stream_window: u32,
}

impl Endpoint {
    pub fn new(dialer: Dialer) -> anyhow::Result<Self> {
        let address = dialer.address();
        let origin = format!("{}://{address}", if address.plaintext { "http" } else { "https" }).parse();
        let origin = origin.with_context(|| format!("{address} is not a valid address"))?;
        Ok(Self { dialer, origin, stream_window: STREAM_WINDOW })
    }

    /// Sets how much of an answer the server may send ahead of its reader.
    pub(crate) fn with_stream_window(self, stream_window: u32) -> Self {
        Self { stream_window, ..self }
    }

    pub(crate) async fn socket(&self) -> std::io::Result<Stream> {
        Ok(self.dialer.connect().await?.0)
    }

    pub async fn connect(&self) -> anyhow::Result<Rc<Connection>> {
        let sender = self.open().await?.into();
        Ok(Rc::new(Connection { endpoint: self.clone(), sender, reopening: Default::default() }))
    }

    async fn open(&self) -> anyhow::Result<SendRequest<Bytes>> {
        let failed = || format!("cannot connect to {}", self.dialer.address());
        let io = Coalesced::new(self.socket().await.with_context(failed)?);
        let mut builder = h2::client::Builder::new();
        builder
            .initial_window_size(self.stream_window)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .enable_push(false);
        let (sender, connection) = builder.handshake(io.clone()).await.with_context(failed)?;
        tokio::task::spawn_local(async move { drop(io.drive(connection).await) });
        Ok(sender)
    }
}

/// Opens again once it is closed, since many proxies end a connection after some number of calls.
pub struct Connection {
    endpoint: Endpoint,
    sender: RefCell<SendRequest<Bytes>>,
    reopening: tokio::sync::Mutex<()>,
}

impl Connection {
    async fn ready(&self) -> anyhow::Result<SendRequest<Bytes>> {
        let current = || self.sender.borrow().clone().ready();
        if let Ok(sender) = current().await {
            return Ok(sender);
        }
        let _turn = self.reopening.lock().await;
        if current().await.is_err() {
            self.sender.replace(Box::pin(self.endpoint.open()).await?);
        }
        Ok(current().await?)
    }

    fn request(&self, path: Option<PathAndQuery>, authorization: Option<&HeaderValue>) -> anyhow::Result<Request<()>> {
        let mut uri = self.endpoint.origin.clone().into_parts();
        uri.path_and_query = path;
        let mut request = Request::new(());
        *request.uri_mut() = Uri::from_parts(uri)?;
        request.headers_mut().extend(authorization.map(|value| (AUTHORIZATION, value.clone())));
        Ok(request)
    }

    /// An HTTP GET, as far as the head of its answer.
    pub(crate) async fn get(&self, path: &str, authorization: Option<&HeaderValue>) -> anyhow::Result<RecvStream> {
        let request = self.request(Some(path.parse()?), authorization)?;
        let (response, _) = self.ready().await?.send_request(request, true)?;
        let response = response.await?;
        ensure!(response.status().is_success(), "the server answered HTTP {}", response.status());
        Ok(response.into_body())
    }

    pub(crate) async fn begin(&self, rpc: Rpc, authorization: Option<&HeaderValue>) -> anyhow::Result<Exchange> {
        let mut request = self.request(rpc.grpc_path().map(PathAndQuery::from_static), authorization)?;
        *request.method_mut() = Method::POST;
        let headers = request.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        headers.insert(TE, HeaderValue::from_static("trailers"));
        let (response, sending) = self.ready().await?.send_request(request, false)?;
        Ok(Exchange { response, sending })
    }
}

/// A call whose request may still go on.
pub(crate) struct Exchange {
    response: ResponseFuture,
    sending: SendStream<Bytes>,
}

impl Exchange {
    /// Says whether the server still listens. If it does not, its answer tells why.
    pub async fn send(&mut self, frame: Bytes, is_last: bool) -> bool {
        if !is_last {
            self.sending.reserve_capacity(frame.len());
            while self.sending.capacity() == 0 {
                if !matches!(poll_fn(|cx| self.sending.poll_capacity(cx)).await, Some(Ok(_))) {
                    return false;
                }
            }
        }
        self.sending.send_data(frame, is_last).is_ok()
    }

    pub async fn answer(self) -> anyhow::Result<Answer> {
        let (head, body) = self.response.await?.into_parts();
        ensure!(head.status.is_success(), "the server answered HTTP {}", head.status);
        let has_ended = status_in(&head.headers)?;
        Ok(Answer { body, unread: Bytes::new(), has_ended })
    }
}

/// Whether the headers hold a status. Any but OK is returned as a `Refusal`.
fn status_in(headers: &HeaderMap) -> Result<bool, Refusal> {
    match cellgate_net::grpc::code(headers) {
        None => Ok(false),
        Some(Code::Ok) => Ok(true),
        Some(code) => {
            let message = Status::from_header_map(headers).map(|status| status.message().to_owned());
            Err(Refusal::new(code, format!("{code:?}: {}", message.unwrap_or_default())))
        }
    }
}

/// The messages of an answer that has begun.
pub struct Answer {
    body: RecvStream,
    unread: Bytes,
    has_ended: bool,
}

impl Answer {
    /// `None` only after the status OK.
    pub async fn next(&mut self) -> anyhow::Result<Option<Bytes>> {
        if self.has_ended || !self.fill().await? {
            self.has_ended = self.has_ended || status_in(&self.body.trailers().await?.unwrap_or_default())?;
            ensure!(self.has_ended, "the answer ended without a status");
            return Ok(None);
        }
        let mut prefix = self.take(PREFIX_BYTES).await?;
        let (is_compressed, length) = (prefix.get_u8() != 0, prefix.get_u32() as usize);
        ensure!(!is_compressed && length <= MAX_MESSAGE_BYTES, "an answer is compressed, or larger than 64 MiB");
        self.take(length).await.map(Some)
    }

    async fn fill(&mut self) -> anyhow::Result<bool> {
        while self.unread.is_empty() {
            let Some(data) = self.body.data().await else { return Ok(false) };
            self.unread = data?;
            self.body.flow_control().release_capacity(self.unread.len())?;
        }
        Ok(true)
    }

    async fn take(&mut self, count: usize) -> anyhow::Result<Bytes> {
        if self.unread.len() >= count {
            return Ok(self.unread.split_to(count));
        }
        let mut joined = BytesMut::with_capacity(count);
        while joined.len() < count {
            ensure!(self.fill().await?, "the answer ended in the middle of a message");
            joined.extend_from_slice(&self.unread.split_to(self.unread.len().min(count - joined.len())));
        }
        Ok(joined.freeze())
    }
}
