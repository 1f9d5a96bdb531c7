//! What is asked of a cache, and what must be stored in it first.

use std::{cell::Cell, collections::HashSet, rc::Rc};

use anyhow::{Context, ensure};
use bytes::Bytes;
use cellgate_proto::{DigestFunction, MIB, reapi, wire};
use prost::Message;

use crate::{Blob, Client, Content, client::published, content::scatter, for_each, variants::Variants};

const SMALL: u64 = 4096;
const COLD: u64 = 32 * 1024;
const MEDIUM: u64 = 256 * 1024;
const LARGE: u64 = 16 * MIB;
/// Blobs in a batch call.
const BATCH: usize = 32;
/// Of the 100 digests in a FindMissingBlobs.
const PRESENT: usize = 90;
const ABSENT: usize = 10;
const OUTPUTS: usize = 3;
/// The results that `build` writes. It reads none of them: a cache may miss one while it is being replaced.
const REWRITTEN: usize = 100;

/// A kind of call, or a mix of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    ActionHit,
    FindMissing,
    ReadSmall,
    WriteSmall,
    ReadCold,
    ReadLarge,
    WriteLarge,
    BatchRead,
    BatchWrite,
    Build,
}

impl std::str::FromStr for Workload {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        Self::ALL.into_iter().find(|workload| workload.name() == name).ok_or("unknown workload")
    }
}

impl Workload {
    pub const ALL: [Self; 10] = [
        Self::ActionHit,
        Self::FindMissing,
        Self::ReadSmall,
        Self::WriteSmall,
        Self::ReadCold,
        Self::ReadLarge,
        Self::WriteLarge,
        Self::BatchRead,
        Self::BatchWrite,
        Self::Build,
    ];

    pub const fn name(self) -> &'static str {
        match self {
            Self::ActionHit => "action-hit",
            Self::FindMissing => "find-missing",
            Self::ReadSmall => "read-4k",
            Self::WriteSmall => "write-4k",
            Self::ReadCold => "read-cold",
            Self::ReadLarge => "read-16m",
            Self::WriteLarge => "write-16m",
            Self::BatchRead => "batch-read",
            Self::BatchWrite => "batch-write",
            Self::Build => "build",
        }
    }

    pub const fn is_large(self) -> bool {
        matches!(self, Self::ReadLarge | Self::WriteLarge)
    }

    pub const fn usual_in_flight(self) -> usize {
        if self.is_large() { 4 } else { 64 }
    }
}

struct Action {
    digest: wire::Digest,
    encoded: Bytes,
    result: reapi::ActionResult,
}

fn with_digest(message: &impl Message) -> (wire::Digest, Bytes) {
    let encoded = message.encode_to_vec();
    ((&DigestFunction::Sha256.digest(&encoded)).into(), encoded.into())
}

fn command() -> (wire::Digest, Bytes) {
    with_digest(&reapi::Command { arguments: vec!["cellgate".into(), "bench".into()], ..Default::default() })
}

impl Action {
    fn new(content: &Content, outputs: &[Blob]) -> Self {
        let (digest, encoded) = with_digest(&reapi::Action {
            command_digest: Some(published(&command().0)),
            input_root_digest: Some(DigestFunction::Sha256.digest(&[]).to_reapi()),
            salt: content.absent_digest().hash.to_vec(),
            ..Default::default()
        });
        let file = |(number, blob): (usize, &Blob)| reapi::OutputFile {
            path: format!("bazel-out/k8-fastbuild/bin/bench/output-{number}.o"),
            digest: Some(published(&blob.digest)),
            ..Default::default()
        };
        let output_files = outputs.iter().enumerate().map(file).collect();
        Self { digest, encoded, result: reapi::ActionResult { output_files, ..Default::default() } }
    }

    /// The protocol wants an action stored before its result.
    async fn upload(&self, client: &Client) -> anyhow::Result<()> {
        client.write_batch([command(), (self.digest.clone(), self.encoded.clone())]).await?;
        client.put_result(&self.digest, &self.result).await
    }
}

/// A workload with the entries that it reads. The same one can be uploaded to several caches.
pub struct Prepared {
    workload: Workload,
    content: Rc<Content>,
    /// Those that fit in batches.
    small: Vec<Blob>,
    large: Vec<Blob>,
    actions: Vec<Action>,
    cold_reads: Cell<usize>,
    /// What large writes send, in place of blobs that are all new.
    variants: Option<Variants>,
}

/// `count` neighbours, from a place that `number` decides.
fn pick<T>(items: &[T], number: u64, count: usize) -> &[T] {
    &items[(scatter(number) % (items.len() - count + 1) as u64) as usize..][..count]
}

impl Prepared {
    /// `cold_bytes` is the working set of `read-cold`.
    pub fn new(workload: Workload, content: &Rc<Content>, cold_bytes: u64) -> Self {
        let (small, large, actions) = match workload {
            Workload::ActionHit => ((1000, SMALL), (0, 0), 500),
            Workload::FindMissing | Workload::ReadSmall | Workload::BatchRead => ((2000, SMALL), (0, 0), 0),
            Workload::ReadCold => ((cold_bytes.div_ceil(COLD), COLD), (0, 0), 0),
            Workload::ReadLarge => ((0, 0), (4, LARGE), 0),
            Workload::WriteSmall | Workload::WriteLarge | Workload::BatchWrite => ((0, 0), (0, 0), 0),
            Workload::Build => ((2000, SMALL), (64, MEDIUM), 600),
        };
        Self::with_entries(workload, content, small, large, actions)
    }

