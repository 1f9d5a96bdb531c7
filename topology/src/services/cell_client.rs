//! Calls from topology to cells, on an operator's or a client's behalf.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use cellgate_model::{
    AccountName, Address, CellId, Generation, Rights, Role, Tenant, Timestamp,
    token::{self, Claims, Principal},
};
use cellgate_net::Dialer;
use cellgate_proto::v1::{self, Unanswered, peer_service_client::PeerServiceClient};
use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tonic::{Request, Status, transport::Channel};

use super::visibility::SigningKey;
use crate::{authority::Authority, caller::Answer, state::no_such_cell};

const MAX_PARALLEL_CALLS: usize = 32;
/// A walk over a large tenant takes a while.
const TOKEN_LIFETIME: Duration = Duration::from_hours(1);

/// The generated client of a cell's peer service.
pub type Peer = PeerServiceClient<Channel>;

/// One tenant on one cell.
#[derive(Clone)]
pub struct Target {
    pub tenant: Arc<Tenant>,
    pub cell: CellId,
}

/// All that it takes to reach a target for a while.
pub struct Access {
    target: Target,
    address: Address,
    token: String,
}

impl From<Access> for v1::Grant {
    /// The grant names no holder, so the cell that is handed it may use it.
    fn from(Access { target, address, token }: Access) -> Self {
        let tenant = target.tenant.name.to_string();
        Self { tenant, peer: target.cell.get(), address: Some((&address).into()), token, ..Self::default() }
    }
}

/// Keeps a connection to each cell that has been asked, for as long as its address stays.
pub struct CellClient {
    authority: Arc<Authority>,
    channels: Mutex<HashMap<CellId, (Address, Channel)>>,
}

impl CellClient {
    pub fn new(authority: Arc<Authority>) -> Self {
        Self { authority, channels: Mutex::default() }
    }

    pub fn access(&self, target: Target, account: &AccountName, rights: Rights) -> Result<Access, Status> {
        let state = self.authority.state();
        let cell = state.cell(target.cell).ok_or_else(|| no_such_cell(target.cell))?;
        if cell.external.is_some() {
            return Err(Status::unimplemented("it is external, and cannot be listed"));
        }
        let key = SigningKey::of(cell.id, &self.authority.secret, &state.snapshot.secrets);
        let key = key.ok_or_else(|| Status::internal("there is no secret"))?;
        let claims = Claims {
            cell: cell.id,
            epoch: key.epoch,
            tenant: target.tenant.name.clone(),
            // The generation travels in a header of its own.
            generation: Generation::default(),
            account: account.clone(),
            rights,
            expires_at: Some(Timestamp::now() + TOKEN_LIFETIME),
            credential_ids: Vec::new(),
            principal: Principal::Internal,
        };
        Ok(Access { target, address: cell.address.clone(), token: claims.sign(&key.secret) })
    }

    pub fn prepare<M>(&self, access: Access, message: M) -> Result<(Peer, Request<M>), Status> {
        let token = access.token.parse().map_err(|_| Status::internal("a token is malformed"))?;
        let mut request = Request::new(message);
        request.metadata_mut().insert(token::HEADER, token);
        request.metadata_mut().insert(token::GENERATION_HEADER, access.target.tenant.placement.generation.0.into());
        let channel = self.channel(access.target.cell, access.address);
        Ok((Peer::new(channel).max_decoding_message_size(usize::MAX), request))
    }

    fn channel(&self, cell: CellId, address: Address) -> Channel {
        let mut channels = self.channels.lock();
        if let Some((_, channel)) = channels.get(&cell).filter(|(known, _)| *known == address) {
            return channel.clone();
        }
        let channel = Dialer::to_member(&address, Role::Cell(cell), &self.authority.identity, None).channel();
        channels.insert(cell, (address, channel.clone()));
        channel
    }

    /// Makes one call for each target, gives each answer to `take`, and says which cells did not answer.
    pub async fn fan_out<M: Clone, T, F: Future<Output = Answer<T>>>(
        &self,
        account: &AccountName,
        targets: Vec<Target>,
        message: M,
        call: impl Fn(Peer, Request<M>) -> F,
        mut take: impl FnMut(&Target, T),
    ) -> Vec<Unanswered> {
        let failures = &Mutex::new(BTreeMap::new());
        let (message, call) = (&message, &call);
        let ask = |target: Target| async move {
            // One failure is enough: a dead cell should cost one wait, not one for each tenant.
            if failures.lock().contains_key(&target.cell) {
                return None;
            }
            let answer = async {
                let access = self.access(target.clone(), account, Rights::ALL)?;
                let (peer, request) = self.prepare(access, message.clone())?;
                call(peer, request).await
            };
            match answer.await {
                Ok(answer) => Some((target, answer.into_inner())),
                Err(status) => {
                    failures.lock().insert(target.cell, status.message().to_owned());
                    None
                }
            }
        };
        let calls: Vec<_> = targets.into_iter().map(ask).collect();
        let mut answers = stream::iter(calls).buffer_unordered(MAX_PARALLEL_CALLS);
        while let Some(outcome) = answers.next().await {
            if let Some((target, answer)) = outcome {
                take(&target, answer);
            }
        }
        let failures = std::mem::take(&mut *failures.lock());
        failures.into_iter().map(|(cell, reason)| Unanswered { cell: cell.get(), reason }).collect()
    }
}
