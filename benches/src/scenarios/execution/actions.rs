//! Making actions, and running them.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use cellgate_load::{Answer, Client};
use cellgate_model::Rpc;
use cellgate_proto::{
    Digest, DigestFunction,
    google::longrunning::{Operation, operation},
    reapi::{
        Action, Command, Directory, DirectoryNode, ExecuteRequest, ExecuteResponse, ExecutedActionMetadata, FileNode,
    },
};
use prost::Message;

const FILES_IN_A_FOLDER: usize = 100;
const FILE_BYTES: usize = 4096;

fn digest(data: &[u8]) -> Digest {
    DigestFunction::Sha256.digest(data)
}

/// Gives the digest of the last.
async fn upload(client: &Client, blobs: Vec<Vec<u8>>) -> anyhow::Result<Digest> {
    let last = digest(blobs.last().context("nothing to upload")?);
    client.write_batch(blobs.into_iter().map(|data| ((&digest(&data)).into(), data.into()))).await?;
    Ok(last)
}

/// Uploads a tree of different files. `seed` changes them all, and `version` only the first.
pub async fn tree(client: &Client, folders: usize, seed: usize, version: usize) -> anyhow::Result<Digest> {
    let mut root = Directory::default();
    for folder in 0..folders {
        let (mut directory, mut blobs) = (Directory::default(), Vec::new());
        for file in 0..FILES_IN_A_FOLDER {
            let line = format!("{seed} {folder} {file} {}\n", if folder + file == 0 { version } else { 0 });
            let data: Vec<_> = line.bytes().cycle().take(FILE_BYTES).collect();
            let (name, digest) = (format!("f{file:02}"), Some(digest(&data).to_reapi()));
            directory.files.push(FileNode { name, digest, ..Default::default() });
            blobs.push(data);
        }
        blobs.push(directory.encode_to_vec());
        let digest = Some(upload(client, blobs).await?.to_reapi());
        root.directories.push(DirectoryNode { name: format!("d{folder:02}"), digest });
    }
    upload(client, vec![root.encode_to_vec()]).await
}

/// Uploads an action whose script writes the file `out`.
#[allow(deprecated)]
pub async fn action(client: &Client, script: &str, root: Digest) -> anyhow::Result<Digest> {
    let (arguments, outputs) = (["/bin/sh", "-ec", script].map(String::from).into(), vec!["out".to_owned()]);
    let command = Command { arguments, output_files: outputs.clone(), output_paths: outputs, ..Default::default() };
    let command = command.encode_to_vec();
    let (command_digest, input_root_digest) = (Some(digest(&command).to_reapi()), Some(root.to_reapi()));
    let action = Action { command_digest, input_root_digest, ..Default::default() };
    upload(client, vec![command, action.encode_to_vec()]).await
}

pub async fn without_inputs(client: &Client, script: &str) -> anyhow::Result<Digest> {
    action(client, script, tree(client, 0, 0, 0).await?).await
}

pub async fn start(client: &Client, action: Digest) -> anyhow::Result<Answer> {
    let (instance_name, action_digest) = (client.instance().into(), Some(action.to_reapi()));
    client.ask(Rpc::Execute, &ExecuteRequest { instance_name, action_digest, ..Default::default() }).await
}

/// Fails unless the action really ran, and made its output.
pub async fn finish(mut updates: Answer) -> anyhow::Result<ExecutedActionMetadata> {
    loop {
        let update = Operation::decode(updates.next().await?.context("a stream ended early")?)?;
        if let Some(operation::Result::Response(packed)) = update.result.filter(|_| update.done) {
            let response = ExecuteResponse::decode(&packed.value[..])?;
            let result = response.result.clone().unwrap_or_default();
            ensure!(!response.cached_result && result.exit_code == 0 && result.output_files.len() == 1, "{response:?}");
            return Ok(result.execution_metadata.unwrap_or_default());
        }
    }
}

/// From Execute to its result.
pub async fn timed(client: &Client, action: Digest) -> anyhow::Result<Duration> {
    let began = Instant::now();
    finish(start(client, action).await?).await?;
    Ok(began.elapsed())
}
