//! ClusterService.

use cellgate_model::{
    Role, sequence,
    time::{self, HOUR},
};
use cellgate_proto::v1::{
    CellMemo, CellReport, Empty, Phase, RegisterRequest, RegisterResponse, RenewCertificateRequest,
    RenewCertificateResponse, Revocation, RevokeTokenRequest, RouterReport, Update, Version, WatchRequest,
    cluster_service_server::ClusterService, record::Kind,
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::{Services, watch};
use crate::{
    caller::{Answer, Caller, no_such_cell},
    state::Draft,
};

/// Session tokens that are revoked and have not expired yet.
const MAX_REVOCATIONS: usize = 100_000;

impl Services {
    fn register_in(&self, draft: &mut Draft, request: &RegisterRequest) -> Result<RegisterResponse, Status> {
        let id = request.cell;
        let cell = draft.shared.cells.get(&id).ok_or_else(|| no_such_cell(id))?;
        let own_spent = draft.ledger.spent.iter().filter(|spent| spent.cell == id).filter_map(|spent| spent.range);
        let mut used_ids = Vec::new();
        match draft.memos.get(&id) {
            // It was removed and is back, and may have a new disk.
            None => used_ids.extend(own_spent),
            Some(memo) if memo.process == request.process => {
                return Ok(RegisterResponse { used_ids: memo.used_ids.clone() });
            }
            Some(memo) => {
                let is_restart = memo.data_folder == request.data_folder;
                let heartbeat =
                    self.authority.tracker.of_cell(id).filter(|heartbeat| heartbeat.report.process == memo.process);
                if heartbeat.is_none() && !is_restart && !memo.left_cleanly && !self.authority.tracker.is_settled() {
                    return Err(Status::unavailable("topology has only just started"));
                }
                let is_live = heartbeat.is_some_and(|heartbeat| {
                    heartbeat.is_live(std::time::Instant::now()) && heartbeat.report.phase() != Phase::Left
                });
                if is_live && !(is_restart && request.started_at >= memo.started_at) {
                    let why = if is_restart { "started later" } else { "has another data folder" };
                    return Err(Status::already_exists(format!(
                        "cell {id} is already running as another process, which {why}"
                    )));
                }
                used_ids = memo.used_ids.clone();
                // The lost folder may have reserved ids that it never reported.
                for _ in 0..if is_restart || memo.left_cleanly { 0 } else { 2 } {
                    used_ids.extend(sequence::next_reservation(&cell.ranges, &used_ids));
                }
            }
        }
        let (RegisterRequest { process, data_folder, started_at, .. }, used_ids) =
            (request.clone(), sequence::merge(used_ids));
        draft.put(Kind::CellMemo(CellMemo {
            id,
            process,
            data_folder,
            used_ids: used_ids.clone(),
            left_cleanly: false,
            started_at,
        }));
        Ok(RegisterResponse { used_ids })
    }
}

#[tonic::async_trait]
impl ClusterService for Services {
    type WatchStream = ReceiverStream<Result<Update, Status>>;

    async fn watch(&self, request: Request<WatchRequest>) -> Answer<Self::WatchStream> {
        let caller = Caller::of(&request)?;
        if !matches!(caller.role, Role::Cell(_)) {
            caller.require(Role::Router)?;
        }
        let have = request.into_inner().have.unwrap_or_default();
        let is_behind = |own: &Version| own.lineage != have.lineage || own.number < have.number;
        // A replica that lags must not take a watcher back in time.
        if have != Version::default() && is_behind(&self.authority.state().shared.version) {
            self.authority.sync().await?;
        }
        let (sink, updates) = tokio::sync::mpsc::channel(2);
        tokio::spawn(watch::serve(self.authority.clone(), caller, have, sink));
        Ok(Response::new(updates.into()))
    }

    async fn register(&self, request: Request<RegisterRequest>) -> Answer<RegisterResponse> {
        Caller::of(&request)?.require(Role::Cell(request.get_ref().cell))?;
        let request = request.into_inner();
        if request.process.len() > 64 || request.data_folder.len() > 64 {
            return Err(Status::invalid_argument("process and data_folder may have 64 bytes at most"));
        }
        let answer = self.authority.change(|draft| self.register_in(draft, &request)).await?;
        // It holds the id from now on. Without a version it does not count as serving.
        let earlier = self.authority.tracker.of_cell(request.cell).map(|heartbeat| heartbeat.report.phase());
        let phase = earlier.filter(|phase| *phase != Phase::Serving).map_or(Phase::Serving, |_| Phase::Draining).into();
        self.authority.tracker.record_cell(CellReport {
            cell: request.cell,
            process: request.process,
            phase,
            ..CellReport::default()
        });
        Ok(Response::new(answer))
    }

    async fn heartbeat(&self, request: Request<CellReport>) -> Answer<Empty> {
        Caller::of(&request)?.require(Role::Cell(request.get_ref().cell))?;
        let report = request.into_inner();
        if self.authority.state().memos.get(&report.cell).is_none_or(|memo| memo.process != report.process) {
            return Err(Status::not_found("this process is not registered"));
        }
        let is_same = |earlier: &CellReport| {
            (&earlier.software, earlier.phase, &earlier.progress) == (&report.software, report.phase, &report.progress)
        };
        let is_news = !self.authority.tracker.of_cell(report.cell).is_some_and(|heartbeat| is_same(&heartbeat.report));
        self.authority.tracker.record_cell(report);
        if is_news {
            self.authority.wake_reconciler.notify_one();
        }
        Ok(Response::new(Empty {}))
    }

    async fn report(&self, request: Request<RouterReport>) -> Answer<Empty> {
        Caller::of(&request)?.require(Role::Router)?;
        let (mut report, state) = (request.into_inner(), self.authority.state());
        let mut used = std::mem::take(&mut report.used_keys);
        self.authority.tracker.record_router(report);
        used.retain(|id| state.shared.keys.contains_key(id));
        if !used.is_empty() {
            used.sort();
            let authority = self.authority.clone();
            tokio::spawn(async move { authority.database.record_key_use(&used).await });
        }
        Ok(Response::new(Empty {}))
    }

    async fn revoke_token(&self, request: Request<RevokeTokenRequest>) -> Answer<Empty> {
        Caller::of(&request)?.require(Role::Router)?;
        let (RevokeTokenRequest { id, expires_at }, at) = (request.into_inner(), time::now());
        // Any other form could name a key or a certificate.
        if id.len() != 32 || !id.bytes().all(|b| b.is_ascii_hexdigit()) {
            return Err(Status::invalid_argument("a session token's id is 32 hex digits"));
        }
        let revocation =
            Revocation { id, at, until: expires_at.clamp(at, at + HOUR) + cellgate_model::token::LIFETIME };
        let revoke = |draft: &mut Draft| match draft.shared.revocations.len() {
            ..MAX_REVOCATIONS => {
                draft.put(Kind::Revocation(revocation.clone()));
                Ok(())
            }
            _ => Err(Status::resource_exhausted(format!("{MAX_REVOCATIONS} revocations are in force already"))),
        };
        self.authority.change(revoke).await?;
        self.authority.await_propagation(false).await;
        Ok(Response::new(Empty {}))
    }

    async fn renew_certificate(&self, request: Request<RenewCertificateRequest>) -> Answer<RenewCertificateResponse> {
        let old = Caller::of(&request)?.certificate;
        // A replica that has not heard of a revocation yet must not sign a way around it.
        self.authority.sync().await?;
        if self.authority.state().shared.voids(&old) {
            return Err(Status::permission_denied("this certificate was revoked"));
        }
        let renewed = self.authority.ca.renew(&old, &request.get_ref().request_pem);
        Ok(Response::new(RenewCertificateResponse {
            certificate_pem: renewed.map_err(|error| Status::invalid_argument(error.to_string()))?,
        }))
    }
}
