//! The blobs that an action result, an asset or a directory depends on.

use std::sync::Arc;

use bytes::Bytes;
use cellgate_proto::{
    Bounded, Digest, DigestFunction, Hash, MIB, Refusal,
    reapi::{ActionResult, Directory, Tree},
};
use cellgate_store::{Encoding, Found, Touch};
use foldhash::HashSet;
use tonic::Code;

use crate::cache::Cache;

/// Different directories in one tree.
const MAX_DIRECTORIES: usize = 1_000_000;
/// Different blobs that one result or asset depends on.
const MAX_BLOBS: usize = 2_000_000;
/// What one step of a walk reads.
const STEP_BYTES: u64 = MIB;
/// What a step counts for a directory, however small.
const MIN_COST: u64 = 256;
const KNOWN_BYTES: u64 = 64 * MIB;

#[derive(Clone)]
struct ByCount;

impl quick_cache::Weighter<(Hash, DigestFunction), Arc<[Digest]>> for ByCount {
    fn weight(&self, _: &(Hash, DigestFunction), digests: &Arc<[Digest]>) -> u64 {
        (128 + size_of_val(&**digests)) as u64
    }
}

/// The blobs of results and assets that were looked at lately. They follow from a value's bytes, so they never go stale.
pub struct Known(quick_cache::sync::Cache<(Hash, DigestFunction), Arc<[Digest]>, ByCount>);

impl Default for Known {
    fn default() -> Self {
        Self(quick_cache::sync::Cache::with_weighter(100_000, KNOWN_BYTES, ByCount))
    }
}

/// The digests that a result or an asset names itself.
#[derive(Clone)]
pub struct Named {
    files: Vec<Digest>,
    trees: Vec<Digest>,
    roots: Vec<Digest>,
}

impl Named {
    pub fn new(files: Vec<Digest>, roots: Vec<Digest>) -> Self {
        Self { files, trees: Vec::new(), roots }
    }

    pub fn of(result: &ActionResult, function: DigestFunction) -> Result<Self, Refusal> {
        let parse = |digest| Digest::from_reapi(function, digest);
        let streams = [&result.stdout_digest, &result.stderr_digest].into_iter().flatten().map(Some);
        let directories = || result.output_directories.iter();
        if directories().any(|output| output.tree_digest.is_none() && output.root_directory_digest.is_none()) {
            return Err(Refusal::invalid("an output directory has no digest"));
        }
        Ok(Self {
            files: result
                .output_files
                .iter()
                .map(|file| file.digest.as_ref())
                .chain(streams)
                .map(parse)
                .collect::<Result<_, _>>()?,
            trees: directories()
                .filter_map(|output| output.tree_digest.as_ref())
                .map(Some)
                .map(parse)
                .collect::<Result<_, _>>()?,
            roots: directories()
                .filter_map(|output| output.root_directory_digest.as_ref())
                .map(Some)
                .map(parse)
                .collect::<Result<_, _>>()?,
        })
    }

    pub fn trees(&self) -> &[Digest] {
        &self.trees
    }

    pub fn roots(&self) -> &[Digest] {
        &self.roots
    }

    pub fn any(&self) -> Option<Digest> {
        self.files.iter().chain(&self.trees).chain(&self.roots).find(|digest| !digest.is_empty()).copied()
    }

    /// With the files inside its directories. NOT_FOUND if one of those directories is gone.
    pub async fn expand(self, cache: &Cache) -> Result<Vec<Digest>, Refusal> {
        let mut all: HashSet<Digest> = self.files.into_iter().collect();
        for digest in self.trees.into_iter().collect::<HashSet<_>>() {
            let tree: Tree = cache.read_message(&digest).await?;
            add_with_files(&mut all, digest, tree.root.iter().chain(&tree.children))?;
        }
        let mut walk = Walk::new(self.roots);
        while let Some(step) = walk.step(cache).await? {
            for (digest, visited) in step {
                add_with_files(&mut all, digest, [&visited?.directory])?;
            }
        }
        Ok(all.into_iter().collect())
    }
}

