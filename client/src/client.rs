//! The cache calls.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use bytes::Bytes;
use cellgate_proto::{
    Digest, DigestFunction,
    google::{
        bytestream::{ReadRequest, byte_stream_client::ByteStreamClient},
        rpc,
    },
    reapi::{
        ActionResult, BatchReadBlobsRequest, BatchUpdateBlobsRequest, FindMissingBlobsRequest, GetActionResultRequest,
        GetCapabilitiesRequest, ServerCapabilities, UpdateActionResultRequest, action_cache_client::ActionCacheClient,
        batch_update_blobs_request, capabilities_client::CapabilitiesClient,
        content_addressable_storage_client::ContentAddressableStorageClient,
    },
    resource::ResourceName,
};
use futures_util::{Stream, future::BoxFuture};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Response, Status};
use tower::{ServiceBuilder, ServiceExt};

use crate::{
    connection::Connection,
    error::{Error, WriteError},
    reader::Reader,
    retry::RetryUnavailable,
    timeout::SilenceTimeout,
    upload,
};

/// The largest message that is taken from a server.
pub const MAX_MESSAGE_BYTES: usize = 128 << 20;
/// About 750 KB, well within gRPC's usual limit of 4 MiB.
const MAX_DIGESTS_PER_CALL: usize = 10_000;
/// The pieces of a write that are read ahead of the network.
const WRITE_AHEAD: usize = 2;

type Transport = SilenceTimeout<Connection>;
type Attempt<Answer> = BoxFuture<'static, Result<Response<Answer>, Status>>;

/// The cache of one instance name at one server. Clones share the connection.
#[derive(Clone, Debug)]
pub struct Client {
    transport: Transport,
    instance: String,
    attempts: u32,
}

impl Client {
    /// A call fails with UNAVAILABLE when the server neither takes nor sends anything for `silence`.
    pub fn new(connection: Connection, instance: &str, silence: Duration) -> Self {
        Self { transport: SilenceTimeout::new(connection, silence), instance: instance.into(), attempts: 1 }
    }

    /// Makes a call up to `attempts` times while it is UNAVAILABLE. A streamed write, and a read that has begun, are
    /// never repeated, since their pieces are gone.
    pub fn with_retries(self, attempts: u32) -> Self {
        Self { attempts, ..self }
    }

    /// For the services that this client does not cover, such as Execution and Fetch.
    pub fn connection(&self) -> Connection {
        self.transport.inner().clone()
    }

    pub fn instance(&self) -> &str {
        &self.instance
    }

    pub async fn capabilities(&self) -> Result<ServerCapabilities, Error> {
        let request = GetCapabilitiesRequest { instance_name: self.instance.clone() };
        self.call(request, |transport, request| {
            Box::pin(async move { CapabilitiesClient::new(transport).get_capabilities(request).await })
        })
        .await
    }

    /// Those of `digests` that the server lacks, each once. The server cannot add others, so a caller may upload
    /// whatever this names. With no digests it still makes one call.
    pub async fn find_missing(&self, function: DigestFunction, digests: &[Digest]) -> Result<Vec<Digest>, Error> {
        let mut missing = HashSet::new();
        let mut rest = digests;
        loop {
            let (some, later) = rest.split_at(rest.len().min(MAX_DIGESTS_PER_CALL));
            let request = FindMissingBlobsRequest {
                instance_name: self.instance.clone(),
                blob_digests: some.iter().map(Digest::to_reapi).collect(),
                digest_function: function.to_wire(),
            };
            let call = self.call(request, |transport, request| {
                Box::pin(async move { cas(transport).find_missing_blobs(request).await })
            });
            let named = call.await?.missing_blob_digests;
            missing.extend(named.iter().filter_map(|digest| Digest::from_reapi(function, Some(digest)).ok()));
            if later.is_empty() {
                return Ok(digests.iter().copied().filter(|digest| missing.remove(digest)).collect());
            }
            rest = later;
        }
    }

    /// Fails if any entry does. The caller keeps the batch within the server's limit.
    pub async fn write_batch(&self, function: DigestFunction, blobs: Vec<(Digest, Bytes)>) -> Result<(), Error> {
        let entry = |(digest, data): (Digest, Bytes)| batch_update_blobs_request::Request {
            digest: Some(digest.to_reapi()),
            data: data.into(),
            ..Default::default()
        };
        let request = BatchUpdateBlobsRequest {
            instance_name: self.instance.clone(),
            requests: blobs.into_iter().map(entry).collect(),
            digest_function: function.to_wire(),
        };
        let call = self.call(request, |transport, request| {
            Box::pin(async move { cas(transport).batch_update_blobs(request).await })
        });
        call.await?.responses.into_iter().try_for_each(|entry| check_entry(entry.status))
    }

