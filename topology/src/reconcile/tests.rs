use std::time::{Duration, Instant};

use cellgate_model::{
    Cell, CellId, CellMemo, Generation, Health, PurgeMark, Record, Removal, TenantName, sequence::Range,
};
use cellgate_proto::v1::{EntryKind, Filter};

use super::*;
use crate::{
    reports::{CellDetails, CellReport, Holding, Phase},
    state::State,
};

const NOW: Timestamp = Timestamp::from_secs(1);

fn id(number: u32) -> CellId {
    CellId::new(number).unwrap()
}

fn cell(id: u32, keys: &str) -> String {
    format!("[[cells]]\nid = {id}\naddress = \"cell-{id}\"\n{keys}\n")
}

fn tenant(slug: &str, keys: &str) -> String {
    format!("[[tenants]]\nname = \"spoke-{slug}\"\n{keys}\n")
}

fn apply(state: &State, parts: &[String]) -> Result<State, String> {
    let (config, mut draft) = (Config::parse("c".as_ref(), parts.concat().as_bytes()).unwrap(), Draft::of(state));
    apply_config(&mut draft, &config, &Heartbeats::default(), NOW).map_err(|faults| faults[0].1.clone())?;
    Ok(draft.finish().0)
}

fn home(state: &State, slug: &str) -> u32 {
    state.snapshot.tenants[format!("spoke-{slug}").as_str()].placement.home.unwrap().get()
}

/// The state after cell 1 has reported that it used ids up to `mark`.
fn after_report(state: &State, mark: u64, phase: Phase) -> State {
    let mut draft = Draft::of(state);
    draft.put(Record::CellMemo(CellMemo {
        id: id(1),
        process: "process".into(),
        data_folder: "folder".into(),
        used_ids: Vec::new(),
        left_cleanly: false,
        started_at: NOW,
        inventory: None,
    }));
    let details = Some(CellDetails { used_ids: vec![Range { minval: 1, maxval: mark }], ..CellDetails::default() });
    let mut heartbeats = Heartbeats::default();
    heartbeats.record_cell(CellReport { cell: id(1), process: "process".into(), phase, details }, Instant::now());
    reconcile(&mut draft, &heartbeats, NOW);
    draft.finish().0
}

#[test]
fn places_by_region_then_by_free_capacity_and_a_new_cell_moves_nobody() {
    let mut parts = vec![
        cell(1, "capacity_gib = 100"),
        cell(2, "capacity_gib = 150"),
        cell(3, "capacity_gib = 1\nregion = \"eu\""),
        tenant("aa", "cache_gib = 80"),
        tenant("bb", "cache_gib = 10"),
        tenant("cc", "region = \"eu\""),
    ];
    let first = apply(&State::default(), &parts).unwrap();
    parts.push(cell(4, "capacity_gib = 9000\nregion = \"eu\""));
    for state in [&first, &apply(&first, &parts).unwrap()] {
        assert_eq!(["aa", "bb", "cc"].map(|slug| home(state, slug)), [2, 1, 3]);
    }
    parts[1] = cell(2, "orphaned = true");
    assert_eq!(home(&apply(&first, &parts).unwrap(), "aa"), 4);
}

#[test]
fn allots_around_configured_ranges_and_again_at_nine_tenths() {
    const T: u64 = 1_000_000_000_000;
    let state =
        apply(&State::default(), &[cell(1, ""), cell(2, &format!("minval = {}\nmaxval = {}", T + 5, 2 * T))]).unwrap();
    let first = Range { minval: 1, maxval: T };
    assert_eq!(after_report(&state, T / 10 * 9 - 1, Phase::Serving).snapshot.cells[&id(1)].ranges, [first]);
    let grown = after_report(&state, T / 10 * 9, Phase::Serving);
    assert_eq!(grown.snapshot.cells[&id(1)].ranges, [first, Range { minval: 2 * T + 1, maxval: 3 * T }]);
    assert_eq!(after_report(&grown, T / 10 * 9 + 7, Phase::Serving).snapshot.cells[&id(1)].ranges.len(), 2);
}

#[test]
fn a_removed_cells_range_is_reused_only_above_a_clean_mark() {
    let state = apply(&State::default(), &[cell(1, "")]).unwrap();
    let successor = |minval| [cell(2, &format!("minval = {minval}\nmaxval = 999999999999"))];
    let (clean, crashed) = (after_report(&state, 500, Phase::Left), after_report(&state, 500, Phase::Serving));
    assert!(apply(&clean, &successor(500)).err().unwrap().ends_with("begin above 500"));
    assert!(apply(&clean, &successor(501)).is_ok());
    assert!(apply(&crashed, &successor(501)).err().unwrap().ends_with("begin above 1000000000000"));
    assert_eq!(apply(&clean, &[cell(2, "")]).unwrap().snapshot.cells[&id(2)].ranges[0].minval, 501);
}

