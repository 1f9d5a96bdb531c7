//! Names the messages and fields of the cache protocols, for `describe` to look at.

// Clients still send the fields that the protocols have deprecated.
#![allow(deprecated)]

use cellgate_model::Rpc;
use cellgate_proto::{
    asset::*,
    google::{
        bytestream::*,
        longrunning::{CancelOperationRequest, GetOperationRequest, Operation, operation},
        protobuf::{Any, Duration, Empty, Timestamp, UInt32Value},
        rpc::Status,
    },
    reapi::*,
    semver::SemVer,
};
use prost_types::FileDescriptorProto;

use super::describe::{Files, Named, Streams, as_enum, field};

macro_rules! packages {
    ($($package:literal {
        enums [$($choice:ty,)*]
        $($message:ty { $($field:ident $(as $of_enum:ty)?),* })*
    })*) => {
        $(
            $(impl Named for $choice {
                const PACKAGE: &str = $package;
                const RUST_PATH: &str = stringify!($choice);
            })*
            $(impl Named for $message {
                const PACKAGE: &str = $package;
                const RUST_PATH: &str = stringify!($message);
            })*
        )*

        fn add_types(files: &mut Files) {
            $(
                $(files.add_enum(<$choice>::as_str_name);)*
                $(files.add_fields::<$message>(vec![$(
                    $(as_enum::<$of_enum>)?(field::<$message, _>(stringify!($field), |message, value| {
                        message.$field = value;
                    }))
                ),*]);)*
            )*
        }
    };
}

