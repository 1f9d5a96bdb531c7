//! Runs an action on the cell's own machine.

use std::sync::Arc;

use cellgate_cache::{Cache, Writer};
use cellgate_exec::{Batches, Content, Location, Outputs, Sandbox, StagedTree, Staging, Task, Workspace, batches};
use cellgate_proto::{
    Digest, MIB, Refusal,
    reapi::{ActionResult, ExecuteResponse, ExecutedActionMetadata, execution_stage::Value as Stage},
};
use cellgate_store::{Encoding, Pinned, Staged, Touch};
use foldhash::HashMap;

use super::{inputs, operation::Operation, staged_inputs::StagedInputs, wire::now};

/// Of outputs in memory at once, for each action.
const STEP_BYTES: u64 = MIB;

/// A pool's sandbox, and where its inputs are laid out.
pub struct BuiltIn {
    pub sandbox: Sandbox,
    pub staging: Arc<Staging>,
    pub inputs: Arc<StagedInputs>,
}

impl BuiltIn {
    pub fn staged(&self, cache: &Cache, root: Digest) -> Option<Arc<StagedTree>> {
        self.staging.get(cache.space().0, root)
    }

    pub async fn run(
        &self,
        writer: &Writer,
        task: &Task,
        root: Digest,
        operation: &Operation,
        pins: &mut Vec<Pinned>,
    ) -> Result<ExecuteResponse, Refusal> {
        operation.enter(Stage::Executing);
        let began = now();
        let mut meter = writer.meter();
        let tree =
            self.staging.stage(&self.inputs.source(writer), root, inputs::load(writer, root, &mut meter)).await?;
        drop(meter);
        let staged = now();
        let ended = self.sandbox.run(task, tree).await?;
        let ran = now();
        let Outputs { result, blobs, fault } = ended.workspace.collect(task.clone(), root.hash.function).await?;
        pins.push(store(writer, &ended.workspace, blobs).await?);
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

/// Puts the outputs that the tenant lacks into its CAS, and pins them all.
async fn store(writer: &Writer, workspace: &Workspace, blobs: HashMap<Digest, Content>) -> Result<Pinned, Refusal> {
    let mut lacking = HashMap::default();
    let digests: Vec<Digest> = blobs.keys().copied().collect();
    let pinned = writer.pin(&digests).await;
    for digest in writer.missing(&digests, Touch::Lease).await? {
        match &blobs[&digest] {
            Content::File(location) => drop(lacking.insert(digest, location)),
            Content::Memory(data) => {
                writer.put_leased(vec![writer.stage(digest.hash.function, data.clone()).await?]).await?
            }
        }
    }
    let Batches { small, large } = batches(lacking.keys().copied(), STEP_BYTES);
    for run in small {
        let contents = workspace.read(run.iter().map(|digest| (lacking[digest].clone(), 0, digest.size)).collect());
        let mut staged = Vec::new();
        for (digest, data) in run.iter().zip(contents.await?) {
            staged.push(writer.stage(digest.hash.function, data).await?);
        }
        writer.put_leased(staged).await?;
    }
    for digest in large {
        writer.put_leased(vec![stage_large(writer, workspace, lacking[&digest], &digest).await?]).await?;
    }
    Ok(pinned)
}

async fn stage_large(
    writer: &Writer,
    workspace: &Workspace,
    file: &Location,
    digest: &Digest,
) -> Result<Staged, Refusal> {
    let mut upload = writer.upload(&[digest.hash.function], Some(digest.size), Encoding::Plain)?;
    for from in (0..digest.size).step_by(STEP_BYTES as usize) {
        for part in workspace.read(vec![(file.clone(), from, STEP_BYTES.min(digest.size - from))]).await? {
            upload.push(part).await?;
        }
    }
    Ok(upload.finish(Some(digest)).await?)
}
