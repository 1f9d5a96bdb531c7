//! Imports from a cache that is not cellgate, through the ordinary protocols.

use cellgate_model::time;
use cellgate_proto::{
    Digest, DigestFunction, Refusal,
    google::bytestream::{ReadRequest, byte_stream_client::ByteStreamClient},
    reapi::{GetActionResultRequest, action_cache_client::ActionCacheClient},
    resource::ResourceName,
    v1::{self, Entry, Value},
};
use cellgate_store::{Encoding, Key, Kind, TenantStore};
use futures_util::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::{Code, Status, transport::Channel};

use super::peer::MESSAGE_BYTES;
use crate::{
    cache::Want,
    outsider::{Authorization, within},
};

const PARALLEL: usize = 16;
const SILENCE: std::time::Duration = std::time::Duration::from_secs(30);
const ACCOUNT: &str = "import";

#[derive(Clone)]
pub struct External {
    channel: Channel,
    authorization: Authorization,
}

impl External {
    pub fn new(channel: Channel, settings: &v1::External) -> Self {
        Self { channel, authorization: Authorization::of(settings.credentials.as_ref()).unwrap_or_default() }
    }

    /// Copies what it has of `wants` into the store.
    pub async fn import(&self, instance: &str, store: &TenantStore, wants: Vec<Want>) -> Result<(), Status> {
        let one = |want: Want| async move {
            let digest = Digest { hash: want.key.hash, size: want.size };
            let outcome = match want.key.kind {
                Kind::Blob if want.size > 0 && store.check_size(want.size).is_ok() => {
                    self.import_blob(instance, store, digest).await
                }
                Kind::Result if want.size > 0 => self.import_result(instance, store, digest).await,
                _ => Ok(()),
            };
            // It cannot have what it calls invalid, such as a digest of another function. Wrong bytes end so too.
            outcome.or_else(|status| {
                if [Code::NotFound, Code::InvalidArgument].contains(&status.code()) { Ok(()) } else { Err(status) }
            })
        };
        stream::iter(wants).map(one).buffer_unordered(PARALLEL).try_collect().await
    }

    async fn import_blob(&self, instance: &str, store: &TenantStore, digest: Digest) -> Result<(), Status> {
        let resource_name = ResourceName { instance, upload: None, zstd: false, digest }.to_string();
        let mut client = ByteStreamClient::new(self.channel.clone()).max_decoding_message_size(MESSAGE_BYTES);
        let mut pieces = within(
            SILENCE,
            client.read(self.authorization.request(ReadRequest { resource_name, ..Default::default() })),
        )
        .await?
        .into_inner();
        let mut upload = store.upload(&[digest.hash.function], digest.size, Encoding::Plain).map_err(Refusal::from)?;
        while let Some(piece) = within(SILENCE, pieces.message()).await? {
            upload.push(piece.data.into()).await.map_err(Refusal::from)?;
        }
        let staged = upload.finish(Some(&digest)).await.map_err(Refusal::from)?;
        Ok(store
            .merge(vec![(Key::blob(digest.hash), entry(digest.size, None), Some(staged))])
            .await
            .map_err(Refusal::from)?)
    }

    async fn import_result(&self, instance: &str, store: &TenantStore, action: Digest) -> Result<(), Status> {
        let request = GetActionResultRequest {
            instance_name: instance.into(),
            action_digest: Some(action.to_reapi()),
            digest_function: action.hash.function.to_wire(),
            ..Default::default()
        };
        let mut client = ActionCacheClient::new(self.channel.clone()).max_decoding_message_size(MESSAGE_BYTES);
        let result = within(SILENCE, client.get_action_result(self.authorization.request(request))).await?.into_inner();
        let staged = store.stage(DigestFunction::Sha256, result.encode_to_vec().into()).await.map_err(Refusal::from)?;
        // The lowest version there is, so that it yields to any write or removal here.
        let value = Value { sha256: staged.digest().hash.bytes.to_vec().into(), ..Value::default() };
        let copy =
            (Key { kind: Kind::Result, hash: action.hash }, entry(staged.digest().size, Some(value)), Some(staged));
        Ok(store.merge(vec![copy]).await.map_err(Refusal::from)?)
    }
}

fn entry(size: u64, value: Option<Value>) -> Entry {
    let now = time::now();
    Entry { size, created_at: now, used_at: now, value, account: ACCOUNT.into(), ..Entry::default() }
}
