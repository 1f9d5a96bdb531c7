//! Calls to topology, which go on to the next replica when one fails.

use std::{
    error::Error,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use cellgate_model::{Address, Role};
use cellgate_proto::v1::{RenewCertificateRequest, cluster_service_client::ClusterServiceClient};
use tonic::{Code, Response, Status, transport::Channel};

use super::clock;
use crate::{Dialer, tls::Identity};

/// A connection to each of topology's replicas.
#[derive(Clone)]
pub struct TopologyClient {
    replicas: Arc<[(Address, Channel)]>,
    preferred: Arc<AtomicUsize>,
    identity: Identity,
}

impl TopologyClient {
    pub fn new(addresses: &[Address], identity: &Identity) -> Self {
        let dial = |address| Dialer::to_member(address, Role::Topology, identity, None).channel();
        let replicas = addresses.iter().map(|address| (address.clone(), dial(address))).collect();
        Self { replicas, preferred: Arc::default(), identity: identity.clone() }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The replica that answered last, or that is tried first.
    pub fn address(&self) -> &Address {
        &self.replicas[self.preferred.load(Relaxed)].0
    }

    pub(super) fn channels(&self) -> Vec<Channel> {
        self.replicas.iter().map(|(_, channel)| channel.clone()).collect()
    }

    /// Tries each replica once, for up to `timeout`. If none answers the code is UNAVAILABLE.
    pub async fn call<T, F>(&self, timeout: Duration, call: impl Fn(Channel) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let (first, mut faults) = (self.preferred.load(Relaxed), Vec::new());
        for index in (first..first + self.replicas.len()).map(|index| index % self.replicas.len()) {
            let (address, channel) = &self.replicas[index];
            let began = Instant::now();
            let fault = match tokio::time::timeout(timeout, call(channel.clone())).await {
                Err(_) => format!("no answer within {timeout:?}"),
                // A status with a source was made on this side, from a fault of the connection.
                Ok(Err(status)) if status.source().is_some() || status.code() == Code::Unavailable => {
                    let root = std::iter::successors(status.source(), |cause| (*cause).source()).last();
                    root.map_or_else(|| status.message().into(), ToString::to_string)
                }
                Ok(answer) => {
                    self.preferred.store(index, Relaxed);
                    let (metadata, message, _) = answer?.into_parts();
                    clock::follow(&metadata.into_headers(), began.elapsed());
                    return Ok(message);
                }
            };
            faults.push(format!("{address} ({fault})"));
        }
        Err(Status::unavailable(format!("topology is not available at {}", faults.join(", "))))
    }

    /// Has topology sign a renewal of this process's certificate.
    pub async fn sign(self, request_pem: String) -> anyhow::Result<String> {
        let request = &RenewCertificateRequest { request_pem };
        let renew =
            |channel| async move { ClusterServiceClient::new(channel).renew_certificate(request.clone()).await };
        let answer = self.call(Duration::from_secs(5), renew).await;
        Ok(answer.map_err(|status| anyhow::anyhow!("{}", status.message()))?.certificate_pem)
    }

    pub async fn keep_identity_fresh(self) {
        self.identity.clone().keep_fresh(|request| self.clone().sign(request)).await;
    }
}
