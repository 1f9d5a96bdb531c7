//! Write and QueryWriteStatus.

use bytes::Buf;
use cellgate_net::grpc::Messages;
use cellgate_proto::{
    Digest, Refusal,
    google::bytestream::{QueryWriteStatusRequest, QueryWriteStatusResponse, WriteResponse},
    resource::ResourceName,
    wire::WriteRequest,
};
use cellgate_store::{Encoding, Key, Touch, Upload};
use tonic::Code;

use crate::{
    cache::Cache,
    call::{Call, Reply},
};

/// Parks its upload if it is dropped while the upload can still be resumed, as when the client's stream breaks.
struct Resumable<'a> {
    cache: &'a Cache,
    name: &'a str,
    upload: Option<Upload>,
}

impl Drop for Resumable<'_> {
    fn drop(&mut self) {
        if let Some(mut upload) = self.upload.take() {
            upload.pause();
            self.cache.session.cell.parked.park(&self.cache.session.store, self.name.into(), upload);
        }
    }
}

/// Only the tenant's own blobs count, so that no answer tells what another tenant has.
async fn is_stored(cache: &Cache, digest: &Digest, is_last_message: bool) -> Result<bool, Refusal> {
    let session = &cache.session;
    // With a synchronous standby, having it here is not yet having it safe.
    if session.record.has_sync_standby() {
        return Ok(false);
    }
    // When all its bytes are here anyway, storing it again is cheaper than asking the disk.
    let key = Key::blob(digest.hash);
    let found = if is_last_message { None } else { session.store.find_one(key, Touch::Lease).await? };
    Ok(found.is_some_and(|found| found.size == digest.size))
}

pub async fn write(call: &mut Call, mut messages: Messages) -> Result<Reply, Refusal> {
    let mut message: WriteRequest =
        messages.next().await?.ok_or_else(|| Refusal::invalid("the call holds no request message"))?;
    let name = std::mem::take(&mut message.resource_name);
    let ResourceName { instance, zstd, digest, .. } = ResourceName::of_write(&name)?;
    let cache = call.cache(instance)?;
    call.digests.push(digest.hash);
    let done = |committed_size| Ok(Reply::message(&WriteResponse { committed_size }));
    if is_stored(&cache, &digest, message.finish_write).await? {
        return done(if zstd { -1 } else { digest.size as i64 });
    }

    let (upload, mut overlap) = begin(&cache, &name, &digest, zstd, message.write_offset).await?;
    let mut resumable = Resumable { cache: &cache, name: &name, upload: Some(upload) };
    let mut offset = message.write_offset;
    let outcome = async {
        loop {
            if !message.resource_name.is_empty() && message.resource_name != name {
                return Err(Refusal::invalid("resource_name changed in the middle of a Write"));
            }
            if message.write_offset != offset {
                return Err(Refusal::invalid(format!(
                    "write_offset is {}, and should be {offset}",
                    message.write_offset
                )));
            }
            offset += message.data.len() as i64;
            let skipped = overlap.min(message.data.len() as u64);
            overlap -= skipped;
            message.data.advance(skipped as usize);
            if let Some(upload) = &mut resumable.upload {
                upload.push(std::mem::take(&mut message.data)).await?;
            }
            match (messages.next().await?, message.finish_write) {
                (Some(_), true) => return Err(Refusal::invalid("a message follows the one with finish_write")),
                (Some(next), false) => message = next,
                (None, true) => return Ok(()),
                // Bazel would take OK for "stored".
                (None, false) => {
                    return Err(Refusal::cancelled("the stream ended without finish_write: resume it or start again"));
                }
            }
            cache.session.recheck()?;
        }
    }
    .await;
    let upload = resumable.upload.take_if(|_| !outcome.as_ref().is_err_and(|refusal| refusal.code == Code::Cancelled));
    outcome?;
    if let Some(mut upload) = upload {
        cache.put_blobs(vec![upload.finish(Some(&digest)).await?]).await?;
    }
    call.bytes = digest.size;
    // For a compressed upload the spec names no value. Bazel and Buck2 expect the compressed count.
    done(offset)
}

/// The upload to go on with, and how many of the coming bytes it has already.
async fn begin(cache: &Cache, name: &str, digest: &Digest, zstd: bool, offset: i64) -> Result<(Upload, u64), Refusal> {
    let (parked, store) = (&cache.session.cell.parked, &cache.session.store);
    let offset = u64::try_from(offset).map_err(|_| Refusal::invalid("write_offset must not be negative"))?;
    let earlier = parked.take(store, name);
    if offset == 0 {
        drop(earlier);
        let upload = cache.upload(&[digest.hash.function], Some(digest.size), Encoding::zstd_if(zstd))?;
        parked.make_room(store, digest.size).await;
        return Ok((upload, 0));
    }
    let mut resumable = Resumable { cache, name, upload: earlier };
    let committed = committed(&mut resumable).await;
    match resumable.upload.take_if(|_| offset == committed || (offset < committed && !zstd)) {
        Some(upload) => Ok((upload, committed - offset)),
        // ABORTED makes Bazel ask again where to resume.
        None => {
            Err(Refusal::new(Code::Aborted, format!("write_offset is {offset}, but this upload stands at {committed}")))
        }
    }
}

async fn committed(resumable: &mut Resumable<'_>) -> u64 {
    let Some(upload) = &mut resumable.upload else { return 0 };
    upload.committed().await.unwrap_or_else(|_| {
        resumable.upload = None;
        0
    })
}

pub async fn query_write_status(call: &mut Call, request: QueryWriteStatusRequest) -> Result<Reply, Refusal> {
    let name = &request.resource_name;
    let ResourceName { instance, digest, .. } = ResourceName::of_write(name)?;
    let cache = call.cache(instance)?;
    call.digests.push(digest.hash);
    if digest.is_empty() || is_stored(&cache, &digest, false).await? {
        return Ok(Reply::message(&QueryWriteStatusResponse { committed_size: digest.size as i64, complete: true }));
    }
    // An unknown upload stands at 0. The NOT_FOUND that bytestream.proto asks for would make Bazel give up.
    let upload = cache.session.cell.parked.take(&cache.session.store, name);
    let committed_size = committed(&mut Resumable { cache: &cache, name, upload }).await as i64;
    Ok(Reply::message(&QueryWriteStatusResponse { committed_size, complete: false }))
}
