mod recovery;

use std::{sync::Arc, time::Duration};

use cellgate_model::{Address, Credentials, External, Former, Generation, PlacementSpec, StandbyMode, Term};

use super::{
    moves::{PASS_ON_FOR, SOURCE_TIMEOUT},
    *,
};

const NOW: Timestamp = Timestamp::from_secs(1_000_000);
const MOMENT: Duration = Duration::from_millis(1);
const IMPORT: Duration = Duration::from_hours(24);
/// Cells of these ids are always so. No cell has the id `GONE`.
const EXTERNAL: u32 = 9;
const ORPHANED: u32 = 8;
const GONE: u32 = 7;

fn id(number: u32) -> CellId {
    CellId::new(number).unwrap()
}

/// One tenant in a cluster. It begins on cell 1, with cells 1 to 3 up.
#[derive(Clone)]
struct Case {
    cells: HashMap<CellId, Arc<Cell>>,
    spec: PlacementSpec,
    placement: Placement,
    reports: HashMap<CellId, Progress>,
}

fn case() -> Case {
    let cell = |number| {
        let mut cell = Cell::new(id(number), Address { host: "cell".into(), port: 1, plaintext: false });
        let external =
            External { credentials: Credentials::default(), isolates_instances: true, import_period: IMPORT };
        cell.health = Health::Up;
        cell.orphaned = number == ORPHANED;
        cell.external = (number == EXTERNAL).then_some(external);
        (cell.id, Arc::new(cell))
    };
    Case {
        cells: [1, 2, 3, ORPHANED, EXTERNAL].into_iter().map(cell).collect(),
        spec: PlacementSpec::default(),
        placement: Placement {
            owner: Some(id(1)),
            home: Some(id(1)),
            generation: Generation(5),
            ..Placement::default()
        },
        reports: HashMap::default(),
    }
}

fn following(cell: u32, term: u64, caught_up: bool) -> Option<Standby> {
    Some(Standby { cell: id(cell), term: Term::new(term), caught_up })
}

fn source(cell: u32, until: Option<Timestamp>, down_since: Option<Timestamp>) -> Source {
    Source { cell: id(cell), until, down_since, is_spare: false }
}

impl Case {
    fn with(mut self, change: impl FnOnce(&mut Placement)) -> Self {
        change(&mut self.placement);
        self
    }

    fn owner(self, cell: u32) -> Self {
        self.with(|placement| placement.owner = CellId::new(cell))
    }

    fn home(self, cell: u32) -> Self {
        self.with(|placement| placement.home = CellId::new(cell))
    }

    fn incoming(self, cell: u32) -> Self {
        self.home(cell).with(|placement| placement.incoming = Some(id(cell)))
    }

    /// Cell 2 has taken over from cell 1.
    fn failed_over(self) -> Self {
        self.owner(2).with(|placement| placement.failed_owner = Some(id(1)))
    }

    fn wants_standby(mut self, cell: u32, mode: StandbyMode) -> Self {
        self.spec.standby = Some(id(cell));
        self.spec.standby_mode = mode;
        self
    }

    /// The cell follows in term 4.
    fn standby(self, cell: u32, caught_up: bool) -> Self {
        self.with(|placement| placement.standby = following(cell, 4, caught_up))
    }

    fn health(mut self, cell: u32, health: Health) -> Self {
        Arc::make_mut(self.cells.get_mut(&id(cell)).unwrap()).health = health;
        self
    }

    fn says(mut self, cell: u32, say: impl FnOnce(&mut Progress)) -> Self {
        let mut progress = Progress::new("spoke-ab".parse().unwrap(), self.placement.generation);
        say(&mut progress);
        self.reports.insert(id(cell), progress);
        self
    }

    fn next_generation(self) -> Self {
        self.with(|placement| placement.generation.0 += 1)
    }

    fn facts(&self) -> Facts<'_> {
        let reports = self.reports.iter().map(|(cell, progress)| (*cell, progress)).collect();
        Facts {
            cells: &self.cells,
            spec: &self.spec,
            reports,
            merge_would_revive: false,
            now: NOW,
            is_time_in_doubt: false,
        }
    }

    fn round(self) -> Self {
        Self { placement: next(&self.placement, self.placement.home, &self.facts()), ..self }
    }
}

