//! Git repositories over HTTP and HTTPS.
//!
//! The refs are read with an ordinary download: that takes one request, and checks each redirect, which git cannot.
//! The `git` program then gets the objects from the place where that download ended, and may go nowhere else.

mod program;
mod refs;

use std::fmt;

use cellgate_proto::Refusal;

use self::{program::Git, refs::Refs};
use crate::{
    Attempts, Download, Scratch, ScratchFile, Wanted,
    download::{Hop, Retries},
    quoted, unusable,
};

const REFS_PATH: &str = "/info/refs";
/// What git says last when a server is busy, or a connection breaks.
const PASSING_FAULTS: [&str; 12] = [
    "returned error: 5",
    "returned error: 408",
    "returned error: 429",
    "hung up unexpectedly",
    "early EOF",
    "invalid index-pack output",
    "expected flush",
    "expected 'packfile'",
    "Failed to connect",
    "Connection reset",
    "Empty reply",
    "too slow",
];

/// git has the same exit code for every failure, so only its words tell.
fn may_pass(said: &str) -> bool {
    PASSING_FAULTS.iter().any(|fault| said.contains(fault))
}

/// A full object name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit(String);

impl Commit {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        if [40, 64].contains(&text.len()) && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')) {
            return Ok(Self(text.into()));
        }
        Err(Refusal::invalid(format!("vcs.commit is {}, and must be 40 or 64 lower-case hex digits", quoted(text))))
    }
}

impl fmt::Display for Commit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// The name of a branch or a tag, or `HEAD`. It is only ever compared, and never given to git.
#[derive(Clone, Debug)]
pub struct Branch(String);

impl Branch {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        if text.is_empty()
            || text.starts_with('-')
            || text.contains(|letter: char| letter <= ' ' || "~^:?*[\\".contains(letter))
        {
            return Err(Refusal::invalid(format!("vcs.branch is {}, which cannot name a branch", quoted(text))));
        }
        Ok(Self(text.into()))
    }
}

/// A repository whose server has said where its refs stand.
pub struct Repository {
    place: Hop,
    refs: Refs,
    attempts: Attempts,
}

impl Repository {
    /// Asks the server where `branch` stands. It costs one request.
    pub async fn open(wanted: Wanted<'_>, branch: Option<&Branch>) -> Result<Self, Refusal> {
        let Wanted { allowed, url, attempts, .. } = wanted;
        let mut asked = url.clone();
        asked.set_path(&format!("{}{REFS_PATH}", url.path().trim_end_matches('/')));
        asked.set_query(Some("service=git-upload-pack"));
        let mut download = Download::open(Wanted { url: &asked, ..wanted }, None).await?;
        let refs = Refs::read(&mut download, branch).await?;

        let mut place = download.last_hop;
        let path = place.url.path().strip_suffix(REFS_PATH).map(|path| format!("{path}/"));
        place.url.set_path(&path.ok_or_else(|| unusable("the origin redirects to what is not a git repository"))?);
        place.url.set_query(None);
        place.url.set_fragment(None);
        allowed.check(&place.url)?;
        Ok(Self { place, refs, attempts })
    }

    /// Where the branch stood.
    pub fn tip(&self) -> Option<&Commit> {
        self.refs.tip.as_ref()
    }

    /// The files of a commit, as a tar archive. If a branch was named, the commit must be on it.
    pub async fn export(&self, commit: &Commit, scratch: &Scratch) -> Result<ScratchFile, Refusal> {
        let git = Git::init(&self.place, commit, scratch).await?;
        let older_than = self.tip().filter(|tip| *tip != commit);
        // A server of plain files cannot cut history short.
        let depth = (self.refs.is_smart && older_than.is_none()).then_some("--depth=1");
        let mut retries = Retries::new(self.attempts);
        while let Err(mut said) = git.fetch(depth, &[&older_than.unwrap_or(commit).0]).await? {
            if !may_pass(&said) {
                // Not every server gives out a commit by its name.
                match git.fetch(None, &["+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*"]).await? {
                    Ok(()) => break,
                    Err(again) => said = again,
                }
            }
            let refusal = Refusal::unavailable(format!("git cannot fetch from it: {}", quoted(&said)));
            if !may_pass(&said) {
                return Err(refusal);
            }
            retries.pause_after(refusal.into()).await?;
        }
        let as_commit = format!("{commit}^{{commit}}");
        if git.run(&["cat-file", "-e", &as_commit], None).await?.is_err() {
            let place = if older_than.is_some() { "on that branch" } else { "in the repository" };
            return Err(Refusal::not_found(format!("there is no commit {commit} {place}")));
        }
        if let Some(tip) = older_than
            && git.run(&["merge-base", "--is-ancestor", &commit.0, &tip.0], None).await?.is_err()
        {
            return Err(Refusal::not_found(format!("there is no commit {commit} on that branch")));
        }
        let mut archive = scratch.file()?;
        let exported = git.run(&["archive", "--format=tar", &as_commit], Some(&mut archive)).await?;
        exported.map_err(|said| unusable(format!("git cannot export the commit: {}", quoted(&said))))?;
        archive.flush().await?;
        Ok(archive)
    }
}
