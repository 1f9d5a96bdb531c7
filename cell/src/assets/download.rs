//! Carries out a plan: from the first mirror that works into the tenant's store.

use cellgate_origin::{Branch, Checksum, Commit, Download, Links, Repository, Scratch, ScratchFile, Unpacking, shown};
use cellgate_proto::{Digest, GIB, MIB, Refusal};
use cellgate_store::{Encoding, Staged, Touch};
use tonic::Code;

use super::{
    fetch::{self, Failure},
    index,
    names::{CHECKSUM, COMMIT, DIRECTORY, Nanos, Qualifiers, RESOURCE_TYPE},
    plan::{GIT, Mirror, Plan, Source},
    record::Record,
};
use crate::cache::Cache;

/// For an archive, for its unpacked files, and for a repository; less if the tenant's budget is.
const SCRATCH_BYTES: u64 = 8 * GIB;
/// What goes into the store in one commit.
const BATCH_BLOBS: usize = 512;
const BATCH_BYTES: u64 = 8 * MIB;

pub async fn run(cache: &Cache, plan: &Plan, began: Nanos) -> Result<Record, Failure> {
    let mut failures = Vec::new();
    for mirror in &plan.mirrors {
        let attempt = Attempt { cache, plan, mirror, began };
        let outcome = match &plan.source {
            Source::Web { checksum } => attempt.web(checksum.as_ref()).await,
            Source::Git { branch, commit } => attempt.git(branch.as_ref(), commit.as_ref()).await,
        };
        match outcome {
            Err(Failure::Origin { uri, refusal }) => failures.push((uri, refusal)),
            outcome => return outcome,
        }
    }
    let each: Vec<String> = failures.iter().map(|(uri, refusal)| format!("{}: {refusal}", shown(uri))).collect();
    // A mirror that has other content matters more than one that has none.
    let telling =
        failures.into_iter().min_by_key(|(_, refusal)| (refusal.code != Code::Aborted, refusal.code == Code::NotFound));
    let (uri, refusal) = telling.ok_or_else(|| Refusal::internal("a download had no mirror"))?;
    Err(Failure::Origin { uri, refusal: Refusal::new(refusal.code, each.join("; ")) })
}

struct Attempt<'a> {
    cache: &'a Cache,
    plan: &'a Plan,
    mirror: &'a Mirror,
    began: Nanos,
}

