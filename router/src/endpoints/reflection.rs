//! gRPC reflection, which needs no credential. Its versions `v1` and `v1alpha` are the same on the wire.

mod describe;
mod schema;

use std::{sync::LazyLock, time::Duration};

use cellgate_net::{Body, grpc, server::Incoming, shutdown::Shutdown};
use cellgate_proto::{Refusal, quoted, v1};
use futures_util::stream;
use http::{Response, request::Parts};
use http_body::Frame;
use prost::Message;
use prost_types::{FileDescriptorProto, FileDescriptorSet};
use tonic_reflection::pb::v1::{
    ErrorResponse, ExtensionNumberResponse, FileDescriptorResponse, ListServiceResponse, ServerReflectionRequest,
    ServerReflectionResponse, ServiceResponse, server_reflection_request::MessageRequest,
    server_reflection_response::MessageResponse,
};

pub const PATHS: [&str; 2] = [
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
];
const MAX_REQUEST_BYTES: usize = 4096;
/// A client that has more to ask opens another stream.
const STREAM_LIFETIME: Duration = Duration::from_secs(60);

/// The files of the services that a router serves, and all that they import.
static FILES: LazyLock<Vec<FileDescriptorProto>> = LazyLock::new(|| {
    let files_in = |set: &[u8]| FileDescriptorSet::decode(set).unwrap_or_default().file;
    let mut files = schema::files();
    files.extend(with_imports("cellgate/v1/catalog.proto", files_in(v1::DESCRIPTORS)));
    files.extend(files_in(tonic_health::pb::FILE_DESCRIPTOR_SET));
    files.extend(files_in(tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET));
    files.extend(files_in(tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET));
    files
});

/// The file `name` among `all`, and whatever it imports. The router serves no service of the imported ones.
fn with_imports(name: &str, mut all: Vec<FileDescriptorProto>) -> Vec<FileDescriptorProto> {
    let mut wanted = vec![name.to_owned()];
    let mut found = Vec::new();
    while let Some(next) = wanted.pop() {
        let Some(mut file) = all.extract_if(.., |file| file.name() == next).next() else { continue };
        if next != name {
            file.service.clear();
        }
        wanted.extend(file.dependency.clone());
        found.push(file);
    }
    found
}

pub fn serve(head: &Parts, body: Incoming, stopping: &Shutdown) -> Result<Response<Body>, Refusal> {
    let messages = grpc::Messages::new(body, grpc::uses_gzip(&head.headers)?, MAX_REQUEST_BYTES);
    let deadline = tokio::time::Instant::now() + STREAM_LIFETIME;
    let frames = stream::unfold(Some((messages, stopping.clone())), move |state| async move {
        let (mut messages, stopping) = state?;
        let next = tokio::select! {
            biased;
            () = stopping.cancelled() => Err(Refusal::unavailable("the router is stopping")),
            () = tokio::time::sleep_until(deadline) => Err(Refusal::deadline("a reflection stream lasts a minute")),
            next = messages.next() => next,
        };
        Some(match next {
            Ok(Some(request)) => (Ok(Frame::data(grpc::frame(&answer(request)))), Some((messages, stopping))),
            Ok(None) => (Ok(Frame::trailers(grpc::trailers(Ok(())))), None),
            Err(refusal) => (Ok(Frame::trailers(grpc::trailers(Err(&refusal)))), None),
        })
    });
    Ok(grpc::respond(Body::from_frames(frames)))
}

fn answer(request: ServerReflectionRequest) -> ServerReflectionResponse {
    let response = match &request.message_request {
        Some(MessageRequest::ListServices(_)) => list_services(),
        Some(MessageRequest::FileByFilename(name)) => file_where(name, |file| file.name() == name),
        Some(MessageRequest::FileContainingSymbol(symbol)) => file_where(symbol, |file| declares(file, symbol)),
        Some(MessageRequest::AllExtensionNumbersOfType(name)) => {
            let none = ExtensionNumberResponse { base_type_name: name.clone(), extension_number: Vec::new() };
            MessageResponse::AllExtensionNumbersResponse(none)
        }
        Some(MessageRequest::FileContainingExtension(_)) => error(Refusal::not_found("no message has extensions")),
        None => error(Refusal::invalid("the request asks for nothing")),
    };
    ServerReflectionResponse {
        valid_host: request.host.clone(),
        original_request: Some(request),
        message_response: Some(response),
    }
}

fn list_services() -> MessageResponse {
    let mut names = Vec::new();
    for file in FILES.iter() {
        names.extend(file.service.iter().map(|service| format!("{}.{}", file.package(), service.name())));
    }
    let service = names.into_iter().map(|name| ServiceResponse { name }).collect();
    MessageResponse::ListServicesResponse(ListServiceResponse { service })
}

fn file_where(asked: &str, is_wanted: impl Fn(&FileDescriptorProto) -> bool) -> MessageResponse {
    match FILES.iter().find(|file| is_wanted(file)) {
        Some(file) => MessageResponse::FileDescriptorResponse(FileDescriptorResponse {
            file_descriptor_proto: vec![file.encode_to_vec()],
        }),
        None => error(Refusal::not_found(format!("{} is part of no service here", quoted(asked)))),
    }
}

/// Whether `symbol` is one of the file's services, messages or enums, or lies within one.
fn declares(file: &FileDescriptorProto, symbol: &str) -> bool {
    let Some(name) = symbol.strip_prefix(file.package()).and_then(|rest| rest.strip_prefix('.')) else { return false };
    let outermost = name.split('.').next().unwrap_or(name);
    file.service.iter().any(|service| service.name() == outermost)
        || file.message_type.iter().any(|message| message.name() == outermost)
        || file.enum_type.iter().any(|choice| choice.name() == outermost)
}

fn error(refusal: Refusal) -> MessageResponse {
    MessageResponse::ErrorResponse(ErrorResponse {
        error_code: refusal.code as i32,
        error_message: refusal.message.into_owned(),
    })
}

#[cfg(test)]
mod tests {
    use cellgate_model::Rpc;

    use super::*;

    #[test]
    fn every_call_is_described_and_every_import_is_there() {
        let mut paths = Vec::new();
        for file in FILES.iter() {
            assert!(
                file.dependency.iter().all(|name| FILES.iter().any(|other| other.name() == name)),
                "{}",
                file.name()
            );
            for service in &file.service {
                let path = |method: &str| format!("/{}.{}/{method}", file.package(), service.name());
                paths.extend(service.method.iter().map(|method| path(method.name())));
            }
        }
        for path in Rpc::ALL.iter().filter_map(|rpc| rpc.grpc_path()).chain(PATHS) {
            assert!(paths.iter().any(|described| described == path), "{path}");
        }
    }
}