#[test]
fn a_removed_tenant_keeps_its_place_and_yields_its_aliases() {
    let state = apply(&State::default(), &[cell(1, ""), tenant("aa", "aliases = [\"main\", \"old\"]")]).unwrap();
    let state = apply(&state, &[cell(1, ""), tenant("bb", "aliases = [\"main\"]")]).unwrap();
    assert_eq!(
        ["main", "old"].map(|alias| state.snapshot.resolve(alias).unwrap().to_string()),
        ["spoke-bb", "spoke-aa"]
    );
    assert_eq!((state.snapshot.tenants["spoke-aa"].removed_at, home(&state, "aa")), (Some(NOW), 1));
}

/// Cells 1 and 2 are up, and the tenant is on the first.
fn running() -> State {
    let mut draft =
        Draft::of(&apply(&State::default(), &[cell(1, ""), cell(2, ""), tenant("aa", "cell = 1")]).unwrap());
    for cell in draft.snapshot.cells.clone().values() {
        draft.put(Record::Cell(Cell { health: Health::Up, ..Cell::clone(cell) }));
    }
    draft.finish().0
}

#[test]
fn a_reported_copy_becomes_a_source_and_a_later_purge_holds_for_all() {
    for (cell, purge_mark, is_source) in [(2, 0, true), (2, 7, true), (1, 7, false)] {
        let holding = |slug: &str| Holding { tenant: slug.parse().unwrap(), purge_mark: PurgeMark(purge_mark) };
        let holdings = Some(vec![holding("spoke-unknown"), holding("spoke-aa")]);
        let details = Some(CellDetails { holdings, ..CellDetails::default() });
        let mut heartbeats = Heartbeats::default();
        let report = CellReport { cell: id(cell), process: "process".into(), phase: Phase::Serving, details };
        heartbeats.record_cell(report, Instant::now());
        let mut draft = Draft::of(&running());
        reconcile(&mut draft, &heartbeats, NOW);
        let tenant = &draft.snapshot.tenants["spoke-aa"];
        assert_eq!((tenant.placement.source(id(2)).is_some(), tenant.purge_mark.0), (is_source, purge_mark));
        assert_eq!(draft.snapshot.grant(&tenant.name, id(1), id(2)).is_some(), is_source);
    }
}

#[test]
fn a_cell_is_dead_after_one_unbroken_spell_of_the_limit() {
    let with = |health, seconds: u64| {
        let parts = [format!("[limits]\nreassign_after_secs = {seconds}\n"), cell(1, "")];
        let mut draft = Draft::of(&apply(&State::default(), &parts).unwrap());
        draft.put(Record::Cell(Cell { health, ..Cell::clone(&draft.snapshot.cells[&id(1)]) }));
        draft.finish().0
    };
    let (start, mut downtimes) = (Instant::now(), downtime::Downtimes::default());
    for (second, health, limit, is_dead) in [
        (0, Health::Silent, 600, false),
        (599, Health::Failing, 600, false),
        (600, Health::Silent, 600, true),
        (601, Health::Silent, 0, false),
        (602, Health::Up, 600, false),
        (603, Health::Silent, 600, false),
    ] {
        let dead = downtimes.dead_cells(&with(health, limit), start + Duration::from_secs(second));
        assert_eq!(dead.contains(&id(1)), is_dead, "at second {second}");
    }
}

#[test]
fn removals_are_bounded_and_expire_only_while_no_copy_is_out_of_reach() {
    let name: TenantName = "spoke-aa".parse().unwrap();
    let mut draft = Draft::of(&running());
    for number in (0..300).chain([299]) {
        let filter = (&Filter { target: number.to_string(), ..Filter::default() }).into();
        let removal = Removal { kind: EntryKind::Results, filter, generation: Generation(1), at: NOW };
        removals::record(&mut draft, &name, removal);
    }
    let whole = draft.finish().0;
    let lacking = apply(&whole, &[cell(2, ""), tenant("aa", "")]).unwrap();
    for (state, days, expected) in [(&whole, 30, 256), (&whole, 31, 0), (&lacking, 31, 256)] {
        let mut draft = Draft::of(state);
        removals::forget_expired(&mut draft, NOW + Duration::from_hours(24 * days));
        assert_eq!(draft.snapshot.tenants[&name].removals.len(), expected);
    }
}

#[test]
fn a_tenant_that_imports_from_a_shared_store_keeps_others_off_it() {
    let cells = |keys: &str| cell(1, "") + &cell(9, &format!("external = true\n{keys}"));
    let state = apply(&State::default(), &[cells(""), tenant("aa", "cell = 9")]).unwrap();
    for first in [tenant("aa", "cell = 1"), String::new()] {
        let next = |keys| apply(&state, &[cells(keys), first.clone(), tenant("bb", "cell = 9")]);
        assert!(next("").err().unwrap().contains("both spoke-aa and spoke-bb"));
        assert!(next("isolates_instances = true").is_ok());
    }
}