    /// `action-hit` with a number of action results of one's own choice.
    pub fn action_hits(content: &Rc<Content>, actions: u64) -> Self {
        Self::with_entries(Workload::ActionHit, content, (actions * OUTPUTS as u64, 256), (0, 0), actions)
    }

    /// `write-16m` at almost no cost to the generator.
    pub(crate) fn large_variants(content: &Rc<Content>) -> Self {
        Self { variants: Some(Variants::new(content, LARGE)), ..Self::new(Workload::WriteLarge, content, 0) }
    }

    fn with_entries(
        workload: Workload,
        content: &Rc<Content>,
        small: (u64, u64),
        large: (u64, u64),
        actions: u64,
    ) -> Self {
        let blobs = |(count, size)| (0..count).map(|_| content.new_blob(size)).collect::<Vec<_>>();
        let (small, large) = (blobs(small), blobs(large));
        let actions = (0..actions).map(|number| Action::new(content, pick(&small, number, OUTPUTS))).collect();
        Self { workload, content: content.clone(), small, large, actions, cold_reads: 0.into(), variants: None }
    }

    pub async fn upload(&self, client: &Client) -> anyhow::Result<()> {
        for_each(self.small.chunks(BATCH), 8, async |blobs| self.write_batch(client, blobs).await).await?;
        for_each(&self.large, 4, async |blob| client.write(&self.content, blob).await).await?;
        for_each(&self.actions, 16, async |action| action.upload(client).await).await
    }

    /// Makes one call and checks its answer. Says how many bytes of blobs it moved.
    pub async fn call(&self, client: &Client, number: u64) -> anyhow::Result<u64> {
        match self.workload {
            Workload::ActionHit => self.hit(client, number).await,
            Workload::FindMissing => self.find_missing(client, number).await,
            Workload::ReadSmall => self.read(client, &pick(&self.small, number, 1)[0]).await,
            Workload::ReadLarge => self.read(client, &pick(&self.large, number, 1)[0]).await,
            Workload::ReadCold => {
                let turn = self.cold_reads.replace(self.cold_reads.get() + 1);
                self.read(client, &pick(&self.small, turn as u64, 1)[0]).await
            }
            Workload::WriteSmall => self.write(client, SMALL).await,
            Workload::WriteLarge => match &self.variants {
                Some(variants) => variants.write_one(client).await,
                None => self.write(client, LARGE).await,
            },
            Workload::BatchRead => {
                client.read_batch(&self.content, pick(&self.small, number, BATCH)).await?;
                Ok(BATCH as u64 * SMALL)
            }
            Workload::BatchWrite => {
                let blobs: Vec<_> = (0..BATCH).map(|_| self.content.new_blob(SMALL)).collect();
                self.write_batch(client, &blobs).await.map(|()| BATCH as u64 * SMALL)
            }
            Workload::Build => self.build_call(client, number).await,
        }
    }

    /// The calls of a build in which nine actions in ten are hits, and most outputs are small.
    async fn build_call(&self, client: &Client, number: u64) -> anyhow::Result<u64> {
        match scatter(!number) % 100 {
            0..45 => self.hit(client, number).await,
            45..50 => {
                let result = client.result(&self.content.absent_digest()).await?;
                ensure!(result.is_none(), "an action that never ran has a result");
                Ok(0)
            }
            50..55 => self.find_missing(client, number).await,
            55..80 => self.read(client, &pick(&self.small, number, 1)[0]).await,
            80..85 => self.read(client, &pick(&self.large, number, 1)[0]).await,
            85..94 => self.write(client, SMALL).await,
            94 => self.write(client, MEDIUM).await,
            _ => {
                let action = &pick(&self.actions[..REWRITTEN], number, 1)[0];
                client.put_result(&action.digest, &action.result).await.map(|()| 0)
            }
        }
    }

    async fn hit(&self, client: &Client, number: u64) -> anyhow::Result<u64> {
        let kept = &self.actions[if self.workload == Workload::Build { REWRITTEN } else { 0 }..];
        let action = &pick(kept, number, 1)[0];
        let result = client.result(&action.digest).await?.context("an action result that was stored is missing")?;
        let (got, stored) = (result.output_files.iter(), action.result.output_files.iter());
        let is_same = got.map(|file| (&file.path, &file.digest)).eq(stored.map(|file| (&file.path, &file.digest)));
        ensure!(is_same, "an action result differs from the one that was stored");
        Ok(0)
    }

    async fn find_missing(&self, client: &Client, number: u64) -> anyhow::Result<u64> {
        let absent: Vec<_> = (0..ABSENT).map(|_| self.content.absent_digest()).collect();
        let present = pick(&self.small, number, PRESENT).iter().map(|blob| &blob.digest);
        let missing = client.find_missing(present.chain(&absent).cloned().collect()).await?;
        let hashes =
            |digests: &[wire::Digest]| digests.iter().map(|digest| digest.hash.clone()).collect::<HashSet<_>>();
        let is_right = missing == absent || hashes(&missing) == hashes(&absent);
        ensure!(is_right, "{} digests were reported missing, and not the {ABSENT} that are", missing.len());
        Ok(0)
    }

    async fn read(&self, client: &Client, blob: &Blob) -> anyhow::Result<u64> {
        client.read(&self.content, blob).await.map(|()| blob.size())
    }

    async fn write(&self, client: &Client, size: u64) -> anyhow::Result<u64> {
        client.write(&self.content, &self.content.new_blob(size)).await.map(|()| size)
    }

    async fn write_batch(&self, client: &Client, blobs: &[Blob]) -> anyhow::Result<()> {
        client.write_batch(blobs.iter().map(|blob| (blob.digest.clone(), self.content.bytes(blob)))).await
    }
}
