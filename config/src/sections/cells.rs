//! `[[cells]]`

use std::{collections::HashMap, time::Duration};

use cellgate_model::{
    Address, Cell, CellId, Credentials, External, ObjectStore,
    sequence::{MAX_ID, MIN_RANGE_IDS, Range},
    time::DAY,
};
use cellgate_proto::GIB;
use toml::de::DeValue;

use super::credentials;
use crate::{CELL_PORT, Config, config::Server, table::Table, values};

const OWN_KEYS: [&str; 7] =
    ["session_prefix", "capacity_gib", "sequence_ranges", "minval", "maxval", "skip_range_validation", "object_store"];

const DEFAULT_IMPORT_PERIOD: Duration = Duration::from_millis(7 * DAY);

/// A configured range, and where it stands in the file.
struct PlacedRange {
    range: Range,
    cell: CellId,
    offset: usize,
}

pub fn read(root: &mut Table, config: &mut Config) {
    let mut taken: HashMap<(&str, String), CellId> = HashMap::new();
    let mut ranges = Vec::new();
    let mut tables = root.tables("cells", "[[cells]]").peekable();
    if tables.peek().is_none() {
        root.fault("cells", "there is no cell: add [[cells]] with an id and an address");
    }
    for mut table in tables {
        let Some(cell) = read_cell(&mut table, config, &mut ranges) else { continue };
        if let Some(first) = config.cell_positions.get(&cell.id) {
            table.fault("id", format!("cell {} is defined twice, first on line {}", cell.id, first.line));
            continue;
        }
        let bucket = |store: &ObjectStore| format!("{:?} {}", store.endpoint, store.url);
        let unique = [
            ("address", Some(cell.address.to_string())),
            ("session_prefix", cell.id_prefix()),
            ("object_store", cell.object_store.as_ref().map(bucket)),
        ];
        for (key, value) in unique {
            if let Some(other) = value.and_then(|value| taken.insert((key, value), cell.id)) {
                table.fault(key, format!("{key}: cell {other} has the same, and each cell needs its own"));
            }
        }
        config.cell_positions.insert(cell.id, table.report.position(table.start));
        config.cells.insert(cell.id, cell);
    }
    report_overlaps(root, ranges);
}

fn report_overlaps(root: &Table, mut ranges: Vec<PlacedRange>) {
    ranges.sort_by_key(|placed| placed.range.minval);
    let mut highest: Option<&PlacedRange> = None;
    for next in &ranges {
        if let Some(last) = highest.filter(|last| last.range.maxval >= next.range.minval) {
            let message = format!("the range {} overlaps {} of cell {}", next.range, last.range, last.cell);
            root.report.add(next.offset, message);
        }
        if highest.is_none_or(|last| last.range.maxval <= next.range.maxval) {
            highest = Some(next);
        }
    }
}

/// Checks every key, also of a cell that has no valid id and so is not returned.
fn read_cell(table: &mut Table, config: &mut Config, all_ranges: &mut Vec<PlacedRange>) -> Option<Cell> {
    let id = table.require("id", values::cell_id);
    let address = table.require("address", values::address(CELL_PORT));
    let region = table.get("region", values::word);
    let session_prefix = table.get("session_prefix", values::word);
    let capacity_bytes = table.get("capacity_gib", values::amount(GIB));
    let orphaned = table.flag("orphaned");
    let object_store = table.table("object_store", "[cells.object_store]").and_then(read_object_store);
    let ranges = read_ranges(table);
    let external = External {
        credentials: Credentials::default(),
        isolates_instances: table.flag("isolates_instances"),
        import_period: table.get("import_days", values::span(DAY)).unwrap_or(DEFAULT_IMPORT_PERIOD),
    };
    let credential_paths = credentials::read(table, address.as_ref());
    let is_external = table.flag("external");
    if is_external {
        table.forbid(&OWN_KEYS, "has no effect on an external cell");
    } else {
        table.forbid(&credentials::KEYS, "needs external = true");
        table.forbid(&["isolates_instances", "import_days"], "needs external = true");
    }

    let id = id?;
    config.add_credential_files(Server::Cell(id), credential_paths);
    all_ranges.extend(ranges.iter().map(|&(range, offset)| PlacedRange { range, cell: id, offset }));
    // A wrong address has been reported. The cell stays, or each tenant that names it would be reported too.
    let stand_in = || Address { host: format!("cell-{id}.invalid"), port: CELL_PORT, plaintext: false };
    Some(Cell {
        region,
        session_prefix,
        capacity_bytes,
        orphaned,
        object_store,
        external: is_external.then_some(external),
        ranges: ranges.iter().map(|(range, _)| *range).collect(),
        ..Cell::new(id, address.unwrap_or_else(stand_in))
    })
}

fn read_ranges(cell: &mut Table) -> Vec<(Range, usize)> {
    let mut ranges = Vec::new();
    let lenient = cell.flag("skip_range_validation");
    for mut table in cell.tables("sequence_ranges", "[[cells.sequence_ranges]]") {
        let lenient = table.flag("skip_range_validation") || lenient;
        ranges.extend(read_range(&mut table, lenient));
    }
    if cell.has("minval") || cell.has("maxval") {
        ranges.extend(read_range(cell, lenient));
        cell.forbid(&["sequence_ranges"], "minval and maxval on the cell are shorthand for it: use one or the other");
    } else {
        // So that a misspelt one is still recognised.
        let _ = (cell.number("minval", 1..=MAX_ID), cell.number("maxval", 1..=MAX_ID));
    }
    ranges
}

fn read_range(table: &mut Table, lenient: bool) -> Option<(Range, usize)> {
    let id = |value: &DeValue| values::whole(1..=MAX_ID)(value).map_err(|rule| format!("{rule} (ids fit in 57 bits)"));
    let (minval, maxval) = (table.require("minval", id), table.require("maxval", id));
    let range = Range { minval: minval?, maxval: maxval? };
    if range.minval > range.maxval {
        table.fault("maxval", "maxval: must not be below minval");
        return None;
    }
    if range.ids() < MIN_RANGE_IDS && !lenient {
        let (ids, least) = (range.ids(), range.minval + MIN_RANGE_IDS - 1);
        let fix = format!("raise maxval to {least}, or set skip_range_validation = true");
        table.fault("maxval", format!("the range holds {ids} ids, and needs {MIN_RANGE_IDS}: {fix}"));
    }
    Some((range, table.offset("minval")))
}

fn read_object_store(mut table: Table) -> Option<ObjectStore> {
    let bucket = |value: &DeValue| {
        let text = values::text(value)?;
        let path = text.strip_prefix("s3://").map(|path| path.trim_end_matches('/')).unwrap_or("");
        let is_segment = |segment: &str| {
            !segment.trim_matches('.').is_empty()
                && segment.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b))
        };
        if path.split('/').all(is_segment) {
            Ok(format!("s3://{path}"))
        } else {
            Err("must look like s3://bucket/prefix".into())
        }
    };
    let url = table.require("url", bucket);
    let endpoint = table.get("endpoint", values::web_url).map(|url| url.as_str().trim_end_matches('/').into());
    let region = table.get("region", values::word);
    Some(ObjectStore { url: url?, endpoint, region })
}
