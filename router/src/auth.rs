//! From a credential to a caller. A verdict is kept until the snapshot changes, and a header's for a minute at most.

mod key_sets;
mod oidc;
pub mod session;

use std::{cell::RefCell, rc::Rc, sync::Arc};

use cellgate_model::{
    AccountName, Rights, key,
    time::{self, Millis},
};
use cellgate_net::{cluster::Snapshot, grpc, secret_in, tls::Certificate};
use cellgate_proto::{Refusal, v1::Key};
use foldhash::HashMap;
use http::{HeaderMap, HeaderValue, header::AUTHORIZATION};

pub use self::key_sets::{Issuers, keep_issuers_fresh};
use crate::{Router, route::Route};

/// If a request carries it, it must name the credential's account.
const ACCOUNT_HEADER: &str = "x-cellgate-account";
/// Valid credentials that one thread remembers. More are verified again.
const VERDICTS: usize = 65_536;

/// Who a caller is.
pub struct Credential {
    pub account: AccountName,
    pub key_id: Option<Arc<str>>,
    /// Revoking any of these ends it.
    pub ids: Vec<String>,
}

#[derive(Clone, PartialEq)]
pub enum Proof {
    None,
    Key,
    Session { id: String },
    Issuer,
    Certificate,
}

pub struct Caller {
    pub snapshot: Arc<Snapshot>,
    pub proof: Proof,
    pub credential: Rc<Credential>,
    pub coverage: Vec<(String, Rights)>,
    pub expires_at: Millis,
    /// By instance name.
    routes: RefCell<HashMap<Box<str>, Rc<Route>>>,
}

impl Caller {
    fn new(
        snapshot: &Arc<Snapshot>,
        proof: Proof,
        account: &str,
        key: Option<&Key>,
        coverage: Vec<(String, Rights)>,
    ) -> Self {
        let mut ids: Vec<String> = key.iter().map(|key| key.id.clone()).collect();
        if let Proof::Session { id } = &proof {
            ids.push(id.clone());
        }
        Self {
            snapshot: snapshot.clone(),
            proof,
            credential: Rc::new(Credential {
                account: AccountName::lossy(account),
                key_id: key.map(|key| key.id.as_str().into()),
                ids,
            }),
            coverage,
            expires_at: key.map(|key| key.expires_at).filter(|at| *at != 0).unwrap_or(Millis::MAX),
            routes: RefCell::default(),
        }
    }

    fn until(self, moment: Millis) -> Self {
        Self { expires_at: self.expires_at.min(moment), ..self }
    }

    pub fn is_anonymous(&self) -> bool {
        self.proof == Proof::None
    }

    /// Anyone can have a public issuer sign a token, so a valid one that covers nothing earns no trust.
    pub fn is_stranger(&self) -> bool {
        self.coverage.is_empty()
    }

    pub fn rights_on(&self, tenant: &str) -> Rights {
        self.coverage.iter().filter(|(name, _)| name == tenant).fold(Rights::NONE, |all, (_, rights)| all.or(*rights))
    }

    pub fn known_route(&self, instance: &str) -> Option<Rc<Route>> {
        self.routes.borrow().get(instance).filter(|route| time::now() < route.good_until).cloned()
    }

    /// Only names that resolve to a covered tenant come here, which bounds the table.
    pub fn remember_route(&self, instance: &str, route: &Rc<Route>) {
        self.routes.borrow_mut().insert(instance.into(), route.clone());
    }
}

fn covering(tenants: &[String], rights: u32) -> Vec<(String, Rights)> {
    tenants.iter().map(|tenant| (tenant.clone(), Rights::from_bits(rights))).collect()
}

/// What one thread has decided under one snapshot.
pub struct Verdicts {
    pub snapshot: Arc<Snapshot>,
    anonymous: Rc<Caller>,
    /// With when to look again.
    by_header: RefCell<HashMap<HeaderValue, (Rc<Caller>, Millis)>>,
    by_subject: RefCell<HashMap<usize, Rc<Caller>>>,
}

impl Verdicts {
    pub fn new(snapshot: Arc<Snapshot>) -> Self {
        let anonymous =
            Rc::new(Caller::new(&snapshot, Proof::None, AccountName::anonymous().as_str(), None, Vec::new()));
        Self { snapshot, anonymous, by_header: RefCell::default(), by_subject: RefCell::default() }
    }

