//! Calls that a client begins and then leaves hanging.
//!
//! A server may take such a call, let it wait, or refuse it. So a single failure here is no fault, but some of the
//! calls must get under way, or nothing was strained.

use std::{
    any::Any,
    cell::{Cell, RefCell},
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{bail, ensure};
use bytes::Bytes;
use cellgate_model::Rpc;
use cellgate_net::grpc;
use cellgate_proto::{MIB, wire};
use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    task::JoinSet,
};

use super::neighbour::Neighbour;
use crate::{Account, Blob, Client, Content, client::hex, for_each};

/// HTTP/2's default. A client with larger windows would hold gigabytes itself.
const STREAM_WINDOW: u32 = 65_535;
/// More than the windows and buffers on a download's way hold.
const DOWNLOAD_BYTES: u64 = 16 * MIB;
/// A batch names each of these blobs four times, which makes 32 MiB.
const BATCH_BLOBS: usize = 8;
const BATCH_BLOB_BYTES: u64 = MIB;
const BATCH_REPEATS: usize = 4;
const PIECE_BYTES: usize = 64 * 1024;
/// The stalls have had their full effect once none has moved during so many of the neighbour's builds.
const SETTLED_BUILDS: u64 = 40;
/// For a server that keeps making room for the next stalled call.
const MAX_HOLD: Duration = Duration::from_secs(10);

/// Takes a call as far as it goes, and gives whatever keeps it open.
type Stall = LocalBoxFuture<'static, anyhow::Result<Box<dyn Any>>>;

/// How far the calls have come.
#[derive(Default)]
struct Progress {
    /// Answers that have begun, and pieces that were taken.
    steps: Cell<u64>,
    first_error: RefCell<Option<anyhow::Error>>,
}

impl Progress {
    fn step(&self) {
        self.steps.set(self.steps.get() + 1);
    }
}

/// The calls begin with `hold`, and are cancelled when this is dropped.
pub struct Stalls {
    content: Rc<Content>,
    planned: Vec<Stall>,
    running: JoinSet<()>,
    progress: Rc<Progress>,
}

impl Stalls {
    pub fn new(content: &Rc<Content>) -> Self {
        Self { content: content.clone(), planned: Vec::new(), running: JoinSet::new(), progress: Rc::default() }
    }

    /// Begins the calls, and returns once they have stopped moving.
    pub async fn hold(&mut self, neighbour: &Neighbour) -> anyhow::Result<()> {
        for stall in self.planned.drain(..) {
            let progress = self.progress.clone();
            self.running.spawn_local(async move {
                match stall.await {
                    Ok(_open) => {
                        progress.step();
                        std::future::pending().await
                    }
                    Err(error) => _ = progress.first_error.borrow_mut().get_or_insert(error),
                }
            });
        }
        let began = Instant::now();
        loop {
            let steps_before = self.progress.steps.get();
            neighbour.builds(SETTLED_BUILDS).await?;
            let has_begun = self.running.is_empty() || steps_before > 0;
            let has_settled = has_begun && self.progress.steps.get() == steps_before;
            if has_settled || began.elapsed() > MAX_HOLD {
                break;
            }
        }
        if self.progress.steps.get() == 0 && !self.running.is_empty() {
            bail!("no stalled call got under way; the first error was {:?}", self.progress.first_error.take());
        }
        Ok(())
    }

