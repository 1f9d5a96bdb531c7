//! gRPC health, which needs no credential.

use std::time::Duration;

use cellgate_model::Rpc;
use cellgate_net::{Body, grpc, server::Incoming, shutdown::Shutdown};
use cellgate_proto::Refusal;
use futures_util::{StreamExt, stream};
use http_body::Frame;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus};

fn status(status: ServingStatus) -> bytes::Bytes {
    grpc::frame(&HealthCheckResponse { status: status.into() })
}

pub async fn serve(method: &str, body: Incoming, stopping: &Shutdown) -> Result<http::Response<Body>, Refusal> {
    let mut messages = grpc::Messages::new(body, true, 1024);
    let request = tokio::time::timeout(Duration::from_secs(10), messages.only::<HealthCheckRequest>()).await;
    let service = request.map_err(|_| Refusal::deadline("the request was too slow"))??.service;
    let is_known = service.is_empty()
        || Rpc::ALL.iter().any(|rpc| rpc.grpc_path().and_then(|path| path.split('/').nth(1)) == Some(&service));
    let now = match (is_known, stopping.is_cancelled()) {
        (false, _) => ServingStatus::ServiceUnknown,
        (true, false) => ServingStatus::Serving,
        (true, true) => ServingStatus::NotServing,
    };
    match method {
        "Check" if is_known => Ok(grpc::answer(status(now))),
        "Check" => Err(Refusal::not_found("there is no such service")),
        "Watch" => {
            let stopped = stream::once(stopping.clone().cancelled_owned()).flat_map(|()| {
                stream::iter([Frame::data(status(ServingStatus::NotServing)), Frame::trailers(grpc::trailers(Ok(())))])
            });
            Ok(grpc::respond(Body::from_frames(stream::iter([Frame::data(status(now))]).chain(stopped).map(Ok))))
        }
        _ => Err(Refusal::unimplemented("health has the calls Check and Watch")),
    }
}
