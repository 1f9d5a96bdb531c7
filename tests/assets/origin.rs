//! A web and git server that notes what it is asked.

use std::{
    collections::{HashMap, VecDeque},
    io::{Read, Write},
    path::PathBuf,
    process::{Command, Stdio},
    rc::Rc,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use cellgate_net::{
    Body,
    server::{self, Connection, Handler, Incoming, Server},
    shutdown::Shutdown,
    tls::PublicTls,
};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, Response, request::Parts};
use http_body::Frame;
use http_body_util::BodyExt;
use tokio::sync::watch;

use crate::support::{TestCa, free_port, tools, until};

#[derive(Clone)]
pub enum Page {
    File(Bytes),
    /// Without saying its length.
    Streamed(Bytes),
    Status(u16),
    Redirect(String),
    /// With more headers. If one is an ETag, it serves ranges.
    With(Vec<(&'static str, &'static str)>, Bytes),
    /// Sends so many bytes of the page's answer, and then breaks the connection.
    Cut(usize, Box<Page>),
}

#[derive(Default)]
struct Site {
    pages: Mutex<HashMap<String, Page>>,
    /// Answers that come once each, before the usual one.
    first: Mutex<HashMap<String, VecDeque<Page>>>,
    /// Served by git below `/git/`, and as plain files below `/files/`.
    repositories: Mutex<PathBuf>,
    requests: Mutex<Vec<(String, HeaderMap)>>,
    is_held: watch::Sender<bool>,
}

pub struct Origin {
    base: String,
    port: u16,
    site: Arc<Site>,
    shutdown: Shutdown,
}

impl Origin {
    pub fn start() -> Self {
        Self::serve("http://127.0.0.1", None)
    }

    pub fn with_tls(ca: &TestCa) -> Self {
        let (certificate, key) = ca.issue("origin");
        let file = ca.path.with_extension("origin.pem");
        std::fs::write(&file, certificate + &key).unwrap();
        Self::serve("https://localhost", Some(PublicTls::load(&file, &file, None).unwrap()))
    }

    fn serve(start: &str, tls: Option<PublicTls>) -> Self {
        let (port, site, shutdown) = (free_port(), Arc::<Site>::default(), Shutdown::new());
        let mut server = Server::new("origin", server::bind(&format!("127.0.0.1:{port}")).unwrap());
        server.tls = tls.map(|tls| tls.config());
        let for_threads = site.clone();
        tokio::spawn(server.serve(move || Rc::new(Serving(for_threads.clone())), shutdown.clone()));
        Self { base: format!("{start}:{port}"), port, site, shutdown }
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.base)
    }

    /// Returns its URL.
    pub fn set(&self, path: &str, page: Page) -> String {
        self.site.pages.lock().unwrap().insert(path.into(), page);
        self.url(path)
    }

    /// The next requests for a path get these pages, one each.
    pub fn set_first(&self, path: &str, pages: impl IntoIterator<Item = Page>) {
        self.site.first.lock().unwrap().insert(path.into(), pages.into_iter().collect());
    }

    pub fn file(&self, path: &str, content: impl Into<Bytes>) -> String {
        self.set(path, Page::File(content.into()))
    }

    pub fn serve_repositories(&self, folder: PathBuf) {
        *self.site.repositories.lock().unwrap() = folder;
    }

    /// Paths and headers, in order.
    pub fn requests(&self) -> Vec<(String, HeaderMap)> {
        self.site.requests.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.requests().len()
    }

    /// While it is held, it notes requests and answers none.
    pub fn hold(&self, is_held: bool) {
        self.site.is_held.send_replace(is_held);
    }

    pub async fn switch_off(&self) {
        self.shutdown.cancel();
        until("the origin is off", async || tokio::net::TcpStream::connect(("127.0.0.1", self.port)).await.is_err())
            .await;
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.shutdown.cancel();
    }
}

struct Serving(Arc<Site>);

