//! CatalogService: asks all cells in parallel, and merges what they say.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use cellgate_model::{
    CellId, Placement, Removal, Rights, Tenant, TenantName, Timestamp, catalog::Page, wire::optional_time,
};
use cellgate_proto::v1::{
    EntryKind, Filter, ImportRequest, InvalidateRequest, ListRequest, ListResponse, ReadAuditRequest,
    ReadAuditResponse, Tally, TransferRequest, catalog_service_server::CatalogService,
};
use tonic::{Request, Response, Status};

use super::{
    Services,
    cell_client::{Access, Peer, Target},
    requester::Requester,
};
use crate::{caller::Answer, reconcile::removals, state::Draft};

/// Of the two patterns of a removal together. The tenant's record keeps them.
const MAX_PATTERN_BYTES: usize = 4096;

#[tonic::async_trait]
impl CatalogService for Services {
    async fn list(&self, request: Request<ListRequest>) -> Answer<ListResponse> {
        let requester = Requester::of(&request)?;
        let request = request.into_inner();
        let mut page = Page::of(&request)?;
        let filter = request.filter.clone().unwrap_or_default();
        let tenants = requester.tenants(&self.authority.state(), &filter.tenants, Rights::READ)?;
        let targets = targets(&tenants, |placement| {
            placement.sources.iter().map(|source| source.cell).chain(placement.owner).collect()
        });
        let call = |mut cell: Peer, request| async move { cell.list(request).await };
        let merge = |_: &Target, part: ListResponse| {
            page.has_more |= !part.next_page_token.is_empty();
            page.extend(part.entries);
        };
        let unanswered = self.cells.fan_out(&requester.account, targets, request, call, merge).await;
        Ok(Response::new(ListResponse { unanswered, ..page.finish() }))
    }

    async fn invalidate(&self, request: Request<InvalidateRequest>) -> Answer<Tally> {
        let requester = Requester::of(&request)?;
        let request = request.into_inner();
        let filter = request.filter.clone().unwrap_or_default();
        check_removable(&filter)?;
        let tenants = requester.tenants(&self.authority.state(), &filter.tenants, Rights::ADMIN)?;
        self.remove(&requester, &tenants, request).await.map(Response::new)
    }

    async fn transfer(&self, request: Request<TransferRequest>) -> Answer<Tally> {
        let requester = Requester::of(&request)?;
        let TransferRequest { filter, to_tenant, hand_over } = request.into_inner();
        let mut filter = filter.unwrap_or_default();
        check_removable(&filter)?;
        let [from] = filter.tenants.as_slice() else {
            return Err(Status::invalid_argument("name one tenant to transfer from"));
        };
        let to_take = if hand_over { Rights::READ.or(Rights::ADMIN) } else { Rights::READ };
        let to_write = if filter.kind() == EntryKind::Assets { Rights::PUSH_ASSETS } else { Rights::WRITE_RESULTS };
        let state = self.authority.state();
        let from = requester.tenant(&state, from, to_take)?;
        let to = requester.tenant(&state, &to_tenant, to_write.or(Rights::WRITE_BLOBS))?;
        if from.name == to.name {
            return Err(Status::invalid_argument("the two tenants are the same"));
        }
        if from.placement.is_moving() {
            return Err(Status::failed_precondition(format!("{} is moving: transfer when that is done", from.name)));
        }
        // What is written from now on is neither copied nor handed over.
        let cutoff = Timestamp::now() + Duration::from_millis(1);
        filter.until = optional_time(filter.until).map_or(cutoff, |until| until.min(cutoff)).millis();

        let source = self.access_on_owner(&requester, &from, Rights::READ)?;
        let destination = self.access_on_owner(&requester, &to, Rights::ALL)?;
        let import = ImportRequest { filter: Some(filter.clone()), source: Some(source.into()) };
        let (mut cell, import) = self.cells.prepare(destination, import)?;
        let stopped = |status: Status| Status::aborted(format!("the transfer stopped: {}", status.message()));
        let mut tally = cell.import(import).await.map_err(stopped)?.into_inner();
        if hand_over && tally.too_large == 0 {
            let removal = InvalidateRequest { filter: Some(filter), dry_run: false };
            tally.unanswered = self.remove(&requester, &[from], removal).await?.unanswered;
        }
        Ok(Response::new(Tally { account: requester.account.to_string(), ..tally }))
    }

