//! The cache calls, each of which checks its answer.

use std::{cell::Cell, ops::Range, rc::Rc};

use anyhow::{Context, ensure};
use bytes::{Bytes, BytesMut};
use cellgate_model::Rpc;
use cellgate_net::grpc;
use cellgate_proto::{
    Refusal,
    google::{
        bytestream::{ReadRequest, WriteResponse},
        rpc::Status,
    },
    reapi, wire,
};
use http::HeaderValue;
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint, encoded_len_varint},
};
use tonic::Code;

use crate::{
    Blob, Connection, Content,
    connection::{Answer, Exchange},
};

/// The data in one message of an upload.
const PIECE_BYTES: u64 = 64 * 1024;

thread_local! {
    static NEXT_UPLOAD: Cell<u32> = Cell::new(u32::from_le_bytes(cellgate_net::random::bytes()));
}

/// One instance name and credential, on a connection that others may share.
#[derive(Clone)]
pub struct Client {
    connection: Rc<Connection>,
    instance: String,
    authorization: Option<HeaderValue>,
}

pub(crate) fn hex(digest: &wire::Digest) -> &str {
    str::from_utf8(&digest.hash).unwrap_or_default()
}

pub(crate) fn published(digest: &wire::Digest) -> reapi::Digest {
    reapi::Digest { hash: hex(digest).into(), size_bytes: digest.size_bytes }
}

fn check_entry(status: Option<Status>) -> anyhow::Result<()> {
    let Status { code, message, .. } = status.unwrap_or_default();
    ensure!(code == 0, "an entry of a batch failed: {:?}: {message}", Code::from(code));
    Ok(())
}

async fn only<M: Message + Default>(mut answer: Answer) -> anyhow::Result<M> {
    let message = answer.next().await?.context("the answer holds no message")?;
    ensure!(answer.next().await?.is_none(), "the answer holds more than one message");
    Ok(M::decode(message)?)
}

impl Client {
    pub fn new(connection: &Rc<Connection>, instance: &str, key: Option<&str>) -> anyhow::Result<Self> {
        let authorization = key.map(|key| HeaderValue::try_from(format!("Bearer {key}"))).transpose();
        let authorization = authorization.context("the key holds characters that no header may")?;
        Ok(Self { connection: connection.clone(), instance: instance.into(), authorization })
    }

    pub fn instance(&self) -> &str {
        &self.instance
    }

    pub(crate) async fn begin(&self, rpc: Rpc) -> anyhow::Result<Exchange> {
        self.connection.begin(rpc, self.authorization.as_ref()).await
    }

    pub(crate) async fn begin_get(&self, path: &str) -> anyhow::Result<h2::RecvStream> {
        self.connection.get(path, self.authorization.as_ref()).await
    }

    pub async fn ask(&self, rpc: Rpc, request: &impl Message) -> anyhow::Result<Answer> {
        let mut exchange = self.begin(rpc).await?;
        exchange.send(grpc::frame(request), true).await;
        exchange.answer().await
    }

    pub async fn unary<M: Message + Default>(&self, rpc: Rpc, request: &impl Message) -> anyhow::Result<M> {
        only(self.ask(rpc, request).await?).await
    }

    pub async fn capabilities(&self) -> anyhow::Result<reapi::ServerCapabilities> {
        self.unary(Rpc::GetCapabilities, &reapi::GetCapabilitiesRequest { instance_name: self.instance.clone() }).await
    }

    pub(crate) async fn result(&self, action: &wire::Digest) -> anyhow::Result<Option<reapi::ActionResult>> {
        let request = reapi::GetActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(published(action)),
            ..Default::default()
        };
        match self.unary(Rpc::GetActionResult, &request).await {
            Err(error) if error.downcast_ref().is_some_and(|refusal: &Refusal| refusal.code == Code::NotFound) => {
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }

    pub(crate) async fn put_result(&self, action: &wire::Digest, result: &reapi::ActionResult) -> anyhow::Result<()> {
        let request = wire::UpdateActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(action.clone()),
            action_result: Some(result.encode_to_vec().into()),
            digest_function: 0,
        };
        self.unary(Rpc::UpdateActionResult, &request).await
    }

    pub async fn find_missing(&self, blob_digests: Vec<wire::Digest>) -> anyhow::Result<Vec<wire::Digest>> {
        let request =
            wire::FindMissingBlobsRequest { instance_name: self.instance.clone(), blob_digests, digest_function: 0 };
        Ok(self.unary::<wire::FindMissingBlobsResponse>(Rpc::FindMissingBlobs, &request).await?.missing_blob_digests)
    }

    pub async fn write_batch(&self, blobs: impl IntoIterator<Item = (wire::Digest, Bytes)>) -> anyhow::Result<()> {
        let update = |(digest, data)| wire::BlobUpdate { digest: Some(digest), data, compressor: 0 };
        let requests = blobs.into_iter().map(update).collect();
        let request =
            wire::BatchUpdateBlobsRequest { instance_name: self.instance.clone(), requests, digest_function: 0 };
        let answer: wire::BatchUpdateBlobsResponse = self.unary(Rpc::BatchUpdateBlobs, &request).await?;
        ensure!(answer.responses.len() == request.requests.len(), "a batch was not answered in full");
        answer.responses.into_iter().try_for_each(|response| check_entry(response.status))
    }

