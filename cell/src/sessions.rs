//! Turns the token of a call into its caller. Each thread remembers the tokens that it has verified.

use std::{cell::RefCell, sync::Arc};

use cellgate_cache::Caches;
use cellgate_model::{
    Generation, Role, TenantName, Timestamp,
    token::{self, Principal, Verified},
};
use cellgate_net::{grpc, server::Connection};
use cellgate_proto::Refusal;
use foldhash::HashMap;
use http::{HeaderMap, HeaderValue};

use crate::{call::Caller, call_log::CallLog, replication::Replication};

/// About what a session takes, with its token.
const SESSION_BYTES: u64 = 1024;

/// One thread's table of sessions. All of them are under the same snapshot.
pub struct Sessions {
    caches: Arc<Caches>,
    replication: Arc<Replication>,
    log: Arc<CallLog>,
    /// Tokens beyond these are verified again.
    capacity: usize,
    by_token: RefCell<HashMap<HeaderValue, Arc<Caller>>>,
}

fn no_token() -> Refusal {
    Refusal::unauthenticated("a cell takes no client's credential: connect to a router")
}

impl Sessions {
    pub fn new(caches: Arc<Caches>, replication: Arc<Replication>, log: Arc<CallLog>, memory_bytes: u64) -> Self {
        let capacity = (memory_bytes / SESSION_BYTES) as usize;
        Self { caches, replication, log, capacity, by_token: RefCell::default() }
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
        if by_token.values().next().is_some_and(is_outdated) {
            by_token.clear();
        }
        if by_token.len() >= self.capacity {
            make_room(&mut by_token, |caller| caller.session.tenant().clone());
        }
        by_token.insert(token, caller.clone());
    }
}

/// Frees half of the table or more, by forgetting the tenants that have more than half of an equal share.
fn make_room<K, V>(table: &mut HashMap<K, V>, tenant_of: impl Fn(&V) -> TenantName) {
    let mut counts: HashMap<TenantName, usize> = HashMap::default();
    for session in table.values() {
        *counts.entry(tenant_of(session)).or_default() += 1;
    }
    let half_share = table.len() / (2 * counts.len().max(1));
    table.retain(|_, session| counts[&tenant_of(session)] <= half_share);
}

#[cfg(test)]
#[test]
fn a_tenant_with_many_tokens_pushes_out_only_its_own() {
    let tenant_of = |token: &u32| if *token < 3 { "spoke-quiet" } else { "spoke-busy" }.parse().unwrap();
    let mut table: HashMap<u32, u32> = (0..100).map(|token| (token, token)).collect();
    make_room(&mut table, tenant_of);
    assert_eq!(std::collections::BTreeSet::from_iter(table.into_keys()), [0, 1, 2].into());
}
