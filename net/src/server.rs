//! An HTTP/1.1 and HTTP/2 server with a thread per core.
//!
//! Each thread has its own runtime and its own handler, so a call crosses no thread and takes no lock. Work stealing
//! would cost 1.3 to 1.9 times the CPU on small calls.

mod connection;
mod connection_table;
mod http1;
mod http2;
mod incoming;
mod local;
mod pipe;

use std::{
    net::{SocketAddr, ToSocketAddrs},
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use cellgate_model::Limits;
use http::{Request, Response};
use rustls::ServerConfig;
use socket2::{Domain, Socket, Type};
use tokio::{
    net::TcpListener,
    sync::{mpsc, oneshot},
};

use self::{connection::Settings, connection_table::ConnectionTable};
pub use self::{
    connection::{Connection, HEADER_BYTES},
    incoming::Incoming,
    local::{LocalClient, LocalResponse, LocalSender, LocalServer},
};
use crate::{
    Body,
    memory::MIN_BUDGET,
    shutdown::{DRAIN, Shutdown},
    windows::WindowBudget,
};

/// Answers the requests of one thread.
pub trait Handler: Sized + 'static {
    fn handle(
        self: Rc<Self>,
        request: Request<Incoming>,
        connection: Rc<Connection>,
    ) -> impl Future<Output = Response<Body>> + 'static;
}

/// How many connections a server holds. It can be changed while the server runs.
pub struct ConnectionLimits {
    all: AtomicUsize,
    untrusted: AtomicUsize,
}

impl ConnectionLimits {
    pub fn set(&self, limits: &Limits) {
        self.all.store(limits.connections as usize, Relaxed);
        self.untrusted.store(limits.unauthenticated_connections as usize, Relaxed);
    }
}

/// A listener with its settings.
pub struct Server {
    name: &'static str,
    listener: std::net::TcpListener,
    pub tls: Option<Arc<ServerConfig>>,
    pub threads: usize,
    /// Larger frames make large blobs cheaper, and each connection's read buffer larger.
    pub max_frame_bytes: u32,
    pub limits: Arc<ConnectionLimits>,
    /// For what clients send ahead.
    pub windows: Arc<WindowBudget>,
    /// For callers in this process, on whose threads it then makes handlers too.
    pub local: Option<LocalServer>,
}

/// Binds `host:port`, with an error that says what to do.
pub fn bind(address: &str) -> anyhow::Result<std::net::TcpListener> {
    let listen = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(4096)?;
        socket.set_nonblocking(true)?;
        std::io::Result::Ok(socket.into())
    };
    let mut candidates: Vec<_> = address
        .to_socket_addrs()
        .with_context(|| format!("cannot listen on {address:?}: give a host and a port, as in 0.0.0.0:8980"))?
        .collect();
    candidates.sort_by_key(SocketAddr::is_ipv6);
    let first = candidates.first().with_context(|| format!("{address} has no address"))?;
    listen(*first).with_context(|| format!("cannot listen on {address}"))
}

/// Lifts the limit on open files as far as the system allows.
pub fn raise_file_limit() {
    use rustix::process::{Resource::Nofile, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Nofile).maximum;
    if let Err(error) = setrlimit(Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

struct Worker {
    arrivals: mpsc::UnboundedSender<(std::net::TcpStream, SocketAddr)>,
    connections: Arc<AtomicUsize>,
    done: oneshot::Receiver<()>,
}

impl Server {
    pub fn new(name: &'static str, listener: std::net::TcpListener) -> Self {
        let limits = ConnectionLimits { all: 0.into(), untrusted: 0.into() };
        limits.set(&Limits::default());
        Self {
            name,
            listener,
            tls: None,
            threads: 1,
            max_frame_bytes: 128 * 1024,
            limits: Arc::new(limits),
            windows: WindowBudget::within(MIN_BUDGET),
            local: None,
        }
    }

    /// Serves until `shutdown`, then finishes the calls in flight. `make_handler` runs once on each thread.
    pub async fn serve<H: Handler>(
        self,
        make_handler: impl Fn() -> Rc<H> + Send + Sync + 'static,
        shutdown: Shutdown,
    ) -> anyhow::Result<()> {
        let make_handler = Arc::new(make_handler);
        let workers =
            (0..self.threads).map(|_| self.start_worker(make_handler.clone())).collect::<Result<Vec<_>, _>>()?;
        if let Some(local) = &self.local {
            local.open(make_handler);
        }
        let listener = TcpListener::from_std(self.listener)?;
        let refused = metrics::counter!("cellgate_connections_refused_total", "server" => self.name);
        while let Some(accepted) = shutdown.run_until_cancelled(listener.accept()).await {
            match accepted.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
                Ok(arrival) => {
                    let load = |worker: &&Worker| worker.connections.load(Relaxed);
                    let has_room =
                        workers.iter().map(|worker| load(&worker)).sum::<usize>() < self.limits.all.load(Relaxed);
                    // One build opens only a few connections, so taking turns would load the threads unevenly.
                    match workers.iter().min_by_key(load).filter(|_| has_room) {
                        Some(worker) => {
                            worker.connections.fetch_add(1, Relaxed);
                            worker.arrivals.send(arrival).ok().context("a server thread has ended")?;
                        }
                        None => refused.increment(1),
                    }
                }
                Err(error) => {
                    tracing::warn!(server = self.name, "cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(listener);
        // Dropping the senders tells every worker to drain.
        let draining: Vec<_> = workers.into_iter().map(|worker| worker.done).collect();
        if let Some(local) = &self.local
            && tokio::time::timeout(DRAIN, local.drain()).await.is_err()
        {
            tracing::warn!(server = self.name, "calls were still running after {DRAIN:?}, and are cut off");
        }
        for done in draining {
            let _ = done.await;
        }
        Ok(())
    }

    fn start_worker<H: Handler>(
        &self,
        make_handler: Arc<impl Fn() -> Rc<H> + Send + Sync + 'static>,
    ) -> std::io::Result<Worker> {
        let (arrivals, mut arrived) = mpsc::unbounded_channel();
        let (finished, done) = oneshot::channel();
        let connections = Arc::new(AtomicUsize::new(0));
        let count = connections.clone();
        let limits = self.limits.clone();
        let Self { name, threads, max_frame_bytes, .. } = *self;
        let settings = Settings { tls: self.tls.clone(), max_frame_bytes, windows: self.windows.clone() };
        let work = move || async move {
            let handler = make_handler();
            let table = ConnectionTable::new(name, count);
            while let Some((stream, peer)) = arrived.recv().await {
                let handle = table.add(limits.untrusted.load(Relaxed).div_ceil(threads));
                tokio::task::spawn_local(connection::serve(stream, peer, handle, settings.clone(), handler.clone()));
            }
            if tokio::time::timeout(DRAIN, table.drain()).await.is_err() {
                tracing::warn!(server = name, "calls were still running after {DRAIN:?}, and are cut off");
            }
        };
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            match builder.enable_all().max_blocking_threads(32).thread_name("disk").build_local(Default::default()) {
                Ok(runtime) => {
                    runtime.block_on(work());
                    runtime.shutdown_timeout(Duration::from_secs(1));
                }
                Err(error) => tracing::error!("cannot start a server thread: {error}"),
            }
            let _ = finished.send(());
        })?;
        Ok(Worker { arrivals, connections, done })
    }
}
