//! The blobs that an action result or an asset depends on.

use bytes::Bytes;
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    reapi::{ActionResult, Directory},
};
use foldhash::HashSet;

use crate::{
    cache::Cache,
    memory::Meter,
    parts::{self, Parts},
    slices::{SLICE_DIGESTS, spend_turn},
    walk::Walk,
};

/// Different blobs that are told apart. Beyond them a blob may be given twice, and the list is not kept.
const MAX_REMEMBERED: usize = 100_000;
/// A digest of 48 bytes, in a set that may be half empty.
const REMEMBERED_BYTES: u64 = 112;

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
        let mut references = Self::default();
        references.add(result, function)?;
        Ok(references)
    }

    /// Those of an encoded result.
    pub async fn read(cache: &Cache, result: Bytes, function: DigestFunction) -> Result<Self, Refusal> {
        let mut references = Self::default();
        let mut parts = Parts::new(result);
        while let Some(part) = parts.next(cache).await? {
            references.add(&part, function)?;
        }
        Ok(references)
    }

    /// Adds those of a result, or of a part of one.
    pub fn add(&mut self, result: &ActionResult, function: DigestFunction) -> Result<(), Refusal> {
        let parse = |digest| Digest::from_reapi(function, Some(digest));
        for directory in &result.output_directories {
            if directory.tree_digest.is_none() && directory.root_directory_digest.is_none() {
                return Err(Refusal::invalid("an output directory has no digest"));
            }
            self.trees.extend(directory.tree_digest.as_ref().map(parse).transpose()?);
            self.roots.extend(directory.root_directory_digest.as_ref().map(parse).transpose()?);
        }
        for file in &result.output_files {
            self.files.push(Digest::from_reapi(function, file.digest.as_ref())?);
        }
        for stream in [&result.stdout_digest, &result.stderr_digest].into_iter().flatten() {
            // A digest with no hash and no size is how some clients say that there is nothing.
            if *stream != Default::default() {
                self.files.push(parse(stream)?);
            }
        }
        Ok(())
    }

    /// One of the blobs, unless all are empty.
    pub fn any(&self) -> Option<Digest> {
        self.files.iter().chain(&self.trees).chain(&self.roots).find(|digest| !digest.is_empty()).copied()
    }
}

/// All the blobs under some references, a slice at a time, so that a huge tree is never in memory as a list.
///
/// A Tree or a Directory is given before it is read, so the caller can bring it from elsewhere first.
pub struct Dependencies<'a> {
    cache: &'a Cache,
    meter: Meter,
    /// Found, and not given yet.
    ready: Vec<Digest>,
    unread_trees: Vec<Digest>,
    walk: Walk,
    /// Whether the directories of the walk's next step were given.
    is_step_announced: bool,
    open_tree: Option<OpenTree>,
    given: HashSet<Digest>,
}

/// A Tree message that is being gone through.
struct OpenTree {
    digest: Digest,
    rest: Bytes,
    directory: Option<Parts<Directory>>,
}

impl<'a> Dependencies<'a> {
    pub async fn new(cache: &'a Cache, references: References) -> Result<Self, Refusal> {
        let References { files: mut ready, trees: mut unread_trees, roots } = references;
        let bytes = size_of_val(&unread_trees[..]) + size_of_val(&roots[..]);
        let sort_out = move || {
            unread_trees.sort_unstable();
            unread_trees.dedup();
            Ok((unread_trees, Walk::new(roots)))
        };
        let (unread_trees, walk) = cache.compute(bytes, sort_out).await?;
        ready.extend(&unread_trees);
        Ok(Self {
            cache,
            meter: cache.meter(),
            ready,
            unread_trees,
            walk,
            is_step_announced: false,
            open_tree: None,
            given: HashSet::default(),
        })
    }

    /// `None` at the end. NOT_FOUND if a Tree or a Directory is gone.
    pub async fn next(&mut self) -> Result<Option<Vec<Digest>>, Refusal> {
        loop {
            while self.ready.len() < SLICE_DIGESTS && self.read_in_tree().await? {}
            if !self.ready.is_empty() {
                return Ok(Some(self.take_slice().await));
            }
            if let Some(digest) = self.unread_trees.pop() {
                self.open(digest).await?;
            } else if !self.advance_walk().await? {
                return Ok(None);
            }
        }
    }

    /// After the end: every blob once, unless there were too many to remember.
    pub fn into_list(self) -> Option<Vec<Digest>> {
        (self.given.len() < MAX_REMEMBERED).then(|| self.given.into_iter().collect())
    }

    async fn take_slice(&mut self) -> Vec<Digest> {
        let mut slice = self.ready.split_off(self.ready.len().saturating_sub(SLICE_DIGESTS));
        spend_turn(size_of_val(&slice[..])).await;
        if self.given.len() < MAX_REMEMBERED {
            slice.retain(|digest| self.given.insert(*digest));
            self.meter.add(slice.len() as u64 * REMEMBERED_BYTES).await;
        } else {
            slice.retain(|digest| !self.given.contains(digest));
        }
        slice
    }

    async fn open(&mut self, digest: Digest) -> Result<(), Refusal> {
        self.cache.check_fits_memory(digest.size)?;
        self.meter.add(digest.size).await;
        self.open_tree = Some(OpenTree { digest, rest: self.cache.read_blob(&digest).await?, directory: None });
        Ok(())
    }

    /// Goes a little further in the open Tree. Says whether there was one.
    async fn read_in_tree(&mut self) -> Result<bool, Refusal> {
        let Some(tree) = &mut self.open_tree else { return Ok(false) };
        if let Some(directory) = &mut tree.directory
            && let Some(part) = directory.next(self.cache).await?
        {
            add_files(&mut self.ready, tree.digest, &part)?;
        } else if tree.rest.is_empty() {
            self.meter.remove(tree.digest.size);
            self.open_tree = None;
        } else {
            tree.directory = parts::take_tree_field(&mut tree.rest)?.map(Parts::new);
            spend_turn(0).await;
        }
        Ok(true)
    }

    /// Announces the walk's next step, or takes it. Says whether there was one.
    async fn advance_walk(&mut self) -> Result<bool, Refusal> {
        if !self.is_step_announced {
            self.is_step_announced = true;
            self.ready = self.walk.upcoming();
            return Ok(!self.ready.is_empty());
        }
        self.is_step_announced = false;
        let each_part = |digest, part: Directory| add_files(&mut self.ready, digest, &part);
        for visit in self.walk.step(self.cache, &mut self.meter, each_part).await?.unwrap_or_default() {
            visit.content?;
        }
        Ok(true)
    }
}

fn add_files(to: &mut Vec<Digest>, parent: Digest, part: &Directory) -> Result<(), Refusal> {
    for file in &part.files {
        to.push(Digest::from_reapi(parent.hash.function, file.digest.as_ref())?);
    }
    Ok(())
}
