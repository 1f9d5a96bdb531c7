//! A transaction on either kind of database, in which no statement waits for long.
//!
//! Every statement runs in one, even a single read. Outside a transaction, PgBouncer may send the two halves of a
//! statement to different sessions.

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures_util::{TryStreamExt, future::BoxFuture};
use sqlx::{
    Any, Execute, FromRow, PgPool, Postgres, SqlSafeStr, Sqlite, SqlitePool,
    any::{AnyArguments, AnyRow},
    pool::PoolConnection,
};
use sqlx_core::{Either, any::AnyConnectionBackend};

use super::{
    error::DatabaseError,
    postgres::{STUCK_AFTER, Server},
};

/// How long a statement may take before its connection counts as lost. It is a second above PostgreSQL's `lock_timeout`.
const POSTGRES_TIMEOUT: Duration = Duration::from_secs(7);
/// No connection to SQLite is ever lost, so only a disk that hangs takes this long.
const SQLITE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a statement over a whole table may take.
const BULK_TIMEOUT: Duration = Duration::from_mins(10);

/// Makes PostgreSQL give up a wait whose client has left, and the locks of a client that has gone silent.
macro_rules! with_timeouts {
    ($begin:literal) => {
        concat!($begin, "; SET LOCAL lock_timeout = '6s'; SET LOCAL idle_in_transaction_session_timeout = '10s'")
    };
}

/// A statement with its arguments.
pub type Query<'q> = sqlx::query::Query<'q, Any, AnyArguments>;

/// Where transactions come from.
pub enum Pool {
    Sqlite(SqlitePool),
    Postgres(Box<Server>),
}

/// What a transaction is for.
#[derive(Clone, Copy)]
pub enum Access {
    /// It sees one moment throughout.
    Read,
    Write,
}

enum Connection<'a> {
    Sqlite(PoolConnection<Sqlite>),
    Postgres { connection: PoolConnection<Postgres>, pool: Arc<PgPool>, server: &'a Server },
}

/// It is rolled back unless it is committed.
pub struct Transaction<'a> {
    connection: Connection<'a>,
    timeout: Duration,
    is_open: bool,
}

impl Pool {
    pub async fn begin(&self, access: Access) -> Result<Transaction<'_>, DatabaseError> {
        let server = match self {
            Self::Postgres(server) => server,
            Self::Sqlite(pool) => {
                let connection = Connection::Sqlite(pool.acquire().await?);
                let begin = match access {
                    Access::Read => "BEGIN",
                    // SQLite would otherwise fail, not wait, when a transaction that has read goes on to write.
                    Access::Write => "BEGIN IMMEDIATE",
                };
                return Transaction::begin(connection, begin, SQLITE_TIMEOUT).await;
            }
        };
        let begin = match access {
            Access::Read => with_timeouts!("BEGIN ISOLATION LEVEL REPEATABLE READ"),
            Access::Write => with_timeouts!("BEGIN"),
        };
        match Transaction::begin(connect(server).await?, begin, POSTGRES_TIMEOUT).await {
            // The server may have closed the connection while it lay idle, and nothing has been done on it yet.
            Err(DatabaseError::Failed(_)) => Transaction::begin(connect(server).await?, begin, POSTGRES_TIMEOUT).await,
            outcome => outcome,
        }
    }

    pub async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            Self::Postgres(server) => server.pool().close().await,
        }
    }
}

async fn connect(server: &Server) -> Result<Connection<'_>, DatabaseError> {
    let pool = server.pool();
    let connection = pool.acquire().await.inspect_err(|_| server.abandon(&pool))?;
    Ok(Connection::Postgres { connection, pool, server })
}

impl<'a> Transaction<'a> {
    async fn begin(connection: Connection<'a>, sql: &'static str, timeout: Duration) -> Result<Self, DatabaseError> {
        let mut transaction = Self { connection, timeout, is_open: true };
        transaction.watched(|backend| backend.begin(Some(sql.into_sql_str()))).await?;
        Ok(transaction)
    }