fn add_with_files<'a>(
    all: &mut HashSet<Digest>,
    digest: Digest,
    directories: impl IntoIterator<Item = &'a Directory>,
) -> Result<(), Refusal> {
    all.insert(digest);
    for file in directories.into_iter().flat_map(|directory| &directory.files) {
        all.insert(Digest::from_reapi(digest.hash.function, file.digest.as_ref())?);
    }
    if all.len() > MAX_BLOBS {
        return Err(Refusal::too_large(format!("a result or an asset may have {MAX_BLOBS} different blobs at most")));
    }
    Ok(())
}

/// A stored result, if all that it depends on is present. That is then promised.
pub async fn complete_result(cache: &Cache, found: &Found, function: DigestFunction) -> Result<Option<Bytes>, Refusal> {
    let Some(bytes) = cache.read_value(found).await? else { return Ok(None) };
    let named = || Named::of(&ActionResult::decode_bounded(&bytes)?, function);
    Ok(is_complete(cache, found, function, named).await?.then_some(bytes))
}

/// Whether all that a stored value depends on is present. That is then promised.
pub async fn is_complete(
    cache: &Cache,
    value: &Found,
    function: DigestFunction,
    named: impl FnOnce() -> Result<Named, Refusal>,
) -> Result<bool, Refusal> {
    let (known, key) = (&cache.session.cell.outputs.0, (value.content_hash(), function));
    let digests = match known.get(&key) {
        Some(digests) => digests,
        None => match Box::pin(async { named()?.expand(cache).await }).await {
            Ok(digests) => {
                let digests: Arc<[Digest]> = digests.into();
                known.insert(key, digests.clone());
                digests
            }
            Err(refusal) if [Code::NotFound, Code::InvalidArgument, Code::DataLoss].contains(&refusal.code) => {
                return Ok(false);
            }
            Err(refusal) if refusal.is_too_large() => return Ok(false),
            Err(refusal) => return Err(refusal),
        },
    };
    cache.has_all(&digests, Touch::Lease).await
}

pub struct Visited {
    pub directory: Directory,
    pub bytes: Bytes,
}

/// Visits each different directory under some roots once, breadth first.
pub struct Walk {
    waiting: std::collections::VecDeque<Digest>,
    seen: HashSet<Digest>,
}

impl Walk {
    pub fn new(roots: Vec<Digest>) -> Self {
        let mut seen = HashSet::default();
        Self { waiting: roots.into_iter().filter(|root| seen.insert(*root)).collect(), seen }
    }

    /// At least the directories that the next step reads.
    pub fn upcoming(&self) -> Vec<Digest> {
        self.waiting.iter().take((STEP_BYTES / MIN_COST) as usize).copied().collect()
    }

    /// The next few directories; one that is gone has NOT_FOUND.
    pub async fn step(&mut self, cache: &Cache) -> Result<Option<Vec<(Digest, Result<Visited, Refusal>)>>, Refusal> {
        let (mut digests, mut bytes) = (Vec::new(), 0);
        while bytes < STEP_BYTES
            && let Some(digest) = self.waiting.pop_front()
        {
            cache.check_fits_memory(digest.size)?;
            bytes += digest.size.max(MIN_COST);
            digests.push(digest);
        }
        if digests.is_empty() {
            return Ok(None);
        }
        let contents = cache.read_blobs(&digests, Encoding::Plain).await?;
        Ok(Some(
            digests
                .into_iter()
                .zip(contents)
                .map(|(digest, bytes)| (digest, bytes.and_then(|bytes| self.visit(&digest, bytes))))
                .collect(),
        ))
    }

    fn visit(&mut self, digest: &Digest, bytes: Bytes) -> Result<Visited, Refusal> {
        let directory = Directory::decode_bounded(&bytes)
            .map_err(|_| Refusal::invalid(format!("the blob {digest} is not a Directory")))?;
        for child in &directory.directories {
            let child = Digest::from_reapi(digest.hash.function, child.digest.as_ref())?;
            if self.seen.insert(child) {
                self.waiting.push_back(child);
            }
        }
        if self.seen.len() > MAX_DIRECTORIES {
            return Err(Refusal::too_large(format!("a tree may have {MAX_DIRECTORIES} different directories at most")));
        }
        Ok(Visited { directory, bytes })
    }
}