    pub(crate) async fn read_batch(&self, content: &Content, blobs: &[Blob]) -> anyhow::Result<()> {
        let digests = blobs.iter().map(|blob| blob.digest.clone()).collect();
        let request =
            wire::BatchReadBlobsRequest { instance_name: self.instance.clone(), digests, ..Default::default() };
        let mut answer: wire::BatchReadBlobsResponse = self.unary(Rpc::BatchReadBlobs, &request).await?;
        for blob in blobs {
            let place = answer.responses.iter().position(|read| read.digest.as_ref() == Some(&blob.digest));
            let read = answer.responses.remove(place.context("a batch was not answered in full")?);
            check_entry(read.status)?;
            let is_right = read.data.len() as u64 == blob.size() && content.matches(blob, 0, &read.data);
            ensure!(is_right, "wrong bytes for the blob {}", hex(&blob.digest));
        }
        Ok(())
    }

    fn resource(&self, middle: &str, digest: &wire::Digest) -> String {
        let slash = if self.instance.is_empty() { "" } else { "/" };
        format!("{}{slash}{middle}blobs/{}/{}", self.instance, hex(digest), digest.size_bytes)
    }

    pub(crate) async fn begin_read(&self, digest: &wire::Digest) -> anyhow::Result<Answer> {
        self.ask(Rpc::Read, &ReadRequest { resource_name: self.resource("", digest), ..Default::default() }).await
    }

    pub async fn read(&self, content: &Content, blob: &Blob) -> anyhow::Result<()> {
        self.read_after(content, blob, std::future::ready(())).await
    }

    /// Takes nothing from the stream until `stall` is over.
    pub async fn read_after(&self, content: &Content, blob: &Blob, stall: impl Future) -> anyhow::Result<()> {
        self.read_checked(&blob.digest, stall, |offset, data| content.matches(blob, offset, data)).await
    }

    /// `is_right` gets each piece with its offset.
    pub async fn read_checked(
        &self,
        digest: &wire::Digest,
        stall: impl Future,
        is_right: impl Fn(u64, &[u8]) -> bool,
    ) -> anyhow::Result<()> {
        let mut answer = self.begin_read(digest).await?;
        let mut offset = 0;
        stall.await;
        while let Some(message) = answer.next().await? {
            let data = wire::ReadResponse::decode(message)?.data;
            ensure!(is_right(offset, &data), "wrong bytes for the blob {}", hex(digest));
            offset += data.len() as u64;
        }
        ensure!(offset == digest.size_bytes as u64, "the blob {} ended after {offset} bytes", hex(digest));
        Ok(())
    }

    pub async fn write(&self, content: &Content, blob: &Blob) -> anyhow::Result<()> {
        self.write_from(&blob.digest, |range, frame| content.copy(blob, range, frame)).await
    }

    /// `fill` appends a range of the blob to a frame.
    pub(crate) async fn write_from(
        &self,
        digest: &wire::Digest,
        fill: impl Fn(Range<u64>, &mut BytesMut),
    ) -> anyhow::Result<()> {
        let exchange = self.begin_write(digest, digest.size_bytes as u64, fill).await?;
        let WriteResponse { committed_size } = only(exchange.answer().await?).await?;
        ensure!(committed_size == digest.size_bytes, "{committed_size} of {} bytes were stored", digest.size_bytes);
        Ok(())
    }

    /// Sends the first `bytes` of a blob. The write stays open unless that is all of it.
    pub(crate) async fn begin_write(
        &self,
        digest: &wire::Digest,
        bytes: u64,
        fill: impl Fn(Range<u64>, &mut BytesMut),
    ) -> anyhow::Result<Exchange> {
        let number = NEXT_UPLOAD.replace(NEXT_UPLOAD.get().wrapping_add(1));
        let upload = format!("uploads/{number:08x}-0000-4000-8000-{}/", &hex(digest)[..12]);
        let mut resource_name = self.resource(&upload, digest);
        let mut exchange = self.begin(Rpc::Write).await?;
        for start in (0..bytes).step_by(PIECE_BYTES as usize) {
            let end = bytes.min(start + PIECE_BYTES);
            let head = wire::WriteRequest {
                resource_name: std::mem::take(&mut resource_name),
                write_offset: start as i64,
                finish_write: end == digest.size_bytes as u64,
                data: Bytes::new(),
            };
            // The data is the last field, so it can be derived straight into the frame.
            let length = head.encoded_len() + 1 + encoded_len_varint(end - start) + (end - start) as usize;
            let mut frame = grpc::prefixed(length, length);
            head.encode_raw(&mut frame);
            encode_key(10, WireType::LengthDelimited, &mut frame);
            encode_varint(end - start, &mut frame);
            fill(start..end, &mut frame);
            if !exchange.send(frame.freeze(), head.finish_write).await {
                break;
            }
        }
        Ok(exchange)
    }
}
