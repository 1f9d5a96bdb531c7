//! The little of a REAPI client that the measurements need.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use cellgate_proto::{
    Digest, DigestFunction,
    google::longrunning::{Operation, operation},
    reapi::{
        Action, BatchUpdateBlobsRequest, Command, Directory, DirectoryNode, ExecuteRequest, ExecuteResponse,
        ExecutedActionMetadata, FileNode, batch_update_blobs_request,
        content_addressable_storage_client::ContentAddressableStorageClient, execution_client::ExecutionClient,
    },
};
use prost::Message;
use tonic::{Request, Streaming, metadata::AsciiMetadataValue, transport::Channel};

const FILES_IN_A_FOLDER: usize = 100;
const FILE_BYTES: usize = 4096;

pub struct Client {
    channel: Channel,
    instance: String,
    authorization: AsciiMetadataValue,
}

fn digest(data: &[u8]) -> Digest {
    DigestFunction::Sha256.digest(data)
}

impl Client {
    pub async fn connect(port: u16, instance: &str, key: &str) -> anyhow::Result<Self> {
        let channel = Channel::from_shared(format!("http://127.0.0.1:{port}"))?.connect().await?;
        Ok(Self { channel, instance: instance.into(), authorization: format!("Bearer {key}").parse()? })
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert("authorization", self.authorization.clone());
        request
    }

    /// Returns the digest of the last.
    async fn upload(&self, blobs: Vec<Vec<u8>>) -> anyhow::Result<Digest> {
        let last = digest(blobs.last().context("nothing to upload")?);
        let entry = |data: Vec<u8>| batch_update_blobs_request::Request {
            digest: Some(digest(&data).to_reapi()),
            data,
            ..Default::default()
        };
        let (instance_name, requests) = (self.instance.clone(), blobs.into_iter().map(entry).collect());
        let request = self.request(BatchUpdateBlobsRequest { instance_name, requests, ..Default::default() });
        let answer = ContentAddressableStorageClient::new(self.channel.clone()).batch_update_blobs(request).await?;
        let mut statuses = answer.into_inner().responses.into_iter().filter_map(|response| response.status);
        ensure!(statuses.all(|status| status.code == 0), "an upload failed");
        Ok(last)
    }

    /// Uploads a tree of different files. `seed` changes them all, and `version` only the first.
    pub async fn tree(&self, folders: usize, seed: usize, version: usize) -> anyhow::Result<Digest> {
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
            let digest = Some(self.upload(blobs).await?.to_reapi());
            root.directories.push(DirectoryNode { name: format!("d{folder:02}"), digest });
        }
        self.upload(vec![root.encode_to_vec()]).await
    }

    /// Uploads an action whose script writes the file `out`.
    #[allow(deprecated)]
    pub async fn action(&self, script: &str, root: Digest) -> anyhow::Result<Digest> {
        let (arguments, outputs) = (["/bin/sh", "-ec", script].map(String::from).into(), vec!["out".to_owned()]);
        let command = Command { arguments, output_files: outputs.clone(), output_paths: outputs, ..Default::default() };
        let command = command.encode_to_vec();
        let (command_digest, input_root_digest) = (Some(digest(&command).to_reapi()), Some(root.to_reapi()));
        let action = Action { command_digest, input_root_digest, ..Default::default() };
        self.upload(vec![command, action.encode_to_vec()]).await
    }

    pub async fn start(&self, action: Digest) -> anyhow::Result<Streaming<Operation>> {
        let (instance_name, action_digest) = (self.instance.clone(), Some(action.to_reapi()));
        let request = self.request(ExecuteRequest { instance_name, action_digest, ..Default::default() });
        Ok(ExecutionClient::new(self.channel.clone()).execute(request).await?.into_inner())
    }

    pub async fn run(&self, action: Digest) -> anyhow::Result<(Duration, ExecutedActionMetadata)> {
        let began = Instant::now();
        let metadata = finish(self.start(action).await?).await?;
        Ok((began.elapsed(), metadata))
    }
}

/// Fails unless the action really ran, and made its output.
pub async fn finish(mut updates: Streaming<Operation>) -> anyhow::Result<ExecutedActionMetadata> {
    loop {
        let update = updates.message().await?.context("a stream ended early")?;
        if let Some(operation::Result::Response(packed)) = update.result.filter(|_| update.done) {
            let response = ExecuteResponse::decode(&packed.value[..])?;
            let result = response.result.clone().unwrap_or_default();
            ensure!(!response.cached_result && result.exit_code == 0 && result.output_files.len() == 1, "{response:?}");
            return Ok(result.execution_metadata.unwrap_or_default());
        }
    }
}
