//! One thread's cache of callers and their routes. It is emptied whenever the snapshot changes.

use std::{cell::RefCell, rc::Rc, sync::Arc, time::Duration};

use cellgate_model::{Snapshot, Timestamp};
use cellgate_net::{cluster::Snapshots, server::Connection, tls::Certificate};
use cellgate_proto::Refusal;
use foldhash::HashMap;
use http::{HeaderValue, request::Parts};

use crate::{
    auth::{self, Caller, KeySets},
    backend::Backends,
    route::{self, Denial, Named, Rejection, Route, Unrouted},
    statistics::Statistics,
    tenants::Tenants,
};

/// Valid credentials that one thread remembers. More are verified again.
const MAX_CALLERS: usize = 65_536;
/// An issuer may withdraw a key, and an epoch retire, without any change of the snapshot. A route's tokens live far
/// longer than this, which leaves room for clocks that differ.
const CACHED_FOR: Duration = Duration::from_mins(1);
/// Of an invalid instance name, in the audit log.
const SHOWN_NAME_BYTES: usize = 256;

/// What the resolvers of all threads have in common.
#[derive(Clone)]
pub struct Shared {
    pub snapshots: Snapshots,
    pub key_sets: Arc<KeySets>,
    pub tenants: Arc<Tenants>,
    pub statistics: Arc<Statistics>,
    /// The router's own.
    pub region: Option<String>,
}

/// A caller, with the routes that were decided for it.
pub struct KnownCaller {
    pub caller: Caller,
    /// The one under which it was verified.
    pub snapshot: Arc<Snapshot>,
    /// By instance name. Only names of covered tenants come here, which bounds the table.
    routes: RefCell<HashMap<Box<str>, Cached<Route>>>,
}

impl KnownCaller {
    fn new(caller: Caller, snapshot: &Arc<Snapshot>) -> Rc<Self> {
        Rc::new(Self { caller, snapshot: snapshot.clone(), routes: RefCell::default() })
    }
}

/// A caller, or why its credential was refused.
pub type Identified = Result<Rc<KnownCaller>, Refusal>;

struct Cached<T> {
    value: Rc<T>,
    until: Timestamp,
}

impl<T> Cached<T> {
    fn if_fresh(&self) -> Option<Rc<T>> {
        (Timestamp::now() < self.until).then(|| self.value.clone())
    }
}

/// The callers that were verified under one snapshot.
struct AuthCache {
    snapshot: Arc<Snapshot>,
    anonymous: Rc<KnownCaller>,
    by_header: RefCell<HashMap<HeaderValue, Cached<KnownCaller>>>,
    by_subject: RefCell<HashMap<String, Rc<KnownCaller>>>,
}

impl AuthCache {
    fn new(snapshot: Arc<Snapshot>) -> Rc<Self> {
        let anonymous = KnownCaller::new(Caller::anonymous(), &snapshot);
        Rc::new(Self { snapshot, anonymous, by_header: RefCell::default(), by_subject: RefCell::default() })
    }

    fn of_certificate(&self, certificate: Option<&Certificate>) -> Rc<KnownCaller> {
        let Some(entry) = certificate.and_then(|certificate| auth::account_of(certificate, &self.snapshot)) else {
            return self.anonymous.clone();
        };
        let mut known = self.by_subject.borrow_mut();
        if let Some(caller) = known.get(&entry.subject) {
            return caller.clone();
        }
        let caller = KnownCaller::new(Caller::of_certificate(entry), &self.snapshot);
        known.insert(entry.subject.clone(), caller.clone());
        caller
    }

    async fn verify(&self, header: &HeaderValue, key_sets: &Arc<KeySets>) -> Identified {
        let caller = auth::verify_header(header, &self.snapshot, key_sets).await?;
        let until = caller.valid_until(Timestamp::now() + CACHED_FOR);
        let caller = KnownCaller::new(caller, &self.snapshot);
        let mut known = self.by_header.borrow_mut();
        if known.len() >= MAX_CALLERS {
            known.clear();
        }
        // A copy, or it would pin the buffer that it came in.
        if let Ok(copy) = HeaderValue::from_bytes(header.as_bytes()) {
            known.insert(copy, Cached { value: caller.clone(), until });
        }
        Ok(caller)
    }
}

