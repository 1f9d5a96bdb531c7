//! Runs an action on the cell's own machine.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use cellgate_exec::{Content, Location, Outputs, Sandbox, Source, Staging, Task, Workspace, batches};
use cellgate_proto::{
    Digest, MIB, Refusal,
    reapi::{ActionResult, ExecuteResponse, ExecutedActionMetadata, execution_stage::Value as Stage},
};
use cellgate_store::{Encoding, Staged};
use foldhash::HashMap;

use super::{inputs, operations::Operation, wire::now};
use crate::cache::Cache;

/// Of outputs in memory at once, for each action.
const STEP_BYTES: u64 = MIB;

pub struct BuiltIn {
    pub sandbox: Sandbox,
    pub staging: Arc<Staging>,
}

impl Source for Cache {
    fn owner(&self) -> u32 {
        self.session.store.space_number()
    }

    async fn read_whole(&self, digests: &[Digest]) -> Result<Vec<Bytes>, Refusal> {
        self.read_blobs(digests, Encoding::Plain).await?.into_iter().collect()
    }

    async fn read_part(&self, digest: &Digest, from: u64, to: u64) -> Result<Bytes, Refusal> {
        let mut reader = self.open_blob(digest, from..to, Encoding::Plain).await?;
        let mut part = BytesMut::with_capacity((to - from) as usize);
        while let Some(piece) = reader.next().await? {
            part.extend_from_slice(&piece);
        }
        Ok(part.freeze())
    }
}

impl BuiltIn {
    pub fn has_staged(&self, cache: &Cache, root: Digest) -> bool {
        self.staging.has(cache.owner(), root)
    }

    pub async fn run(
        &self,
        cache: &Cache,
        task: &Task,
        root: Digest,
        operation: &Operation,
    ) -> Result<ExecuteResponse, Refusal> {
        operation.enter(Stage::Executing);
        cache.session.cell.execution.pools.note_owner(&cache.session.store);
        let began = now();
        let tree = self.staging.stage(cache, root, inputs::load(cache, root)).await?;
        let staged = now();
        let ended = self.sandbox.run(task, tree).await?;
        let ran = now();
        let Outputs { result, blobs, fault } = ended.workspace.collect(task.clone(), root.hash.function).await?;
        store(cache, &ended.workspace, blobs).await?;
        let metadata = ExecutedActionMetadata {
            input_fetch_start_timestamp: began,
            input_fetch_completed_timestamp: staged,
            execution_start_timestamp: staged,
            execution_completed_timestamp: ran,
            output_upload_start_timestamp: ran,
            output_upload_completed_timestamp: now(),
            ..Default::default()
        };
        Ok(ExecuteResponse {
            result: Some(ActionResult { exit_code: ended.exit_code, execution_metadata: Some(metadata), ..result }),
            status: ended.fault.or(fault).map(Into::into),
            ..Default::default()
        })
    }
}

/// Puts the outputs that the tenant lacks into its CAS.
async fn store(cache: &Cache, workspace: &Workspace, blobs: HashMap<Digest, Content>) -> Result<(), Refusal> {
    let mut lacking = HashMap::default();
    for digest in inputs::lacking(cache, blobs.keys().copied().collect()).await? {
        match &blobs[&digest] {
            Content::File(location) => drop(lacking.insert(digest, location)),
            Content::Memory(data) => {
                cache.put_promised(vec![cache.stage(digest.hash.function, data.clone()).await?]).await?
            }
        }
    }
    let (runs, large) = batches(lacking.keys().copied(), STEP_BYTES);
    for run in runs {
        let contents = workspace.read(run.iter().map(|digest| (lacking[digest].clone(), 0, digest.size)).collect());
        let mut staged = Vec::new();
        for (digest, data) in run.iter().zip(contents.await?) {
            staged.push(cache.stage(digest.hash.function, data).await?);
        }
        cache.put_promised(staged).await?;
    }
    for digest in large {
        cache.put_promised(vec![stage_large(cache, workspace, lacking[&digest], &digest).await?]).await?;
    }
    Ok(())
}

async fn stage_large(
    cache: &Cache,
    workspace: &Workspace,
    file: &Location,
    digest: &Digest,
) -> Result<Staged, Refusal> {
    let mut upload = cache.upload(&[digest.hash.function], Some(digest.size), Encoding::Plain)?;
    for from in (0..digest.size).step_by(STEP_BYTES as usize) {
        for part in workspace.read(vec![(file.clone(), from, STEP_BYTES.min(digest.size - from))]).await? {
            upload.push(part).await?;
        }
    }
    Ok(upload.finish(Some(digest)).await?)
}