    fn plan<T: 'static>(&mut self, stall: impl Future<Output = anyhow::Result<T>> + 'static) {
        self.planned.push(stall.map(|open| Ok(Box::new(open?) as Box<dyn Any>)).boxed_local());
    }

    async fn stored_blob(&self, account: &Account) -> anyhow::Result<Blob> {
        let blob = self.content.new_blob(DOWNLOAD_BYTES);
        account.connect().await?.write(&self.content, &blob).await?;
        Ok(blob)
    }

    pub async fn downloads(&mut self, account: &Account, connections: usize, calls_each: usize) -> anyhow::Result<()> {
        let blob = self.stored_blob(account).await?;
        for _ in 0..connections {
            let client = connect_narrow(account).await?;
            // A connection that has shown no credential may be closed to make room.
            client.find_missing(Vec::new()).await?;
            for _ in 0..calls_each {
                let (client, digest) = (client.clone(), blob.digest.clone());
                self.plan(async move { client.begin_read(&digest).await });
            }
        }
        Ok(())
    }

    pub async fn http_downloads(
        &mut self,
        account: &Account,
        over_http2: usize,
        over_http1: usize,
    ) -> anyhow::Result<()> {
        let blob = self.stored_blob(account).await?;
        let path = format!("/{}/cas/{}", account.instance, hex(&blob.digest));
        let client = connect_narrow(account).await?;
        for _ in 0..over_http2 {
            let (client, path) = (client.clone(), path.clone());
            self.plan(async move { client.begin_get(&path).await });
        }
        let request = format!("GET {path} HTTP/1.1\r\nhost: cache\r\nauthorization: Bearer {}\r\n\r\n", account.key);
        for _ in 0..over_http1 {
            let (endpoint, request) = (account.endpoint.clone(), request.clone());
            self.plan(async move {
                let mut socket = endpoint.socket().await?;
                socket.write_all(request.as_bytes()).await?;
                let mut status = [0; 12];
                socket.read_exact(&mut status).await?;
                ensure!(status.ends_with(b"200"), "the server answered {}", status.escape_ascii());
                Ok(socket)
            });
        }
        Ok(())
    }

    pub async fn batch_reads(&mut self, account: &Account, calls: usize) -> anyhow::Result<()> {
        let client = connect_narrow(account).await?;
        let blobs: Vec<_> = (0..BATCH_BLOBS).map(|_| self.content.new_blob(BATCH_BLOB_BYTES)).collect();
        for_each(&blobs, 4, async |blob| client.write(&self.content, blob).await).await?;
        let digests = blobs.iter().map(|blob| blob.digest.clone()).cycle().take(BATCH_BLOBS * BATCH_REPEATS).collect();
        let request = Rc::new(wire::BatchReadBlobsRequest {
            instance_name: account.instance.clone(),
            digests,
            ..Default::default()
        });
        for _ in 0..calls {
            let (client, request) = (client.clone(), request.clone());
            self.plan(async move { client.ask(Rpc::BatchReadBlobs, &*request).await });
        }
        Ok(())
    }

    /// Each sends `sent_bytes` of a blob that is larger.
    pub async fn uploads(&mut self, account: &Account, calls: usize, sent_bytes: u64) -> anyhow::Result<()> {
        let client = account.connect().await?;
        let blob = self.content.new_blob(sent_bytes + MIB);
        for _ in 0..calls {
            let (client, blob) = (client.clone(), blob.clone());
            let (content, progress) = (self.content.clone(), self.progress.clone());
            self.plan(async move {
                let begun = client.begin_write(&blob.digest, sent_bytes, |range, frame| {
                    progress.step();
                    content.copy(&blob, range, frame);
                });
                begun.await
            });
        }
        Ok(())
    }

    /// Each sends all of its one message but the last byte.
    pub async fn batch_writes(&mut self, account: &Account, calls: usize, bytes: u64) -> anyhow::Result<()> {
        let client = account.connect().await?;
        let blob = self.content.new_blob(bytes);
        let update =
            wire::BlobUpdate { digest: Some(blob.digest.clone()), data: self.content.bytes(&blob), compressor: 0 };
        let mut message: Bytes = grpc::frame(&wire::BatchUpdateBlobsRequest {
            instance_name: account.instance.clone(),
            requests: vec![update],
            digest_function: 0,
        });
        message.truncate(message.len() - 1);
        for _ in 0..calls {
            let (client, message, progress) = (client.clone(), message.clone(), self.progress.clone());
            self.plan(async move {
                let mut exchange = client.begin(Rpc::BatchUpdateBlobs).await?;
                for piece in message.chunks(PIECE_BYTES) {
                    ensure!(exchange.send(message.slice_ref(piece), false).await, "the server ended the call");
                    progress.step();
                }
                Ok(exchange)
            });
        }
        Ok(())
    }
}

async fn connect_narrow(account: &Account) -> anyhow::Result<Client> {
    Account { endpoint: account.endpoint.clone().with_stream_window(STREAM_WINDOW), ..account.clone() }.connect().await
}