/// Authenticates and routes the calls of one thread.
pub struct Resolver {
    shared: Shared,
    cache: RefCell<Rc<AuthCache>>,
    backends: Backends,
}

impl Resolver {
    pub fn new(shared: Shared, backends: Backends) -> Self {
        Self { cache: AuthCache::new(shared.snapshots.load()).into(), shared, backends }
    }

    fn cache(&self) -> Rc<AuthCache> {
        let mut cache = self.cache.borrow_mut();
        if !self.shared.snapshots.is_current(&cache.snapshot) {
            *cache = AuthCache::new(self.shared.snapshots.load());
            self.backends.forget_outdated(&cache.snapshot);
        }
        cache.clone()
    }

    /// The latest one.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.cache().snapshot.clone()
    }

    /// Whether the caller was verified under the latest snapshot.
    pub fn is_current(&self, known: &KnownCaller) -> bool {
        self.shared.snapshots.is_current(&known.snapshot)
    }

    /// A header goes before a certificate. A caller with rights lifts its connection's bounds on unauthenticated calls.
    pub async fn authenticate(&self, head: &Parts, connection: &Connection) -> Identified {
        let cache = self.cache();
        let known = match auth::authorization(head)? {
            None => cache.of_certificate(connection.certificate.as_ref()),
            Some(header) => {
                let remembered = cache.by_header.borrow().get(&*header).and_then(Cached::if_fresh);
                let known = match remembered {
                    Some(known) => known,
                    None => Box::pin(cache.verify(&header, &self.shared.key_sets)).await?,
                };
                auth::check_named_account(&head.headers, &known.caller)?;
                known
            }
        };
        if known.caller.covers_any_tenant() {
            connection.trust();
        }
        Ok(known)
    }

    /// For a secret that came in a request's body. It is not remembered.
    pub async fn authenticate_secret(&self, secret: &str) -> Identified {
        let snapshot = self.snapshot();
        let caller = auth::verify_secret(secret, &snapshot, &self.shared.key_sets).await?;
        Ok(KnownCaller::new(caller, &snapshot))
    }

    /// A refusal of the name comes before one of the credential.
    pub fn route(&self, identified: Identified, instance: &str) -> Result<Rc<Route>, Box<Rejection>> {
        let remembered = identified.as_ref().ok().and_then(|known| known.routes.borrow().get(instance)?.if_fresh());
        remembered.map_or_else(|| self.decide_route(identified, instance), Ok)
    }

    #[cold]
    fn decide_route(&self, identified: Identified, instance: &str) -> Result<Rc<Route>, Box<Rejection>> {
        let snapshot = identified.as_ref().map_or_else(|_| self.snapshot(), |known| known.snapshot.clone());
        let credential = identified.as_ref().ok().map(|known| known.caller.credential.clone());
        let reject =
            |named, denial| Box::new(Rejection { denial, subject: Unrouted { named, credential: credential.clone() } });

        let name = snapshot.resolve(instance).map_err(|refusal| {
            let shown = &instance[..instance.floor_char_boundary(SHOWN_NAME_BYTES)];
            reject(Named::Invalid(shown.into()), Denial::Refused(refusal))
        })?;
        let state = self.shared.tenants.open(&name, snapshot.tenants.get(&name).map(Arc::as_ref));
        let deny = |denial| reject(Named::Tenant(name.clone(), state.clone()), denial);
        let known = identified.map_err(Denial::Refused).map_err(deny)?;
        let resolution =
            route::resolve(&snapshot, &known.caller, &name, self.shared.region.as_deref()).map_err(deny)?;

        let now = Timestamp::now();
        let credential = known.caller.credential.clone();
        if let Some(key) = &credential.key_id {
            self.shared.statistics.note_key_use(key);
        }
        let route = Rc::new(Route::bind(resolution, credential, state, &self.backends, &snapshot, now));
        known.routes.borrow_mut().insert(instance.into(), Cached { value: route.clone(), until: now + CACHED_FOR });
        Ok(route)
    }
}
