//! Who owns a tenant: the steps of a move, of a takeover by the standby, and of the way back.

use cellgate_model::{
    CellId,
    time::{self, HOUR, MINUTE, Millis},
};
use cellgate_proto::v1::{
    Cell, Former, Health, Ownership, Source, Standby, Tenant, TenantProgress, Wish, record::Kind,
};
use foldhash::HashMap;

use super::{
    grants::update_grants,
    scheduler::{Scheduler, can_host},
};
use crate::{
    heartbeats::Heartbeats,
    state::{Draft, State},
};

/// A move waits this long for an old cell that is down. By then every promise that it made has run out.
const WAIT_FOR_SOURCE: Millis = 3 * HOUR + 10 * MINUTE;
/// How long a cell that has let go of a tenant still passes its calls on.
const PASS_ON_FOR: Millis = HOUR;

type Reports<'a> = HashMap<(&'a str, CellId), &'a TenantProgress>;

/// Generations are times, so that they also outrank those of a database that was lost or restored.
pub fn raise_generation(placed: &mut Ownership, now: Millis) {
    placed.generation = now.max(placed.generation + 1);
    placed.standby = placed.standby.map(|standby| Standby { cell: standby.cell, ..Standby::default() });
}

pub fn raise_all_generations(draft: &mut Draft, now: Millis) {
    for tenant in draft.shared.tenants.clone().values() {
        let mut tenant = Tenant::clone(tenant);
        raise_generation(tenant.ownership.get_or_insert_default(), now);
        draft.put(Kind::Tenant(tenant));
    }
}

/// True for nearly every tenant nearly always, and cheap.
fn is_settled(state: &State, tenant: &Tenant) -> bool {
    let placed = tenant.placed();
    let is_plain =
        |wish: &Wish| wish.standby == 0 && wish.replicas.is_empty() && [0, placed.owner].contains(&wish.cell);
    placed.owner == placed.home
        && placed.cells().all(|cell| cell == placed.owner)
        && tenant.wish.as_ref().is_none_or(is_plain)
        && state.shared.cells.get(&placed.owner).is_some_and(|cell| can_host(cell))
}

pub fn advance_all(draft: &mut Draft, heartbeats: &Heartbeats, now: Millis) {
    let mut unsettled: Vec<_> =
        draft.shared.tenants.values().filter(|tenant| !is_settled(draft, tenant)).cloned().collect();
    unsettled.sort_by(|a, b| a.name.cmp(&b.name));
    let reports: Reports = heartbeats
        .cells
        .iter()
        .flat_map(|(id, heartbeat)| {
            heartbeat.report.progress.iter().map(|progress| ((progress.tenant.as_str(), *id), progress))
        })
        .collect();
    let mut scheduler = None;
    for tenant in unsettled {
        let mut placed = tenant.placed().clone();
        let wish = tenant.wish.clone().unwrap_or_default();
        let cells = &draft.shared.cells;
        // A cell that is being drained does not keep a tenant until some other cell is back.
        let must_leave = cells.get(&placed.owner).is_some_and(|owner| owner.orphaned);
        let is_open = |cell: &Cell| !(cell.orphaned || (must_leave && cell.is_down()));
        if cells.get(&wish.cell).is_some_and(|cell| is_open(cell)) {
            placed.home = wish.cell;
        } else if !cells.get(&placed.home).is_some_and(|cell| can_host(cell) && is_open(cell)) {
            let chosen = scheduler.get_or_insert_with(|| Scheduler::new(draft, heartbeats)).place(&tenant);
            placed.home = chosen.unwrap_or(if cells.contains_key(&placed.owner) { placed.owner } else { 0 });
        }
        Step { state: draft, tenant: &tenant, wish: &wish, reports: &reports, now, placed: &mut placed }.take();
        update_grants(draft, &tenant, &placed);
        if placed != *tenant.placed() {
            draft.put(Kind::Tenant(Tenant { ownership: Some(placed), ..Tenant::clone(&tenant) }));
        }
    }
}

struct Step<'a> {
    state: &'a State,
    tenant: &'a Tenant,
    wish: &'a Wish,
    reports: &'a Reports<'a>,
    now: Millis,
    placed: &'a mut Ownership,
}

