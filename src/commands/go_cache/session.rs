//! The connection to the router, which is opened on first use, and left alone for a while after it has failed.

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use cellgate_client::{Client, Connection, Error};
use cellgate_model::{Rights, Timestamp};
use tokio::sync::Mutex;
use tonic::Code;

use crate::{
    client::{Credential, Endpoint},
    commands::credential_helper::{github_token, trade},
    output,
};

/// How long a cache that does not answer can hold up a build.
const SILENCE: Duration = Duration::from_secs(8);
/// How long a build then goes on without it.
const PAUSE: Duration = Duration::from_secs(60);
/// Bounds on what a token seems to have left, since this machine's clock may be wrong.
const MIN_LIFETIME: Duration = Duration::from_secs(2);
const MAX_LIFETIME: Duration = Duration::from_mins(15);

// The settings of the credential helper. clap would show a doc comment as the command's help.
#[derive(clap::Args)]
pub struct Login {
    /// The router
    #[arg(long, value_name = "URL")]
    endpoint: Endpoint,
    /// Needed unless the credential covers exactly one tenant
    #[arg(long, value_name = "T")]
    tenant: Option<String>,
    #[command(flatten)]
    credential: Credential,
    /// In GitHub Actions, use the job's own token with this audience instead of a key
    #[arg(long, value_name = "AUDIENCE")]
    oidc_audience: Option<String>,
}

/// Access to the tenant's cache.
#[derive(Clone)]
pub struct Session {
    pub client: Client,
    pub may_write: bool,
}

struct State {
    /// `None` during a pause.
    session: Option<Session>,
    /// When the session token is renewed, or the pause ends.
    reopen_at: Option<Instant>,
    has_warned: bool,
}

/// Hands out the session of the moment.
pub struct Sessions {
    login: Login,
    state: Mutex<State>,
}

impl Sessions {
    pub fn new(login: Login) -> Self {
        Self { login, state: Mutex::new(State { session: None, reopen_at: Some(Instant::now()), has_warned: false }) }
    }

    /// `None` while the cache cannot be used.
    pub async fn current(&self) -> Option<Session> {
        let mut state = self.state.lock().await;
        if state.reopen_at.is_some_and(|at| at <= Instant::now()) {
            match tokio::time::timeout(SILENCE, self.login.open()).await.context("it does not answer").flatten() {
                Ok((session, lifetime)) => {
                    state.session = Some(session);
                    state.reopen_at = lifetime.map(|lifetime| Instant::now() + lifetime / 2);
                }
                Err(error) => self.pause(&mut state, &cellgate_telemetry::explain(error.as_ref())),
            }
        }
        state.session.clone()
    }

    pub async fn note_failure(&self, error: &Error) {
        let mut state = self.state.lock().await;
        match error.code() {
            // These are about one entry, or about writing alone.
            Code::ResourceExhausted | Code::InvalidArgument | Code::DataLoss | Code::PermissionDenied => {
                self.warn(&mut state, "failed a call", &error.to_string());
            }
            _ => self.pause(&mut state, &error.to_string()),
        }
    }

    fn pause(&self, state: &mut State, why: &str) {
        state.session = None;
        state.reopen_at = Some(Instant::now() + PAUSE);
        self.warn(state, "cannot be used, so this build goes on without it", why);
    }

    /// Only the first failure is told, since a build makes thousands of calls.
    fn warn(&self, state: &mut State, what: &str, why: &str) {
        if !std::mem::replace(&mut state.has_warned, true) {
            tracing::warn!("cellgate: the cache at {} {what}: {}", self.login.endpoint, output::plain(why));
        }
    }
}

impl Login {
    /// Also says how long the session lasts, if it ends.
    async fn open(&self) -> anyhow::Result<(Session, Option<Duration>)> {
        let secret = match &self.oidc_audience {
            Some(audience) => Some(github_token(audience).await.context("cannot get the job's token")?),
            None => self.credential.key()?,
        };
        if let (None, Some(tenant)) = (&secret, &self.tenant) {
            // A client certificate needs no token, and an anonymous caller gets none.
            let client = Client::new(self.credential.connect(&self.endpoint)?, tenant, SILENCE);
            return Ok((Session { client, may_write: true }, None));
        }
        let (status, answer) =
            trade(&self.credential, &self.endpoint, secret.as_deref(), self.tenant.as_deref()).await?;
        let (Some(token), Some(tenant)) = (answer["token"].as_str(), answer["tenant"].as_str()) else {
            let hint = if secret.is_none() { " (set CELLGATE_KEY or CELLGATE_KEY_FILE)" } else { "" };
            bail!("it answers {status}: {}{hint}", answer["error"].as_str().unwrap_or("is it a cellgate router?"));
        };
        let rights = answer["rights"].as_array().map(Vec::as_slice).unwrap_or_default();
        let may_write = Rights::WRITE_RESULTS.names().all(|name| rights.contains(&name.into()));
        let expires_at = answer["expires_at"].as_str().and_then(Timestamp::parse);
        let lifetime = expires_at.map(|at| at.since(Timestamp::now()).clamp(MIN_LIFETIME, MAX_LIFETIME));

        let token = cellgate_client::Credential::bearer(token)?;
        let connection = Connection::new(self.credential.dialer(&self.endpoint)?.channel(), Some(token));
        Ok((Session { client: Client::new(connection, tenant, SILENCE), may_write }, lifetime))
    }
}
