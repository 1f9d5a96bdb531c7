//! CatalogService: asks all cells in parallel, and merges what they say.

use std::{collections::BTreeMap, sync::Arc};

use cellgate_model::{
    CellId, Rights, Role, access,
    catalog::{CALLER_HEADER, Page},
    time::{self, HOUR},
    token::{self, Claims},
};
use cellgate_net::Dialer;
use cellgate_proto::v1::{
    self, Address, EntryKind, Filter, Grant, ImportRequest, InvalidateRequest, ListRequest, ListResponse, Tally,
    Tenant, TransferRequest, Unanswered, catalog_service_server::CatalogService,
    peer_service_client::PeerServiceClient,
};
use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use prost::Message;
use tonic::{Request, Response, Status, transport::Channel};

use super::{Services, admin::find_tenant, watch::active_cell_key};
use crate::{
    caller::{Answer, Caller, no_such_cell},
    state::State,
};

const PARALLEL: usize = 32;

/// A connection to each cell that has been asked, kept while its address stays.
#[derive(Default)]
pub struct CellChannels(Mutex<HashMap<CellId, (Address, Channel)>>);

/// Whom a call is made for.
struct Requester {
    account: String,
    /// `None` for an admin certificate, which may do everything.
    rights: Option<BTreeMap<String, u32>>,
}

impl Requester {
    fn of<T>(request: &Request<T>) -> Result<Self, Status> {
        let caller = Caller::of(request)?;
        if caller.role == Role::Admin {
            return Ok(Self { account: caller.certificate.name.clone(), rights: None });
        }
        caller.require(Role::Router)?;
        let client = request
            .metadata()
            .get_bin(CALLER_HEADER)
            .and_then(|value| v1::Caller::decode(value.to_bytes().ok()?).ok())
            .unwrap_or_default();
        Ok(Self { account: client.account, rights: Some(client.rights) })
    }

    fn rights_on(&self, tenant: &str) -> Option<Rights> {
        self.rights.as_ref().map_or(Some(Rights::ALL), |rights| rights.get(tenant).copied().map(Rights::from_bits))
    }

    fn tenant(&self, state: &State, name: &str, needed: Rights) -> Result<Arc<Tenant>, Status> {
        let resolved = state.shared.resolve(name)?;
        let rights = self.rights_on(resolved.as_str()).ok_or_else(access::not_covered)?;
        if rights & needed != needed {
            return Err(Status::permission_denied(format!("this needs the rights {needed} on {resolved}")));
        }
        find_tenant(state, name)?;
        Ok(state.shared.tenants[&resolved].clone())
    }

    /// The tenants that a filter names, or else all on which the asker has the right.
    fn tenants(&self, state: &State, filter: &Filter, needed: Rights) -> Result<Vec<Arc<Tenant>>, Status> {
        let mut tenants =
            filter.tenants.iter().map(|name| self.tenant(state, name, needed)).collect::<Result<Vec<_>, _>>()?;
        if filter.tenants.is_empty() {
            let is_allowed =
                |tenant: &&Arc<Tenant>| self.rights_on(&tenant.name).is_some_and(|rights| rights.has_any(needed));
            tenants.extend(state.shared.tenants.values().filter(is_allowed).cloned());
            if tenants.is_empty() && self.rights.is_some() {
                return Err(Status::permission_denied(format!("this credential has the right {needed} on no tenant")));
            }
        }
        tenants.sort_by(|a, b| a.name.cmp(&b.name));
        tenants.dedup();
        Ok(tenants)
    }
}

fn check_removable(filter: &Filter) -> Result<(), Status> {
    match filter.kind() {
        EntryKind::Blobs => Err(Status::invalid_argument(
            "this works on results or assets: a blob is named by its content, and cannot be wrong",
        )),
        _ => Ok(()),
    }
}

