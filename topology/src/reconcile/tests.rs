use std::time::Instant;

use cellgate_model::{CellId, CellMemo, Record, sequence::Range};

use super::*;
use crate::{
    reports::{CellDetails, CellReport, Phase},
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
