//! Turns the token of a call into its caller. Each thread remembers the tokens that it has verified.

use std::{cell::RefCell, sync::Arc};

use cellgate_cache::Caches;
use cellgate_model::{
    Generation, Role, Timestamp,
    token::{self, Principal, Verified},
};
use cellgate_net::{grpc, server::Connection};
use cellgate_proto::Refusal;
use foldhash::HashMap;
use http::{HeaderMap, HeaderValue};

use crate::{call::Caller, call_log::CallLog, replication::Replication};

/// Verified tokens that one thread remembers. More are verified again.
const MAX_SESSIONS: usize = 65_536;

/// One thread's table of sessions. All of them are under the same snapshot.
pub struct Sessions {
    caches: Arc<Caches>,
    replication: Arc<Replication>,
    log: Arc<CallLog>,
    by_token: RefCell<HashMap<HeaderValue, Arc<Caller>>>,
}

fn no_token() -> Refusal {
    Refusal::unauthenticated("a cell takes no client's credential: connect to a router")
}

impl Sessions {
    pub fn new(caches: Arc<Caches>, replication: Arc<Replication>, log: Arc<CallLog>) -> Self {
        Self { caches, replication, log, by_token: RefCell::default() }
    }

    pub fn remembered(&self, headers: &HeaderMap, now: Timestamp) -> Option<Arc<Caller>> {
        let mut by_token = self.by_token.borrow_mut();
        let caller = by_token.get(grpc::header(headers, token::HEADER)?)?;
        if !caller.session.is_current() {
            by_token.clear();
            return None;
        }
        (!caller.session.has_expired(now)).then(|| caller.clone())
    }

    pub async fn open(&self, headers: &HeaderMap, connection: &Connection) -> Result<Arc<Caller>, Refusal> {
        let text = headers.get(token::HEADER).ok_or_else(no_token)?;
        let token = self.caches.verify(text.as_bytes())?;
        if token.principal() != Principal::Client {
            // A grant means different things beside different headers, so it is not remembered.
            return self.open_grant(token, headers, connection).await;
        }
        let generation = token.claims().generation;
        let caller = self.open_session(token, generation).await?;
        self.remember(text, &caller);
        Ok(caller)
    }

    async fn open_grant(
        &self,
        mut grant: Verified,
        headers: &HeaderMap,
        connection: &Connection,
    ) -> Result<Arc<Caller>, Refusal> {
        if let Principal::Peer(holder) = grant.principal()
            && let Some(certificate) = &connection.certificate
            && certificate.role() != Some(Role::Cell(holder))
        {
            return Err(Refusal::denied(format!("this grant is for cell {holder} alone")));
        }
        if let Some(client) = headers.get(token::ON_BEHALF_HEADER) {
            grant = grant.on_behalf_of(client.as_bytes()).ok_or_else(no_token)?;
        }
        let generation = headers.get(token::GENERATION_HEADER).and_then(|value| value.to_str().ok()?.parse().ok());
        self.open_session(grant, generation.map(Generation).unwrap_or_default()).await
    }

    async fn open_session(&self, token: Verified, generation: Generation) -> Result<Arc<Caller>, Refusal> {
        let session = self.caches.open(token, generation, |snapshot, record| self.replication.hooks(snapshot, record));
        Ok(Arc::new(Caller::new(session.await?, &self.log)))
    }

    fn remember(&self, token: &HeaderValue, caller: &Arc<Caller>) {
        // A copy, or the key would keep the buffer of a whole request alive.
        let Ok(token) = HeaderValue::from_bytes(token.as_bytes()) else { return };
        let mut by_token = self.by_token.borrow_mut();
        let is_outdated = |other: &Arc<Caller>| !Arc::ptr_eq(&other.session.snapshot, &caller.session.snapshot);
        if by_token.len() >= MAX_SESSIONS || by_token.values().next().is_some_and(is_outdated) {
            by_token.clear();
        }
        by_token.insert(token, caller.clone());
    }
}
