//! `[[cells]]`

use std::collections::HashMap;

use cellgate_model::{
    CellId,
    sequence::{MAX_ID, MIN_RANGE_IDS},
    time::DAY,
};
use cellgate_proto::{
    GIB,
    v1::{Cell, External, ObjectStore, Range},
};
use toml::de::DeValue;

use super::credentials;
use crate::{
    CELL_PORT, Config,
    config::{CREDENTIAL_KEYS, Server},
    table::Table,
    values,
};

const OWN_KEYS: [&str; 7] =
    ["session_prefix", "capacity_gib", "sequence_ranges", "minval", "maxval", "skip_range_validation", "object_store"];

pub fn read(root: &mut Table, config: &mut Config) {
    let mut taken: HashMap<(&str, String), CellId> = HashMap::new();
    let mut ranges = Vec::new();
    let mut tables = root.tables("cells", "[[cells]]").peekable();
    if tables.peek().is_none() {
        root.fault("cells", "there is no cell: add [[cells]] with an id and an address");
    }
    for mut table in tables {
        let cell = read_cell(&mut table, config, &mut ranges);
        if let Some(first) = config.cell_positions.get(&cell.id) {
            table.fault("id", format!("cell {} is defined twice, first on line {}", cell.id, first.line));
            continue;
        }
        let bucket = cell.object_store.as_ref().map(|store| format!("{} {}", store.endpoint, store.url));
        let unique = [
            ("address", cell.address_text()),
            ("session_prefix", cell.session_prefix.clone()),
            ("object_store", bucket.unwrap_or_default()),
        ];
        for (key, value) in unique.into_iter().filter(|(_, value)| !value.is_empty()) {
            if let Some(other) = taken.insert((key, value), cell.id) {
                table.fault(key, format!("{key}: cell {other} has the same, and each cell needs its own"));
            }
        }
        if cell.id != 0 {
            config.cell_positions.insert(cell.id, table.report.position(table.start));
            config.cells.insert(cell.id, cell);
        }
    }
    ranges.sort_by_key(|placed: &PlacedRange| placed.range.minval);
    let mut highest: Option<&PlacedRange> = None;
    for next in &ranges {
        if let Some(last) = highest.filter(|last| last.range.maxval >= next.range.minval) {
            let message = format!("the range {} overlaps {} of cell {}", next.range, last.range, last.cell);
            root.report.add(next.offset, message);
        }
        highest = highest.filter(|last| last.range.maxval > next.range.maxval).or(Some(next));
    }
}

struct PlacedRange {
    range: Range,
    cell: CellId,
    offset: usize,
}

fn read_cell(table: &mut Table, config: &mut Config, all_ranges: &mut Vec<PlacedRange>) -> Cell {
    let mut cell = Cell {
        id: table.require("id", values::cell_id).unwrap_or(0),
        address: table.require("address", values::address(CELL_PORT)),
        region: table.get("region", values::word).unwrap_or_default(),
        session_prefix: table.get("session_prefix", session_prefix).unwrap_or_default(),
        capacity_bytes: table.get("capacity_gib", values::amount(GIB)).unwrap_or(0),
        orphaned: table.flag("orphaned"),
        object_store: table.table("object_store", "[cells.object_store]").map(read_object_store),
        ..Cell::default()
    };
    for (range, offset) in read_ranges(table) {
        cell.ranges.push(range);
        all_ranges.push(PlacedRange { range, cell: cell.id, offset });
    }

    let external = External {
        credentials: None,
        isolates_instances: table.flag("isolates_instances"),
        import_millis: table.get("import_days", values::amount(DAY)).unwrap_or(7 * DAY),
    };
    let plaintext = cell.address.as_ref().is_some_and(|address| address.plaintext);
    credentials::read(table, Server::Cell(cell.id), plaintext, config);
    if table.flag("external") {
        table.forbid(&OWN_KEYS, "has no effect on an external cell");
        cell.external = Some(external);
    } else {
        table.forbid(&[&CREDENTIAL_KEYS[..], &["isolates_instances", "import_days"]].concat(), "needs external = true");
    }
    cell
}

fn session_prefix(value: &DeValue) -> Result<String, String> {
    let prefix = values::word(value)?;
    if prefix.ends_with(|c: char| c.is_ascii_digit()) {
        return Err(format!("an id follows it, so it must not end in a digit: try \"{prefix}:\""));
    }
    Ok(prefix)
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

fn read_object_store(mut table: Table) -> ObjectStore {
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
    ObjectStore {
        url: table.require("url", bucket).unwrap_or_default(),
        endpoint: table
            .get("endpoint", values::web_url)
            .map(|url| url.as_str().trim_end_matches('/').into())
            .unwrap_or_default(),
        region: table.get("region", values::word).unwrap_or_default(),
    }
}
