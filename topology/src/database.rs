//! SQLite or PostgreSQL, in SQL that both understand.

mod claims;
mod copier;
mod copy;
mod dump;
mod error;
mod key_use;
mod mend;
mod metadata;
mod postgres;
mod records;
mod replicas;
mod transaction;

use std::{path::Path, time::Duration};

use anyhow::{Context, ensure};
use cellgate_net::{backoff::Backoff, random};
use sqlx::{
    AssertSqlSafe, FromRow,
    any::AnyRow,
    sqlite::{SqliteConnectOptions, SqliteJournalMode},
};

use self::{
    copier::Copier,
    error::DatabaseError,
    transaction::{Access, Pool, Query},
};
pub use self::{dump::Dump, replicas::ReplicaRow};
use crate::folder::ClusterFolder;

/// In order. A released one is never changed: add the next.
const MIGRATIONS: [&str; 1] = [include_str!("database/1.sql")];
/// An arbitrary number that replicas lock while they migrate.
const MIGRATION_LOCK: i64 = 0x63_65_6c_6c;

/// Topology's tables, on either kind of database.
pub struct Database {
    pool: Pool,
    /// PostgreSQL, which other replicas may be using too.
    pub is_shared: bool,
    folder: ClusterFolder,
    /// For SQLite, in the topology that serves it.
    copier: Option<Copier>,
}

/// `($1, $2), ($3, $4)` for two rows of two columns.
fn placeholders(rows: usize, columns: usize) -> String {
    let row =
        |row: usize| (1..=columns).map(|column| format!("${}", row * columns + column)).collect::<Vec<_>>().join(", ");
    (0..rows).map(|number| format!("({})", row(number))).collect::<Vec<_>>().join(", ")
}

async fn open_sqlite(file: &Path) -> anyhow::Result<Pool> {
    let file = std::path::absolute(file)?;
    let options = SqliteConnectOptions::new().filename(&file).create_if_missing(true);
    let pool = postgres::pool_options().connect_with(options.journal_mode(SqliteJournalMode::Wal)).await;
    Ok(Pool::Sqlite(pool.map_err(DatabaseError::Failed).with_context(|| format!("cannot open {}", file.display()))?))
}

impl Database {
    /// `url` is PostgreSQL's; without it the database is a file in the cluster folder.
    pub async fn open(folder: &ClusterFolder, url: Option<&str>) -> anyhow::Result<Self> {
        match url {
            Some(url) => Self::over(Pool::Postgres(Box::new(postgres::Server::new(url)?)), folder).await,
            None => Self::open_file(&folder.database(), folder).await,
        }
    }

    async fn open_file(file: &Path, folder: &ClusterFolder) -> anyhow::Result<Self> {
        Self::over(open_sqlite(file).await?, folder).await
    }

    async fn over(pool: Pool, folder: &ClusterFolder) -> anyhow::Result<Self> {
        let database =
            Self { is_shared: matches!(pool, Pool::Postgres(_)), pool, folder: folder.clone(), copier: None };
        if let Err(error) = database.migrate().await {
            database.close().await;
            return Err(error.context("cannot open the database"));
        }
        Ok(database)
    }

    /// Opens the file after a check for damage, and keeps a copy of it from then on.
    async fn open_with_copy(folder: &ClusterFolder) -> anyhow::Result<Self> {
        Self::mend(folder).await?;
        let mut database = Self::open(folder, None).await?;
        if let Pool::Sqlite(pool) = &database.pool {
            let handle =
                Self { pool: Pool::Sqlite(pool.clone()), is_shared: false, folder: folder.clone(), copier: None };
            database.copier = Some(Copier::start(handle, folder.database_copy()).await);
        }
        Ok(database)
    }

    /// For the topology that serves it. Waits for a server that is not up yet, as when both are started together.
    pub async fn open_with_retry(folder: &ClusterFolder, url: Option<&str>) -> anyhow::Result<Self> {
        if url.is_none() {
            return Self::open_with_copy(folder).await;
        }
        let mut backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(2));
        loop {
            match Self::open(folder, url).await {
                Err(error) if error.downcast_ref().is_some_and(DatabaseError::is_transient) => {
                    tracing::warn!("waiting for the database: {}", error.root_cause());
                    backoff.pause().await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Runs one statement that changes something.
    async fn write(&self, query: Query<'_>) -> Result<(), DatabaseError> {
        let mut transaction = self.pool.begin(Access::Write).await?;
        transaction.execute(query).await?;
        transaction.commit().await
    }

    /// Runs one statement that only reads.
    async fn read<T>(&self, query: Query<'_>) -> Result<Vec<T>, DatabaseError>
    where
        T: for<'r> FromRow<'r, AnyRow>,
    {
        let mut transaction = self.pool.begin(Access::Read).await?;
        let rows = transaction.fetch_all(query).await?;
        transaction.commit().await?;
        Ok(rows)
    }

    async fn migrate(&self) -> anyhow::Result<()> {
        let mut transaction = self.pool.begin(Access::Write).await?;
        if self.is_shared {
            transaction.execute(sqlx::query("SELECT 1 FROM pg_advisory_xact_lock($1)").bind(MIGRATION_LOCK)).await?;
        }
        transaction.execute("CREATE TABLE IF NOT EXISTS migrations (number BIGINT PRIMARY KEY)").await?;
        let done = transaction.rows(sqlx::query("SELECT number FROM migrations")).await?.len();
        ensure!(
            done <= MIGRATIONS.len(),
            "it has schema {done}, and this cellgate knows up to {}: run a newer one",
            MIGRATIONS.len()
        );
        for (number, sql) in MIGRATIONS.iter().enumerate().skip(done) {
            transaction = transaction.for_whole_tables();
            let sql = if self.is_shared { sql.to_string() } else { sql.replace("BYTEA", "BLOB") };
            transaction.execute(AssertSqlSafe(sql)).await?;
            transaction.execute(sqlx::query("INSERT INTO migrations VALUES ($1)").bind(number as i64 + 1)).await?;
        }
        if done == 0 {
            transaction.execute(sqlx::query("INSERT INTO head VALUES ($1, 0)").bind(random::id())).await?;
        }
        Ok(transaction.commit().await?)
    }

    pub async fn close(&self) {
        if let Some(copier) = &self.copier {
            copier.finish(self).await;
        }
        let _ = tokio::time::timeout(Duration::from_secs(1), self.pool.close()).await;
    }
}