    /// A header goes before a certificate.
    pub async fn authenticate(
        &self,
        router: &Arc<Router>,
        headers: &HeaderMap,
        certificate: Option<&Certificate>,
    ) -> Result<Rc<Caller>, Refusal> {
        let mut values = headers.get_all(AUTHORIZATION).iter();
        let Some(header) = values.next() else {
            return Ok(certificate
                .and_then(|known| self.of_certificate(known))
                .unwrap_or_else(|| self.anonymous.clone()));
        };
        // Bazel repeats the header on some calls.
        if values.any(|other| other != header) {
            return Err(Refusal::unauthenticated("the request carries two different credentials"));
        }
        let known = self
            .by_header
            .borrow()
            .get(header)
            .filter(|(_, until)| time::now() < *until)
            .map(|(caller, _)| caller.clone());
        let caller = match known {
            Some(caller) => caller,
            None => Box::pin(self.of_header(router, header)).await?,
        };
        match grpc::header(headers, ACCOUNT_HEADER) {
            Some(named) if named.as_bytes() != caller.credential.account.as_str().as_bytes() => {
                Err(Refusal::denied(format!("the credential is not of the account that {ACCOUNT_HEADER} names")))
            }
            _ => Ok(caller),
        }
    }

    fn of_certificate(&self, certificate: &Certificate) -> Option<Rc<Caller>> {
        let accounts = &self.snapshot.settings.certificate_accounts;
        let position = accounts.iter().position(|entry| {
            entry.subject == certificate.name || certificate.alternative_names.contains(&entry.subject)
        });
        let position = position.filter(|_| time::now() < certificate.expires_at)?;
        let entry = &accounts[position];
        let new = || {
            Rc::new(Caller::new(
                &self.snapshot,
                Proof::Certificate,
                &entry.account,
                None,
                covering(&entry.tenants, entry.rights),
            ))
        };
        Some(self.by_subject.borrow_mut().entry(position).or_insert_with(new).clone())
    }

    async fn of_header(&self, router: &Arc<Router>, header: &HeaderValue) -> Result<Rc<Caller>, Refusal> {
        let malformed = || {
            Refusal::unauthenticated(
                "the authorization header must be \"Bearer KEY\", or Basic with the key as password",
            )
        };
        let caller = Rc::new(self.of_secret(router, &secret_in(header).ok_or_else(malformed)?).await?);
        // An issuer may withdraw a key, and an epoch retire, without any change of the snapshot.
        let until = caller.expires_at.min(time::now() + time::MINUTE);
        let mut known = self.by_header.borrow_mut();
        if known.len() >= VERDICTS {
            known.clear();
        }
        // A copy, or it would pin the buffer that it came in.
        known.extend(HeaderValue::from_bytes(header.as_bytes()).map(|copy| (copy, (caller.clone(), until))));
        Ok(caller)
    }

    pub async fn of_secret(&self, router: &Arc<Router>, secret: &str) -> Result<Caller, Refusal> {
        let unknown = || Refusal::unauthenticated("this credential is not valid");
        if let Some(id) = key::id_of(secret) {
            let key = live_key(self.snapshot.keys.get(id).filter(|key| key.matches(secret)).ok_or_else(unknown)?)?;
            return Ok(Caller::new(
                &self.snapshot,
                Proof::Key,
                &key.account,
                Some(key),
                covering(&key.tenants, key.rights),
            ));
        }
        let unverified: serde_json::Value =
            jsonwebtoken::dangerous::insecure_decode_claims(secret).map_err(|_| unknown())?;
        match unverified["iss"].as_str().ok_or_else(unknown)? {
            session::ISSUER => session::verify(&self.snapshot, secret),
            issuer => oidc::verify(router, &self.snapshot, issuer, secret).await,
        }
    }
}

fn live_key(key: &Key) -> Result<&Key, Refusal> {
    if key.revoked_at != 0 {
        return Err(Refusal::unauthenticated("this key was revoked"));
    }
    if time::has_passed(key.expires_at, time::now()) {
        return Err(Refusal::unauthenticated(format!("this key expired at {}", time::rfc3339(key.expires_at))));
    }
    Ok(key)
}
