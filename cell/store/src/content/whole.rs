//! Reads whole contents: from memory, then from the disk in slices, then from the bucket side by side.

use std::sync::Arc;

use bytes::Bytes;
use cellgate_proto::{Digest, MIB};

use super::{
    Encoding,
    source::{Fetched, Reach, Source},
};
use crate::{Found, Result, Shared};

/// What a content counts toward the bounds below, however small it is.
const MIN_COST: u64 = 8 * 1024;
/// A call that needs no more than this from the disk is a small one.
const QUICK_BYTES: u64 = 256 * 1024;
const SLICE_BYTES: u64 = MIB;
/// Downloads that one call has under way.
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

/// Each answer is `None` if the content was evicted since it was found.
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
    if !wanted.is_empty() {
        let cold = Box::pin(read_disk(shared, space, wanted, &mut answers)).await?;
        Box::pin(read_bucket(shared, space, &cold, &mut answers)).await?;
    }
    Ok(answers)
}

/// Returns what only the bucket has.
async fn read_disk(
    shared: &Shared,
    space: u32,
    wanted: Vec<Wanted>,
    answers: &mut [Result<Option<Bytes>>],
) -> Result<Vec<Wanted>> {
    let is_quick = wanted.iter().map(Wanted::cost).sum::<u64>() <= QUICK_BYTES;
    let mut rest = wanted.into_iter();
    let mut cold = Vec::new();
    while let Some(slice) = next_slice(&mut rest) {
        let read = move || Ok(slice.into_iter().map(|item| (item.source.read_whole(Reach::Disk), item)).collect());
        let outcomes: Vec<_> = if is_quick {
            shared.threads.quick.run_batched(space, read).await?
        } else {
            shared.threads.bulk.run(space, read).await?
        };
        for (outcome, item) in outcomes {
            match outcome {
                Ok(Fetched::OnlyInBucket) => cold.push(item),
                outcome => answers[item.position] = outcome.map(Fetched::into_option),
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

async fn read_bucket(
    shared: &Shared,
    space: u32,
    cold: &[Wanted],
    answers: &mut [Result<Option<Bytes>>],
) -> Result<()> {
    for some in cold.chunks(SIDE_BY_SIDE) {
        let download = |item: &Wanted| {
            let source = item.source.clone();
            shared.threads.bucket.spawn(space, move || source.read_whole(Reach::Bucket))
        };
        let tasks: Vec<_> = some.iter().map(download).collect();
        for (item, mut task) in some.iter().zip(tasks) {
            answers[item.position] = task.outcome().await?.map(Fetched::into_option);
        }
    }
    Ok(())
}
