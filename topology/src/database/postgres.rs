//! Connections to PostgreSQL, which are made anew after a failure.

use std::{fs, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use sqlx::{
    ConnectOptions, Connection, PgConnection, PgPool,
    pool::PoolOptions,
    postgres::{PgConnectOptions, PgSslMode},
};
use url::Url;

/// A session that others wait for, and that has done nothing new for this long, has gone wrong.
pub const STUCK_AFTER: Duration = Duration::from_secs(3);
const ENDING_TIMEOUT: Duration = Duration::from_secs(10);

/// The sessions that topology's replicas wait for, and that wait for nobody themselves.
/// PostgreSQL hides what another role's session does, so only its place in the queue is known.
const STUCK_SESSIONS: &str = "
    SELECT pid, usename::text FROM pg_stat_activity
    WHERE pid IN (
        SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity
        WHERE datname = current_database() AND usename = current_user
            AND application_name = current_setting('application_name'))
    AND cardinality(pg_blocking_pids(pid)) = 0
    AND usename IS NOT NULL
    AND coalesce(state_change < clock_timestamp() - make_interval(secs => $1), true)";

/// A PostgreSQL server, or whichever server its address leads to by now.
pub struct Server {
    options: PgConnectOptions,
    pool: ArcSwap<PgPool>,
}

impl Server {
    /// It connects only when it is first used.
    pub fn new(url: &str) -> anyhow::Result<Self> {
        let options = options(url)?;
        Ok(Self { pool: ArcSwap::from_pointee(new_pool(&options)), options })
    }

    pub fn pool(&self) -> Arc<PgPool> {
        self.pool.load_full()
    }

    /// Gives up every connection of a pool in which one failed. After a switchover they all lead to the old primary.
    pub fn abandon(&self, failed: &Arc<PgPool>) {
        self.pool.compare_and_swap(failed, Arc::new(new_pool(&self.options)));
    }

    /// Ends the sessions that hold a lock and have stopped, such as that of a frozen replica.
    ///
    /// If the server cannot be reached, the error of the statement that waits says so.
    pub async fn end_stuck_sessions(&self) {
        // In a task of its own, since the statement that waited drops this call before the outcome is logged.
        let _ = tokio::spawn(tokio::time::timeout(ENDING_TIMEOUT, end_stuck_sessions(self.options.clone()))).await;
    }
}

async fn end_stuck_sessions(options: PgConnectOptions) -> sqlx::Result<()> {
    // Every connection of the pool may be waiting for that lock.
    let mut connection = options.connect().await?;
    for (session, role) in stuck_sessions(&mut connection).await? {
        let end = sqlx::query("SELECT pg_terminate_backend($1)").bind(session);
        let mut transaction = connection.begin().await?;
        match end.execute(&mut *transaction).await {
            Ok(_) => {
                tracing::warn!(session, role, "ended a session that held a lock in the database and had stopped");
                metrics::counter!("cellgate_topology_database_sessions_ended_total").increment(1);
            }
            Err(error) => tracing::error!(
                session,
                role,
                "a session holds a lock in the database, and topology may not end it ({error}): \
                     run SELECT pg_terminate_backend({session})"
            ),
        }
        transaction.rollback().await?;
    }
    connection.close().await
}

async fn stuck_sessions(connection: &mut PgConnection) -> sqlx::Result<Vec<(i32, String)>> {
    let mut transaction = connection.begin().await?;
    let sessions = sqlx::query_as(STUCK_SESSIONS).bind(STUCK_AFTER.as_secs_f64()).fetch_all(&mut *transaction).await?;
    transaction.commit().await?;
    Ok(sessions)
}

/// The size and the timeouts of a pool, for either kind of database.
pub fn pool_options<D: sqlx::Database>() -> PoolOptions<D> {
    PoolOptions::new().max_connections(12).acquire_timeout(Duration::from_secs(2)).test_before_acquire(false)
}

fn new_pool(options: &PgConnectOptions) -> PgPool {
    // Setting the mode makes sqlx read the certificates again, which may have been renewed.
    pool_options().connect_lazy_with(options.clone().ssl_mode(options.get_ssl_mode()))
}

/// Reads a URL, with the meaning that libpq gives to its TLS settings.
fn options(url: &str) -> anyhow::Result<PgConnectOptions> {
    let url = Url::parse(url).context("the database's URL is not valid")?;
    ensure!(["postgres", "postgresql"].contains(&url.scheme()), "the database must begin with postgres://");
    let setting = |name: &str| {
        let in_url = url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned());
        in_url.or_else(|| std::env::var(format!("PG{}", name.to_uppercase())).ok())
    };
    // sqlx would log it, as it does every setting that it does not know.
    let has_key_password = url.query_pairs().any(|(key, _)| key == "sslpassword");
    ensure!(!has_key_password, "sslpassword is not supported: decrypt the key with `openssl pkey`");

    // PgBouncer keeps no prepared statement between transactions, and refuses settings that it does not know.
    let mut options = PgConnectOptions::from_url(&url)
        .context("the database's URL is not valid")?
        .statement_cache_capacity(0)
        .extra_float_digits(None);
    if options.get_application_name().is_none() {
        options = options.application_name("cellgate");
    }
    let root = setting("sslrootcert");
    if root.as_deref() == Some("system") {
        options = options.ssl_root_cert_from_pem(Vec::new()).ssl_mode(PgSslMode::VerifyFull);
    } else if root.is_some() && matches!(options.get_ssl_mode(), PgSslMode::Require) {
        options = options.ssl_mode(PgSslMode::VerifyCa);
    }

    // A file that is missing would otherwise pass for a server that is not up yet.
    let is_verified = matches!(options.get_ssl_mode(), PgSslMode::VerifyCa | PgSslMode::VerifyFull);
    let root = root.filter(|root| is_verified && root != "system");
    for (name, file) in [("sslrootcert", root), ("sslcert", setting("sslcert")), ("sslkey", setting("sslkey"))] {
        if let Some(file) = file.filter(|value| !value.trim_start().starts_with("-----BEGIN")) {
            fs::read(&file).with_context(|| format!("cannot read {file}, which is the database's {name}"))?;
        }
    }
    Ok(options)
}
