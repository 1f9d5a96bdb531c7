//! Content inside results. It is stored as blobs, and a reply has what its request asks for and what fits.

mod fields;

use bytes::Bytes;
use cellgate_cache::{Cache, SLICE_DIGESTS, Value, Writer, spend_turn};
use cellgate_model::{Rights, Timestamp};
use cellgate_proto::{Digest, DigestFunction, MIB, Refusal, reapi::GetActionResultRequest};
use cellgate_store::{Encoding, Touch};
use foldhash::{HashMap, HashSet};
use tonic::Code;

use self::fields::{Inlined, Place};

/// The largest message that gRPC's clients take by default.
const REPLY_BYTES: u64 = 4 * MIB;
/// What inlining adds beside the content: its key and length, and the growth of its file's length.
const FRAMING_BYTES: u64 = 9;

async fn has_content(cache: &Cache, result: &Bytes) -> Result<bool, Refusal> {
    let result = result.clone();
    cache.compute(result.len(), move || fields::has_content(&result)).await
}

async fn take_out(cache: &Cache, result: &Bytes, function: DigestFunction) -> Result<(Bytes, Vec<Inlined>), Refusal> {
    let result = result.clone();
    cache.compute(result.len(), move || fields::take_out(&result, function)).await
}

/// Fails if any content does not match its digest.
async fn store(writer: &Writer, inlined: &[Inlined]) -> Result<(), Refusal> {
    for slice in inlined.chunks(SLICE_DIGESTS) {
        let mut blobs = Vec::with_capacity(slice.len());
        for Inlined { digest, content } in slice {
            let mut upload = writer.upload(&[digest.hash.function], Some(content.len() as u64), Encoding::Plain)?;
            upload.push(content.clone()).await?;
            blobs.push(upload.finish(Some(digest)).await?);
            spend_turn(content.len()).await;
        }
        writer.put_blobs(blobs).await?;
    }
    Ok(())
}

/// Stores the content of a new result as blobs, and gives the result without it.
pub async fn store_apart(writer: &Writer, result: Bytes, function: DigestFunction) -> Result<Bytes, Refusal> {
    if !has_content(writer, &result).await? {
        return Ok(result);
    }
    let (bare, inlined) = take_out(writer, &result, function).await?;
    store(writer, &inlined).await?;
    Ok(bare)
}

/// An action's result, with no content in it if that can be helped.
pub async fn bare_result(cache: &Cache, action: &Digest) -> Result<Option<Value>, Refusal> {
    let Some(mut result) = cache.action_result(action).await? else { return Ok(None) };
    if has_content(cache, &result.bytes).await? {
        result.bytes = Box::pin(make_bare(cache, result.bytes, action.hash.function)).await?;
    }
    Ok(Some(result))
}

/// For a result that was stored with its content: over HTTP, by an executor, or by an earlier release.
///
/// A stream that came without a digest is no blob yet, and becomes one on the result's first hit.
async fn make_bare(cache: &Cache, result: Bytes, function: DigestFunction) -> Result<Bytes, Refusal> {
    let (bare, mut inlined) = take_out(cache, &result, function).await?;
    let digests: Vec<Digest> = inlined.iter().map(|inlined| inlined.digest).collect();
    let mut present = cache.has_blobs(&digests, Touch::Lease).await?.into_iter();
    inlined.retain(|_| present.next() != Some(true));
    if inlined.is_empty() {
        return Ok(bare);
    }
    let session = cache.session();
    if session.is_replica() {
        return Err(Refusal::unavailable("only the instance's owner can store this result's output"));
    }
    if session.record.narrow(Rights::WRITE_BLOBS, Timestamp::now()) == Rights::NONE {
        return Ok(result);
    }
    match store(&Writer::begin(session)?, &inlined).await {
        Ok(()) => Ok(bare),
        // Reads go on when there is no room.
        Err(refusal) if refusal.code == Code::ResourceExhausted => Ok(result),
        Err(refusal) => Err(refusal),
    }
}

/// Inlining is only a wish. A client can read what is left out by its digest.
pub async fn inline(
    cache: &Cache,
    request: GetActionResultRequest,
    function: DigestFunction,
    result: &mut Value,
) -> Result<(), Refusal> {
    let Some(room) = REPLY_BYTES.checked_sub(result.bytes.len() as u64) else { return Ok(()) };
    let bare = result.bytes.clone();
    let work = bare.len() + size_of_val(&request.inline_output_files[..]);
    let choose = move || match fields::has_content(&bare)? {
        true => Ok(Vec::new()),
        false => Ok(those_that_fit(fields::blobs_at(&bare, wanted_by(request), function)?, room)),
    };
    let (places, digests): (Vec<Place>, Vec<Digest>) = cache.compute(work, choose).await?.into_iter().unzip();
    if digests.is_empty() {
        return Ok(());
    }

    let length = result.bytes.len() as u64 + digests.iter().map(|digest| digest.size).sum::<u64>();
    let allowance = &cache.memory().answers;
    if result.memory.is_empty() {
        result.memory = allowance.reserve(2 * length).await;
    } else if !allowance.try_grow(&mut result.memory, 2 * length) {
        return Ok(());
    }
    let mut contents = HashMap::default();
    for (place, content) in places.into_iter().zip(cache.read_blobs(&digests, Encoding::Plain).await?) {
        match content {
            Err(refusal) if matches!(refusal.code, Code::NotFound | Code::DataLoss) => {}
            content => drop(contents.insert(place, content?)),
        }
    }
    let bare = result.bytes.clone();
    result.bytes = cache.compute(length as usize, move || fields::put_in(&bare, contents)).await?;
    Ok(())
}

fn wanted_by(request: GetActionResultRequest) -> HashSet<Place> {
    let mut wanted: HashSet<_> = request.inline_output_files.into_iter().map(|path| Place::File(path.into())).collect();
    wanted.extend(request.inline_stdout.then_some(Place::Stdout));
    wanted.extend(request.inline_stderr.then_some(Place::Stderr));
    wanted
}

/// One that is too large leaves its room to those after it.
fn those_that_fit(mut blobs: Vec<(Place, Digest)>, mut room: u64) -> Vec<(Place, Digest)> {
    blobs.retain(|(_, digest)| {
        let left = room.checked_sub(digest.size + FRAMING_BYTES).filter(|_| digest.size > 0);
        room = left.unwrap_or(room);
        left.is_some()
    });
    blobs.truncate(SLICE_DIGESTS);
    blobs
}