    /// The content of each of `digests`, in their order. Fails if any entry does.
    pub async fn read_batch(&self, function: DigestFunction, digests: &[Digest]) -> Result<Vec<Bytes>, Error> {
        let request = BatchReadBlobsRequest {
            instance_name: self.instance.clone(),
            digests: digests.iter().map(Digest::to_reapi).collect(),
            digest_function: function.to_wire(),
            ..Default::default()
        };
        let call = self.call(request, |transport, request| {
            Box::pin(async move { cas(transport).batch_read_blobs(request).await })
        });
        // Filed under what it hashes to, whatever the server calls it.
        let mut arrived = HashMap::new();
        for entry in call.await?.responses {
            check_entry(entry.status)?;
            arrived.insert(function.digest(&entry.data), Bytes::from(entry.data));
        }
        digests.iter().map(|digest| arrived.get(digest).cloned().ok_or(Error::WrongBytes(*digest))).collect()
    }

    /// Begins to read a blob of any size.
    pub async fn read(&self, digest: Digest) -> Result<Reader, Error> {
        let name = ResourceName { instance: &self.instance, upload: None, zstd: false, digest };
        let request = ReadRequest { resource_name: name.to_string(), ..Default::default() };
        let call = self
            .call(request, |transport, request| Box::pin(async move { byte_stream(transport).read(request).await }));
        Ok(Reader::new(call.await?, digest))
    }

    /// Writes a blob of any size, and takes `pieces` only as fast as the server does.
    pub async fn write<E>(
        &self,
        digest: Digest,
        pieces: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<(), WriteError<E>> {
        let (sender, messages) = mpsc::channel(WRITE_AHEAD);
        let transport = self.transport.clone();
        let call: Attempt<_> =
            Box::pin(async move { byte_stream(transport).write(ReceiverStream::new(messages)).await });
        // The answer may come early, if another client has sent the same blob meanwhile.
        tokio::select! {
            answer = call => answer.map(drop).map_err(|status| WriteError::Call(status.into())),
            Err(error) = upload::feed(&self.instance, digest, pieces, sender) => Err(WriteError::Source(error)),
        }
    }

    /// `None` for a miss. No digest names a result, so this is the one answer that cannot be verified.
    pub async fn action_result(&self, action: Digest) -> Result<Option<ActionResult>, Error> {
        self.action_result_inlining(action, &[]).await
    }

    /// As `action_result`, with the wish for the contents of these output files. The caller verifies them.
    pub async fn action_result_inlining(&self, action: Digest, paths: &[&str]) -> Result<Option<ActionResult>, Error> {
        let request = GetActionResultRequest {
            inline_output_files: paths.iter().map(ToString::to_string).collect(),
            instance_name: self.instance.clone(),
            action_digest: Some(action.to_reapi()),
            digest_function: action.hash.function.to_wire(),
            ..Default::default()
        };
        let call = self.call(request, |transport, request| {
            Box::pin(async move { action_cache(transport).get_action_result(request).await })
        });
        match call.await {
            Err(error) if error.code() == Code::NotFound => Ok(None),
            answer => answer.map(Some),
        }
    }

    /// Its outputs should have been written first.
    pub async fn put_action_result(&self, action: Digest, result: ActionResult) -> Result<(), Error> {
        let request = UpdateActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(action.to_reapi()),
            action_result: Some(result),
            digest_function: action.hash.function.to_wire(),
            ..Default::default()
        };
        let call = self.call(request, |transport, request| {
            Box::pin(async move { action_cache(transport).update_action_result(request).await })
        });
        call.await.map(drop)
    }

    /// Makes a call that is safe to repeat.
    fn call<Request: Clone + Send + 'static, Answer: Send + 'static>(
        &self,
        request: Request,
        send: fn(Transport, Request) -> Attempt<Answer>,
    ) -> BoxFuture<'static, Result<Answer, Error>> {
        let transport = self.transport.clone();
        let service = ServiceBuilder::new()
            .map_result(|answer: Result<Response<Answer>, Status>| Ok(answer?.into_inner()))
            .retry(RetryUnavailable::new(self.attempts))
            .service_fn(move |request| send(transport.clone(), request));
        Box::pin(service.oneshot(request))
    }
}

fn cas(transport: Transport) -> ContentAddressableStorageClient<Transport> {
    ContentAddressableStorageClient::new(transport).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

fn byte_stream(transport: Transport) -> ByteStreamClient<Transport> {
    ByteStreamClient::new(transport).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

fn action_cache(transport: Transport) -> ActionCacheClient<Transport> {
    ActionCacheClient::new(transport).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

fn check_entry(status: Option<rpc::Status>) -> Result<(), Error> {
    let status = status.unwrap_or_default();
    match Code::from(status.code) {
        Code::Ok => Ok(()),
        code => Err(Status::new(code, status.message).into()),
    }
}
