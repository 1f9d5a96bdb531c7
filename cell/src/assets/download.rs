//! Carries out a plan: from the first mirror that works into the tenant's store.

use cellgate_origin::{
    Attempts, Branch, Checksum, Commit, Download, Links, Repository, ScratchFile, Unpacking, Wanted, is_transient,
    shown,
};
use cellgate_proto::{Digest, Refusal};
use cellgate_store::Encoding;
use tonic::Code;

use super::{
    destination::Destination,
    failure::Failure,
    held, index,
    names::{ANY_AGE, AssetKind, CHECKSUM, COMMIT, DIRECTORY, Nanos, Qualifiers, RESOURCE_TYPE},
    plan::{GIT, Mirror, Plan, Source},
    record::Record,
};

/// Of several mirrors each is asked once, before any is asked again.
pub async fn run(to: &Destination<'_>, plan: &Plan, began: Nanos) -> Result<Record, Failure> {
    let rounds: &[_] = if plan.mirrors.len() > 1 { &[Attempts::One, Attempts::Several] } else { &[Attempts::Several] };
    let mut failures: Vec<Option<(String, Refusal)>> = vec![None; plan.mirrors.len()];
    for attempts in rounds.iter().copied() {
        for (mirror, failure) in plan.mirrors.iter().zip(&mut failures) {
            if failure.as_ref().is_some_and(|(_, refusal)| !is_transient(refusal)) {
                continue;
            }
            let attempt = Attempt { to, plan, mirror, attempts, began };
            let outcome = match &plan.source {
                Source::Web { checksum } => attempt.web(checksum.as_ref()).await,
                Source::Git { branch, commit } => attempt.git(branch.as_ref(), commit.as_ref()).await,
            };
            match outcome {
                Err(Failure::Origin { uri, refusal }) => *failure = Some((uri, refusal)),
                outcome => return outcome,
            }
        }
    }
    let failures: Vec<_> = failures.into_iter().flatten().collect();
    let each: Vec<String> = failures.iter().map(|(uri, refusal)| format!("{}: {refusal}", shown(uri))).collect();
    // A mirror that has other content matters more than one that has none.
    let telling =
        failures.into_iter().min_by_key(|(_, refusal)| (refusal.code != Code::Aborted, refusal.code == Code::NotFound));
    let (uri, refusal) = telling.ok_or_else(|| Refusal::internal("a download had no mirror"))?;
    Err(Failure::Origin { uri, refusal: Refusal::new(refusal.code, each.join("; ")) })
}

/// A download from one mirror.
struct Attempt<'a> {
    to: &'a Destination<'a>,
    plan: &'a Plan,
    mirror: &'a Mirror,
    attempts: Attempts,
    began: Nanos,
}

