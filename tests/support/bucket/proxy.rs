//! Stands between cells and the S3 server: it lists their requests, and makes some of them slow or fail.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, sync::watch, task::JoinSet};

use crate::support::{http, noise};

/// What a request does. Each step of a multipart upload is a `Put`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum S3Operation {
    Get,
    Put,
    List,
    Delete,
}

/// One request, as the proxy saw it.
#[derive(Clone, Debug)]
pub struct S3Request {
    /// Counts all requests, from 0.
    pub number: u64,
    pub operation: S3Operation,
    /// With the bucket's name.
    pub path: String,
}

/// What the proxy does to a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum S3Fault {
    Delay(Duration),
    /// No answer until the rule changes.
    Silence,
    /// 503, as from a prefix that is too busy.
    SlowDown,
    /// 403, as when a permission is lacking.
    AccessDenied,
}

type Rule = Arc<dyn Fn(&S3Request) -> Option<S3Fault> + Send + Sync>;

struct State {
    to_port: u16,
    client: reqwest::Client,
    rule: watch::Sender<Rule>,
    requests: Mutex<Vec<S3Request>>,
}

/// It passes every request on until it is given a rule.
pub struct BucketProxy {
    state: Arc<State>,
    _task: JoinSet<()>,
}

impl BucketProxy {
    pub async fn new(from_port: u16, to_port: u16) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", from_port)).await.unwrap();
        let rule: Rule = Arc::new(|_| None);
        let state =
            Arc::new(State { to_port, client: http(), rule: watch::Sender::new(rule), requests: Mutex::default() });
        let mut task = JoinSet::new();
        task.spawn(accept(listener, state.clone()));
        Self { state, _task: task }
    }

    /// The rule also decides anew on the requests that are held in silence.
    pub fn set_rule(&self, rule: impl Fn(&S3Request) -> Option<S3Fault> + Send + Sync + 'static) {
        self.state.rule.send_replace(Arc::new(rule));
    }

    /// Gives a fault to about so many of a hundred requests, which are the same ones in every run.
    pub fn set_fault(&self, fault: S3Fault, percent: u32) {
        let draw = |number| u32::from(noise(number, 1)[0]) * 100 / 256;
        self.set_rule(move |request| (draw(request.number) < percent).then_some(fault));
    }

    pub fn heal(&self) {
        self.set_rule(|_| None);
    }

    /// All so far, in the order of their arrival.
    pub fn requests(&self) -> Vec<S3Request> {
        self.state.requests.lock().unwrap().clone()
    }
}

async fn accept(listener: TcpListener, state: Arc<State>) {
    while let Ok((socket, _)) = listener.accept().await {
        let _ = socket.set_nodelay(true);
        let state = state.clone();
        let service = service_fn(move |request| state.clone().answer(request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}

fn operation_of(request: &http::request::Parts) -> S3Operation {
    let query = request.uri.query().unwrap_or("");
    match request.method {
        Method::GET if query.contains("list-type") => S3Operation::List,
        Method::GET | Method::HEAD => S3Operation::Get,
        Method::POST if query.starts_with("delete") => S3Operation::Delete,
        Method::DELETE if query.is_empty() => S3Operation::Delete,
        _ => S3Operation::Put,
    }
}

fn refusal(status: StatusCode, code: &str) -> Response<Full<Bytes>> {
    let body = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<Error><Code>{code}</Code></Error>");
    Response::builder().status(status).body(body.into()).unwrap()
}

impl State {
    fn record(&self, head: &http::request::Parts) -> S3Request {
        let mut requests = self.requests.lock().unwrap();
        let number = requests.len() as u64;
        let request = S3Request { number, operation: operation_of(head), path: head.uri.path().into() };
        requests.push(request.clone());
        request
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> anyhow::Result<Response<Full<Bytes>>> {
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        let seen = self.record(&head);
        let mut rules = self.rule.subscribe();
        loop {
            let rule = rules.borrow_and_update().clone();
            match rule(&seen) {
                Some(S3Fault::SlowDown) => return Ok(refusal(StatusCode::SERVICE_UNAVAILABLE, "SlowDown")),
                Some(S3Fault::AccessDenied) => return Ok(refusal(StatusCode::FORBIDDEN, "AccessDenied")),
                Some(S3Fault::Silence) => rules.changed().await?,
                Some(S3Fault::Delay(delay)) => break tokio::time::sleep(delay).await,
                None => break,
            }
        }
        // The headers stay as they are, Host too, since the signature covers them.
        let url = format!("http://127.0.0.1:{}{}", self.to_port, head.uri);
        let answer = self.client.request(head.method, url).headers(head.headers).body(body).send().await?;
        let mut response = Response::builder().status(answer.status());
        for (name, value) in answer.headers().iter().filter(|(name, _)| *name != "transfer-encoding") {
            response = response.header(name, value);
        }
        Ok(response.body(answer.bytes().await?.into())?)
    }
}
