//! A link between two processes that a test can cut, and that counts what it carries.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
};
use tokio_util::io::{InspectReader, InspectWriter};

pub struct Link {
    is_cut: watch::Sender<bool>,
    carried: Arc<AtomicUsize>,
    _task: JoinSet<()>,
}

impl Link {
    pub async fn new(from_port: u16, to_port: u16) -> Self {
        let (listener, is_cut, mut task) =
            (TcpListener::bind(("127.0.0.1", from_port)).await.unwrap(), watch::Sender::new(false), JoinSet::new());
        let (state, carried) = (is_cut.subscribe(), Arc::new(AtomicUsize::new(0)));
        let counter = carried.clone();
        task.spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let (mut state, counter) = (state.clone(), counter.clone());
                tokio::spawn(async move {
                    let Ok(far) = TcpStream::connect(("127.0.0.1", to_port)).await else { return };
                    let _ = (near.set_nodelay(true), far.set_nodelay(true));
                    let count = |bytes: &[u8]| _ = counter.fetch_add(bytes.len(), Relaxed);
                    let mut far = InspectWriter::new(InspectReader::new(far, count), count);
                    tokio::select! {
                        biased;
                        _ = state.wait_for(|is_cut| *is_cut) => {}
                        _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return,
                    }
                    // Silent, as a lost network is, until it is mended.
                    let _ = state.wait_for(|is_cut| !is_cut).await;
                });
            }
        });
        Self { is_cut, carried, _task: task }
    }

    /// In both directions.
    pub fn carried_bytes(&self) -> usize {
        self.carried.load(Relaxed)
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }
}
