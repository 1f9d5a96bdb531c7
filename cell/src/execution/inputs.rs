//! An action's input tree, as the tenant's CAS has it.

use cellgate_cache::{Cache, Meter, SLICE_BYTES, Walk};
use cellgate_exec::InputTree;
use cellgate_proto::{Digest, Refusal};
use cellgate_store::{Pinned, Touch};

use super::wire::Failure;

/// What an entry of an input tree takes for each byte that it is stored in, with the sets that are made of it.
const MEMORY_PER_STORED_BYTE: u64 = 4;

/// As much of a tree as the tenant has.
struct PartialTree {
    tree: InputTree,
    missing_directories: Vec<Digest>,
    /// Of the directories that are there.
    stored_bytes: usize,
}

/// An input tree that was found to be well formed.
struct Listing {
    /// Its directories and files, each once.
    blobs: Vec<Digest>,
    missing_directories: Vec<Digest>,
}

async fn read(cache: &Cache, root: Digest, meter: &mut Meter) -> Result<PartialTree, Refusal> {
    let mut walk = Walk::new(vec![root]);
    let mut read = PartialTree { tree: InputTree::new(root), missing_directories: Vec::new(), stored_bytes: 0 };
    while let Some(visits) = walk.step(cache, meter, |digest, part| read.tree.add(digest, part)).await? {
        let mut step_bytes = 0;
        for visit in visits {
            match visit.content {
                Ok(content) => step_bytes += content.len(),
                Err(refusal) if refusal.missing.is_some() => read.missing_directories.push(visit.digest),
                Err(refusal) => return Err(refusal),
            }
        }
        read.stored_bytes += step_bytes;
        meter.add(MEMORY_PER_STORED_BYTE * step_bytes as u64).await;
    }
    Ok(read)
}

async fn list(cache: &Cache, root: Digest, meter: &mut Meter) -> Result<Listing, Refusal> {
    let PartialTree { tree, missing_directories, stored_bytes } = read(cache, root, meter).await?;
    // A few directories that name one another often are slow to count, however small they are.
    let work_bytes = if tree.has_shared_directories() { stored_bytes.max(2 * SLICE_BYTES) } else { stored_bytes };
    let check = move || {
        tree.check()?;
        Ok(tree.directory_digests().chain(tree.file_digests()).collect())
    };
    Ok(Listing { blobs: cache.compute(work_bytes, check).await?, missing_directories })
}

fn require_all(missing_directories: &[Digest]) -> Result<(), Refusal> {
    missing_directories.first().map_or(Ok(()), |digest| Err(Refusal::absent(digest)))
}

/// `meter` must be kept for as long as the tree is.
pub async fn load(cache: &Cache, root: Digest, meter: &mut Meter) -> Result<InputTree, Refusal> {
    let PartialTree { tree, missing_directories, .. } = read(cache, root, meter).await?;
    require_all(&missing_directories)?;
    Ok(tree)
}

/// The tree's directories and files, each once.
pub async fn blobs(cache: &Cache, root: Digest, meter: &mut Meter) -> Result<Vec<Digest>, Refusal> {
    let Listing { blobs, missing_directories } = list(cache, root, meter).await?;
    require_all(&missing_directories)?;
    Ok(blobs)
}

/// Checks that the tree is well formed, and that the tenant has all of it. That then stays while the result is kept.
pub async fn check_and_pin(cache: &Cache, root: Digest, meter: &mut Meter) -> Result<Pinned, Failure> {
    let Listing { blobs, missing_directories: mut missing } = list(cache, root, meter).await?;
    // Pinned first, so that nothing leaves after it was seen.
    let pinned = cache.pin(&blobs).await;
    missing.extend(cache.missing(&blobs, Touch::Lease).await?);
    if missing.is_empty() { Ok(pinned) } else { Err(Failure::missing(missing)) }
}

/// If `refusal` is about one missing blob, adds the others, so that one round of uploads is enough.
pub async fn explain(cache: &Cache, refusal: Refusal, root: Digest, meter: &mut Meter) -> Failure {
    let Some(first) = refusal.missing.as_deref().copied() else { return refusal.into() };
    let mut missing = vec![first];
    if let Err(failure) = check_and_pin(cache, root, meter).await {
        missing.extend(failure.missing.into_iter().filter(|other| *other != first));
    }
    Failure::missing(missing)
}
