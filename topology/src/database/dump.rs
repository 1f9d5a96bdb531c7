//! The database's content in a form that either kind of database can load.

use anyhow::ensure;
use cellgate_net::random;
use prost::Message;
use sqlx::{AssertSqlSafe, Row as _, any::AnyRow};

use super::{Access, Database, MIGRATIONS, placeholders};

/// A table's name, and the kinds of its columns: text, number or bytes.
type Table = (&'static str, &'static str);

pub(super) const RECORDS: Table = ("records", "tnnb");
const TABLES: [Table; 5] =
    [RECORDS, ("claim_owners", "ttn"), ("claims", "tttt"), ("metadata", "tnb"), ("key_use", "tn")];

/// Every row that a backup holds.
#[derive(Clone, PartialEq, Message)]
pub struct Dump {
    #[prost(uint32, tag = 1)]
    pub(super) schema: u32,
    #[prost(int64, tag = 2)]
    pub(super) version: i64,
    #[prost(message, repeated, tag = 3)]
    pub(super) rows: Vec<Row>,
}

/// Its columns of each kind, in order.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Row {
    #[prost(string, tag = 1)]
    pub(super) table: String,
    #[prost(string, repeated, tag = 2)]
    pub(super) texts: Vec<String>,
    #[prost(int64, repeated, tag = 3)]
    pub(super) numbers: Vec<i64>,
    #[prost(bytes = "vec", repeated, tag = 4)]
    pub(super) bytes: Vec<Vec<u8>>,
}

impl Row {
    pub(super) fn read((table, kinds): Table, found: &AnyRow) -> sqlx::Result<Self> {
        let mut row = Self { table: table.into(), ..Self::default() };
        for (column, kind) in kinds.chars().enumerate() {
            match kind {
                't' => row.texts.push(found.try_get(column)?),
                'n' => row.numbers.push(found.try_get(column)?),
                _ => row.bytes.push(found.try_get(column)?),
            }
        }
        Ok(row)
    }
}

impl Database {
    pub async fn dump(&self) -> anyhow::Result<Dump> {
        let mut transaction = self.pool.begin(Access::Read).await?.for_whole_tables();
        let (version,) = transaction.fetch_one(sqlx::query("SELECT version FROM head")).await?;
        let mut dump = Dump { schema: MIGRATIONS.len() as u32, version, rows: Vec::new() };
        for (table, kinds) in TABLES {
            for found in transaction.rows(sqlx::query(AssertSqlSafe(format!("SELECT * FROM {table}")))).await? {
                dump.rows.push(Row::read((table, kinds), &found)?);
            }
        }
        Ok(dump)
    }

    pub async fn is_empty(&self) -> anyhow::Result<bool> {
        Ok(self.read::<(i64,)>(sqlx::query("SELECT version FROM head")).await? == [(0,)])
    }

    /// Replaces everything, under a new lineage, so that routers and cells take it though its version is lower.
    pub async fn load(&self, dump: &Dump) -> anyhow::Result<()> {
        self.load_as(dump, &random::id()).await?;
        Ok(self.forget_replaced()?)
    }

    pub(super) async fn load_as(&self, dump: &Dump, lineage: &str) -> anyhow::Result<()> {
        ensure!(dump.schema as usize <= MIGRATIONS.len(), "the backup was made by a newer cellgate");
        let mut transaction = self.pool.begin(Access::Write).await?.for_whole_tables();
        let head = sqlx::query("UPDATE head SET lineage = $1, version = $2");
        transaction.execute(head.bind(lineage).bind(dump.version)).await?;
        for (table, kinds) in TABLES {
            transaction.execute(AssertSqlSafe(format!("DELETE FROM {table}"))).await?;
            for rows in dump.rows.iter().filter(|row| row.table == table).collect::<Vec<_>>().chunks(200) {
                let mut insert = sqlx::query(AssertSqlSafe(format!(
                    "INSERT INTO {table} VALUES {}",
                    placeholders(rows.len(), kinds.len())
                )));
                for row in rows {
                    let (mut texts, mut numbers, mut bytes) = (row.texts.iter(), row.numbers.iter(), row.bytes.iter());
                    insert = kinds.chars().fold(insert, |insert, kind| match kind {
                        't' => insert.bind(texts.next().cloned()),
                        'n' => insert.bind(numbers.next().copied()),
                        _ => insert.bind(bytes.next().cloned()),
                    });
                }
                transaction.execute(insert).await?;
            }
        }
        Ok(transaction.commit().await?)
    }
}
