//! A second copy of the SQLite database, with checksums. SQLite has none, so it cannot tell a flipped bit in a row.
//!
//! The file has a header line, and then `Part`s, each sealed and with its length (8 bytes, big-endian) in front. The
//! first holds every row, and each further one the records that have changed since.

use std::{collections::BTreeMap, io::Write, path::Path};

use cellgate_net::files;
use prost::Message;

use super::{
    dump::{self, Dump, Row},
    records::HISTORY,
};

const HEADER: &[u8] = b"cellgate database copy 1\n";
const RECORDS: &str = dump::RECORDS.0;

/// The database at one version, or what has changed up to it.
#[derive(Clone, PartialEq, Message)]
pub struct Part {
    #[prost(string, tag = 1)]
    pub(super) lineage: String,
    #[prost(message, required, tag = 2)]
    pub(super) dump: Dump,
    /// The statements that made the tables.
    #[prost(string, repeated, tag = 3)]
    pub(super) statements: Vec<String>,
    /// Topology stopped after this, so no table has changed since. Only changes to records are copied at once.
    #[prost(bool, tag = 4)]
    pub is_final: bool,
}

/// What a file holds.
pub struct Saved {
    /// Its parts up to the first that is damaged, as one.
    pub sound: Option<Part>,
    pub is_damaged: bool,
}

fn name_of(record: &Row) -> Option<&String> {
    record.texts.first()
}

fn version_of(record: &Row) -> i64 {
    record.numbers.first().copied().unwrap_or_default()
}

impl Part {
    pub fn version(&self) -> i64 {
        self.dump.version
    }

    fn records(&self) -> BTreeMap<Option<&String>, &Row> {
        self.dump.rows.iter().filter(|row| row.table == RECORDS).map(|row| (name_of(row), row)).collect()
    }

    /// Without the rows that only note a removal, since the database forgets those after a while.
    fn live_records(&self) -> BTreeMap<Option<&String>, &Row> {
        let mut records = self.records();
        records.retain(|_, record| record.numbers.get(1) == Some(&0));
        records
    }

    fn other_rows(&self) -> impl Iterator<Item = &Row> {
        self.dump.rows.iter().filter(|row| row.table != RECORDS)
    }

    /// Whether nothing worth a write has changed but records. Usage and the last use of keys are reported again.
    pub fn has_claims_of(&self, other: &Self) -> bool {
        let is_claim = |row: &&Row| row.table.starts_with("claim");
        self.other_rows().filter(is_claim).eq(other.other_rows().filter(is_claim))
    }

    /// Whether a database that SQLite can read has lost or changed something since this copy was made of it.
    pub fn contradicts(&self, database: &Self) -> bool {
        let (copied, found) = (self.live_records(), database.live_records());
        if database.lineage != self.lineage {
            // A file that was emptied begins a new lineage, and so does a restore.
            return database.version() == 0 || (database.version() == self.version() && copied == found);
        }
        if database.dump.schema != self.dump.schema {
            return database.version() < self.version();
        }
        if database.statements != self.statements || database.version() < self.version() {
            return true;
        }
        if database.version() == self.version() {
            return copied != found || (self.is_final && !database.other_rows().eq(self.other_rows()));
        }
        // The copy is behind, after a crash or a run of an older release. What has not changed since must be the same.
        let all = database.records();
        let is_ahead = |record: &Row| version_of(record) > self.version();
        let has_kept_all =
            copied.iter().all(|(name, old)| all.get(name).is_some_and(|new| new == old || is_ahead(new)));
        let may_have_forgotten = database.version() - self.version() >= HISTORY as i64;
        let latest = all.values().map(|record| version_of(record)).max();
        !(has_kept_all || may_have_forgotten) || latest != Some(database.version())
    }