impl Attempt<'_> {
    fn blame<T>(&self, outcome: Result<T, Refusal>) -> Result<T, Failure> {
        outcome.map_err(|refusal| match refusal.code {
            Code::Internal => Failure::Call(refusal),
            _ => Failure::Origin { uri: self.mirror.uri.clone(), refusal },
        })
    }

    fn scratch(&self) -> Scratch {
        let session = &self.cache.session;
        let max_bytes = match session.record.budget_bytes {
            0 => SCRATCH_BYTES,
            budget => budget.min(SCRATCH_BYTES),
        };
        // The store empties this folder when it opens.
        Scratch { folder: session.cell.store.folder().path().join("tmp"), max_bytes }
    }

    /// Under this mirror's URI alone: the caller's word that the others have the same content is not enough.
    fn record(&self, qualifiers: Qualifiers, content: Digest) -> Record {
        let mut record = Record::new(self.plan.names.form, &self.mirror.uri, qualifiers, content);
        (record.stored_at, record.is_download) = (self.began, true);
        record.required.extend(record.qualifiers.contains_key(DIRECTORY).then(|| DIRECTORY.into()));
        record
    }

    /// Headers can change what an origin sends. Those of a caller who may not push must not decide what others get.
    fn speaks_for_all(&self) -> bool {
        self.plan.may_push || self.mirror.headers.is_empty()
    }

    /// Stores a record that answers only requests that name `qualifier`, and so this very content.
    async fn publish_pinned(&self, mut record: Record, qualifier: &str) -> Result<Record, Failure> {
        record.required.push(qualifier.into());
        let held = index::exact(self.cache, self.plan.names.form, &record.uri, &record.qualifiers).await?;
        // One that answers more requests stays: it may be a branch's newest.
        let is_wider = |held: &Record| held.is_download && !held.required.iter().any(|name| name == qualifier);
        if held.filter(is_wider).map(|held| held.content()).transpose()? != Some(record.content()?) {
            index::publish(self.cache, &record).await?;
        }
        Ok(record)
    }

    async fn web(&self, checksum: Option<&Checksum>) -> Result<Record, Failure> {
        let (cache, names) = (self.cache, &self.plan.names);
        let mut speaks_for_all = self.speaks_for_all();
        let content = if names.form.is_directory {
            let held = match checksum {
                Some(checksum) => fetch::by_checksum(cache, checksum, names.form.function).await?,
                None => None,
            };
            speaks_for_all &= held.is_none();
            self.unpack(self.archive(held, checksum).await?, Links::Inside).await?
        } else {
            self.blob(checksum).await?
        };
        let record = self.record(names.qualifiers.clone(), content);
        if speaks_for_all {
            index::publish(cache, &record).await?;
        } else if checksum.is_some() {
            return self.publish_pinned(record, CHECKSUM).await;
        }
        Ok(record)
    }

    async fn open(&self, checksum: Option<&Checksum>) -> Result<Download, Failure> {
        self.blame(Download::open(&self.plan.allowed, &self.mirror.url, &self.mirror.headers, checksum).await)
    }

    async fn blob(&self, checksum: Option<&Checksum>) -> Result<Digest, Failure> {
        let (cache, form) = (self.cache, self.plan.names.form);
        let mut download = self.open(checksum).await?;
        let mut upload = self.blame(cache.upload(&[form.function], download.size(), Encoding::Plain))?;
        while let Some(piece) = self.blame(download.next().await)? {
            cache.session.recheck()?;
            self.blame(upload.push(piece).await.map_err(Refusal::from))?;
        }
        let content = self.keep(self.blame(upload.finish(None).await.map_err(Refusal::from))?).await?;
        if let Some(checksum) = checksum.filter(|sum| sum.is_strong() && !sum.hashes().contains(&content.hash)) {
            let mut note = self.record(Qualifiers::new(), content);
            note.uri = fetch::checksum_uri(checksum);
            index::publish(cache, &note).await?;
        }
        Ok(content)
    }

    async fn archive(&self, held: Option<Digest>, checksum: Option<&Checksum>) -> Result<ScratchFile, Failure> {
        let mut archive = self.scratch().file()?;
        if let Some(digest) = held {
            let mut reader = self.cache.open_blob(&digest, 0..digest.size, Encoding::Plain).await?;
            while let Some(piece) = reader.next().await.map_err(Refusal::from)? {
                self.blame(archive.push(&piece).await)?;
            }
        } else {
            let mut download = self.open(checksum).await?;
            self.blame(archive.check_size(download.size().unwrap_or(0)))?;
            while let Some(piece) = self.blame(download.next().await)? {
                self.cache.session.recheck()?;
                self.blame(archive.push(&piece).await)?;
            }
        }
        Ok(archive)
    }

    async fn git(&self, branch: Option<&Branch>, pinned: Option<&Commit>) -> Result<Record, Failure> {
        let Mirror { url, headers, .. } = self.mirror;
        let repository = self.blame(Repository::open(&self.plan.allowed, url, headers, branch).await)?;
        let commit = pinned.or(repository.tip()).ok_or_else(|| Refusal::internal("a branch had no commit"))?;
        let mut qualifiers = self.plan.names.qualifiers.clone();
        qualifiers.extend([(RESOURCE_TYPE.into(), GIT.into()), (COMMIT.into(), commit.to_string())]);

        let is_tip = repository.tip() == Some(commit);
        let known = if is_tip { self.known_commit(commit).await? } else { None };
        let content = match known {
            Some(content) => content,
            None => {
                let archive = self.blame(repository.export(commit, &self.scratch()).await)?;
                match self.plan.names.form.is_directory {
                    true => self.unpack(archive, Links::Anywhere).await?,
                    false => self.keep(self.stage(&archive, 0..archive.size()).await?).await?,
                }
            }
        };
        let record = self.record(qualifiers, content);
        if !is_tip || !self.speaks_for_all() {
            return self.publish_pinned(record, COMMIT).await;
        }
        index::publish(self.cache, &record).await?;
        Ok(record)
    }

    /// Spares the server everything but the question where the branch stands.
    async fn known_commit(&self, commit: &Commit) -> Result<Option<Digest>, Refusal> {
        let (names, uris) = (&self.plan.names, std::slice::from_ref(&self.mirror.uri));
        let mut asked = Qualifiers::from([(COMMIT.into(), commit.to_string())]);
        asked.extend(names.qualifiers.get(DIRECTORY).map(|path| (DIRECTORY.into(), path.clone())));
        let found = index::find(self.cache, names.form, uris, &asked, 0).await?;
        found.filter(|record| record.is_download).map(|record| record.content()).transpose()
    }

    async fn unpack(&self, archive: ScratchFile, links: Links) -> Result<Digest, Failure> {
        let (cache, function) = (self.cache, self.plan.names.form.function);
        let unpacked =
            self.blame(Unpacking { function, directory: self.plan.directory.clone(), links }.run(archive).await)?;
        let files = unpacked.files.iter().map(|(digest, _)| *digest);
        let all: Vec<Digest> = files.chain(unpacked.directories.iter().map(|(digest, _)| *digest)).collect();
        let present = cache.has_blobs(&all, Touch::Lease).await?;

        let (mut batch, mut batch_bytes) = (Vec::new(), 0);
        for at in (0..all.len()).filter(|at| !present[*at]) {
            batch.push(match unpacked.files.get(at) {
                Some((_, range)) => self.stage(&unpacked.contents, range.clone()).await?,
                None => cache.stage(function, unpacked.directories[at - unpacked.files.len()].1.clone()).await?,
            });
            batch_bytes += all[at].size;
            if batch.len() >= BATCH_BLOBS || batch_bytes >= BATCH_BYTES {
                self.keep_all(std::mem::take(&mut batch)).await?;
                batch_bytes = 0;
            }
        }
        self.keep_all(batch).await?;
        self.cache.promise(&all).await?;
        Ok(unpacked.root)
    }

    async fn stage(&self, file: &ScratchFile, mut range: std::ops::Range<u64>) -> Result<Staged, Refusal> {
        let size = range.end - range.start;
        let mut upload = self.cache.upload(&[self.plan.names.form.function], Some(size), Encoding::Plain)?;
        while let Some(piece) = file.read(&mut range).await? {
            upload.push(piece).await?;
        }
        Ok(upload.finish(None).await?)
    }

    async fn keep(&self, blob: Staged) -> Result<Digest, Refusal> {
        let digest = blob.digest();
        self.keep_all(vec![blob]).await.map(|()| digest)
    }

    /// Promised at once, so that the rest of the same download cannot evict them.
    async fn keep_all(&self, blobs: Vec<Staged>) -> Result<(), Refusal> {
        self.cache.session.state.written_bytes.increment(blobs.iter().map(|blob| blob.digest().size).sum());
        self.cache.put_promised(blobs).await
    }
}
