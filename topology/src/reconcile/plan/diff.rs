//! One line for each key that changes, with a mark on those that deserve a second look.

use std::collections::BTreeMap;

use cellgate_config::Config;
use cellgate_model::Settings;

use super::keys::{self, Key};

/// Why a change stands out.
#[derive(Clone, Copy)]
pub enum Risk {
    WidensAccess,
    DropsData,
}

impl Risk {
    pub fn mark(self, line: &str) -> String {
        match self {
            Self::WidensAccess => format!("! WIDENS ACCESS: {line}"),
            Self::DropsData => format!("! DROPS DATA: {line}"),
        }
    }
}

fn risk(table_before: &[Key], old: &Key, new: &Key) -> Option<Risk> {
    // Against the whole table, since a rule that has only moved opens nothing.
    let was_open = |opening| table_before.iter().flat_map(|key| &key.openings).any(|open| open.includes(opening));
    if !new.openings.iter().all(was_open) || new.open_until > old.open_until {
        Some(Risk::WidensAccess)
    } else if old.holds_data || new.room < old.room {
        Some(Risk::DropsData)
    } else {
        None
    }
}

fn line(table: &str, key: &str, old: Option<&str>, new: Option<&str>) -> String {
    format!("{table}: {key}: {} -> {}", old.unwrap_or("not set"), new.unwrap_or("not set"))
}

pub fn of_table(table: &str, before: &[Key], after: &[Key]) -> Vec<String> {
    let unset = Key::default();
    let find = |keys: &'_ [Key], name: &str| keys.iter().find(|key| key.name == name).unwrap_or(&unset).clone();
    let removed = before.iter().filter(|old| after.iter().all(|new| new.name != old.name));
    let mut lines = Vec::new();
    for name in after.iter().chain(removed).map(|key| &key.name) {
        let (old, new) = (find(before, name), find(after, name));
        if old.value != new.value {
            let line = line(table, name, old.value.as_deref(), new.value.as_deref());
            lines.push(risk(before, &old, &new).map_or(line.clone(), |risk| risk.mark(&line)));
        }
    }
    lines
}

pub fn of_settings(before: &Settings, after: &Settings) -> Vec<String> {
    let mut old_tables: BTreeMap<_, _> = keys::of_settings(before).into_iter().collect();
    let mut lines = Vec::new();
    for (table, new) in keys::of_settings(after) {
        let old = old_tables.remove(&table);
        lines.extend(old.is_none().then(|| format!("{table} is added")));
        lines.extend(of_table(&table, &old.unwrap_or_default(), &new));
    }
    lines.extend(old_tables.keys().map(|table| format!("{table} is removed")));
    lines
}

/// What no record holds: the names of credential files, and `[topology]`.
pub fn of_files(before: &Config, after: &Config) -> Vec<String> {
    let named = |config: &Config| -> BTreeMap<_, _> {
        config.named_files().map(|(table, key, path)| ((table, key), format!("{path:?}"))).collect()
    };
    let (old, new) = (named(before), named(after));
    let mut lines = Vec::new();
    for place in new.keys().chain(old.keys().filter(|place| !new.contains_key(place))) {
        let (old, new) = (old.get(place).map(String::as_str), new.get(place).map(String::as_str));
        if old != new {
            let line = line(&place.0, place.1, old, new);
            lines.push(if place.1 == "jwks_file" { Risk::WidensAccess.mark(&line) } else { line });
        }
    }
    let addresses =
        |config: &Config| config.topology.addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    if before.topology.addresses != after.topology.addresses {
        let line = line("[topology]", "address and replicas", Some(&addresses(before)), Some(&addresses(after)));
        lines.push(format!("{line}, when the processes restart"));
    }
    // The URL may hold a password.
    if before.topology.database != after.topology.database {
        let change =
            "[topology]: database changes when topology restarts; `cellgate backup` and `restore` bring the keys along";
        lines.push(Risk::DropsData.mark(change));
    }
    lines
}
