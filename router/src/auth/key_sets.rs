//! Issuers' public keys: fetched ahead of need, fetched again for an unknown id, and kept through an outage.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, ensure};
use cellgate_model::{Credentials, Issuer};
use cellgate_net::{cluster::Snapshots, files, single_flight::SingleFlight, tls};
use cellgate_proto::Refusal;
use foldhash::HashMap;
use jsonwebtoken::jwk::Jwk;
use parking_lot::Mutex;
use reqwest::Url;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::{sync::Semaphore, time::Instant};

const REFRESH_EVERY: Duration = Duration::from_secs(300);
/// However many tokens with unknown ids arrive, an issuer is asked no more often than this.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(5);
/// Calls that may wait for an issuer. Anyone can make one wait, and each may hold 1 MiB of its body meanwhile.
const WAITING: usize = 64;
const MAX_BYTES: usize = 1 << 20;
const FORMAT: u32 = 1;

/// Kept on disk, so that a router which restarts during an issuer's outage still has its keys.
#[derive(Default, Serialize, Deserialize)]
struct Saved {
    format: u32,
    /// By issuer.
    keys: BTreeMap<String, Vec<Jwk>>,
}

/// The keys that an issuer's `jwks_file` held.
struct FromFile {
    text: String,
    keys: Vec<Jwk>,
}

/// The keys of all issuers, as they were last fetched.
pub struct KeySets {
    path: PathBuf,
    saved: Mutex<Saved>,
    on_disk: Mutex<Vec<u8>>,
    /// By issuer.
    from_files: Mutex<HashMap<String, FromFile>>,
    /// When the last fetch that has ended began, by issuer.
    asked_at: Mutex<HashMap<String, Instant>>,
    fetches: SingleFlight<String, ()>,
    waiting: Semaphore,
    /// A fetch goes on when the call that caused it leaves.
    runtime: tokio::runtime::Handle,
}

impl KeySets {
    pub fn load(state_dir: &Path) -> Arc<Self> {
        let path = state_dir.join("issuers.json");
        let bytes = std::fs::read(&path).ok();
        let saved = bytes.as_ref().and_then(|bytes| serde_json::from_slice::<Saved>(bytes).ok());
        if bytes.is_some() && saved.is_none() {
            files::report_damage(&path, "issuer_keys", "fetching the issuers' keys again");
        }
        let saved =
            saved.filter(|saved| saved.format == FORMAT).unwrap_or(Saved { format: FORMAT, ..Saved::default() });
        Arc::new(Self {
            path,
            saved: saved.into(),
            on_disk: Mutex::default(),
            from_files: Mutex::default(),
            asked_at: Mutex::default(),
            fetches: SingleFlight::default(),
            waiting: Semaphore::new(WAITING),
            runtime: tokio::runtime::Handle::current(),
        })
    }

    /// `None` if the issuer's keys were never fetched.
    fn known(&self, issuer: &Issuer, id: Option<&str>) -> Option<Option<Jwk>> {
        let saved = self.saved.lock();
        Some(with_id(saved.keys.get(&issuer.url)?, id))
    }

    fn in_file(&self, issuer: &Issuer, text: &str, id: Option<&str>) -> Option<Jwk> {
        let mut from_files = self.from_files.lock();
        if from_files.get(&issuer.url).is_none_or(|read| read.text != text) {
            let keys = serde_json::from_str(text).ok().and_then(|set| signing_keys(&set)).unwrap_or_default();
            from_files.insert(issuer.url.clone(), FromFile { text: text.into(), keys });
        }
        with_id(&from_files.get(&issuer.url)?.keys, id)
    }

    pub async fn key(self: &Arc<Self>, issuer: &Issuer, id: Option<&str>) -> Result<Option<Jwk>, Refusal> {
        if let Some(text) = &issuer.jwks {
            return Ok(self.in_file(issuer, text, id));
        }
        if let Some(Some(key)) = self.known(issuer, id) {
            return Ok(Some(key));
        }
        let unavailable = || Refusal::unavailable("the keys of this token's issuer cannot be fetched just now");
        let _place = self.waiting.try_acquire().map_err(|_| unavailable())?;
        self.refresh(issuer, Instant::now()).await;
        self.known(issuer, id).ok_or_else(unavailable)
    }

    fn asked_at(&self, issuer: &Issuer) -> Option<Instant> {
        self.asked_at.lock().get(&issuer.url).copied()
    }

    /// Returns once a fetch has ended that began no earlier than `since`.
    async fn refresh(self: &Arc<Self>, issuer: &Issuer, since: Instant) {
        while self.asked_at(issuer).is_none_or(|at| at < since) {
            let joined = self.fetches.join(issuer.url.clone());
            if let Some(leader) = joined.leader {
                let key_sets = self.clone();
                let issuer = issuer.clone();
                self.runtime.spawn(async move {
                    key_sets.fetch(&issuer).await;
                    leader.finish(());
                });
            }
            // The router is stopping.
            if joined.waiter.wait().await.is_none() {
                return;
            }
        }
    }