    /// Gives each statement the time that a backup, a restore or a migration may need.
    pub fn for_whole_tables(mut self) -> Self {
        self.timeout = BULK_TIMEOUT;
        self
    }

    /// Returns how many rows it changed.
    pub async fn execute<'q>(&mut self, query: impl Execute<'q, Any>) -> Result<u64, DatabaseError> {
        Ok(self.run(query).await?.0)
    }

    pub async fn rows(&mut self, query: Query<'_>) -> Result<Vec<AnyRow>, DatabaseError> {
        Ok(self.run(query).await?.1)
    }

    /// Each row as a tuple.
    pub async fn fetch_all<T>(&mut self, query: Query<'_>) -> Result<Vec<T>, DatabaseError>
    where
        T: for<'r> FromRow<'r, AnyRow>,
    {
        Ok(self.rows(query).await?.iter().map(T::from_row).collect::<sqlx::Result<_>>()?)
    }

    /// The row of a statement that always has one.
    pub async fn fetch_one<T>(&mut self, query: Query<'_>) -> Result<T, DatabaseError>
    where
        T: for<'r> FromRow<'r, AnyRow>,
    {
        Ok(self.fetch_all(query).await?.pop().ok_or(sqlx::Error::RowNotFound)?)
    }

    pub async fn commit(mut self) -> Result<(), DatabaseError> {
        self.watched(|backend| backend.commit()).await?;
        self.is_open = false;
        Ok(())
    }

    async fn run<'q>(&mut self, mut query: impl Execute<'q, Any>) -> Result<(u64, Vec<AnyRow>), DatabaseError> {
        let arguments = query.take_arguments().map_err(sqlx::Error::Encode)?;
        let sql = query.sql();
        let gather = |(mut changed, mut rows): (u64, Vec<AnyRow>), step| {
            match step {
                Either::<sqlx::any::AnyQueryResult, _>::Left(result) => changed += result.rows_affected(),
                Either::Right(row) => rows.push(row),
            }
            std::future::ready(Ok((changed, rows)))
        };
        self.watched(|backend| Box::pin(backend.fetch_many(sql, true, arguments).try_fold((0, Vec::new()), gather)))
            .await
    }

    /// Does one exchange with the database. It clears away what holds it up, and trusts no connection that failed it.
    async fn watched<T>(
        &mut self,
        exchange: impl FnOnce(&mut dyn AnyConnectionBackend) -> BoxFuture<'_, sqlx::Result<T>>,
    ) -> Result<T, DatabaseError> {
        let timeout = self.timeout;
        let timed = |work| async move {
            let outcome: Result<sqlx::Result<T>, _> = tokio::time::timeout(timeout, work).await;
            outcome.map_err(|_| DatabaseError::Silent)?.map_err(DatabaseError::Failed)
        };
        match &mut self.connection {
            Connection::Sqlite(connection) => timed(exchange(&mut **connection)).await,
            Connection::Postgres { connection, pool, server } => {
                let outcome = tokio::select! {
                    outcome = timed(exchange(&mut **connection)) => outcome,
                    never = keep_ending_stuck_sessions(server) => match never {},
                };
                if outcome.is_err() {
                    connection.close_on_drop();
                    server.abandon(pool);
                }
                outcome
            }
        }
    }
}

async fn keep_ending_stuck_sessions(server: &Server) -> Infallible {
    tokio::time::sleep(STUCK_AFTER).await;
    loop {
        server.end_stuck_sessions().await;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if !self.is_open {
            return;
        }
        match &mut self.connection {
            Connection::Sqlite(connection) => AnyConnectionBackend::start_rollback(&mut **connection),
            Connection::Postgres { connection, .. } => AnyConnectionBackend::start_rollback(&mut **connection),
        }
    }
}
