//! The table of records, and the version that orders its changes.

use cellgate_model::{Update, Version};
use cellgate_proto::v1;
use prost::Message;
use sqlx::AssertSqlSafe;
use tonic::Status;

use super::{Access, Database, DatabaseError, placeholders, transaction::Transaction};
use crate::state::Change;

/// A removed record's row stays for this many versions, so that other replicas learn of it.
pub(super) const HISTORY: u64 = 10_000;
const ROWS_PER_STATEMENT: usize = 200;

impl Database {
    /// What has changed since a version, if anything has.
    pub async fn records_since(&self, known: &Version) -> Result<Option<Update>, Status> {
        let mut transaction = self.pool.begin(Access::Read).await?;
        let (lineage, number): (String, i64) =
            transaction.fetch_one(sqlx::query("SELECT lineage, version FROM head")).await?;
        let version = Version { lineage, number: number as u64 };
        if version == *known {
            transaction.commit().await?;
            return Ok(None);
        }
        // A lower number in the same lineage is a database that was recovered to an earlier time.
        let is_within_history = (known.number..known.number + HISTORY).contains(&version.number);
        let reset = version.lineage != known.lineage || !is_within_history;
        let after = if reset { -1 } else { known.number as i64 };
        let changed = sqlx::query("SELECT removed, body FROM records WHERE version > $1").bind(after);
        let rows = transaction.fetch_all(changed).await?;
        transaction.commit().await?;
        Ok(Some(decode(&version, reset, rows)?))
    }

    /// False if the database is no longer at the version before `version`.
    pub async fn commit(&self, version: &Version, changes: &[Change]) -> Result<bool, Status> {
        let number = version.number as i64;
        let mut transaction = self.pool.begin(Access::Write).await?;
        let advance = sqlx::query("UPDATE head SET version = $1 WHERE version = $1 - 1 AND lineage = $2");
        if transaction.execute(advance.bind(number).bind(&version.lineage)).await? == 0 {
            return Ok(false);
        }
        for changes in changes.chunks(ROWS_PER_STATEMENT) {
            write_rows(&mut transaction, number, changes).await?;
        }
        let forget = sqlx::query("DELETE FROM records WHERE removed = 1 AND version = $1");
        transaction.execute(forget.bind(number - HISTORY as i64)).await?;
        transaction.commit().await?;
        if let Some(copier) = &self.copier {
            copier.catch_up(self).await;
        }
        Ok(true)
    }
}

async fn write_rows(transaction: &mut Transaction<'_>, version: i64, changes: &[Change]) -> Result<(), DatabaseError> {
    let mut query = sqlx::query(AssertSqlSafe(format!(
        "INSERT INTO records VALUES {} ON CONFLICT (name) DO UPDATE \
         SET version = excluded.version, removed = excluded.removed, body = excluded.body",
        placeholders(changes.len(), 4)
    )));
    for change in changes {
        let body = match &change.new {
            Some(record) => v1::Record::from(record),
            None => v1::Record::from(&change.key),
        };
        let removed = i64::from(change.new.is_none());
        query = query.bind(change.key.to_string()).bind(version).bind(removed).bind(body.encode_to_vec());
    }
    transaction.execute(query).await.map(drop)
}

/// Each row holds the columns `removed` and `body`.
fn decode(version: &Version, reset: bool, rows: Vec<(i64, Vec<u8>)>) -> Result<Update, Status> {
    let damaged = || Status::internal("a record in its database is damaged");
    let mut update = v1::Update { version: Some(version.into()), reset, ..v1::Update::default() };
    for (removed, body) in rows {
        let record = v1::Record::decode(body.as_slice()).map_err(|_| damaged())?;
        match removed {
            0 => update.put.push(record),
            _ => update.removed.push(record),
        }
    }
    update.try_into().map_err(|_| damaged())
}
