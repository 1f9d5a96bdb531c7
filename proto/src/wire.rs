//! The busiest messages of the protocols, declared with `Bytes` so that payloads are never copied.
//!
//! An ActionResult stays encoded, which keeps fields that are newer than this build. The tests hold each message
//! against the published one.

use bytes::Bytes;
use prost::Message;

use crate::google::rpc::Status;

/// A digest as a request has it, not yet checked.
#[derive(Clone, PartialEq, Message)]
pub struct Digest {
    #[prost(bytes = "bytes", tag = 1)]
    pub hash: Bytes,
    #[prost(int64, tag = 2)]
    pub size_bytes: i64,
}

impl From<&crate::Digest> for Digest {
    fn from(digest: &crate::Digest) -> Self {
        Self { hash: digest.hash.hex().into(), size_bytes: digest.size as i64 }
    }
}

/// One message of ByteStream's Write.
#[derive(Clone, PartialEq, Message)]
pub struct WriteRequest {
    #[prost(string, tag = 1)]
    pub resource_name: String,
    #[prost(int64, tag = 2)]
    pub write_offset: i64,
    #[prost(bool, tag = 3)]
    pub finish_write: bool,
    #[prost(bytes = "bytes", tag = 10)]
    pub data: Bytes,
}

/// One message of ByteStream's Read.
#[derive(Clone, PartialEq, Message)]
pub struct ReadResponse {
    #[prost(bytes = "bytes", tag = 10)]
    pub data: Bytes,
}

/// The request of FindMissingBlobs.
#[derive(Clone, PartialEq, Message)]
pub struct FindMissingBlobsRequest {
    #[prost(string, tag = 1)]
    pub instance_name: String,
    #[prost(message, repeated, tag = 2)]
    pub blob_digests: Vec<Digest>,
    #[prost(int32, tag = 3)]
    pub digest_function: i32,
}

/// The answer to FindMissingBlobs.
#[derive(Clone, PartialEq, Message)]
pub struct FindMissingBlobsResponse {
    #[prost(message, repeated, tag = 2)]
    pub missing_blob_digests: Vec<Digest>,
}

/// The request of UpdateActionResult.
#[derive(Clone, PartialEq, Message)]
pub struct UpdateActionResultRequest {
    #[prost(string, tag = 1)]
    pub instance_name: String,
    #[prost(message, optional, tag = 2)]
    pub action_digest: Option<Digest>,
    #[prost(bytes = "bytes", optional, tag = 3)]
    pub action_result: Option<Bytes>,
    #[prost(int32, tag = 5)]
    pub digest_function: i32,
}

/// The request of BatchUpdateBlobs.
#[derive(Clone, PartialEq, Message)]
pub struct BatchUpdateBlobsRequest {
    #[prost(string, tag = 1)]
    pub instance_name: String,
    #[prost(message, repeated, tag = 2)]
    pub requests: Vec<BlobUpdate>,
    #[prost(int32, tag = 5)]
    pub digest_function: i32,
}

/// One entry of a `BatchUpdateBlobsRequest`.
#[derive(Clone, PartialEq, Message)]
pub struct BlobUpdate {
    #[prost(message, optional, tag = 1)]
    pub digest: Option<Digest>,
    #[prost(bytes = "bytes", tag = 2)]
    pub data: Bytes,
    #[prost(int32, tag = 3)]
    pub compressor: i32,
}

/// The answer to BatchUpdateBlobs.
#[derive(Clone, PartialEq, Message)]
pub struct BatchUpdateBlobsResponse {
    #[prost(message, repeated, tag = 1)]
    pub responses: Vec<BlobUpdated>,
}

/// One entry of a `BatchUpdateBlobsResponse`.
#[derive(Clone, PartialEq, Message)]
pub struct BlobUpdated {
    #[prost(message, optional, tag = 1)]
    pub digest: Option<Digest>,
    #[prost(message, optional, tag = 2)]
    pub status: Option<Status>,
}

