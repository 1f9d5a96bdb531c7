//! What a request calls an asset, and how it tells the time.

use std::collections::BTreeMap;

use cellgate_origin::{Headers, quoted};
use cellgate_proto::{DigestFunction, Refusal, asset::Qualifier, google::protobuf::Timestamp};

pub const CHECKSUM: &str = "checksum.sri";
pub const RESOURCE_TYPE: &str = "resource_type";
pub const DIRECTORY: &str = "directory";
pub const BRANCH: &str = "vcs.branch";
pub const COMMIT: &str = "vcs.commit";

const MAX_URIS: usize = 64;
const MAX_URI_BYTES: usize = 8192;
/// Headers aside.
const MAX_QUALIFIERS: usize = 32;
/// Of all names and values, with the headers.
const MAX_QUALIFIER_BYTES: usize = 64 * 1024;
/// Of all the names in one request.
pub const MAX_BYTES: u64 = (MAX_URIS * MAX_URI_BYTES + MAX_QUALIFIER_BYTES) as u64;

/// Values by name.
pub type Qualifiers = BTreeMap<String, String>;

/// Whether an asset is one blob, or a tree of Directory messages.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum AssetKind {
    Blob,
    Directory,
}

/// What a client wants to get. An asset of one form never answers for another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Form {
    pub kind: AssetKind,
    pub function: DigestFunction,
}

/// All that a request says of its asset.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Names {
    pub form: Form,
    pub uris: Vec<String>,
    pub qualifiers: Qualifiers,
    /// The qualifiers that hold HTTP headers. They take no part in matching, and are never stored. A name may be
    /// repeated.
    pub secrets: Vec<(String, String)>,
}

impl Names {
    pub fn parse(form: Form, uris: Vec<String>, given: Vec<Qualifier>) -> Result<Self, Refusal> {
        if !(1..=MAX_URIS).contains(&uris.len()) {
            return Err(Refusal::invalid(format!("a request needs 1 to {MAX_URIS} URIs, and has {}", uris.len())));
        }
        if uris.iter().any(|uri| !(1..=MAX_URI_BYTES).contains(&uri.len())) {
            return Err(Refusal::invalid(format!("a URI must have 1 to {MAX_URI_BYTES} bytes")));
        }
        if given.iter().map(|one| one.name.len() + one.value.len()).sum::<usize>() > MAX_QUALIFIER_BYTES {
            return Err(Refusal::invalid(format!("the qualifiers may have {MAX_QUALIFIER_BYTES} bytes together")));
        }
        let mut qualifiers = Qualifiers::new();
        let mut secrets = Vec::new();
        for Qualifier { name, value } in given {
            if name.is_empty() {
                return Err(Refusal::invalid("a qualifier has no name"));
            }
            if qualifiers.contains_key(&name) {
                return Err(Refusal::invalid(format!("the qualifier {} is given twice", quoted(&name))));
            }
            if Headers::is_qualifier(&name) {
                secrets.push((name, value));
            } else {
                qualifiers.insert(name, value);
            }
        }
        if qualifiers.len() > MAX_QUALIFIERS {
            return Err(Refusal::invalid(format!("a request may have {MAX_QUALIFIERS} qualifiers, besides headers")));
        }
        Ok(Self { form, uris, qualifiers, secrets })
    }
}

/// Since the Unix epoch. Milliseconds could not put two quick pushes in order.
pub type Nanos = u64;

/// As the oldest moment that a request accepts, this admits every asset.
pub const ANY_AGE: Nanos = 0;

const SECOND: i128 = 1_000_000_000;

pub fn now() -> Nanos {
    cellgate_model::time::clock::since_epoch().as_nanos() as Nanos
}

pub fn nanos(seconds: i64, nanos: i32) -> Nanos {
    (i128::from(seconds) * SECOND + i128::from(nanos)).clamp(0, Nanos::MAX.into()) as Nanos
}

pub fn timestamp(moment: Nanos) -> Timestamp {
    Timestamp { seconds: (i128::from(moment) / SECOND) as i64, nanos: (i128::from(moment) % SECOND) as i32 }
}
