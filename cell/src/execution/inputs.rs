//! An action's input tree, as the tenant's CAS has it.

use cellgate_exec::InputTree;
use cellgate_proto::{Digest, Refusal};
use cellgate_store::Touch;

use super::wire::Failure;
use crate::{cache::Cache, outputs::Walk};

/// The directories that are there, and the digests of those that are not.
async fn read(cache: &Cache, root: Digest) -> Result<(InputTree, Vec<Digest>), Refusal> {
    let (mut walk, mut tree, mut missing) = (Walk::new(vec![root]), InputTree::new(root), Vec::new());
    while let Some(step) = walk.step(cache).await? {
        for (digest, visited) in step {
            match visited {
                Err(refusal) if refusal.missing.is_some() => missing.push(digest),
                visited => tree.add(digest, visited?.directory)?,
            }
        }
    }
    Ok((tree, missing))
}

pub async fn load(cache: &Cache, root: Digest) -> Result<InputTree, Refusal> {
    let (tree, missing) = read(cache, root).await?;
    missing.first().map_or(Ok(tree), |digest| Err(Refusal::absent(digest)))
}

/// Those of `digests` that the tenant lacks. The rest are promised to stay.
pub async fn lacking(cache: &Cache, digests: Vec<Digest>) -> Result<Vec<Digest>, Refusal> {
    let present = if digests.is_empty() { Vec::new() } else { cache.has_blobs(&digests, Touch::Lease).await? };
    Ok(digests.into_iter().zip(present).filter_map(|(digest, is_present)| (!is_present).then_some(digest)).collect())
}

/// That the tree is well formed, and that the tenant has all of it.
pub async fn check(cache: &Cache, root: Digest) -> Result<(), Failure> {
    let (tree, mut missing) = read(cache, root).await?;
    tree.check_size()?;
    missing.extend(lacking(cache, tree.file_digests()).await?);
    if missing.is_empty() { Ok(()) } else { Err(Failure::missing(missing)) }
}

/// If `refusal` is about one missing blob, adds the others, so that one round of uploads is enough.
pub async fn explain(cache: &Cache, refusal: Refusal, root: Digest) -> Failure {
    let Some(first) = refusal.missing.as_deref().copied() else { return refusal.into() };
    let others = check(cache, root).await.err().map(|failure| failure.missing).unwrap_or_default();
    Failure::missing([first].into_iter().chain(others.into_iter().filter(|other| *other != first)).collect())
}