// A package comes after those that it imports.
packages! {
    "google.protobuf" {
        enums []
        Duration { seconds, nanos }
        Any { type_url, value }
        Empty {}
        Timestamp { seconds, nanos }
        UInt32Value { value }
    }
    "google.rpc" {
        enums []
        Status { code, message, details }
    }
    "google.longrunning" {
        enums []
        Operation { name, metadata, done }
        GetOperationRequest { name }
        CancelOperationRequest { name }
    }
    "google.bytestream" {
        enums []
        ReadRequest { resource_name, read_offset, read_limit }
        ReadResponse { data }
        WriteRequest { resource_name, write_offset, finish_write, data }
        WriteResponse { committed_size }
        QueryWriteStatusRequest { resource_name }
        QueryWriteStatusResponse { committed_size, complete }
    }
    "build.bazel.semver" {
        enums []
        SemVer { major, minor, patch, prerelease }
    }
    "build.bazel.remote.execution.v2" {
        enums [
            command::OutputDirectoryFormat,
            execution_stage::Value,
            digest_function::Value,
            chunking_function::Value,
            symlink_absolute_path_strategy::Value,
            compressor::Value,
        ]
        Action { command_digest, input_root_digest, timeout, do_not_cache, salt, platform }
        Command {
            arguments, environment_variables, output_files, output_directories, output_paths, platform,
            working_directory, output_node_properties, output_directory_format as command::OutputDirectoryFormat
        }
        command::EnvironmentVariable { name, value }
        Platform { properties }
        platform::Property { name, value }
        Directory { files, directories, symlinks, node_properties }
        NodeProperty { name, value }
        NodeProperties { properties, mtime, unix_mode }
        FileNode { name, digest, is_executable, node_properties }
        DirectoryNode { name, digest }
        SymlinkNode { name, target, node_properties }
        Digest { hash, size_bytes }
        ExecutedActionMetadata {
            worker, queued_timestamp, worker_start_timestamp, worker_completed_timestamp, input_fetch_start_timestamp,
            input_fetch_completed_timestamp, execution_start_timestamp, execution_completed_timestamp,
            virtual_execution_duration, output_upload_start_timestamp, output_upload_completed_timestamp,
            auxiliary_metadata
        }
        ActionResult {
            output_files, output_file_symlinks, output_symlinks, output_directories, output_directory_symlinks,
            exit_code, stdout_raw, stdout_digest, stderr_raw, stderr_digest, execution_metadata
        }
        OutputFile { path, digest, is_executable, contents, node_properties }
        Tree { root, children }
        OutputDirectory { path, tree_digest, is_topologically_sorted, root_directory_digest }
        OutputSymlink { path, target, node_properties }
        ExecutionPolicy { priority }
        ResultsCachePolicy { priority }
        ExecuteRequest {
            instance_name, skip_cache_lookup, action_digest, execution_policy, results_cache_policy,
            digest_function as digest_function::Value, inline_stdout, inline_stderr, inline_output_files
        }
        ExecuteResponse { result, cached_result, status, message }
        ExecuteOperationMetadata {
            stage as execution_stage::Value, action_digest, stdout_stream_name, stderr_stream_name,
            partial_execution_metadata, digest_function as digest_function::Value
        }
        WaitExecutionRequest { name }
        GetActionResultRequest {
            instance_name, action_digest, inline_stdout, inline_stderr, inline_output_files,
            digest_function as digest_function::Value
        }
        UpdateActionResultRequest {
            instance_name, action_digest, action_result, results_cache_policy, digest_function as digest_function::Value
        }
        FindMissingBlobsRequest { instance_name, blob_digests, digest_function as digest_function::Value }
        FindMissingBlobsResponse { missing_blob_digests }
        BatchUpdateBlobsRequest { instance_name, requests, digest_function as digest_function::Value }
        batch_update_blobs_request::Request { digest, data, compressor as compressor::Value }
        BatchUpdateBlobsResponse { responses }
        batch_update_blobs_response::Response { digest, status }
        BatchReadBlobsRequest {
            instance_name, digests, acceptable_compressors as compressor::Value,
            digest_function as digest_function::Value
        }
        BatchReadBlobsResponse { responses }
        batch_read_blobs_response::Response { digest, data, compressor as compressor::Value, status }
        GetTreeRequest { instance_name, root_digest, page_size, page_token, digest_function as digest_function::Value }
        GetTreeResponse { directories, next_page_token }
        SplitBlobRequest {
            instance_name, blob_digest, digest_function as digest_function::Value,
            chunking_function as chunking_function::Value
        }
        SplitBlobResponse { chunk_digests, chunking_function as chunking_function::Value }
        SpliceBlobRequest {
            instance_name, blob_digest, chunk_digests, digest_function as digest_function::Value,
            chunking_function as chunking_function::Value
        }
        SpliceBlobResponse { blob_digest }
        GetCapabilitiesRequest { instance_name }
        ServerCapabilities {
            cache_capabilities, execution_capabilities, deprecated_api_version, low_api_version, high_api_version
        }
        ActionCacheUpdateCapabilities { update_enabled }
        PriorityCapabilities { priorities }
        priority_capabilities::PriorityRange { min_priority, max_priority }
        CacheCapabilities {
            digest_functions as digest_function::Value, action_cache_update_capabilities, cache_priority_capabilities,
            max_batch_total_size_bytes, symlink_absolute_path_strategy as symlink_absolute_path_strategy::Value,
            supported_compressors as compressor::Value, supported_batch_update_compressors as compressor::Value,
            max_cas_blob_size_bytes, split_blob_support, splice_blob_support, fast_cdc_2020_params, rep_max_cdc_params
        }
        FastCdc2020Params { avg_chunk_size_bytes, seed }
        RepMaxCdcParams { min_chunk_size_bytes, horizon_size_bytes }
        ExecutionCapabilities {
            digest_function as digest_function::Value, exec_enabled, execution_priority_capabilities,
            supported_node_properties, digest_functions as digest_function::Value
        }
    }
    "build.bazel.remote.asset.v1" {
        enums []
        Qualifier { name, value }
        FetchBlobRequest {
            instance_name, timeout, oldest_content_accepted, uris, qualifiers, digest_function as digest_function::Value
        }
        FetchBlobResponse {
            status, uri, qualifiers, expires_at, blob_digest, digest_function as digest_function::Value
        }
        FetchDirectoryRequest {
            instance_name, timeout, oldest_content_accepted, uris, qualifiers, digest_function as digest_function::Value
        }
        FetchDirectoryResponse {
            status, uri, qualifiers, expires_at, root_directory_digest, digest_function as digest_function::Value
        }
        PushBlobRequest {
            instance_name, uris, qualifiers, expire_at, blob_digest, references_blobs, references_directories,
            digest_function as digest_function::Value
        }
        PushBlobResponse {}
        PushDirectoryRequest {
            instance_name, uris, qualifiers, expire_at, root_directory_digest, references_blobs, references_directories,
            digest_function as digest_function::Value
        }
        PushDirectoryResponse {}
    }
}

