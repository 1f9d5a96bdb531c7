//! A link between two processes that a test can cut.

use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
};

pub struct Link {
    is_cut: watch::Sender<bool>,
    _task: JoinSet<()>,
}

impl Link {
    pub async fn new(from_port: u16, to_port: u16) -> Self {
        let (listener, is_cut, mut task) =
            (TcpListener::bind(("127.0.0.1", from_port)).await.unwrap(), watch::Sender::new(false), JoinSet::new());
        let state = is_cut.subscribe();
        task.spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut state = state.clone();
                tokio::spawn(async move {
                    let Ok(mut far) = TcpStream::connect(("127.0.0.1", to_port)).await else { return };
                    let _ = (near.set_nodelay(true), far.set_nodelay(true));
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
        Self { is_cut, _task: task }
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }
}
