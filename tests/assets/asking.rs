//! Requests to Remote Asset, and trees in a form that a test can compare.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use cellgate_proto::{
    Digest, DigestFunction,
    asset::{
        FetchBlobRequest, FetchBlobResponse, FetchDirectoryRequest, FetchDirectoryResponse, PushBlobRequest,
        PushDirectoryRequest, Qualifier, fetch_client::FetchClient, push_client::PushClient,
    },
    google::protobuf::{self, Timestamp},
    reapi::{Directory, DirectoryNode, FileNode},
};
use prost::Message;
use tonic::{Code, Status};

use crate::support::{Client, sha256};

pub fn sri(data: &[u8]) -> String {
    format!("sha256-{}", BASE64_STANDARD.encode(sha256(data).hash.bytes))
}

fn timestamp(moment: SystemTime) -> Timestamp {
    let since = moment.duration_since(SystemTime::UNIX_EPOCH).unwrap();
    Timestamp { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() as i32 }
}

#[derive(Clone, Default)]
pub struct Ask {
    fetch: FetchBlobRequest,
    push: PushBlobRequest,
}

pub fn ask(uris: &[&str]) -> Ask {
    let fetch = FetchBlobRequest { uris: uris.iter().map(ToString::to_string).collect(), ..Default::default() };
    Ask { fetch, ..Ask::default() }
}

#[derive(Debug)]
pub struct Answer {
    pub code: Code,
    pub message: String,
    /// Whether the code is the response's, and not the call's.
    pub is_inline: bool,
    pub response: FetchBlobResponse,
    /// The encoded status of a call that failed.
    pub details: Vec<u8>,
}

impl Answer {
    fn of(outcome: Result<FetchBlobResponse, Status>) -> Self {
        match outcome {
            Ok(response) => {
                let status = response.status.clone().unwrap();
                Self {
                    code: status.code.into(),
                    message: status.message,
                    is_inline: true,
                    response,
                    details: Vec::new(),
                }
            }
            Err(status) => Self {
                code: status.code(),
                message: status.message().into(),
                is_inline: false,
                response: Default::default(),
                details: status.details().into(),
            },
        }
    }

    #[track_caller]
    pub fn digest(&self) -> Digest {
        assert_eq!(self.code, Code::Ok, "{}", self.message);
        let function = DigestFunction::from_wire(self.response.digest_function).unwrap();
        Digest::from_reapi(function, self.response.blob_digest.as_ref()).unwrap()
    }

    pub fn qualifiers(&self) -> BTreeMap<&str, &str> {
        self.response.qualifiers.iter().map(|one| (one.name.as_str(), one.value.as_str())).collect()
    }

    #[track_caller]
    pub fn assert_miss(&self) {
        self.assert_refused(Code::NotFound, "there is no asset");
    }

    #[track_caller]
    pub fn assert_refused(&self, code: Code, words: &str) {
        assert!(self.code == code && !self.is_inline && self.message.contains(words), "{self:?}");
    }

    #[track_caller]
    pub fn assert_origin_failed(&self, code: Code, words: &str) {
        assert!(self.code == code && self.is_inline && self.message.contains(words), "{self:?}");
        assert_eq!(self.response.blob_digest, None);
    }
}