impl Services {
    /// A short-lived token for one tenant on one cell. It names that cell as its holder, which any bearer may then be.
    fn grant(
        &self,
        state: &State,
        requester: &Requester,
        tenant: &Tenant,
        id: CellId,
        rights: Rights,
    ) -> Result<Grant, Status> {
        let cell = state.shared.cells.get(&id).ok_or_else(|| no_such_cell(id))?;
        if cell.external.is_some() {
            return Err(Status::unimplemented("it is external, and cannot be listed"));
        }
        let (epoch, key) =
            active_cell_key(&self.authority.secret, state, id).ok_or_else(|| Status::internal("there is no secret"))?;
        let (tenant, account) = (tenant.name.clone(), requester.account.clone());
        let claims = Claims {
            cell: id,
            epoch,
            tenant,
            account,
            rights: rights.bits(),
            expires_at: time::now() + HOUR,
            holder: id,
            ..Claims::default()
        };
        Ok(Grant {
            peer: id,
            address: cell.address.clone(),
            token: claims.sign(&key),
            tenant: claims.tenant,
            ..Grant::default()
        })
    }

    fn reach<T>(
        &self,
        grant: Grant,
        generation: u64,
        message: T,
    ) -> Result<(PeerServiceClient<Channel>, Request<T>), Status> {
        let (address, mut channels) = (grant.address.unwrap_or_default(), self.cell_channels.0.lock());
        if channels.get(&grant.peer).is_none_or(|(known, _)| *known != address) {
            let channel = Dialer::to_member(&address, Role::Cell(grant.peer), &self.authority.identity, None).channel();
            channels.insert(grant.peer, (address, channel));
        }
        let mut request = Request::new(message);
        request
            .metadata_mut()
            .insert(token::HEADER, grant.token.parse().map_err(|_| Status::internal("a token is malformed"))?);
        request.metadata_mut().insert(token::GENERATION_HEADER, generation.into());
        Ok((PeerServiceClient::new(channels[&grant.peer].1.clone()).max_decoding_message_size(usize::MAX), request))
    }

    /// Makes one call for each tenant on each of its cells, and says which cells did not answer.
    async fn fan_out<M: Clone, T, F>(
        &self,
        requester: &Requester,
        targets: Vec<(Arc<Tenant>, CellId)>,
        message: M,
        call: impl Fn(PeerServiceClient<Channel>, Request<M>) -> F,
        mut take: impl FnMut(&Tenant, T),
    ) -> Vec<Unanswered>
    where
        F: Future<Output = Answer<T>>,
    {
        let (state, failed) = (self.authority.state(), Mutex::new(BTreeMap::new()));
        let (state, failed_so_far, message, call) = (&state, &failed, &message, &call);
        let calls: Vec<_> = targets
            .into_iter()
            .map(|(tenant, cell)| async move {
                // One failure is enough: a dead cell should cost one wait, not one for each tenant.
                if failed_so_far.lock().contains_key(&cell) {
                    return None;
                }
                let answer = async {
                    let (client, request) = self.reach(
                        self.grant(state, requester, &tenant, cell, Rights::ALL)?,
                        tenant.placed().generation,
                        message.clone(),
                    )?;
                    call(client, request).await
                };
                let answer = answer
                    .await
                    .inspect_err(|status| drop(failed_so_far.lock().insert(cell, status.message().to_owned())));
                Some((tenant, answer.ok()?.into_inner()))
            })
            .collect();
        let mut answers = stream::iter(calls).buffer_unordered(PARALLEL);
        while let Some(answer) = answers.next().await {
            answer.into_iter().for_each(|(tenant, answer)| take(&tenant, answer));
        }
        std::mem::take(&mut *failed.lock()).into_iter().map(|(cell, reason)| Unanswered { cell, reason }).collect()
    }

    async fn remove(&self, requester: &Requester, tenants: Vec<Arc<Tenant>>, request: InvalidateRequest) -> Tally {
        let targets = targets(tenants, |tenant| tenant.placed().keepers().collect());
        // Copies count once: for each tenant, the cell with most.
        let mut most: BTreeMap<String, (u64, u64)> = BTreeMap::new();
        let note = |tenant: &Tenant, tally: Tally| {
            let known = most.entry(tenant.name.clone()).or_default();
            *known = (*known).max((tally.entries, tally.bytes));
        };
        let unanswered = self
            .fan_out(
                requester,
                targets,
                request,
                |mut cell, request| async move { cell.invalidate(request).await },
                note,
            )
            .await;
        Tally {
            entries: most.values().map(|sum| sum.0).sum(),
            bytes: most.values().map(|sum| sum.1).sum(),
            unanswered,
            too_large: 0,
        }
    }
}