impl Attempt<'_> {
    /// Lays a failure at the mirror's door, unless it is the cell's own.
    fn blame<T>(&self, outcome: Result<T, Refusal>) -> Result<T, Failure> {
        outcome.map_err(|refusal| match refusal.code {
            Code::Internal => Failure::Call(refusal),
            _ => Failure::Origin { uri: self.mirror.uri.clone(), refusal },
        })
    }

    /// Under this mirror's URI alone: the caller's word that the others have the same content is not enough.
    fn record(&self, qualifiers: Qualifiers, content: Digest) -> Record {
        let mut record = Record::new(self.plan.names.form, &self.mirror.uri, qualifiers, content);
        record.stored_at = self.began;
        record.is_download = true;
        if record.qualifiers.contains_key(DIRECTORY) {
            record.required.push(DIRECTORY.into());
        }
        record
    }

    /// Headers can change what an origin sends. Those of a caller who may not push must not decide what others get.
    fn speaks_for_all(&self) -> bool {
        self.plan.may_push || self.mirror.headers.is_empty()
    }

    /// Stores a record that answers only requests that name `qualifier`, and so this very content.
    async fn publish_pinned(&self, mut record: Record, qualifier: &str) -> Result<Record, Failure> {
        record.required.push(qualifier.into());
        let held = index::exact(self.to.writer, self.plan.names.form, &record.uri, &record.qualifiers).await?;
        // One that answers more requests stays: it may be a branch's newest.
        let is_wider = |held: &Record| held.is_download && !held.required.iter().any(|name| name == qualifier);
        if held.filter(is_wider).map(|held| held.content()).transpose()? != Some(record.content()?) {
            self.to.publish(&record).await?;
        }
        Ok(record)
    }

    async fn web(&self, checksum: Option<&Checksum>) -> Result<Record, Failure> {
        let names = &self.plan.names;
        let mut speaks_for_all = self.speaks_for_all();
        let content = if names.form.kind == AssetKind::Directory {
            let held = match checksum {
                Some(checksum) => held::by_checksum(self.to.writer, checksum, names.form.function).await?,
                None => None,
            };
            speaks_for_all &= held.is_none();
            self.unpack(self.archive(held, checksum).await?, Links::Inside).await?
        } else {
            self.blob(checksum).await?
        };
        let record = self.record(names.qualifiers.clone(), content);
        if speaks_for_all {
            self.to.publish(&record).await?;
        } else if checksum.is_some() {
            return self.publish_pinned(record, CHECKSUM).await;
        }
        Ok(record)
    }

    fn wanted(&self) -> Wanted<'_> {
        let Mirror { url, headers, .. } = self.mirror;
        Wanted { allowed: &self.plan.allowed, url, headers, attempts: self.attempts }
    }

    async fn open(&self, checksum: Option<&Checksum>) -> Result<Download<'_>, Failure> {
        self.blame(Download::open(self.wanted(), checksum).await)
    }

    async fn blob(&self, checksum: Option<&Checksum>) -> Result<Digest, Failure> {
        let writer = self.to.writer;
        let form = self.plan.names.form;
        let mut download = self.open(checksum).await?;
        let mut upload = self.blame(writer.upload(&[form.function], download.size(), Encoding::Plain))?;
        while let Some(piece) = self.blame(download.next().await)? {
            writer.session().recheck()?;
            self.blame(upload.push(piece).await.map_err(Refusal::from))?;
        }
        let content = self.to.keep(self.blame(upload.finish(None).await.map_err(Refusal::from))?).await?;
        let mut hashes: Vec<_> = download.matched().into_iter().flat_map(Checksum::each_strong).collect();
        hashes.retain(|checksum| !checksum.hashes().contains(&content.hash));
        for checksum in &hashes {
            let mut note = self.record(Qualifiers::new(), content);
            note.uri = held::checksum_uri(checksum);
            self.to.publish(&note).await?;
        }
        Ok(content)
    }

    async fn archive(&self, held: Option<Digest>, checksum: Option<&Checksum>) -> Result<ScratchFile, Failure> {
        let mut archive = self.to.scratch().file()?;
        if let Some(digest) = held {
            let mut reader = self.to.writer.open_blob(&digest, 0..digest.size, Encoding::Plain).await?;
            while let Some(piece) = reader.next().await.map_err(Refusal::from)? {
                self.blame(archive.push(&piece).await)?;
            }
        } else {
            let mut download = self.open(checksum).await?;
            self.blame(archive.check_size(download.size().unwrap_or(0)))?;
            while let Some(piece) = self.blame(download.next().await)? {
                self.to.writer.session().recheck()?;
                self.blame(archive.push(&piece).await)?;
            }
        }
        Ok(archive)
    }

    async fn git(&self, branch: Option<&Branch>, pinned: Option<&Commit>) -> Result<Record, Failure> {
        let repository = self.blame(Repository::open(self.wanted(), branch).await)?;
        let commit = pinned.or(repository.tip()).ok_or_else(|| Refusal::internal("a branch had no commit"))?;
        let mut qualifiers = self.plan.names.qualifiers.clone();
        qualifiers.extend([(RESOURCE_TYPE.into(), GIT.into()), (COMMIT.into(), commit.to_string())]);

        let is_tip = repository.tip() == Some(commit);
        let known = if is_tip { self.known_commit(commit).await? } else { None };
        let content = match known {
            Some(content) => content,
            None => {
                let archive = self.blame(repository.export(commit, &self.to.scratch()).await)?;
                match self.plan.names.form.kind {
                    AssetKind::Directory => self.unpack(archive, Links::Anywhere).await?,
                    AssetKind::Blob => self.to.keep_file(self.plan.names.form.function, &archive).await?,
                }
            }
        };
        let record = self.record(qualifiers, content);
        if !is_tip || !self.speaks_for_all() {
            return self.publish_pinned(record, COMMIT).await;
        }
        self.to.publish(&record).await?;
        Ok(record)
    }

    /// Spares the server everything but the question where the branch stands.
    async fn known_commit(&self, commit: &Commit) -> Result<Option<Digest>, Refusal> {
        let names = &self.plan.names;
        let uris = std::slice::from_ref(&self.mirror.uri);
        let mut asked = Qualifiers::from([(COMMIT.into(), commit.to_string())]);
        asked.extend(names.qualifiers.get(DIRECTORY).map(|path| (DIRECTORY.into(), path.clone())));
        let found = index::find(self.to.writer, names.form, uris, &asked, ANY_AGE).await?;
        found.filter(|record| record.is_download).map(|record| record.content()).transpose()
    }

    async fn unpack(&self, archive: ScratchFile, links: Links) -> Result<Digest, Failure> {
        let function = self.plan.names.form.function;
        let unpacking = Unpacking { function, directory: self.plan.directory.clone(), links };
        let _turn = self.to.unpackings.enter(self.to.writer.space()).await;
        let unpacked = self.blame(unpacking.run(archive).await)?;
        self.to.keep_tree(&unpacked).await?;
        Ok(unpacked.root)
    }
}
