//! An action's input tree, as the tenant's CAS has it.

use cellgate_cache::{Cache, Walk};
use cellgate_exec::InputTree;
use cellgate_proto::{Digest, Refusal};
use cellgate_store::Touch;

use super::wire::Failure;

/// As much of a tree as the tenant has.
struct PartialTree {
    tree: InputTree,
    missing_directories: Vec<Digest>,
}

async fn read(cache: &Cache, root: Digest) -> Result<PartialTree, Refusal> {
    let mut walk = Walk::new(vec![root]);
    let mut read = PartialTree { tree: InputTree::new(root), missing_directories: Vec::new() };
    while let Some(step) = walk.step(cache).await? {
        for (digest, visit) in step {
            match visit {
                Ok(visit) => read.tree.add(digest, visit.directory)?,
                Err(refusal) if refusal.missing.is_some() => read.missing_directories.push(digest),
                Err(refusal) => return Err(refusal),
            }
        }
    }
    Ok(read)
}

pub async fn load(cache: &Cache, root: Digest) -> Result<InputTree, Refusal> {
    let PartialTree { tree, missing_directories } = read(cache, root).await?;
    match missing_directories.first() {
        Some(digest) => Err(Refusal::absent(digest)),
        None => Ok(tree),
    }
}

/// The tree's files and directories, each once.
pub async fn blobs(cache: &Cache, root: Digest) -> Result<Vec<Digest>, Refusal> {
    let tree = load(cache, root).await?;
    Ok(tree.file_digests().into_iter().chain(tree.directory_digests()).collect())
}

/// Checks that the tree is well formed, and that the tenant has all of it.
pub async fn check(cache: &Cache, root: Digest) -> Result<(), Failure> {
    let PartialTree { tree, missing_directories: mut missing } = read(cache, root).await?;
    tree.check_size()?;
    missing.extend(cache.missing(&tree.file_digests(), Touch::Lease).await?);
    if missing.is_empty() { Ok(()) } else { Err(Failure::missing(missing)) }
}

/// If `refusal` is about one missing blob, adds the others, so that one round of uploads is enough.
pub async fn explain(cache: &Cache, refusal: Refusal, root: Digest) -> Failure {
    let Some(first) = refusal.missing.as_deref().copied() else { return refusal.into() };
    let mut missing = vec![first];
    if let Err(failure) = check(cache, root).await {
        missing.extend(failure.missing.into_iter().filter(|other| *other != first));
    }
    Failure::missing(missing)
}