/// The request of BatchReadBlobs.
#[derive(Clone, PartialEq, Message)]
pub struct BatchReadBlobsRequest {
    #[prost(string, tag = 1)]
    pub instance_name: String,
    #[prost(message, repeated, tag = 2)]
    pub digests: Vec<Digest>,
    #[prost(int32, repeated, tag = 3)]
    pub acceptable_compressors: Vec<i32>,
    #[prost(int32, tag = 4)]
    pub digest_function: i32,
}

/// The answer to BatchReadBlobs.
#[derive(Clone, PartialEq, Message)]
pub struct BatchReadBlobsResponse {
    #[prost(message, repeated, tag = 1)]
    pub responses: Vec<BlobRead>,
}

/// One entry of a `BatchReadBlobsResponse`.
#[derive(Clone, PartialEq, Message)]
pub struct BlobRead {
    #[prost(message, optional, tag = 1)]
    pub digest: Option<Digest>,
    #[prost(bytes = "bytes", tag = 2)]
    pub data: Bytes,
    #[prost(message, optional, tag = 3)]
    pub status: Option<Status>,
    #[prost(int32, tag = 4)]
    pub compressor: i32,
}

/// Directories stay encoded: a client may hash them to learn their digests.
#[derive(Clone, PartialEq, Message)]
pub struct GetTreeResponse {
    #[prost(bytes = "bytes", repeated, tag = 1)]
    pub directories: Vec<Bytes>,
    #[prost(string, tag = 2)]
    pub next_page_token: String,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{google::bytestream, reapi};

    /// With every field set, a round trip through the published type keeps only what both number alike.
    fn assert_matches<Published: Message + Default, Ours: Message + Default + PartialEq + std::fmt::Debug>(ours: Ours) {
        let published = Published::decode(ours.encode_to_vec().as_slice()).unwrap();
        assert_eq!(Ours::decode(published.encode_to_vec().as_slice()).unwrap(), ours);
    }

    #[test]
    fn each_message_matches_the_published_one() {
        let (name, data) = (|| "n".to_owned(), || Bytes::from_static(b"d"));
        let one = || Digest { hash: data(), size_bytes: 1 };
        let status = || Some(Status { code: 5, ..Status::default() });
        assert_matches::<bytestream::WriteRequest, _>(WriteRequest {
            resource_name: name(),
            write_offset: 2,
            finish_write: true,
            data: data(),
        });
        assert_matches::<bytestream::ReadResponse, _>(ReadResponse { data: data() });
        assert_matches::<reapi::FindMissingBlobsRequest, _>(FindMissingBlobsRequest {
            instance_name: name(),
            blob_digests: vec![one()],
            digest_function: 9,
        });
        assert_matches::<reapi::FindMissingBlobsResponse, _>(FindMissingBlobsResponse {
            missing_blob_digests: vec![one()],
        });
        assert_matches::<reapi::UpdateActionResultRequest, _>(UpdateActionResultRequest {
            instance_name: name(),
            action_digest: Some(one()),
            action_result: Some(reapi::ActionResult { exit_code: 3, ..Default::default() }.encode_to_vec().into()),
            digest_function: 9,
        });
        assert_matches::<reapi::BatchUpdateBlobsRequest, _>(BatchUpdateBlobsRequest {
            instance_name: name(),
            requests: vec![BlobUpdate { digest: Some(one()), data: data(), compressor: 1 }],
            digest_function: 9,
        });
        assert_matches::<reapi::BatchUpdateBlobsResponse, _>(BatchUpdateBlobsResponse {
            responses: vec![BlobUpdated { digest: Some(one()), status: status() }],
        });
        assert_matches::<reapi::BatchReadBlobsRequest, _>(BatchReadBlobsRequest {
            instance_name: name(),
            digests: vec![one()],
            acceptable_compressors: vec![1],
            digest_function: 9,
        });
        assert_matches::<reapi::BatchReadBlobsResponse, _>(BatchReadBlobsResponse {
            responses: vec![BlobRead { digest: Some(one()), data: data(), status: status(), compressor: 1 }],
        });
        assert_matches::<reapi::GetTreeResponse, _>(GetTreeResponse {
            directories: vec![Bytes::new()],
            next_page_token: name(),
        });
    }
}
