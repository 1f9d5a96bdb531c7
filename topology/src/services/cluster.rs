//! ClusterService.

use std::time::Duration;

use cellgate_model::{Record, Revocation, Role, Timestamp, Version, token};
use cellgate_proto::{
    Refusal,
    v1::{
        self, Empty, RegisterRequest, RegisterResponse, RenewCertificateRequest, RenewCertificateResponse,
        RevokeTokenRequest, WatchRequest, cluster_service_server::ClusterService,
    },
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::{Services, membership, rotation, watch};
use crate::{
    caller::{Answer, Caller},
    reports::Registration,
    state::Draft,
};

/// Session tokens that are revoked and have not expired yet.
const MAX_REVOCATIONS: usize = 100_000;
/// No session token lives longer, whatever a router says.
const MAX_SESSION: Duration = Duration::from_hours(1);

fn held(version: &Option<v1::Version>) -> Version {
    version.clone().map(Version::from).unwrap_or_default()
}

#[tonic::async_trait]
impl ClusterService for Services {
    type WatchStream = ReceiverStream<Result<v1::Update, Status>>;

    async fn watch(&self, request: Request<WatchRequest>) -> Answer<Self::WatchStream> {
        let caller = Caller::of(&request)?;
        if !matches!(caller.role, Role::Cell(_)) {
            caller.require(Role::Router)?;
        }
        let have = held(&request.get_ref().have);
        membership::admit_watcher(&self.authority, caller.role, &have).await?;
        let (sink, updates) = tokio::sync::mpsc::channel(2);
        tokio::spawn(watch::serve(self.authority.clone(), caller, have, sink));
        Ok(Response::new(updates.into()))
    }

    async fn register(&self, request: Request<RegisterRequest>) -> Answer<RegisterResponse> {
        Caller::of(&request)?.require_cell(request.get_ref().cell)?;
        let registration = Registration::try_from(request.into_inner()).map_err(Refusal::from)?;
        membership::register(&self.authority, registration).await.map(Response::new)
    }

    async fn heartbeat(&self, request: Request<v1::CellReport>) -> Answer<Empty> {
        let cell = Caller::of(&request)?.require_cell(request.get_ref().cell)?;
        let report = request.into_inner();
        membership::check_history(&self.authority, Role::Cell(cell), &held(&report.applied))?;
        if self.authority.state().memos.get(&cell).is_none_or(|memo| memo.process != report.process) {
            return Err(Status::not_found("this process is not registered"));
        }
        let is_news = self.authority.tracker.record_cell(report)?;
        if is_news {
            self.authority.wake_reconciler.notify_one();
        }
        Ok(Response::new(Empty {}))
    }

    async fn report(&self, request: Request<v1::RouterReport>) -> Answer<Empty> {
        Caller::of(&request)?.require(Role::Router)?;
        let mut report = request.into_inner();
        membership::check_history(&self.authority, Role::Router, &held(&report.applied))?;
        let mut used_keys = std::mem::take(&mut report.used_keys);
        self.authority.tracker.record_router(report);
        let state = self.authority.state();
        used_keys.retain(|id| state.snapshot.keys.contains_key(id));
        if !used_keys.is_empty() {
            // In one order, so that two reports cannot each wait for the other's rows.
            used_keys.sort();
            let authority = self.authority.clone();
            tokio::spawn(async move { authority.database.record_key_use(&used_keys).await });
        }
        Ok(Response::new(Empty {}))
    }

    async fn revoke_token(&self, request: Request<RevokeTokenRequest>) -> Answer<Empty> {
        Caller::of(&request)?.require(Role::Router)?;
        let RevokeTokenRequest { id, expires_at } = request.into_inner();
        // Any other form could name a key or a certificate.
        if id.len() != 32 || !id.bytes().all(|b| b.is_ascii_hexdigit()) {
            return Err(Status::invalid_argument("a session token's id is 32 hex digits"));
        }
        let now = Timestamp::now();
        let expires_at = Timestamp::from_millis(expires_at).clamp(now, now + MAX_SESSION);
        // A cell token that was signed for it at the last moment lives on for a while.
        let revocation = Revocation::new(id, now, Some(expires_at + token::LIFETIME));
        let revoke = |draft: &mut Draft| {
            if draft.snapshot.revocations.len() >= MAX_REVOCATIONS {
                return Err(Status::resource_exhausted(format!("{MAX_REVOCATIONS} revocations are in force already")));
            }
            draft.put(Record::Revocation(revocation.clone()));
            Ok(())
        };
        self.authority.change(revoke).await?;
        self.authority.await_routers().await;
        Ok(Response::new(Empty {}))
    }

    async fn reinstate_revocations(
        &self,
        request: Request<v1::ReinstateRevocationsRequest>,
    ) -> Answer<v1::ReinstateRevocationsResponse> {
        let caller = Caller::of(&request)?;
        let revocations = request.into_inner().revocations.into_iter().map(Revocation::from).collect();
        let in_force = rotation::reinstate(&self.authority, &caller, revocations).await?;
        Ok(Response::new(v1::ReinstateRevocationsResponse { in_force }))
    }

    async fn renew_certificate(&self, request: Request<RenewCertificateRequest>) -> Answer<RenewCertificateResponse> {
        let old = Caller::of(&request)?.certificate;
        // A replica that has not heard of a revocation yet must not sign a way around it.
        self.authority.sync().await?;
        if old.is_revoked(&self.authority.state().snapshot) {
            return Err(Status::permission_denied("this certificate was revoked"));
        }
        let renewed = self.authority.ca.renew(&old, &request.get_ref().request_pem);
        let certificate_pem = renewed.map_err(|error| Status::invalid_argument(error.to_string()))?;
        Ok(Response::new(RenewCertificateResponse { certificate_pem }))
    }
}
