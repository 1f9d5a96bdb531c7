//! Issuers' public keys: fetched ahead of need, fetched again for an unknown id, and kept through an outage.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, ensure};
use cellgate_model::Issuer;
use cellgate_net::{cluster::Snapshots, files, single_flight::SingleFlight};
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

/// The keys of all issuers, as they were last fetched.
pub struct KeySets {
    path: PathBuf,
    saved: Mutex<Saved>,
    on_disk: Mutex<Vec<u8>>,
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
            asked_at: Mutex::default(),
            fetches: SingleFlight::default(),
            waiting: Semaphore::new(WAITING),
            runtime: tokio::runtime::Handle::current(),
        })
    }

    /// `None` if the issuer's keys were never fetched.
    fn known(&self, issuer: &Issuer, id: Option<&str>) -> Option<Option<Jwk>> {
        let saved = self.saved.lock();
        let keys = saved.keys.get(&issuer.url)?;
        Some(keys.iter().find(|key| id.map_or(keys.len() == 1, |id| key.common.key_id.as_deref() == Some(id))).cloned())
    }

    pub async fn key(self: &Arc<Self>, issuer: &Issuer, id: Option<&str>) -> Result<Option<Jwk>, Refusal> {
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
                self.refresh(issuer, since).await;
            }
            let _ = tokio::time::timeout_at(since + REFRESH_EVERY, changes.changed()).await;
        }
    }
}

fn is_loopback(url: &Url) -> bool {
    url.host_str().is_some_and(cellgate_model::is_loopback)
}

async fn fetch_json(url: Url) -> anyhow::Result<Value> {
    let client = reqwest::Client::builder().timeout(TIMEOUT).redirect(reqwest::redirect::Policy::none());
    let client = if is_loopback(&url) { client.no_proxy() } else { client }.build()?;
    let (mut response, mut bytes) = (client.get(url).send().await?.error_for_status()?, Vec::new());
    while let Some(piece) = response.chunk().await? {
        bytes.extend_from_slice(&piece);
        ensure!(bytes.len() <= MAX_BYTES, "its answer is larger than 1 MiB");
    }
    serde_json::from_slice(&bytes).context("its answer is not JSON")
}

/// Where the issuer's discovery document says that its keys are.
async fn discover(issuer: &Issuer) -> anyhow::Result<Url> {
    let discovery: Url = format!("{}/.well-known/openid-configuration", issuer.url.trim_end_matches('/')).parse()?;
    let document = fetch_json(discovery.clone()).await?;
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
    let set = fetch_json(url).await?;
    // A key of a kind that this build does not know spoils no other.
    let for_signing = set["keys"]
        .as_array()
        .context("its key set has no keys")?
        .iter()
        .filter(|key| key["use"] != "enc" && key["kty"] != "oct");
    Ok(for_signing.filter_map(|key| Jwk::deserialize(key).ok()).collect())
}