    async fn fetch(&self, issuer: &Issuer) {
        if let Some(last) = self.asked_at(issuer) {
            tokio::time::sleep_until(last + MIN_INTERVAL).await;
        }
        let began = Instant::now();
        let fetched = fetch_keys(issuer).await;
        metrics::gauge!("cellgate_router_issuer_reachable", "issuer" => issuer.url.clone())
            .set(u8::from(fetched.is_ok()));
        match fetched {
            Ok(keys) => {
                self.saved.lock().keys.insert(issuer.url.clone(), keys);
                self.save().unwrap_or_else(|error| tracing::warn!("cannot save the issuers' keys: {error:#}"));
            }
            Err(error) => tracing::warn!(
                issuer = issuer.url,
                "cannot fetch the issuer's keys, and keeping those that are known: {error:#}"
            ),
        }
        self.asked_at.lock().insert(issuer.url.clone(), began);
    }

    /// Calls that look a key up do not wait for the disk.
    fn save(&self) -> anyhow::Result<()> {
        let mut on_disk = self.on_disk.lock();
        let latest = serde_json::to_vec(&*self.saved.lock())?;
        if latest != *on_disk {
            files::write_private(&self.path, &latest)?;
            *on_disk = latest;
        }
        Ok(())
    }

    /// Fetches the keys of each issuer as soon as it is configured, and again now and then.
    pub async fn keep_fresh(self: Arc<Self>, snapshots: Snapshots) {
        let mut changes = snapshots.changes();
        let mut since = Instant::now();
        loop {
            if since.elapsed() >= REFRESH_EVERY {
                since = Instant::now();
            }
            let settings = snapshots.load().settings.clone();
            for issuer in &settings.issuers {
                if issuer.jwks.is_none() {
                    self.refresh(issuer, since).await;
                } else if self.asked_at(issuer).is_some() {
                    // It was asked before it had a file, and a failure of then must not keep an alert firing.
                    metrics::gauge!("cellgate_router_issuer_reachable", "issuer" => issuer.url.clone()).set(1);
                }
            }
            let _ = tokio::time::timeout_at(since + REFRESH_EVERY, changes.changed()).await;
        }
    }
}

/// A token that names no key can only mean the only one.
fn with_id(keys: &[Jwk], id: Option<&str>) -> Option<Jwk> {
    keys.iter().find(|key| id.map_or(keys.len() == 1, |id| key.common.key_id.as_deref() == Some(id))).cloned()
}

/// A key of a kind that this build does not know spoils no other.
fn signing_keys(set: &Value) -> Option<Vec<Jwk>> {
    let for_signing = set["keys"].as_array()?.iter().filter(|key| key["use"] != "enc" && key["kty"] != "oct");
    Some(for_signing.filter_map(|key| Jwk::deserialize(key).ok()).collect())
}

fn is_loopback(url: &Url) -> bool {
    url.host_str().is_some_and(cellgate_model::is_loopback)
}

async fn fetch_json(issuer: &Issuer, url: Url) -> anyhow::Result<Value> {
    let mut client = reqwest::Client::builder().timeout(TIMEOUT).redirect(reqwest::redirect::Policy::none());
    if issuer.ca_pem.is_some() {
        let trust = Credentials { ca_pem: issuer.ca_pem.clone(), ..Credentials::default() };
        let mut config = Arc::unwrap_or_clone(tls::outside_client_config(&trust)?);
        config.alpn_protocols.push(b"http/1.1".to_vec());
        client = client.tls_backend_preconfigured(config);
    }
    let client = if is_loopback(&url) { client.no_proxy() } else { client }.build()?;
    let in_words = |error: reqwest::Error| tls::Fault::behind(&error).map_or(error.into(), anyhow::Error::from);
    let response = client.get(url).send().await.map_err(in_words)?;
    ensure!(
        !matches!(response.status().as_u16(), 401 | 403),
        "it shows its keys only to those who log in, as Kubernetes does: save them to a file, and name it as jwks_file"
    );
    let (mut response, mut bytes) = (response.error_for_status()?, Vec::new());
    while let Some(piece) = response.chunk().await? {
        bytes.extend_from_slice(&piece);
        ensure!(bytes.len() <= MAX_BYTES, "its answer is larger than 1 MiB");
    }
    serde_json::from_slice(&bytes).context("its answer is not JSON")
}

/// Where the issuer's discovery document says that its keys are.
async fn discover(issuer: &Issuer) -> anyhow::Result<Url> {
    let discovery: Url = format!("{}/.well-known/openid-configuration", issuer.url.trim_end_matches('/')).parse()?;
    let document = fetch_json(issuer, discovery.clone()).await?;
    ensure!(document["issuer"] == issuer.url.as_str(), "its discovery document names another issuer");
    let url: Url = document["jwks_uri"].as_str().context("its discovery document has no jwks_uri")?.parse()?;
    let is_safe = url.scheme() == "https" || (is_loopback(&url) && is_loopback(&discovery));
    ensure!(is_safe, "its jwks_uri does not use https");
    Ok(url)
}

async fn fetch_keys(issuer: &Issuer) -> anyhow::Result<Vec<Jwk>> {
    let url = match &issuer.jwks_url {
        Some(url) => url.parse()?,
        None => discover(issuer).await?,
    };
    signing_keys(&fetch_json(issuer, url).await?).context("its key set has no keys")
}
