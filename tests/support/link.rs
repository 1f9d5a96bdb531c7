//! A link between two processes that a test can cut, and that counts what it carries.

use std::sync::{
    Arc,
    atomic::{AtomicU16, AtomicUsize, Ordering::Relaxed},
};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Notify, watch},
    task::JoinSet,
};
use tokio_util::io::{InspectReader, InspectWriter};

pub struct Link {
    is_cut: watch::Sender<bool>,
    carried: Arc<AtomicUsize>,
    to_port: Arc<AtomicU16>,
    lost: Arc<Notify>,
    _task: JoinSet<()>,
}

impl Link {
    pub async fn new(from_port: u16, to_port: u16) -> Self {
        let (listener, is_cut, mut task) =
            (TcpListener::bind(("127.0.0.1", from_port)).await.unwrap(), watch::Sender::new(false), JoinSet::new());
        let (state, carried) = (is_cut.subscribe(), Arc::new(AtomicUsize::new(0)));
        let (to_port, lost) = (Arc::new(AtomicU16::new(to_port)), Arc::new(Notify::new()));
        let (counter, target, losses) = (carried.clone(), to_port.clone(), lost.clone());
        task.spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let (mut state, counter) = (state.clone(), counter.clone());
                let (to_port, lost) = (target.load(Relaxed), losses.clone().notified_owned());
                tokio::spawn(async move {
                    let Ok(far) = TcpStream::connect(("127.0.0.1", to_port)).await else { return };
                    let _ = (near.set_nodelay(true), far.set_nodelay(true));
                    let count = |bytes: &[u8]| _ = counter.fetch_add(bytes.len(), Relaxed);
                    let mut far = InspectWriter::new(InspectReader::new(far, count), count);
                    let is_lost = tokio::select! {
                        biased;
                        _ = state.wait_for(|is_cut| *is_cut) => false,
                        () = lost => true,
                        _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return,
                    };
                    if is_lost {
                        return std::future::pending().await;
                    }
                    // Silent, as a lost network is, until it is mended.
                    let _ = state.wait_for(|is_cut| !is_cut).await;
                });
            }
        });
        Self { is_cut, carried, to_port, lost, _task: task }
    }

    /// In both directions.
    pub fn carried_bytes(&self) -> usize {
        self.carried.load(Relaxed)
    }

    /// New connections go there, as when a name is given another address. Open ones stay where they are.
    pub fn redirect(&self, to_port: u16) {
        self.to_port.store(to_port, Relaxed);
    }

    /// The open connections fall silent for good, as when a firewall forgets them. New ones work.
    pub fn lose_open_connections(&self) {
        self.lost.notify_waiters();
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }
}
