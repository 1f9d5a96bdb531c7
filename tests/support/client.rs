//! A client of the cache protocols, built on the published message types. It never retries.

use bytes::Bytes;
use cellgate_model::Credentials;
use cellgate_net::Dialer;
use cellgate_proto::{
    Digest,
    google::bytestream::{ReadRequest, WriteRequest, byte_stream_client::ByteStreamClient},
    reapi::{
        ActionResult, FindMissingBlobsRequest, GetActionResultRequest, GetCapabilitiesRequest, OutputFile,
        ServerCapabilities, UpdateActionResultRequest, action_cache_client::ActionCacheClient,
        capabilities_client::CapabilitiesClient, content_addressable_storage_client::ContentAddressableStorageClient,
    },
    resource::ResourceName,
};
use tonic::{
    Request, Status,
    service::{Interceptor, interceptor::InterceptedService},
    transport::Channel,
};

use super::sha256;

pub fn http() -> reqwest::Client {
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .redirect(reqwest::redirect::Policy::none())
        .timeout(super::PATIENCE)
        .build()
        .unwrap()
}

#[derive(Clone, Default)]
pub struct Headers(Vec<(&'static str, String)>);

impl Interceptor for Headers {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        for (name, value) in &self.0 {
            request.metadata_mut().append(*name, value.parse().unwrap());
        }
        Ok(request)
    }
}

pub type Connection = InterceptedService<Channel, Headers>;

#[derive(Clone)]
pub struct Client {
    channel: Channel,
    headers: Headers,
    pub instance: String,
    pub key: String,
}

impl Client {
    pub fn new(address: &str, instance: &str, key: Option<&str>) -> Self {
        let address = cellgate_config::parse_address(&format!("grpc://{address}"), 0).unwrap();
        Self::over(Dialer::to_outsider(&address, &Credentials::default()).unwrap().channel(), instance).with_key(key)
    }

    pub fn with_tls(address: &str, credentials: &Credentials, instance: &str) -> Self {
        Self::over(
            Dialer::to_outsider(&cellgate_config::parse_address(address, 0).unwrap(), credentials).unwrap().channel(),
            instance,
        )
    }

    pub fn over(channel: Channel, instance: &str) -> Self {
        Self { channel, headers: Headers::default(), instance: instance.into(), key: String::new() }
    }

    /// On the same connection.
    pub fn with_key(&self, key: Option<&str>) -> Self {
        let headers = Headers(key.iter().map(|key| ("authorization", format!("Bearer {key}"))).collect());
        Self { headers, key: key.unwrap_or("").into(), ..self.clone() }
    }

    pub fn with_header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.0.push((name, value.into()));
        self
    }

    /// On the same connection, with the same credential.
    pub fn on(&self, instance: &str) -> Self {
        Self { instance: instance.into(), ..self.clone() }
    }

    /// For any generated client.
    pub fn connection(&self) -> Connection {
        InterceptedService::new(self.channel.clone(), self.headers.clone())
    }

    pub fn cas(&self) -> ContentAddressableStorageClient<Connection> {
        ContentAddressableStorageClient::new(self.connection()).max_decoding_message_size(usize::MAX)
    }

    pub fn results(&self) -> ActionCacheClient<Connection> {
        ActionCacheClient::new(self.connection()).max_decoding_message_size(usize::MAX)
    }

    pub fn streams(&self) -> ByteStreamClient<Connection> {
        ByteStreamClient::new(self.connection())
    }

    pub async fn capabilities(&self) -> Result<ServerCapabilities, Status> {
        let request = GetCapabilitiesRequest { instance_name: self.instance.clone() };
        Ok(CapabilitiesClient::new(self.connection()).get_capabilities(request).await?.into_inner())
    }

    pub fn read_name(&self, digest: &Digest, zstd: bool) -> String {
        ResourceName { instance: &self.instance, upload: None, zstd, digest: *digest }.to_string()
    }

    pub fn write_name(&self, digest: &Digest, zstd: bool) -> String {
        ResourceName { instance: &self.instance, upload: Some("5c3e"), zstd, digest: *digest }.to_string()
    }

    /// The messages of a Write of `data` from `offset`, only the first one named.
    pub fn messages(name: &str, offset: usize, data: &[u8], piece: usize) -> Vec<WriteRequest> {
        let message = |start: usize| WriteRequest {
            resource_name: if start == 0 { name.into() } else { String::new() },
            write_offset: (offset + start) as i64,
            finish_write: start + piece >= data.len(),
            data: data[start..data.len().min(start + piece)].to_vec(),
        };
        (0..data.len().max(1)).step_by(piece).map(message).collect()
    }

    /// The committed size.
    pub async fn send(&self, messages: Vec<WriteRequest>) -> Result<i64, Status> {
        Ok(self.streams().write(tokio_stream::iter(messages)).await?.into_inner().committed_size)
    }

    pub async fn write_as(&self, digest: &Digest, data: &[u8]) -> Result<i64, Status> {
        self.send(Self::messages(&self.write_name(digest, false), 0, data, 64 * 1024)).await
    }

    pub async fn write(&self, data: &[u8]) -> Result<Digest, Status> {
        let digest = sha256(data);
        assert_eq!(self.write_as(&digest, data).await?, data.len() as i64);
        Ok(digest)
    }

    pub async fn read_range(&self, resource_name: String, read_offset: i64, read_limit: i64) -> Result<Bytes, Status> {
        let mut pieces =
            self.streams().read(ReadRequest { resource_name, read_offset, read_limit }).await?.into_inner();
        let mut data = Vec::new();
        while let Some(piece) = pieces.message().await? {
            data.extend_from_slice(&piece.data);
        }
        Ok(data.into())
    }

    /// Checks the bytes against the digest.
    pub async fn read(&self, digest: &Digest) -> Result<Bytes, Status> {
        let data = self.read_range(self.read_name(digest, false), 0, 0).await?;
        assert_eq!(digest.hash.function.digest(&data), *digest, "the cache served wrong bytes");
        Ok(data)
    }

    /// How many of the blobs are missing.
    pub async fn missing(&self, digests: &[Digest]) -> Result<usize, Status> {
        let request = FindMissingBlobsRequest {
            instance_name: self.instance.clone(),
            blob_digests: digests.iter().map(Digest::to_reapi).collect(),
            digest_function: digests.first().map_or(0, |digest| digest.hash.function.to_wire()),
        };
        Ok(self.cas().find_missing_blobs(request).await?.into_inner().missing_blob_digests.len())
    }

    pub fn result_of(outputs: &[Digest]) -> ActionResult {
        let file = |digest: &Digest| OutputFile {
            path: digest.hash.hex(),
            digest: Some(digest.to_reapi()),
            ..Default::default()
        };
        ActionResult { output_files: outputs.iter().map(file).collect(), ..Default::default() }
    }

    /// The action's digest is that of its name.
    pub async fn put_result(&self, action: &str, result: &ActionResult) -> Result<(), Status> {
        let request = UpdateActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(sha256(action.as_bytes()).to_reapi()),
            action_result: Some(result.clone()),
            ..Default::default()
        };
        self.results().update_action_result(request).await.map(drop)
    }

    pub async fn get_result(&self, action: &str) -> Result<ActionResult, Status> {
        let action_digest = Some(sha256(action.as_bytes()).to_reapi());
        let request =
            GetActionResultRequest { instance_name: self.instance.clone(), action_digest, ..Default::default() };
        Ok(self.results().get_action_result(request).await?.into_inner())
    }

    /// Uploads an output and its result, as a build does.
    pub async fn build(&self, action: &str, output: &[u8]) -> Result<ActionResult, Status> {
        let result = Self::result_of(&[self.write(output).await?]);
        self.put_result(action, &result).await.map(|()| result)
    }
}
