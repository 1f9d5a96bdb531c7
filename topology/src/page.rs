//! The status page, at `/` on the operations port.

mod access;
mod chart;
mod history;
mod hour;
mod parts;
mod query;
mod servers;
mod tenant;
mod tenants;
mod view;

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_model::{TenantName, Timestamp, status::Status};
use cellgate_net::{Body, cluster::REPORT_EVERY, reply, server::Incoming};
use futures_util::FutureExt;
use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY},
};
use http_body::Frame;
use parking_lot::Mutex;

use self::{access::Viewer, history::History, query::Query, view::View};
use crate::{authority::Authority, status};

const SAMPLE_EVERY: Duration = Duration::from_secs(20);
/// The routers that were running before topology started have all reported by then.
const ROUTERS_RETURN_WITHIN: Duration = Duration::from_secs(10);
/// The page has no script and fetches nothing, so a slip in escaping could do neither.
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; frame-ancestors 'none'";

/// Answers requests for the page, and keeps the history that its charts show.
pub struct Page {
    pub authority: Arc<Authority>,
    history: Mutex<History>,
    started: Instant,
    /// One sample at a time keeps them in order, and leaves the database to topology's real work.
    turn: tokio::sync::Mutex<()>,
}

impl Page {
    pub fn new(authority: Arc<Authority>) -> Arc<Self> {
        Arc::new(Self { authority, history: Mutex::default(), started: Instant::now(), turn: Default::default() })
    }

    async fn sample(&self) {
        // While the database is down, the cells go on counting, and their gains show when it is back.
        if let Ok(totals) = self.authority.database.usage_as().await {
            self.history.lock().record_cells(totals, Timestamp::now());
        }
        self.sample_routers();
        self.history.lock().forget_old(Timestamp::now());
    }

    fn sample_routers(&self) {
        let may_be_older = self.started.elapsed() < ROUTERS_RETURN_WITHIN;
        for report in self.authority.tracker.latest().live_routers(Instant::now()) {
            self.history.lock().record_router(report, may_be_older, Timestamp::now());
        }
    }

    /// The status, with the history brought up to it.
    async fn look(&self) -> Status {
        let _turn = self.turn.lock().await;
        tokio::join!(status::gather(&self.authority), self.sample()).0
    }

    pub async fn keep_history(self: Arc<Self>) {
        loop {
            let turn = self.turn.lock().await;
            self.sample().await;
            drop(turn);
            // A router's first report counts for nothing in this time, so it is taken as early as can be.
            while self.started.elapsed() < ROUTERS_RETURN_WITHIN {
                tokio::time::sleep(REPORT_EVERY / 2).await;
                self.sample_routers();
            }
            tokio::time::sleep(SAMPLE_EVERY).await;
        }
    }

    pub fn answer(self: &Arc<Self>, request: &Request<Incoming>, peer: SocketAddr) -> Response<Body> {
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            let mut response = reply::text(StatusCode::METHOD_NOT_ALLOWED, "the status page is read-only\n");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        let state = self.authority.state();
        let viewer = match Viewer::of(request, peer, &state.snapshot) {
            Ok(viewer) => viewer,
            Err(refusal) => return reply::refusal(&refusal, false),
        };
        let query = Query::parse(request.uri().query().unwrap_or_default());
        if let Query::Tenant(name) = &query {
            let exists = name.parse::<TenantName>().is_ok_and(|name| state.snapshot.tenants.contains_key(&name));
            // Another's tenant gets the same answer as one that does not exist.
            if !exists || !viewer.may_see(name) {
                return reply::text(StatusCode::NOT_FOUND, "there is no such tenant: the status page lists them all\n");
            }
        }
        let page = self.clone();
        let html = async move {
            let status = viewer.narrow(page.look().await);
            let history = page.history.lock();
            let view = View { status: &status, history: &history, viewer: &viewer, now: Timestamp::now() };
            Ok(Frame::data(view.render(&query).into_string().into()))
        };
        let body = Body::from_frames(html.into_stream());
        let mut response = reply::typed(StatusCode::OK, "text/html; charset=utf-8", body);
        response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }
}
