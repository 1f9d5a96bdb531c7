//! The status page, at `/` on the operations port.

mod access;
mod chart;
mod history;
mod view;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use cellgate_model::{Timestamp, status::Status};
use cellgate_net::{Body, reply, server::Incoming};
use futures_util::FutureExt;
use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY},
};
use http_body::Frame;
use parking_lot::Mutex;

use self::{access::Viewer, history::History};
use crate::{authority::Authority, status};

const SAMPLE_EVERY: Duration = Duration::from_secs(20);
/// The page has no script and fetches nothing, so a slip in escaping could do neither.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

/// Answers requests for the page, and keeps the history that its charts show.
pub struct Page {
    pub authority: Arc<Authority>,
    history: Mutex<History>,
    /// One sample at a time keeps them in order, and leaves the database to topology's real work.
    turn: tokio::sync::Mutex<()>,
}

impl Page {
    pub fn new(authority: Arc<Authority>) -> Arc<Self> {
        Arc::new(Self { authority, history: Mutex::default(), turn: Default::default() })
    }

    async fn sample(&self) -> Status {
        let _turn = self.turn.lock().await;
        let status = status::gather(&self.authority).await;
        self.history.lock().record(&status.tenants, Timestamp::now());
        status
    }

    pub async fn keep_history(self: Arc<Self>) {
        loop {
            self.sample().await;
            tokio::time::sleep(SAMPLE_EVERY).await;
        }
    }

    pub fn answer(self: &Arc<Self>, request: &Request<Incoming>, peer: SocketAddr) -> Response<Body> {
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            let mut response = reply::text(StatusCode::METHOD_NOT_ALLOWED, "the status page is read-only\n");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        let viewer = match Viewer::of(request, peer, &self.authority.state().snapshot) {
            Ok(viewer) => viewer,
            Err(refusal) => return reply::refusal(&refusal, false),
        };
        let page = self.clone();
        let html = async move {
            let status = viewer.narrow(page.sample().await);
            Ok(Frame::data(view::render(&status, &page.history.lock(), &viewer, Timestamp::now()).into_string().into()))
        };
        let body = Body::from_frames(html.into_stream());
        let mut response = reply::typed(StatusCode::OK, "text/html; charset=utf-8", body);
        response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }
}
