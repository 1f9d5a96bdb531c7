//! SQLite or PostgreSQL, in SQL that both understand.

mod claims;
mod dump;
mod key_use;
mod metadata;
mod records;
mod replicas;

use std::time::Duration;

use anyhow::{Context, ensure};
use cellgate_net::{backoff::Backoff, random};
use sqlx::{Any, AnyPool, AssertSqlSafe, Transaction, any::AnyPoolOptions};
use tonic::Status;

pub use self::{dump::Dump, replicas::ReplicaRow};
use crate::folder::ClusterFolder;

/// In order. A released one is never changed: add the next.
const MIGRATIONS: [&str; 1] = [include_str!("database/1.sql")];
/// An arbitrary number that replicas lock while they migrate.
const MIGRATION_LOCK: i64 = 0x63_65_6c_6c;
/// A database that hangs must not hang topology.
const TIMEOUT: Duration = Duration::from_secs(20);

type Query<'q> = sqlx::query::Query<'q, sqlx::Any, sqlx::any::AnyArguments>;

/// Topology's tables, on either kind of database.
pub struct Database {
    pool: AnyPool,
    /// PostgreSQL, which other replicas may be using too.
    pub is_shared: bool,
}

/// A failure of the database, as callers are told of it.
pub struct DatabaseError(Status);

impl From<sqlx::Error> for DatabaseError {
    fn from(error: sqlx::Error) -> Self {
        Self(Status::unavailable(format!("its database failed: {error}")))
    }
}

impl From<Status> for DatabaseError {
    fn from(status: Status) -> Self {
        Self(status)
    }
}

async fn timed<T>(work: impl Future<Output = Result<T, DatabaseError>>) -> Result<T, Status> {
    let outcome = tokio::time::timeout(TIMEOUT, work).await;
    outcome.map_err(|_| Status::unavailable("its database does not answer"))?.map_err(|fault| fault.0)
}

/// `($1, $2), ($3, $4)` for two rows of two columns.
fn placeholders(rows: usize, columns: usize) -> String {
    let row =
        |row: usize| (1..=columns).map(|column| format!("${}", row * columns + column)).collect::<Vec<_>>().join(", ");
    (0..rows).map(|number| format!("({})", row(number))).collect::<Vec<_>>().join(", ")
}

impl Database {
    /// `url` is PostgreSQL's; without it the database is a file in the cluster folder.
    pub async fn open(folder: &ClusterFolder, url: Option<&str>) -> anyhow::Result<Self> {
        sqlx::any::install_default_drivers();
        let options = AnyPoolOptions::new()
            .max_connections(12)
            .acquire_timeout(Duration::from_secs(2))
            .test_before_acquire(false);
        let pool = match url {
            Some(url) => {
                ensure!(
                    url.starts_with("postgres://") || url.starts_with("postgresql://"),
                    "the database must begin with postgres://"
                );
                options.connect(url).await.context("cannot connect to PostgreSQL")?
            }
            None => {
                let file = std::path::absolute(folder.topology_state().join("topology.db"))?;
                let path: String = form_urlencoded::byte_serialize(file.as_os_str().as_encoded_bytes()).collect();
                let url = format!("sqlite:{}?mode=rwc", path.replace('+', "%20"));
                let pool = options.connect(&url).await.with_context(|| format!("cannot open {}", file.display()))?;
                sqlx::raw_sql("PRAGMA journal_mode = WAL")
                    .execute(&pool)
                    .await
                    .with_context(|| format!("cannot use {}", file.display()))?;
                pool
            }
        };
        let database = Self { pool, is_shared: url.is_some() };
        database.migrate().await.context("cannot prepare the database")?;
        Ok(database)
    }

    /// Waits for a server that is not up yet, as when both are started together.
    pub async fn open_with_retry(folder: &ClusterFolder, url: Option<&str>) -> anyhow::Result<Self> {
        let mut backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(2));
        loop {
            match Self::open(folder, url).await {
                Err(error)
                    if matches!(error.downcast_ref(), Some(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut))
                        && url.is_some() =>
                {
                    tracing::warn!("waiting for the database: {error:#}");
                    backoff.pause().await;
                }
                outcome => return outcome,
            }
        }
    }

    async fn run(&self, query: Query<'_>) -> Result<(), Status> {
        timed(async { Ok(query.execute(&self.pool).await.map(drop)?) }).await
    }

    async fn begin_writing(&self) -> sqlx::Result<Transaction<'static, Any>> {
        // SQLite would otherwise fail, not wait, when a transaction that has read goes on to write.
        self.pool.begin_with(if self.is_shared { "BEGIN" } else { "BEGIN IMMEDIATE" }).await
    }

    /// A transaction that sees one moment throughout.
    async fn begin_reading(&self) -> sqlx::Result<Transaction<'static, Any>> {
        self.pool.begin_with(if self.is_shared { "BEGIN ISOLATION LEVEL REPEATABLE READ" } else { "BEGIN" }).await
    }

    async fn migrate(&self) -> anyhow::Result<()> {
        let mut transaction = self.begin_writing().await?;
        if self.is_shared {
            sqlx::query("SELECT 1 FROM pg_advisory_xact_lock($1)")
                .bind(MIGRATION_LOCK)
                .execute(&mut *transaction)
                .await?;
        }
        sqlx::query("CREATE TABLE IF NOT EXISTS migrations (number BIGINT PRIMARY KEY)")
            .execute(&mut *transaction)
            .await?;
        let done = sqlx::query("SELECT number FROM migrations").fetch_all(&mut *transaction).await?.len();
        ensure!(
            done <= MIGRATIONS.len(),
            "it has schema {done}, and this cellgate knows up to {}: run a newer one",
            MIGRATIONS.len()
        );
        for (number, sql) in MIGRATIONS.iter().enumerate().skip(done) {
            let sql = if self.is_shared { sql.to_string() } else { sql.replace("BYTEA", "BLOB") };
            sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *transaction).await?;
            sqlx::query("INSERT INTO migrations VALUES ($1)")
                .bind(number as i64 + 1)
                .execute(&mut *transaction)
                .await?;
        }
        if done == 0 {
            sqlx::query("INSERT INTO head VALUES ($1, 0)").bind(random::id()).execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    pub async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.pool.close()).await;
    }
}
