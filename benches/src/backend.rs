//! A cache that answers at once: from memory, and without checking anything.

use std::{
    collections::HashMap,
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use cellgate_model::Rpc;
use cellgate_net::{
    Body,
    grpc::{self, Messages},
    server::{Connection, Handler, Incoming, Server},
    shutdown::Shutdown,
};
use cellgate_proto::{
    Refusal,
    google::bytestream::{ReadRequest, WriteResponse},
    reapi::GetActionResultRequest,
    wire,
};
use http::{Request, Response};
use parking_lot::RwLock;
use tokio_util::sync::DropGuard;

use crate::process::listener;

/// What a cell sends in one message.
const PIECE_BYTES: usize = 256 * 1024;

#[derive(Default)]
struct Memory {
    /// By hash, the whole answer to a read of the blob.
    blobs: RwLock<HashMap<Bytes, Bytes>>,
    results: RwLock<HashMap<Bytes, Bytes>>,
    is_frozen: AtomicBool,
}

pub struct Backend {
    pub ports: Vec<u16>,
    memory: Arc<Memory>,
    _running: DropGuard,
}

impl Backend {
    /// The same entries on each of `count` ports.
    pub fn start(count: usize) -> anyhow::Result<Self> {
        let (memory, shutdown, mut ports) = (Arc::<Memory>::default(), Shutdown::new(), Vec::new());
        for _ in 0..count {
            let ((listener, port), memory) = (listener()?, memory.clone());
            let mut server = Server::new("backend", listener);
            server.max_frame_bytes = 512 * 1024;
            tokio::task::spawn_local(server.serve(move || Rc::new(Answerer(memory.clone())), shutdown.clone()));
            ports.push(port);
        }
        Ok(Self { ports, memory, _running: shutdown.drop_guard() })
    }

    /// From now on uploads are acknowledged and forgotten, so memory stays bounded.
    pub fn freeze(&self) {
        self.memory.is_frozen.store(true, Relaxed);
    }
}

struct Answerer(Arc<Memory>);

impl Handler for Answerer {
    async fn handle(self: Rc<Self>, request: Request<Incoming>, connection: Rc<Connection>) -> Response<Body> {
        connection.trust();
        let rpc = Rpc::from_grpc_path(request.uri().path());
        let answer = self.0.answer(rpc, Messages::new(request.into_body(), false, 32 << 20)).await;
        answer.map_or_else(|refusal| grpc::refuse(&refusal), grpc::answer)
    }
}

fn hash_in(resource: &str) -> &[u8] {
    resource.rsplit('/').nth(1).unwrap_or_default().as_bytes()
}

impl Memory {
    fn keep(&self, hash: &[u8], data: Bytes) {
        let frame = |piece| grpc::frame(&wire::ReadResponse { data: data.slice_ref(piece) });
        let frames: Vec<_> = data.chunks(PIECE_BYTES).map(frame).collect();
        self.blobs.write().insert(Bytes::copy_from_slice(hash), frames.concat().into());
    }

    async fn answer(&self, rpc: Option<Rpc>, mut messages: Messages) -> Result<Bytes, Refusal> {
        let absent = || Refusal::not_found("absent");
        match rpc {
            Some(Rpc::GetActionResult) => {
                let action = messages.only::<GetActionResultRequest>().await?.action_digest.unwrap_or_default();
                self.results.read().get(action.hash.as_bytes()).cloned().ok_or_else(absent)
            }
            Some(Rpc::UpdateActionResult) => {
                let request: wire::UpdateActionResultRequest = messages.only().await?;
                let answer = grpc::frame_encoded(&request.action_result.unwrap_or_default());
                self.results.write().insert(request.action_digest.unwrap_or_default().hash, answer.clone());
                Ok(answer)
            }
            Some(Rpc::FindMissingBlobs) => {
                let mut missing_blob_digests = messages.only::<wire::FindMissingBlobsRequest>().await?.blob_digests;
                let blobs = self.blobs.read();
                missing_blob_digests.retain(|digest| !blobs.contains_key(&digest.hash));
                Ok(grpc::frame(&wire::FindMissingBlobsResponse { missing_blob_digests }))
            }
            Some(Rpc::BatchUpdateBlobs) => {
                let keep = |update: wire::BlobUpdate| {
                    self.keep(&update.digest.clone().unwrap_or_default().hash, update.data);
                    wire::BlobUpdated { digest: update.digest, status: None }
                };
                let updates = messages.only::<wire::BatchUpdateBlobsRequest>().await?.requests;
                Ok(grpc::frame(&wire::BatchUpdateBlobsResponse { responses: updates.into_iter().map(keep).collect() }))
            }
            Some(Rpc::Read) => {
                let request: ReadRequest = messages.only().await?;
                self.blobs.read().get(hash_in(&request.resource_name)).cloned().ok_or_else(absent)
            }
            Some(Rpc::Write) => self.write(messages).await,
            _ => Err(Refusal::unimplemented("the benchmark's backend does not serve this call")),
        }
    }

    async fn write(&self, mut messages: Messages) -> Result<Bytes, Refusal> {
        let (mut name, mut committed_size) = (String::new(), 0);
        let mut kept = (!self.is_frozen.load(Relaxed)).then(Vec::new);
        while let Some(message) = messages.next::<wire::WriteRequest>().await? {
            name += &message.resource_name;
            committed_size += message.data.len() as i64;
            kept.iter_mut().for_each(|kept| kept.extend_from_slice(&message.data));
        }
        kept.into_iter().for_each(|data| self.keep(hash_in(&name), data.into()));
        Ok(grpc::frame(&WriteResponse { committed_size }))
    }
}
