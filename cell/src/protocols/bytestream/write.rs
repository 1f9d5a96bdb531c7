//! Write and QueryWriteStatus.

use bytes::Buf;
use cellgate_cache::{Cache, SpaceId, Writer};
use cellgate_net::grpc;
use cellgate_proto::{
    Digest, Refusal,
    google::bytestream::{QueryWriteStatusRequest, QueryWriteStatusResponse, WriteResponse},
    resource::ResourceName,
    wire::WriteRequest,
};
use cellgate_store::{Encoding, Key, Touch, Upload};
use tonic::Code;

use super::Parked;
use crate::{
    call::{Call, Reply},
    requests::Requests,
};

/// What the spec has a server answer to a compressed upload of a blob that it has already.
const COMPRESSED_AND_STORED: i64 = -1;

/// Parks its upload if it is dropped while it still has one, as when the client's stream breaks.
struct Resumable<'a> {
    parked: &'a Parked,
    space: SpaceId,
    name: &'a str,
    upload: Option<Upload>,
    /// About how much of it has arrived.
    bytes: u64,
}

impl<'a> Resumable<'a> {
    /// With the upload that was parked under this name, if there is one.
    fn claim(parked: &'a Parked, cache: &Cache, name: &'a str) -> Self {
        Self { parked, space: cache.space(), name, upload: parked.take(cache.space(), name), bytes: 0 }
    }

    /// The plain bytes that the upload holds. One that has failed is forgotten.
    async fn committed(&mut self) -> u64 {
        let Some(upload) = &mut self.upload else { return 0 };
        let Ok(committed) = upload.committed().await else {
            self.upload = None;
            return 0;
        };
        self.bytes = committed;
        committed
    }
}

impl Drop for Resumable<'_> {
    fn drop(&mut self) {
        if let Some(mut upload) = self.upload.take() {
            upload.pause();
            self.parked.park(self.space, self.name.into(), upload, self.bytes);
        }
    }
}

pub async fn write(call: &mut Call, parked: &Parked, mut requests: Requests) -> Result<Reply, Refusal> {
    let mut first: WriteRequest = requests.next().await?.ok_or_else(grpc::no_message)?;
    let name = std::mem::take(&mut first.resource_name);
    let ResourceName { instance, zstd, digest, .. } = ResourceName::of_write(&name)?;
    let writer = call.writer(instance)?;
    call.digests.push(digest.hash);
    // When all its bytes are here anyway, storing it again is cheaper than asking the disk.
    if !first.finish_write && is_stored(&writer, &digest).await? {
        let committed_size = if zstd { COMPRESSED_AND_STORED } else { digest.size as i64 };
        return Ok(Reply::message(&WriteResponse { committed_size }));
    }

    let offset =
        u64::try_from(first.write_offset).map_err(|_| Refusal::invalid("write_offset must not be negative"))?;
    let mut resumable = Resumable::claim(parked, &writer, &name);
    let overlap = if offset == 0 {
        resumable.upload = None;
        let upload = writer.upload(&[digest.hash.function], Some(digest.size), Encoding::zstd_if(zstd))?;
        parked.make_room(&writer, digest.size).await;
        resumable.upload = Some(upload);
        0
    } else {
        overlap_of(offset, resumable.committed().await, zstd)?
    };

    let received = receive(&writer, &mut resumable, first, &mut requests, overlap).await;
    if let Err(refusal) = &received
        && refusal.code != Code::Cancelled
    {
        // Only a stream that broke can be resumed.
        resumable.upload = None;
    }
    let committed_size = received?;
    if let Some(mut upload) = resumable.upload.take() {
        writer.put_blobs(vec![upload.finish(Some(&digest)).await?]).await?;
    }
    call.bytes = digest.size;
    // For a compressed upload the spec names no value. Bazel and Buck2 expect the compressed count.
    Ok(Reply::message(&WriteResponse { committed_size }))
}

/// How many of the coming bytes a resumed upload has already. A compressed one can go on only from where it stands.
fn overlap_of(offset: u64, committed: u64, zstd: bool) -> Result<u64, Refusal> {
    if offset == committed || (offset < committed && !zstd) {
        return Ok(committed - offset);
    }
    // ABORTED makes Bazel ask again where to resume.
    Err(Refusal::new(Code::Aborted, format!("write_offset is {offset}, but this upload stands at {committed}")))
}

/// Takes the stream into the upload, less its first `overlap` bytes. Gives the offset at which it ended.
async fn receive(
    writer: &Writer,
    resumable: &mut Resumable<'_>,
    mut message: WriteRequest,
    requests: &mut Requests,
    mut overlap: u64,
) -> Result<i64, Refusal> {
    let mut offset = message.write_offset;
    loop {
        if !message.resource_name.is_empty() && message.resource_name != resumable.name {
            return Err(Refusal::invalid("resource_name changed in the middle of a Write"));
        }
        if message.write_offset != offset {
            return Err(Refusal::invalid(format!("write_offset is {}, and should be {offset}", message.write_offset)));
        }
        offset += message.data.len() as i64;
        let skipped = overlap.min(message.data.len() as u64);
        overlap -= skipped;
        message.data.advance(skipped as usize);
        resumable.bytes += message.data.len() as u64;
        if let Some(upload) = &mut resumable.upload {
            upload.push(std::mem::take(&mut message.data)).await?;
        }
        message = match requests.next().await? {
            Some(_) if message.finish_write => {
                return Err(Refusal::invalid("a message follows the one with finish_write"));
            }
            Some(next) => next,
            None if message.finish_write => return Ok(offset),
            // Bazel would take OK for "stored".
            None => return Err(Refusal::cancelled("the stream ended without finish_write: resume it or start again")),
        };
        writer.session().recheck()?;
    }
}

/// Only the tenant's own blobs count, so that no answer tells what another tenant has.
async fn is_stored(cache: &Cache, digest: &Digest) -> Result<bool, Refusal> {
    let session = cache.session();
    // With a synchronous standby, having it here is not yet having it safe.
    if session.record.has_sync_standby() {
        return Ok(false);
    }
    let found = session.local().find(&[Key::blob(digest.hash)], Touch::Lease).await?.pop().flatten();
    Ok(found.is_some_and(|found| found.size == digest.size))
}

pub async fn query_write_status(
    call: &mut Call,
    parked: &Parked,
    request: QueryWriteStatusRequest,
) -> Result<Reply, Refusal> {
    let name = &request.resource_name;
    let ResourceName { instance, digest, .. } = ResourceName::of_write(name)?;
    let cache = call.cache(instance)?;
    call.digests.push(digest.hash);
    if digest.is_empty() || is_stored(&cache, &digest).await? {
        return Ok(Reply::message(&QueryWriteStatusResponse { committed_size: digest.size as i64, complete: true }));
    }
    // An unknown upload stands at 0. The NOT_FOUND that bytestream.proto asks for would make Bazel give up.
    let committed_size = Resumable::claim(parked, &cache, name).committed().await as i64;
    Ok(Reply::message(&QueryWriteStatusResponse { committed_size, complete: false }))
}
