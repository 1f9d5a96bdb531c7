//! Reads whole contents: from memory, then from the disk in slices, then from the bucket side by side.

use std::sync::Arc;

use bytes::Bytes;
use cellgate_proto::{Digest, MIB};
use tokio::task::JoinSet;

use super::{
    Encoding, SMALL_BYTES, Stored,
    source::{Fetched, MAX_LOOKS, Source},
};
use crate::{
    Error, Found, Result, Shared,
    bucket_tier::{ColdFile, Place, Span, fetch_file, fetch_span, spans_of},
};

/// What a content counts toward the bounds below, however small it is.
const MIN_COST: u64 = 8 * 1024;
/// A call that needs no more than this from the disk is a small one.
const QUICK_BYTES: u64 = 256 * 1024;
const SLICE_BYTES: u64 = MIB;
/// Requests to the bucket that one call has under way.
const SIDE_BY_SIDE: usize = 32;

/// A content that is not in memory, and its position among the answers.
struct Wanted {
    position: usize,
    source: Source,
}

impl Wanted {
    fn cost(&self) -> u64 {
        self.source.digest.size.max(MIN_COST)
    }
}

/// What came of asking the bucket for one content. `None` if it was not where it had been.
type Arrival = (Wanted, Option<Result<Bytes>>);

/// Each answer is `None` if the content was evicted or lost since it was found.
pub(crate) async fn read_whole(
    shared: &Arc<Shared>,
    space: u32,
    found: &[Found],
    encoding: Encoding,
) -> Result<Vec<Result<Option<Bytes>>>> {
    let mut answers = Vec::with_capacity(found.len());
    let mut wanted = Vec::new();
    for (position, found) in found.iter().enumerate() {
        let cached = shared.memory.whole(space, found.content, encoding);
        if cached.is_none() {
            let digest = Digest { hash: found.content, size: found.size };
            wanted.push(Wanted { position, source: Source { shared: shared.clone(), space, digest, encoding } });
        }
        answers.push(Ok(cached));
    }
    for _ in 0..MAX_LOOKS {
        if wanted.is_empty() {
            break;
        }
        let cold = Box::pin(read_disk(shared, space, wanted, &mut answers)).await?;
        wanted =
            if cold.is_empty() { Vec::new() } else { Box::pin(read_bucket(shared, space, cold, &mut answers)).await? };
    }
    Ok(answers)
}

/// Returns what only the bucket has.
async fn read_disk(
    shared: &Shared,
    space: u32,
    wanted: Vec<Wanted>,
    answers: &mut [Result<Option<Bytes>>],
) -> Result<Vec<(Wanted, Place)>> {
    let is_quick = wanted.iter().map(Wanted::cost).sum::<u64>() <= QUICK_BYTES;
    let mut rest = wanted.into_iter();
    let mut cold = Vec::new();
    while let Some(slice) = next_slice(&mut rest) {
        let read = move || Ok(slice.into_iter().map(|item| (item.source.read_whole(), item)).collect());
        let outcomes: Vec<_> = if is_quick {
            shared.threads.quick.run_batched(space, read).await?
        } else {
            shared.threads.bulk.run(space, read).await?
        };
        for (outcome, item) in outcomes {
            match outcome {
                Ok(Fetched::Here(content)) => answers[item.position] = Ok(Some(content)),
                Ok(Fetched::Evicted) => {}
                Ok(Fetched::OnlyInBucket(place)) => cold.push((item, place)),
                Err(error) => answers[item.position] = Err(error),
            }
        }
    }
    Ok(cold)
}

fn next_slice(rest: &mut impl Iterator<Item = Wanted>) -> Option<Vec<Wanted>> {
    let mut slice = Vec::new();
    let mut cost = 0;
    while cost < SLICE_BYTES
        && let Some(item) = rest.next()
    {
        cost += item.cost();
        slice.push(item);
    }
    (!slice.is_empty()).then_some(slice)
}

/// What one task brings from the bucket.
enum Download {
    Span(Span<Wanted>),
    File(Wanted),
}

impl Download {
    async fn run(self, shared: Arc<Shared>, space: u32) -> Result<Vec<Arrival>> {
        fn arrive(item: Wanted, stored: Option<Stored>) -> Arrival {
            let content = stored.map(|stored| item.source.whole_of(stored));
            (item, content)
        }
        match self {
            Self::Span(span) => fetch_span(&shared, space, span, arrive).await,
            Self::File(item) => {
                let Some(file) = fetch_file(&shared, space, item.source.digest).await? else {
                    return Ok(vec![(item, None)]);
                };
                let threads = file.stored.medium().threads(&shared);
                let read = move || {
                    let ColdFile { stored, place: _place } = file;
                    Ok(vec![arrive(item, Some(stored))])
                };
                threads.run(space, read).await
            }
        }
    }
}

/// Returns what has to be looked for anew. A request that fails ends the call, whose client must try again anyway.
async fn read_bucket(
    shared: &Arc<Shared>,
    space: u32,
    cold: Vec<(Wanted, Place)>,
    answers: &mut [Result<Option<Bytes>>],
) -> Result<Vec<Wanted>> {
    let (mut small, mut downloads) = (Vec::new(), Vec::new());
    for (item, place) in cold {
        let digest = item.source.digest;
        if digest.size <= SMALL_BYTES {
            small.push((item, digest, place));
        } else {
            downloads.push(Download::File(item));
        }
    }
    downloads.extend(spans_of(small).into_iter().map(Download::Span));

    let (mut under_way, mut moved) = (JoinSet::new(), Vec::new());
    loop {
        while under_way.len() < SIDE_BY_SIDE
            && let Some(download) = downloads.pop()
        {
            under_way.spawn(download.run(shared.clone(), space));
        }
        let Some(outcome) = under_way.join_next().await else { return Ok(moved) };
        for (item, content) in outcome.map_err(|_| Error::Closed)?? {
            match content {
                Some(content) => answers[item.position] = content.map(Some),
                None => moved.push(item),
            }
        }
    }
}