#[test]
fn a_standby_takes_over_only_from_a_dead_owner_and_only_if_no_acknowledged_write_is_lost() {
    let dead = |mode| case().wants_standby(2, mode).health(1, Health::Silent);
    let vacant = |cell| Takeover::Vacant { successor: CellId::new(cell) };
    let (synchronous, asynchronous) = (StandbyMode::Sync, StandbyMode::Async);
    for (what, case, expected) in [
        ("all is well", case().standby(2, true), Takeover::None),
        ("a restart", case().standby(2, true).health(1, Health::Restarting), Takeover::None),
        ("failing calls", case().standby(2, true).health(1, Health::Failing), Takeover::ByStandby(id(2))),
        ("no standby", case().health(1, Health::Silent), Takeover::None),
        ("synchronous, caught up", dead(synchronous).standby(2, true), Takeover::ByStandby(id(2))),
        ("synchronous, behind", dead(synchronous).standby(2, false), Takeover::None),
        ("asynchronous, behind", dead(asynchronous).standby(2, false), Takeover::ByStandby(id(2))),
        ("both are down", dead(asynchronous).standby(2, true).health(2, Health::Silent), Takeover::None),
        ("it never followed", dead(asynchronous).with(|it| it.standby = Some(Standby::new(id(2)))), Takeover::None),
        ("a new tenant", case().owner(0), vacant(1)),
        ("a new tenant that no cell can host", case().owner(0).home(0), Takeover::None),
        ("its cell was removed", case().owner(GONE).home(3), vacant(3)),
        ("and it has a standby", case().owner(GONE).home(3).standby(2, false), vacant(2)),
        ("and no cell is left", case().owner(GONE).home(0), vacant(0)),
    ] {
        assert_eq!(takeover::takeover(&case.placement, &case.facts()), expected, "{what}");
    }
}

#[test]
fn a_failed_owner_gets_its_tenant_back_once_it_has_caught_up() {
    for (what, case, expected) in [
        ("nobody has failed", case().standby(2, true), Failback::None),
        ("it is still down", case().failed_over(), Failback::CatchingUp),
        ("it follows", case().failed_over().standby(1, false), Failback::CatchingUp),
        ("another has caught up", case().failed_over().standby(3, true), Failback::CatchingUp),
        ("it has caught up", case().failed_over().standby(1, true), Failback::Ready),
        ("the tenant was moved meanwhile", case().failed_over().home(3), Failback::Abandoned(id(1))),
        ("it is the owner again", case().failed_over().owner(1), Failback::Abandoned(id(1))),
    ] {
        assert_eq!(takeover::failback(&case.placement), expected, "{what}");
    }
}

#[test]
fn a_move_switches_once_the_new_cell_is_prepared() {
    let prepared = |case: Case| case.says(2, |progress| progress.prepared = true);
    for (what, case, expected) in [
        ("it is at home", case(), MoveStep::Stay),
        ("its home was removed", case().home(GONE), MoveStep::Stay),
        ("a new home", case().home(2), MoveStep::Prepare(id(2))),
        ("no acknowledgement yet", case().incoming(2), MoveStep::Prepare(id(2))),
        ("acknowledged", prepared(case().incoming(2)), MoveStep::SwitchWarm(id(2))),
        ("before it was asked", prepared(case().home(2)), MoveStep::Prepare(id(2))),
        ("in an older generation", prepared(case().incoming(2)).next_generation(), MoveStep::Prepare(id(2))),
        ("and then died", prepared(case().incoming(2)).health(2, Health::Silent), MoveStep::Prepare(id(2))),
        ("the owner never started", case().home(2).health(1, Health::Unknown), MoveStep::SwitchWarm(id(2))),
        ("to an external cell", case().home(EXTERNAL), MoveStep::SwitchCold(id(EXTERNAL))),
        ("its home is catching up", case().failed_over().standby(1, false), MoveStep::Stay),
        ("its home has caught up", case().failed_over().standby(1, true), MoveStep::Prepare(id(1))),
    ] {
        assert_eq!(moves::next_step(&case.placement, &case.facts()), expected, "{what}");
    }
}

#[test]
fn a_source_stays_until_it_is_copied_or_given_up() {
    let from = |source: Source| case().with(|placement| placement.sources = vec![source]);
    let copied = |case: Case| case.says(1, |progress| progress.copied = vec![id(2)]);
    let down = |source| from(source).health(2, Health::Silent);
    let live = source(2, None, None);
    let down_for = |span| source(2, None, Some(NOW - span));
    let import = source(EXTERNAL, Some(NOW + MOMENT), Some(NOW - 2 * SOURCE_TIMEOUT));
    for (what, case, expected) in [
        ("copying", from(live), Some(live)),
        ("copied", copied(from(live)), None),
        ("copied in an older generation", copied(from(live)).next_generation(), Some(live)),
        ("removed from config.toml", from(source(GONE, None, None)), None),
        ("it goes down", down(live), Some(down_for(Duration::ZERO))),
        ("its leases may still run", down(down_for(SOURCE_TIMEOUT)), Some(down_for(SOURCE_TIMEOUT))),
        ("they have run out", down(down_for(SOURCE_TIMEOUT + MOMENT)), None),
        ("it is back", from(down_for(2 * SOURCE_TIMEOUT)), Some(live)),
        ("an import outlasts an outage", from(import).health(EXTERNAL, Health::Failing), Some(import)),
        ("an import ends", from(source(EXTERNAL, Some(NOW), None)), None),
    ] {
        assert_eq!(moves::open_sources(&case.placement, &case.facts()).remaining, Vec::from_iter(expected), "{what}");
    }
}