impl Ask {
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.fetch.qualifiers.push(Qualifier { name: name.into(), value: value.into() });
        self
    }

    pub fn since(mut self, moment: SystemTime) -> Self {
        self.fetch.oldest_content_accepted = Some(timestamp(moment));
        self
    }

    pub fn within(mut self, span: Duration) -> Self {
        self.fetch.timeout =
            Some(protobuf::Duration { seconds: span.as_secs() as i64, nanos: span.subsec_nanos() as i32 });
        self
    }

    pub fn blake3(mut self) -> Self {
        self.fetch.digest_function = DigestFunction::Blake3.to_wire();
        self
    }

    pub fn expiring(mut self, moment: SystemTime) -> Self {
        self.push.expire_at = Some(timestamp(moment));
        self
    }

    pub fn referencing(mut self, blobs: &[Digest], directories: &[Digest]) -> Self {
        self.push.references_blobs = blobs.iter().map(Digest::to_reapi).collect();
        self.push.references_directories = directories.iter().map(Digest::to_reapi).collect();
        self
    }

    pub async fn blob(&self, client: &Client) -> Answer {
        let request = FetchBlobRequest { instance_name: client.instance.clone(), ..self.fetch.clone() };
        Answer::of(FetchClient::new(client.connection()).fetch_blob(request).await.map(tonic::Response::into_inner))
    }

    pub async fn directory(&self, client: &Client) -> Answer {
        let FetchBlobRequest { timeout, oldest_content_accepted, uris, qualifiers, digest_function, .. } =
            self.fetch.clone();
        let instance_name = client.instance.clone();
        let request = FetchDirectoryRequest {
            instance_name,
            timeout,
            oldest_content_accepted,
            uris,
            qualifiers,
            digest_function,
        };
        Answer::of(FetchClient::new(client.connection()).fetch_directory(request).await.map(|answer| {
            let FetchDirectoryResponse { status, uri, qualifiers, expires_at, root_directory_digest, digest_function } =
                answer.into_inner();
            FetchBlobResponse {
                status,
                uri,
                qualifiers,
                expires_at,
                blob_digest: root_directory_digest,
                digest_function,
            }
        }))
    }

    pub async fn push_blob(&self, client: &Client, digest: Digest) -> Result<(), Status> {
        let request = PushBlobRequest {
            instance_name: client.instance.clone(),
            uris: self.fetch.uris.clone(),
            qualifiers: self.fetch.qualifiers.clone(),
            blob_digest: Some(digest.to_reapi()),
            ..self.push.clone()
        };
        PushClient::new(client.connection()).push_blob(request).await.map(drop)
    }

    pub async fn push_directory(&self, client: &Client, root: Digest) -> Result<(), Status> {
        let request = PushDirectoryRequest {
            instance_name: client.instance.clone(),
            uris: self.fetch.uris.clone(),
            qualifiers: self.fetch.qualifiers.clone(),
            root_directory_digest: Some(root.to_reapi()),
            ..Default::default()
        };
        PushClient::new(client.connection()).push_directory(request).await.map(drop)
    }
}

/// Uploads the directories of a tree that holds one file, as `inner/name`, but not that file.
pub async fn tree_around(client: &Client, name: &str, file: Digest) -> Digest {
    let file = FileNode { name: name.into(), digest: Some(file.to_reapi()), ..Default::default() };
    let inner = client.write(&Directory { files: vec![file], ..Default::default() }.encode_to_vec()).await.unwrap();
    let inner = DirectoryNode { name: "inner".into(), digest: Some(inner.to_reapi()) };
    client.write(&Directory { directories: vec![inner], ..Default::default() }.encode_to_vec()).await.unwrap()
}

/// Sorted lines: `directory/`, `file: content`, `program*: content` and `link -> target`.
pub async fn read_tree(client: &Client, root: Digest) -> Vec<String> {
    let parse = |digest: &Option<_>| Digest::from_reapi(root.hash.function, digest.as_ref()).unwrap();
    let (mut lines, mut waiting) = (Vec::new(), vec![(String::new(), root)]);
    while let Some((path, digest)) = waiting.pop() {
        let directory = Directory::decode(client.read(&digest).await.unwrap()).unwrap();
        for file in directory.files {
            let (content, mark) =
                (client.read(&parse(&file.digest)).await.unwrap(), if file.is_executable { "*" } else { "" });
            lines.push(format!("{path}{}{mark}: {}", file.name, String::from_utf8_lossy(&content)));
        }
        lines.extend(directory.symlinks.iter().map(|link| format!("{path}{} -> {}", link.name, link.target)));
        for inner in directory.directories {
            lines.push(format!("{path}{}/", inner.name));
            waiting.push((format!("{path}{}/", inner.name), parse(&inner.digest)));
        }
    }
    lines.sort();
    lines
}