fn targets(
    tenants: Vec<Arc<Tenant>>,
    cells_of: impl Fn(&Tenant) -> std::collections::BTreeSet<CellId>,
) -> Vec<(Arc<Tenant>, CellId)> {
    tenants.iter().flat_map(|tenant| cells_of(tenant).into_iter().map(|cell| (tenant.clone(), cell))).collect()
}

#[tonic::async_trait]
impl CatalogService for Services {
    async fn list(&self, request: Request<ListRequest>) -> Answer<ListResponse> {
        let (requester, request) = (Requester::of(&request)?, request.into_inner());
        let (mut page, tenants) = (
            Page::of(&request)?,
            requester.tenants(&self.authority.state(), &request.filter.clone().unwrap_or_default(), Rights::READ)?,
        );
        let holders = |tenant: &Tenant| {
            tenant.placed().sources.iter().map(|source| source.cell).chain([tenant.placed().owner]).collect()
        };
        let merge = |_: &Tenant, part: ListResponse| {
            page.has_more |= !part.next_page_token.is_empty();
            page.extend(part.entries);
        };
        let unanswered = self
            .fan_out(
                &requester,
                targets(tenants, holders),
                request,
                |mut cell, request| async move { cell.list(request).await },
                merge,
            )
            .await;
        Ok(Response::new(ListResponse { unanswered, ..page.finish() }))
    }

    async fn invalidate(&self, request: Request<InvalidateRequest>) -> Answer<Tally> {
        let (requester, request) = (Requester::of(&request)?, request.into_inner());
        let filter = request.filter.clone().unwrap_or_default();
        check_removable(&filter)?;
        let tenants = requester.tenants(&self.authority.state(), &filter, Rights::ADMIN)?;
        Ok(Response::new(self.remove(&requester, tenants, request).await))
    }

    async fn transfer(&self, request: Request<TransferRequest>) -> Answer<Tally> {
        let (requester, state) = (Requester::of(&request)?, self.authority.state());
        let TransferRequest { filter, to_tenant, hand_over } = request.into_inner();
        let mut filter = filter.unwrap_or_default();
        check_removable(&filter)?;
        let [from] = filter.tenants.as_slice() else {
            return Err(Status::invalid_argument("name one tenant to transfer from"));
        };
        let from =
            requester.tenant(&state, from, if hand_over { Rights::READ.or(Rights::ADMIN) } else { Rights::READ })?;
        let writes = if filter.kind() == EntryKind::Assets { Rights::PUSH_ASSETS } else { Rights::WRITE_RESULTS };
        let to = requester.tenant(&state, &to_tenant, writes.or(Rights::WRITE_BLOBS))?;
        if from.name == to.name {
            return Err(Status::invalid_argument("the two tenants are the same"));
        }
        if from.placed().is_moving() {
            return Err(Status::failed_precondition(format!("{} is moving: transfer when that is done", from.name)));
        }
        // What is written from now on is neither copied nor handed over.
        filter.until = if filter.until == 0 { time::now() + 1 } else { filter.until.min(time::now() + 1) };
        let on_cell = |tenant: &Tenant, rights| {
            let named = |status: Status| {
                Status::new(
                    status.code(),
                    format!("cell {} of {}: {}", tenant.placed().owner, tenant.name, status.message()),
                )
            };
            self.grant(&state, &requester, tenant, tenant.placed().owner, rights).map_err(named)
        };
        let import = ImportRequest { filter: Some(filter.clone()), source: Some(on_cell(&from, Rights::READ)?) };
        let (mut cell, import) = self.reach(on_cell(&to, Rights::ALL)?, to.placed().generation, import)?;
        let mut tally = cell
            .import(import)
            .await
            .map_err(|status| Status::aborted(format!("the transfer stopped: {}", status.message())))?
            .into_inner();
        if hand_over && tally.too_large == 0 {
            tally.unanswered = self
                .remove(&requester, vec![from], InvalidateRequest { filter: Some(filter), dry_run: false })
                .await
                .unanswered;
        }
        Ok(Response::new(tally))
    }
}
