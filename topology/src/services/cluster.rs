//! ClusterService.

use std::time::{Duration, Instant};

use cellgate_model::{Record, Revocation, Role, Timestamp, Version, token, wire::messages};
use cellgate_proto::{
    Refusal,
    v1::{
        self, Empty, RegisterRequest, RegisterResponse, RenewCertificateRequest, RenewCertificateResponse,
        RevokeTokenRequest, WatchRequest, cluster_service_server::ClusterService,
    },
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::{Services, watch};
use crate::{
    caller::{Answer, Caller},
    reconcile::registration::{Incumbent, register},
    reports::{Phase, Registration},
    state::Draft,
};

/// Session tokens that are revoked and have not expired yet.
const MAX_REVOCATIONS: usize = 100_000;
/// No session token lives longer, whatever a router says.
const MAX_SESSION: Duration = Duration::from_hours(1);

#[tonic::async_trait]
impl ClusterService for Services {
    type WatchStream = ReceiverStream<Result<v1::Update, Status>>;

    async fn watch(&self, request: Request<WatchRequest>) -> Answer<Self::WatchStream> {
        let caller = Caller::of(&request)?;
        if !matches!(caller.role, Role::Cell(_)) {
            caller.require(Role::Router)?;
        }
        let have = request.into_inner().have.map(Version::from).unwrap_or_default();
        let own = self.authority.state().snapshot.version.clone();
        let may_lag = own.lineage != have.lineage || own.number < have.number;
        // A replica that lags must not take a watcher back in time.
        if may_lag && have != Version::default() {
            self.authority.sync().await?;
        }
        let (sink, updates) = tokio::sync::mpsc::channel(2);
        tokio::spawn(watch::serve(self.authority.clone(), caller, have, sink));
        Ok(Response::new(updates.into()))
    }

    async fn register(&self, request: Request<RegisterRequest>) -> Answer<RegisterResponse> {
        let cell = Caller::of(&request)?.require_cell(request.get_ref().cell)?;
        let registration = Registration::try_from(request.into_inner()).map_err(Refusal::from)?;
        if registration.process.len() > 64 || registration.data_folder.len() > 64 {
            return Err(Status::invalid_argument("process and data_folder may have 64 bytes at most"));
        }
        let tracker = &self.authority.tracker;
        let decide = |draft: &mut Draft| {
            let incumbent = Incumbent { heartbeat: tracker.of_cell(cell), would_have_called: tracker.is_settled() };
            register(draft, &registration, &incumbent, Instant::now())
        };
        let used_ids = self.authority.change(decide).await?;
        // This first heartbeat defends the id against other processes. A restart that was announced goes on meanwhile.
        let phase = match tracker.of_cell(cell).map(|heartbeat| heartbeat.report.phase) {
            Some(Phase::Draining | Phase::Left) => v1::Phase::Draining,
            Some(Phase::Serving) | None => v1::Phase::Serving,
        };
        let process = registration.process;
        tracker.record_cell(v1::CellReport { cell: cell.get(), process, phase: phase.into(), ..Default::default() })?;
        Ok(Response::new(RegisterResponse { used_ids: messages(&used_ids) }))
    }

    async fn heartbeat(&self, request: Request<v1::CellReport>) -> Answer<Empty> {
        let cell = Caller::of(&request)?.require_cell(request.get_ref().cell)?;
        let report = request.into_inner();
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
        let revocation = Revocation { id, at: Some(now), until: Some(expires_at + token::LIFETIME) };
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