#[test]
fn a_former_cell_stays_until_it_has_released_the_tenant_and_an_hour_has_passed() {
    let former = |cell, age| Former { cell: id(cell), since: NOW - age };
    let letting_go = |former: Former| case().with(|placement| placement.formers = vec![former]);
    let released = |case: Case| case.says(2, |progress| progress.released = true);
    let (recent, old) = (former(2, PASS_ON_FOR), former(2, PASS_ON_FOR + MOMENT));
    for (what, earlier_owner, case, expected) in [
        ("nothing changes", 1, case(), None),
        ("it stops keeping the tenant", 2, case(), Some(former(2, Duration::ZERO))),
        ("an external cell frees nothing", EXTERNAL, case(), None),
        ("nor does one that was removed", GONE, case(), None),
        ("released, within the hour", 1, released(letting_go(recent)), Some(recent)),
        ("not released, after it", 1, letting_go(old), Some(old)),
        ("released, after it", 1, released(letting_go(old)), None),
        ("it keeps the tenant again", 1, letting_go(recent).standby(2, false), None),
    ] {
        let before = case.clone().owner(earlier_owner).placement;
        assert_eq!(moves::formers(&before, &case.placement, &case.facts()), Vec::from_iter(expected), "{what}");
    }
}

#[test]
fn a_standby_has_caught_up_only_within_one_unbroken_term() {
    let wants = |cell| case().wants_standby(cell, StandbyMode::Sync);
    let caught_up_in = |term| wants(2).standby(2, false).says(2, |progress| progress.caught_up_term = Term::new(term));
    let lost_in = |term| wants(2).standby(2, true).says(1, |progress| progress.lost_term = Term::new(term));
    let anew = |cell| following(cell, NOW.millis(), false);
    for (what, case, expected) in [
        ("none is wanted", case().standby(2, true), None),
        ("it begins", wants(2), anew(2)),
        ("it follows", wants(2).standby(2, false), following(2, 4, false)),
        ("it catches up", caught_up_in(4), following(2, 4, true)),
        ("in an earlier term", caught_up_in(3), following(2, 4, false)),
        ("the owner has lost it", lost_in(4), anew(2)),
        ("in an earlier term", lost_in(3), following(2, 4, true)),
        ("it restarts", wants(2).standby(2, true).health(2, Health::Restarting), Some(Standby::new(id(2)))),
        ("another is wanted", wants(3).standby(2, true), anew(3)),
        ("it is the owner", wants(1), None),
        ("it is being drained", wants(ORPHANED), None),
        ("a failed owner comes first", wants(3).failed_over(), anew(1)),
    ] {
        assert_eq!(standby::choose(&case.placement, &case.facts()), expected, "{what}");
    }
}

#[test]
fn the_rounds_of_a_takeover_and_of_the_way_back() {
    let taken = case().wants_standby(2, StandbyMode::Sync).standby(2, true).health(1, Health::Silent).round();
    assert_eq!((taken.placement.owner, taken.placement.failed_owner), (Some(id(2)), Some(id(1))));
    assert_eq!(taken.placement.generation, Generation(NOW.millis()));
    assert_eq!(taken.placement.standby, Some(Standby::new(id(1))));

    let back = taken.clone().health(1, Health::Up).round();
    assert_eq!((back.placement.incoming, back.placement.standby), (None, following(1, NOW.millis(), false)));
    let caught_up = back.says(1, |progress| progress.caught_up_term = Term::new(NOW.millis())).round().round();
    assert_eq!((caught_up.placement.owner, caught_up.placement.incoming), (Some(id(2)), Some(id(1))));
    let home = caught_up.says(1, |progress| progress.prepared = true).round().placement;
    assert_eq!((home.owner, home.failed_owner, home.standby_cell()), (Some(id(1)), None, Some(id(2))));
    assert_eq!(home.sources, [source(2, None, None)]);
    assert!(home.generation > taken.placement.generation);

    let abandoned = taken.home(2).round().placement;
    assert_eq!((abandoned.failed_owner, abandoned.sources), (None, vec![source(1, None, Some(NOW))]));
}

#[test]
fn a_tenant_imports_from_an_external_cell_and_starts_cold_on_one() {
    let importing = case().owner(EXTERNAL).incoming(1).says(1, |progress| progress.prepared = true).round();
    assert_eq!(importing.placement.sources, [source(EXTERNAL, Some(NOW + IMPORT), None)]);
    let cold = importing.home(EXTERNAL).round().placement;
    assert_eq!((cold.owner, cold.sources), (Some(id(EXTERNAL)), Vec::new()));
    assert_eq!(cold.formers, [Former { cell: id(1), since: NOW }]);
}