    /// Takes in what a database of the same lineage has that this copy may lack.
    pub fn take_newer_rows(&mut self, database: &Self) {
        if database.lineage != self.lineage || database.version() < self.version() {
            return;
        }
        let mut records = self.records();
        let is_newer = |record: &&Row| (self.version() + 1..=database.version()).contains(&version_of(record));
        records.extend(database.records().into_iter().filter(|(_, record)| is_newer(record)));
        let version = records.values().map(|record| version_of(record)).fold(self.version(), i64::max);
        let others = if self.is_final && version == self.version() { &*self } else { database };
        self.dump.rows = records.into_values().chain(others.other_rows()).cloned().collect();
        self.dump.version = version;
    }

    fn framed(&self) -> Vec<u8> {
        let sealed = files::seal(self.encode_to_vec());
        [&(sealed.len() as u64).to_be_bytes()[..], &sealed].concat()
    }

    /// Replaces the file by this part, which holds every row. Says how long it is.
    pub fn write(&self, path: &Path) -> anyhow::Result<usize> {
        let bytes = [HEADER, &self.framed()].concat();
        files::write_private(path, &bytes).map(|()| bytes.len())
    }

    /// Says by how much the file has grown.
    pub fn append(&self, path: &Path) -> anyhow::Result<usize> {
        let (mut file, bytes) = (std::fs::File::options().append(true).open(path)?, self.framed());
        file.write_all(&bytes)?;
        file.sync_data()?;
        Ok(bytes.len())
    }
}

fn next_part(rest: &mut &[u8]) -> Option<Part> {
    let (length, after) = rest.split_first_chunk::<8>()?;
    let (sealed, after) = after.split_at_checked(u64::from_be_bytes(*length).try_into().ok()?)?;
    let part = Part::decode(files::unseal(sealed)?).ok()?;
    *rest = after;
    Some(part)
}

impl Saved {
    pub fn read(path: &Path) -> Self {
        let Ok(bytes) = std::fs::read(path) else { return Self { sound: None, is_damaged: false } };
        let mut rest = bytes.strip_prefix(HEADER).unwrap_or_default();
        let Some(mut whole) = next_part(&mut rest) else { return Self { sound: None, is_damaged: true } };
        let (records, others): (Vec<_>, _) = whole.dump.rows.into_iter().partition(|row| row.table == RECORDS);
        let by_name = |record: Row| (name_of(&record).cloned(), record);
        let mut records: BTreeMap<_, _> = records.into_iter().map(by_name).collect();
        while let Some(changes) = next_part(&mut rest) {
            whole.dump.version = changes.dump.version;
            records.extend(changes.dump.rows.into_iter().map(by_name));
        }
        whole.dump.rows = records.into_values().chain(others).collect();
        Self { sound: Some(whole), is_damaged: !rest.is_empty() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each record is a name, a version and a body.
    fn part(lineage: &str, version: i64, records: &[(&str, i64, u8)]) -> Part {
        let row = |(name, version, body): &(&str, i64, u8)| Row {
            table: RECORDS.into(),
            texts: vec![name.to_string()],
            numbers: vec![*version, 0],
            bytes: vec![vec![*body]],
        };
        let dump = Dump { schema: 1, version, rows: records.iter().map(row).collect() };
        Part { lineage: lineage.into(), dump, ..Part::default() }
    }

    #[test]
    fn only_a_database_that_has_lost_or_changed_something_is_contradicted() {
        let copy = part("one", 2, &[("a", 1, 0), ("b", 2, 0)]);
        for (name, database, expected) in [
            ("the same", copy.clone(), false),
            ("a flipped bit", part("one", 2, &[("a", 1, 1), ("b", 2, 0)]), true),
            ("a lost commit", part("one", 1, &[("a", 1, 0)]), true),
            ("emptied", part("two", 0, &[]), true),
            ("a flipped lineage", part("onf", 2, &[("a", 1, 0), ("b", 2, 0)]), true),
            ("a flipped version", part("one", 6, &[("a", 1, 0), ("b", 2, 0)]), true),
            ("restored", part("two", 1, &[("a", 1, 0)]), false),
            ("ahead", part("one", 3, &[("a", 3, 5), ("b", 2, 0)]), false),
            ("ahead, with a lost row", part("one", 3, &[("a", 3, 5)]), true),
        ] {
            assert_eq!(copy.contradicts(&database), expected, "{name}");
        }
    }
}