impl Handler for Serving {
    async fn handle(self: Rc<Self>, request: Request<Incoming>, _: Rc<Connection>) -> Response<Body> {
        let ((head, body), site) = (request.into_parts(), &self.0);
        let (path, folder) = (head.uri.path(), site.repositories.lock().unwrap().clone());
        site.requests.lock().unwrap().push((path.into(), head.headers.clone()));
        drop(site.is_held.subscribe().wait_for(|is_held| !is_held).await);
        let first = site.first.lock().unwrap().get_mut(path).and_then(VecDeque::pop_front);
        if path.starts_with("/git/") && first.is_none() {
            return git_backend(folder, &head, &body.collect().await.unwrap().to_bytes());
        }
        let file = || Some(Page::File(std::fs::read(folder.join(path.strip_prefix("/files/")?)).ok()?.into()));
        let page = first.or_else(|| site.pages.lock().unwrap().get(path).cloned()).or_else(file);
        answer(page.unwrap_or(Page::Status(404)), &head.headers).await
    }
}

async fn answer(page: Page, asked: &HeaderMap) -> Response<Body> {
    let mut response = Response::builder();
    match page {
        Page::File(content) => response.body(Body::whole(content)),
        Page::Streamed(content) => response.body(Body::from_frames(tokio_stream::once(Ok(Frame::data(content))))),
        Page::Status(code) => response.status(code).body(Body::empty()),
        Page::Redirect(to) => response.status(302).header("location", to).body(Body::empty()),
        Page::With(headers, mut content) => {
            let is_same = asked.get("if-range").is_some_and(|tag| headers.contains(&("etag", tag.to_str().unwrap())));
            if let Some(range) = asked.get("range").filter(|_| is_same) {
                let start: usize =
                    range.to_str().unwrap().trim_start_matches("bytes=").trim_end_matches('-').parse().unwrap();
                let range = format!("bytes {start}-{}/{}", content.len() - 1, content.len());
                response = response.status(206).header("content-range", range);
                content = content.slice(start..);
            }
            headers
                .into_iter()
                .fold(response, |response, (name, value)| response.header(name, value))
                .body(Body::whole(content))
        }
        Page::Cut(length, page) => {
            let (mut head, body) = Box::pin(answer(*page, asked)).await.into_parts();
            let content = body.collect().await.unwrap().to_bytes();
            head.headers.insert("content-length", content.len().into());
            // The body is shorter than it says, and ends only once its start has been sent.
            let end =
                stream::once(tokio::time::sleep(Duration::from_millis(50))).map(|()| Ok(Frame::data(Bytes::new())));
            let frames = stream::iter([Ok(Frame::data(content.slice(..length)))]).chain(end);
            Ok(Response::from_parts(head, Body::from_frames(frames)))
        }
    }
    .unwrap()
}

fn git_backend(folder: PathBuf, head: &Parts, body: &[u8]) -> Response<Body> {
    let header = |name| head.headers.get(name).map_or("", |value| value.to_str().unwrap());
    let mut command = Command::new(tools::program("git"));
    command.arg("http-backend").env("GIT_PROJECT_ROOT", folder).stdin(Stdio::piped()).stdout(Stdio::piped()).envs([
        ("GIT_HTTP_EXPORT_ALL", "1"),
        ("REQUEST_METHOD", head.method.as_str()),
        ("PATH_INFO", &head.uri.path()["/git".len()..]),
        ("QUERY_STRING", head.uri.query().unwrap_or("")),
        ("CONTENT_TYPE", header("content-type")),
        ("HTTP_CONTENT_ENCODING", header("content-encoding")),
        ("GIT_PROTOCOL", header("git-protocol")),
    ]);
    let (mut child, mut output) = (command.spawn().unwrap(), Vec::new());
    child.stdin.take().unwrap().write_all(body).unwrap();
    child.stdout.take().unwrap().read_to_end(&mut output).unwrap();
    child.wait().unwrap();

    let end = output.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap();
    let mut response = Response::builder();
    for (name, value) in str::from_utf8(&output[..end]).unwrap().lines().filter_map(|line| line.split_once(": ")) {
        response = if name == "Status" { response.status(&value[..3]) } else { response.header(name, value) };
    }
    response.body(Body::whole(output.split_off(end + 4))).unwrap()
}
