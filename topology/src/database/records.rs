//! The table of records, and the version that orders its changes.

use cellgate_proto::v1::{Record, Version, record::Kind};
use prost::Message;
use sqlx::AssertSqlSafe;
use tonic::Status;

use super::{Database, placeholders, timed};
use crate::state::Change;

/// A removed record's row stays for this many versions, so that other replicas learn of it.
const HISTORY: u64 = 10_000;
const ROWS_PER_STATEMENT: usize = 200;

/// The records that have changed since some version.
pub struct RecordUpdate {
    pub version: Version,
    /// The records replace all that was known.
    pub is_everything: bool,
    /// Each with whether it was removed.
    pub records: Vec<(Kind, bool)>,
}

impl Database {
    pub async fn records_since(&self, known: &Version) -> Result<Option<RecordUpdate>, Status> {
        let head = || sqlx::query_as::<_, (String, i64)>("SELECT lineage, version FROM head");
        let as_version = |(lineage, number): (String, i64)| Version { lineage, number: number as u64 };
        timed(async {
            if as_version(head().fetch_one(&self.pool).await?) == *known {
                return Ok(None);
            }
            let mut transaction = self.begin_reading().await?;
            let version = as_version(head().fetch_one(&mut *transaction).await?);
            // A lower number in the same lineage is a database that was recovered to an earlier time.
            let is_everything =
                version.lineage != known.lineage || !(known.number..known.number + HISTORY).contains(&version.number);
            let rows = sqlx::query_as::<_, (i64, Vec<u8>)>(
                "SELECT removed, body FROM records WHERE version > $1 ORDER BY removed DESC",
            );
            let rows =
                rows.bind(if is_everything { -1 } else { known.number as i64 }).fetch_all(&mut *transaction).await?;
            transaction.commit().await?;
            let mut records = Vec::with_capacity(rows.len());
            for (removed, body) in rows {
                let record = Record::decode(body.as_slice())
                    .map_err(|_| Status::internal("a record in its database is damaged"))?;
                records.extend(record.kind.map(|kind| (kind, removed != 0)));
            }
            Ok(Some(RecordUpdate { version, is_everything, records }))
        })
        .await
    }

    /// False if the database is no longer at the version before `version`.
    pub async fn commit(&self, version: &Version, changes: &[Change]) -> Result<bool, Status> {
        let number = version.number as i64;
        timed(async {
            let mut transaction = self.begin_writing().await?;
            let advance = sqlx::query("UPDATE head SET version = $1 WHERE version = $1 - 1 AND lineage = $2");
            if advance.bind(number).bind(&version.lineage).execute(&mut *transaction).await?.rows_affected() == 0 {
                return Ok(false);
            }
            for changes in changes.chunks(ROWS_PER_STATEMENT) {
                let mut query = sqlx::query(AssertSqlSafe(format!(
                    "INSERT INTO records VALUES {} ON CONFLICT (name) DO UPDATE \
                     SET version = excluded.version, removed = excluded.removed, body = excluded.body",
                    placeholders(changes.len(), 4)
                )));
                for change in changes {
                    let kind = change.new.clone().or_else(|| change.old.as_ref().map(Kind::name_only));
                    let name = kind.as_ref().map(|kind| kind.key().as_str().to_owned());
                    query = query
                        .bind(name)
                        .bind(number)
                        .bind(i64::from(change.new.is_none()))
                        .bind(Record { kind }.encode_to_vec());
                }
                query.execute(&mut *transaction).await?;
            }
            let forget = sqlx::query("DELETE FROM records WHERE removed = 1 AND version = $1");
            forget.bind(number - HISTORY as i64).execute(&mut *transaction).await?;
            transaction.commit().await?;
            Ok(true)
        })
        .await
    }
}
