//! The blobs that an action result or an asset depends on.

use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    reapi::{ActionResult, Directory, Tree},
};
use foldhash::HashSet;

use crate::{cache::Cache, walk::Walk};

/// Different blobs that one result or asset depends on.
const MAX_BLOBS: usize = 2_000_000;

/// The digests that a result or an asset names itself.
#[derive(Clone, Default)]
pub struct References {
    pub files: Vec<Digest>,
    /// Blobs that hold a Tree message.
    pub trees: Vec<Digest>,
    /// Blobs that hold a Directory message.
    pub roots: Vec<Digest>,
}

impl References {
    pub fn of(result: &ActionResult, function: DigestFunction) -> Result<Self, Refusal> {
        let parse = |digest| Digest::from_reapi(function, Some(digest));
        let mut references = Self::default();
        for directory in &result.output_directories {
            if directory.tree_digest.is_none() && directory.root_directory_digest.is_none() {
                return Err(Refusal::invalid("an output directory has no digest"));
            }
            references.trees.extend(directory.tree_digest.as_ref().map(parse).transpose()?);
            references.roots.extend(directory.root_directory_digest.as_ref().map(parse).transpose()?);
        }
        for file in &result.output_files {
            references.files.push(Digest::from_reapi(function, file.digest.as_ref())?);
        }
        for stream in [&result.stdout_digest, &result.stderr_digest].into_iter().flatten() {
            references.files.push(parse(stream)?);
        }
        Ok(references)
    }

    /// One of the blobs, unless all are empty.
    pub fn any(&self) -> Option<Digest> {
        self.files.iter().chain(&self.trees).chain(&self.roots).find(|digest| !digest.is_empty()).copied()
    }

    /// The blobs, with the files inside the directories. NOT_FOUND if one of those directories is gone.
    pub async fn expand(self, cache: &Cache) -> Result<Vec<Digest>, Refusal> {
        let mut all: HashSet<Digest> = self.files.into_iter().collect();
        for digest in self.trees.into_iter().collect::<HashSet<_>>() {
            let tree: Tree = cache.read_message(&digest).await?;
            add_with_files(&mut all, digest, tree.root.iter().chain(&tree.children))?;
        }
        let mut walk = Walk::new(self.roots);
        while let Some(step) = walk.step(cache).await? {
            for (digest, visit) in step {
                add_with_files(&mut all, digest, [&visit?.directory])?;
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