    async fn read_audit(&self, request: Request<ReadAuditRequest>) -> Answer<ReadAuditResponse> {
        let requester = Requester::of(&request)?;
        self.audit_logs.read(&self.authority, &requester, request.into_inner()).await.map(Response::new)
    }
}

impl Services {
    fn access_on_owner(&self, requester: &Requester, tenant: &Arc<Tenant>, rights: Rights) -> Result<Access, Status> {
        let cell = tenant.placement.owner.ok_or_else(|| Status::not_found(format!("{} is on no cell", tenant.name)))?;
        let access = self.cells.access(Target { tenant: tenant.clone(), cell }, &requester.account, rights);
        access.map_err(|status| {
            Status::new(status.code(), format!("cell {cell} of {}: {}", tenant.name, status.message()))
        })
    }

    async fn remove(
        &self,
        requester: &Requester,
        tenants: &[Arc<Tenant>],
        request: InvalidateRequest,
    ) -> Result<Tally, Status> {
        let targets = targets(tenants, |placement| placement.keepers().collect());
        // Copies count once: for each tenant, the tally of the cell that had most.
        let mut largest: BTreeMap<TenantName, Tally> = BTreeMap::new();
        let call = |mut cell: Peer, request| async move { cell.invalidate(request).await };
        let mut owners_clocks = BTreeMap::new();
        let keep_largest = |Target { tenant, cell }: &Target, tally: Tally| {
            if let Some(began_at) = optional_time(tally.began_at).filter(|_| tenant.placement.is_owner(*cell)) {
                owners_clocks.insert(tenant.name.clone(), began_at);
            }
            let known = largest.entry(tenant.name.clone()).or_default();
            if (tally.entries, tally.bytes) > (known.entries, known.bytes) {
                *known = tally;
            }
        };
        let began_at = Timestamp::now();
        let unanswered = self.cells.fan_out(&requester.account, targets, request.clone(), call, keep_largest).await;
        if !request.dry_run {
            let time_on = |tenant: &Tenant| owners_clocks.get(&tenant.name).copied().unwrap_or(began_at);
            self.remember_removal(tenants, &request.filter.unwrap_or_default(), time_on).await?;
        }
        Ok(Tally {
            entries: largest.values().map(|tally| tally.entries).sum(),
            bytes: largest.values().map(|tally| tally.bytes).sum(),
            unanswered,
            account: requester.account.to_string(),
            ..Tally::default()
        })
    }

    /// Every cell applies it to the copies that it has or gets later.
    async fn remember_removal(
        &self,
        tenants: &[Arc<Tenant>],
        filter: &Filter,
        time_on: impl Fn(&Tenant) -> Timestamp,
    ) -> Result<(), Status> {
        let remember = |draft: &mut Draft| {
            for tenant in tenants {
                let generation = tenant.placement.generation;
                let removal = Removal { kind: filter.kind(), filter: filter.into(), generation, at: time_on(tenant) };
                removals::record(draft, &tenant.name, removal);
            }
            Ok(())
        };
        self.authority.change(remember).await.map_err(|status| {
            Status::aborted(format!(
                "the cells that answered have removed the entries, but topology cannot note that for other copies, \
                 so run this again later: {}",
                status.message()
            ))
        })
    }
}

fn check_removable(filter: &Filter) -> Result<(), Status> {
    if filter.account.len() + filter.target.len() > MAX_PATTERN_BYTES {
        let fault = format!("account and target may have {MAX_PATTERN_BYTES} bytes together: shorten them with *");
        return Err(Status::invalid_argument(fault));
    }
    match filter.kind() {
        EntryKind::Blobs => Err(Status::invalid_argument(
            "this works on results or assets: a blob is named by its content, and cannot be wrong",
        )),
        _ => Ok(()),
    }
}

fn targets(tenants: &[Arc<Tenant>], cells_of: impl Fn(&Placement) -> BTreeSet<CellId>) -> Vec<Target> {
    let mut targets = Vec::new();
    for tenant in tenants {
        targets.extend(cells_of(&tenant.placement).into_iter().map(|cell| Target { tenant: tenant.clone(), cell }));
    }
    targets
}