impl<'a> Step<'a> {
    fn cell(&self, id: CellId) -> Option<&'a Cell> {
        self.state.shared.cells.get(&id).map(|cell| &**cell)
    }

    /// What a cell has reported of the present generation.
    fn progress(&self, cell: CellId) -> Option<&'a TenantProgress> {
        self.reports
            .get(&(self.tenant.name.as_str(), cell))
            .copied()
            .filter(|progress| progress.generation == self.placed.generation)
    }

    fn take(mut self) {
        self.end_finished_copies();
        self.replace_lost_owner();
        self.go_home();
        self.choose_standby();
        let is_usable = |id: &CellId| *id != self.placed.owner && self.cell(*id).is_some_and(can_host);
        self.placed.replicas = self.wish.replicas.iter().copied().filter(is_usable).collect();
        self.let_go();
    }

    fn end_finished_copies(&mut self) {
        let copied = self.progress(self.placed.owner).map_or(&[][..], |progress| &progress.copied);
        let (state, now) = (self.state, self.now);
        self.placed.sources.retain_mut(|source| {
            let Some(cell) = state.shared.cells.get(&source.cell) else { return false };
            source.down_since = if !cell.is_down() {
                0
            } else if source.down_since == 0 {
                now
            } else {
                source.down_since
            };
            let is_given_up = source.down_since != 0 && now > source.down_since + WAIT_FOR_SOURCE && source.until == 0;
            !copied.contains(&source.cell) && !time::has_passed(source.until, now) && !is_given_up
        });
    }

    fn make_owner(&mut self, cell: CellId) {
        (self.placed.owner, self.placed.incoming) = (cell, 0);
        self.placed.sources.retain(|source| source.cell != cell);
        raise_generation(self.placed, self.now);
    }

    fn add_source(&mut self, id: CellId) {
        // One that never started holds nothing.
        if let Some(cell) = self.cell(id).filter(|cell| cell.health() != Health::Unknown && id != self.placed.owner) {
            let until = cell.external.as_ref().map_or(0, |external| self.now + external.import_millis);
            self.placed.sources.retain(|source| source.cell != id);
            self.placed.sources.push(Source { cell: id, until, down_since: if cell.is_down() { self.now } else { 0 } });
        }
    }

    fn replace_lost_owner(&mut self) {
        let old = self.placed.owner;
        let standby = self.placed.following().filter(|standby| self.cell(standby.cell).is_some_and(Cell::is_up));
        match (self.cell(old), standby) {
            (None, standby) if old != 0 || self.placed.home != 0 => {
                self.make_owner(standby.map_or(self.placed.home, |standby| standby.cell))
            }
            // A synchronous standby that has not caught up would lose acknowledged writes.
            (Some(owner), Some(standby)) if owner.is_down() && (standby.caught_up || !self.wish.sync_standby) => {
                self.make_owner(standby.cell);
                let earlier = std::mem::replace(&mut self.placed.failed_owner, old);
                self.add_source(earlier);
            }
            _ => {}
        }
    }

    fn go_home(&mut self) {
        let (home, failed) = (self.placed.home, self.placed.failed_owner);
        if failed != 0 && (failed != home || failed == self.placed.owner) {
            // It will not be the owner again, so what it alone holds has to be copied.
            self.placed.failed_owner = 0;
            self.add_source(failed);
            raise_generation(self.placed, self.now);
        }
        let has_caught_up = self.placed.following().is_some_and(|standby| standby.cell == home && standby.caught_up);
        let is_due = self.placed.owner != home && (self.placed.failed_owner == 0 || has_caught_up);
        let Some(target) = self.cell(home).filter(|_| is_due) else {
            self.placed.incoming = 0;
            return;
        };
        let is_prepared = self.placed.incoming == home
            && target.is_up()
            && self.progress(home).is_some_and(|progress| progress.prepared);
        let (old, is_unstarted) =
            (self.placed.owner, self.cell(self.placed.owner).is_some_and(|owner| owner.health() == Health::Unknown));
        if !is_prepared && !is_unstarted && target.external.is_none() {
            self.placed.incoming = home;
            return;
        }
        self.make_owner(home);
        self.placed.failed_owner = 0;
        match target.external {
            // It cannot read through, so the tenant starts cold there.
            Some(_) => self.placed.sources.clear(),
            None => self.add_source(old),
        }
    }

    fn choose_standby(&mut self) {
        // An owner that failed catches up as the standby before it serves again.
        let id = if self.placed.failed_owner != 0 { self.placed.failed_owner } else { self.wish.standby };
        let Some(cell) = self.cell(id).filter(|cell| can_host(cell) && id != self.placed.owner) else {
            self.placed.standby = None;
            return;
        };
        let lost_term = self.progress(self.placed.owner).map_or(0, |progress| progress.lost_term);
        let mut standby = self
            .placed
            .standby
            .filter(|standby| standby.cell == id && cell.is_up() && standby.term != lost_term)
            .unwrap_or(Standby { cell: id, ..Standby::default() });
        if standby.term == 0 && cell.is_up() {
            standby.term = self.now;
        }
        // While the owner is still copying from earlier cells, those stay sources after a takeover too.
        standby.caught_up |=
            standby.term != 0 && self.progress(id).is_some_and(|progress| progress.caught_up_term == standby.term);
        self.placed.standby = Some(standby);
    }

    fn let_go(&mut self) {
        let keepers: Vec<CellId> = self.placed.keepers().collect();
        let mut formers = std::mem::take(&mut self.placed.formers);
        for cell in self.tenant.placed().keepers() {
            if !formers.iter().any(|former| former.cell == cell) {
                formers.push(Former { cell, since: self.now });
            }
        }
        formers.retain(|former| {
            let is_done = self.now > former.since + PASS_ON_FOR
                && self.progress(former.cell).is_some_and(|progress| progress.released);
            !keepers.contains(&former.cell)
                && self.cell(former.cell).is_some_and(|cell| cell.external.is_none())
                && !is_done
        });
        self.placed.formers = formers;
    }
}
