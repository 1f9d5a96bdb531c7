//! Whether a miss may be downloaded, and what its qualifiers then mean.

use cellgate_cache::Session;
use cellgate_model::{Rights, TenantState, Timestamp};
use cellgate_origin::{AllowList, Branch, Checksum, Commit, Headers, Subdirectory, Url, quoted, shown, web_url};
use cellgate_proto::Refusal;

use super::{
    failure::Failure,
    names::{AssetKind, BRANCH, CHECKSUM, COMMIT, DIRECTORY, Names, Nanos, RESOURCE_TYPE},
    unsupported::Unsupported,
};

pub const GIT: &str = "application/x-git";
/// Only tells requests apart.
const CANONICAL_ID: &str = "bazel.canonical_id";
/// After `application/`. An archive's first bytes decide how it is read, whichever of these it is called.
const ARCHIVE_TYPES: [&str; 11] = [
    "octet-stream",
    "x-tar",
    "x-gtar",
    "gzip",
    "x-gzip",
    "x-bzip2",
    "x-xz",
    "x-lzma",
    "zstd",
    "zip",
    "x-zip-compressed",
];

/// One place to download from.
pub struct Mirror {
    /// As the client spelt it.
    pub uri: String,
    pub url: Url,
    pub headers: Headers,
}

/// What kind of server the mirrors are, and which content is wanted of it.
pub enum Source {
    Web { checksum: Option<Checksum> },
    Git { branch: Option<Branch>, commit: Option<Commit> },
}

/// A download that the tenant's settings allow.
pub struct Plan {
    pub names: Names,
    pub oldest: Nanos,
    pub allowed: AllowList,
    /// Those under the allow-list, in order. Never empty.
    pub mirrors: Vec<Mirror>,
    pub source: Source,
    pub directory: Subdirectory,
    /// Whether the caller could have pushed any content under these URIs.
    pub may_push: bool,
}

fn is_git(names: &Names) -> bool {
    match names.qualifiers.get(RESOURCE_TYPE) {
        Some(kind) => kind == GIT,
        None => names.qualifiers.contains_key(BRANCH) || names.qualifiers.contains_key(COMMIT),
    }
}

/// The qualifiers that a download could not honour.
fn unsupported(names: &Names) -> impl Iterator<Item = Unsupported> {
    let is_git = is_git(names);
    let is_directory = names.form.kind == AssetKind::Directory;
    let is_archive = |kind: &str| kind.strip_prefix("application/").is_some_and(|kind| ARCHIVE_TYPES.contains(&kind));
    names.qualifiers.iter().filter_map(move |(name, value)| match name.as_str() {
        CANONICAL_ID => None,
        CHECKSUM if !is_git => None,
        BRANCH | COMMIT if is_git => None,
        DIRECTORY if is_directory => None,
        RESOURCE_TYPE if is_git || !is_directory || is_archive(value) => None,
        RESOURCE_TYPE => Some(Unsupported::Value { name: RESOURCE_TYPE, value: value.clone() }),
        _ => Some(Unsupported::Name(name.clone())),
    })
}

/// Whether the request means no more than "the file at this URL".
pub fn is_plain(names: &Names) -> bool {
    !is_git(names) && unsupported(names).next().is_none()
}

impl Plan {
    pub fn new(session: &Session, names: Names, oldest: Nanos) -> Result<Self, Failure> {
        let miss = |why: &str| {
            Refusal::not_found(format!("there is no asset for {}, and {why}", quoted(&shown(&names.uris[0]))))
        };
        if !names.uris.iter().any(|uri| web_url(uri).is_some()) {
            return Err(miss("only http: and https: URLs can be downloaded").into());
        }
        if session.record.fetch_allow.is_empty() {
            return Err(miss("this instance has no fetch_allow to download it under").into());
        }
        if session.record.state_at(Timestamp::now()) != TenantState::Active {
            return Err(miss("a read-only instance downloads nothing").into());
        }
        let unsupported: Vec<_> = unsupported(&names).collect();
        if !unsupported.is_empty() {
            return Err(Failure::Unsupported(unsupported));
        }
        let get = |name| names.qualifiers.get(name).map(String::as_str);
        let source = if is_git(&names) {
            Source::Git {
                branch: get(BRANCH).map(Branch::parse).transpose()?,
                commit: get(COMMIT).map(Commit::parse).transpose()?,
            }
        } else {
            Source::Web { checksum: get(CHECKSUM).map(Checksum::parse).transpose()? }
        };
        if matches!(source, Source::Git { branch: None, commit: None }) {
            return Err(Refusal::invalid(format!("a git repository needs the qualifier {BRANCH} or {COMMIT}")).into());
        }
        let directory = Subdirectory::parse(get(DIRECTORY).unwrap_or_default())?;

        let allowed = AllowList::new(&session.record.fetch_allow);
        let mut mirrors = Vec::new();
        let mut denial = None;
        for (uri, headers) in names.uris.iter().zip(Headers::for_each(&names.uris, &names.secrets)?) {
            let Some(url) = web_url(uri) else { continue };
            match allowed.check(&url) {
                Ok(()) => mirrors.push(Mirror { uri: uri.clone(), url, headers }),
                Err(refusal) => denial = denial.or(Some(Failure::Origin { uri: uri.clone(), refusal })),
            }
        }
        if let Some(denial) = denial.filter(|_| mirrors.is_empty()) {
            return Err(denial);
        }
        let may_push = session.token.rights().has_any(Rights::PUSH_ASSETS);
        Ok(Self { names, oldest, allowed, mirrors, source, directory, may_push })
    }

    /// The URI that a failure of the whole download is told under.
    pub fn first_uri(&self) -> &str {
        &self.mirrors[0].uri
    }
}