pub fn files() -> Vec<FileDescriptorProto> {
    let mut files = Files::default();
    add_types(&mut files);
    // On the wire, the choices of a oneof are ordinary fields.
    files.add_fields::<Operation>(vec![
        field::<Operation, Option<Status>>("error", |to, error| to.result = error.map(operation::Result::Error)),
        field::<Operation, Option<Any>>("response", |to, any| to.result = any.map(operation::Result::Response)),
    ]);
    add_methods(&mut files);
    files.finish()
}

fn add_methods(files: &mut Files) {
    let path = |rpc: Rpc| rpc.grpc_path().unwrap_or_default();
    files.add_method::<GetCapabilitiesRequest, ServerCapabilities>(path(Rpc::GetCapabilities), Streams::Neither);
    files.add_method::<GetActionResultRequest, ActionResult>(path(Rpc::GetActionResult), Streams::Neither);
    files.add_method::<UpdateActionResultRequest, ActionResult>(path(Rpc::UpdateActionResult), Streams::Neither);
    files
        .add_method::<FindMissingBlobsRequest, FindMissingBlobsResponse>(path(Rpc::FindMissingBlobs), Streams::Neither);
    files.add_method::<BatchReadBlobsRequest, BatchReadBlobsResponse>(path(Rpc::BatchReadBlobs), Streams::Neither);
    files
        .add_method::<BatchUpdateBlobsRequest, BatchUpdateBlobsResponse>(path(Rpc::BatchUpdateBlobs), Streams::Neither);
    files.add_method::<GetTreeRequest, GetTreeResponse>(path(Rpc::GetTree), Streams::Server);
    files.add_method::<SplitBlobRequest, SplitBlobResponse>(path(Rpc::SplitBlob), Streams::Neither);
    files.add_method::<SpliceBlobRequest, SpliceBlobResponse>(path(Rpc::SpliceBlob), Streams::Neither);
    files.add_method::<ReadRequest, ReadResponse>(path(Rpc::Read), Streams::Server);
    files.add_method::<WriteRequest, WriteResponse>(path(Rpc::Write), Streams::Client);
    files
        .add_method::<QueryWriteStatusRequest, QueryWriteStatusResponse>(path(Rpc::QueryWriteStatus), Streams::Neither);
    files.add_method::<FetchBlobRequest, FetchBlobResponse>(path(Rpc::FetchBlob), Streams::Neither);
    files.add_method::<FetchDirectoryRequest, FetchDirectoryResponse>(path(Rpc::FetchDirectory), Streams::Neither);
    files.add_method::<PushBlobRequest, PushBlobResponse>(path(Rpc::PushBlob), Streams::Neither);
    files.add_method::<PushDirectoryRequest, PushDirectoryResponse>(path(Rpc::PushDirectory), Streams::Neither);
    files.add_method::<ExecuteRequest, Operation>(path(Rpc::Execute), Streams::Server);
    files.add_method::<WaitExecutionRequest, Operation>(path(Rpc::WaitExecution), Streams::Server);
    files.add_method::<GetOperationRequest, Operation>(path(Rpc::GetOperation), Streams::Neither);
    files.add_method::<CancelOperationRequest, Empty>(path(Rpc::CancelOperation), Streams::Neither);
}
