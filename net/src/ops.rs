//! The operations port: `/healthz`, `/readyz` and `/metrics`.

use std::{net::TcpListener, rc::Rc, sync::Arc};

use http::{Request, Response, StatusCode};

use crate::{
    Body, reply,
    server::{Connection, Handler, Incoming, Server},
    shutdown::Shutdown,
};

/// What a process shows on its operations port.
pub trait Observed: Send + Sync + 'static {
    /// `Err` says what the process is waiting for.
    fn readiness(&self) -> Result<(), String>;

    /// Answers the paths that only this kind of process has.
    fn page(&self, _request: &Request<Incoming>, _peer: std::net::SocketAddr) -> Option<Response<Body>> {
        None
    }
}

struct Ops(Arc<dyn Observed>);

impl Handler for Ops {
    async fn handle(self: Rc<Self>, request: Request<Incoming>, connection: Rc<Connection>) -> Response<Body> {
        match request.uri().path() {
            "/healthz" => reply::text(StatusCode::OK, "ok\n"),
            "/readyz" => match self.0.readiness() {
                Ok(()) => reply::text(StatusCode::OK, "ready\n"),
                Err(reason) => reply::text(StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
            },
            "/metrics" => reply::typed(
                StatusCode::OK,
                "text/plain; version=0.0.4",
                Body::whole(cellgate_telemetry::metrics::render()),
            ),
            _ => self.0.page(&request, connection.peer).unwrap_or_else(|| {
                reply::text(StatusCode::NOT_FOUND, "this port has /healthz, /readyz and /metrics\n")
            }),
        }
    }
}

/// Serves until the result is dropped, so that a draining process can still be watched.
pub fn serve(listener: TcpListener, observed: Arc<dyn Observed>) -> tokio_util::sync::DropGuard {
    let stop = Shutdown::new();
    let serving = Server::new("ops", listener).serve(move || Rc::new(Ops(observed.clone())), stop.clone());
    tokio::spawn(
        async move { serving.await.inspect_err(|error| tracing::error!("the operations port failed: {error:#}")) },
    );
    stop.drop_guard()
}
