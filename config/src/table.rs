//! Reads the keys of one TOML table, reporting each fault and going on.

use std::ops::RangeInclusive;

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use crate::{
    problem::{Report, suggestion},
    values::{self, Reader},
};

/// One TOML table that is being read. Dropping it reports the keys that nobody asked for.
pub struct Table<'a> {
    entries: &'a DeTable<'a>,
    /// The byte offset of its header.
    pub start: usize,
    title: &'static str,
    asked: Vec<&'static str>,
    pub report: &'a Report<'a>,
}

impl<'a> Table<'a> {
    pub fn new(entries: &'a DeTable<'a>, start: usize, title: &'static str, report: &'a Report<'a>) -> Self {
        Self { entries, start, title, asked: Vec::with_capacity(24), report }
    }

    fn ask(&mut self, key: &'static str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.asked.push(key);
        self.entries.get(key)
    }

    pub fn has(&self, key: &str) -> bool {
        self.entries.contains_key(key)
    }

    /// The offset of a key's value, or else of the table.
    pub fn offset(&self, key: &str) -> usize {
        self.entries.get(key).map_or(self.start, |value| value.span().start)
    }

    pub fn fault(&self, key: &str, message: impl Into<String>) {
        self.report.add(self.offset(key), message);
    }

    fn convert<T>(&self, key: &str, value: &Spanned<DeValue>, reader: &impl Reader<T>) -> Option<T> {
        reader(value.get_ref()).map_err(|rule| self.report.add(value.span().start, format!("{key}: {rule}"))).ok()
    }

    pub fn get<T>(&mut self, key: &'static str, reader: impl Reader<T>) -> Option<T> {
        let value = self.ask(key)?;
        self.convert(key, value, &reader)
    }

    pub fn require<T>(&mut self, key: &'static str, reader: impl Reader<T>) -> Option<T> {
        if !self.has(key) {
            self.fault(key, format!("{} needs the key {key}", self.title));
        }
        self.get(key, reader)
    }

    pub fn flag(&mut self, key: &'static str) -> bool {
        self.get(key, values::boolean).unwrap_or(false)
    }

    pub fn number(&mut self, key: &'static str, allowed: RangeInclusive<u64>) -> Option<u64> {
        self.get(key, values::whole(allowed))
    }

    pub fn list<T>(&mut self, key: &'static str, max_entries: usize, reader: impl Reader<T>) -> Vec<T> {
        match self.ask(key).map(Spanned::get_ref) {
            None => {}
            Some(DeValue::Array(items)) if items.len() <= max_entries => {
                return items.iter().filter_map(|item| self.convert(key, item, &reader)).collect();
            }
            Some(DeValue::Array(_)) => self.fault(key, format!("{key}: may have {max_entries} entries at most")),
            Some(_) => self.fault(key, format!("{key}: must be a list, as in {key} = […]")),
        }
        Vec::new()
    }

    pub fn table(&mut self, key: &'static str, title: &'static str) -> Option<Table<'a>> {
        let value = self.ask(key)?;
        let entries = value.get_ref().as_table();
        if entries.is_none() {
            self.fault(key, format!("{key}: must be one table, written {title}"));
        }
        Some(Table::new(entries?, value.span().start, title, self.report))
    }

    pub fn tables(&mut self, key: &'static str, title: &'static str) -> impl Iterator<Item = Table<'a>> + use<'a> {
        let items: &[_] = match self.ask(key).map(Spanned::get_ref) {
            Some(DeValue::Array(items)) if items.iter().all(|item| item.get_ref().is_table()) => items,
            Some(_) => {
                self.fault(key, format!("{key}: write each entry under {title}, with double brackets"));
                &[]
            }
            None => &[],
        };
        let report = self.report;
        items
            .iter()
            .filter_map(move |item| Some(Table::new(item.get_ref().as_table()?, item.span().start, title, report)))
    }

    /// Reports each of `keys` that is set though it would do nothing.
    pub fn forbid(&self, keys: &[&str], reason: &str) {
        for key in keys.iter().filter(|key| self.has(key)) {
            self.fault(key, format!("{key}: {reason}"));
        }
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        for key in self.entries.keys().filter(|key| !self.asked.contains(&key.get_ref().as_ref())) {
            let word: &str = key.get_ref();
            let fix = suggestion(word, self.asked.iter().copied())
                .unwrap_or_else(|| format!(": its keys are {}", self.asked.join(", ")));
            self.report.add(key.span().start, format!("unknown key {word:?} in {}{fix}", self.title));
        }
    }
}
