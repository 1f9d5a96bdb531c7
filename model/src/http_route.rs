//! The paths of the HTTP cache protocols. A tool with an API of its own has a file with its [`Dialect`].

mod dialect;
mod nx;
mod turborepo;

use http::{
    HeaderName, Method, StatusCode,
    header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, RANGE},
};

pub use self::dialect::Dialect;
use crate::Rpc;
use cellgate_proto::{DigestFunction, Hash, Refusal, resource::MAX_NAME_BYTES};

/// Names the tenant of an `/api/v1` call.
pub const TENANT_HEADER: &str = "x-cellgate-tenant";
pub const AUTH_PATH: &str = "/api/v1/auth";
/// The plain size of a compressed body, as clients of bazel-remote send it.
pub const PLAIN_SIZE_HEADER: &str = "x-digest-sizebytes";
/// An alias has at most 200 bytes, so no longer prefix needs to be looked up.
const LONGEST_ALIAS: usize = 200;

static DIALECTS: [&Dialect; 2] = [&nx::DIALECT, &turborepo::DIALECT];

/// What a path points to within its instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target<'a> {
    /// `/{instance}/cas/{hash}`. The protocol does not say which function made the hash.
    Blob(&'a str),
    /// `/api/v1/cas/{blake3}`
    ApiBlob(&'a str),
    /// `/{instance}/ac/{hash}`
    Result(&'a str),
    /// Any other key under `/{instance}/`, as sccache and Gradle use. It may belong to a dialect.
    Value(&'a str),
}

/// What a method and a path mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HttpRoute<'a> {
    /// `None` under `/api/v1`, where a header or the credential names the tenant.
    pub instance: Option<&'a str>,
    pub target: Target<'a>,
    pub rpc: Rpc,
}

impl<'a> HttpRoute<'a> {
    /// An alias may hold slashes, so where the instance name ends depends on `is_alias`.
    pub fn parse(method: &Method, path: &'a str, is_alias: impl Fn(&str) -> bool) -> Result<Self, Refusal> {
        if path.len() > MAX_NAME_BYTES {
            return Err(Refusal::invalid(format!("a path may have {MAX_NAME_BYTES} bytes at most")));
        }
        let path = path.strip_prefix('/').unwrap_or(path);
        let (instance, target) = if let Some(rest) = path.strip_prefix("api/") {
            let unknown = || Refusal::not_found("no such route: there are /api/v1/auth and /api/v1/cas/{blake3}");
            (None, Target::ApiBlob(rest.strip_prefix("v1/cas/").ok_or_else(unknown)?))
        } else {
            let (instance, key) = split_instance(path, is_alias);
            let target = match key.split_once('/') {
                _ if is_folder_call(method) => Target::Value(key),
                Some(("cas", hex)) if is_hash(hex) => Target::Blob(hex),
                Some(("ac", hex)) if is_hash(hex) => Target::Result(hex),
                _ => Target::Value(key),
            };
            (Some(instance), target)
        };
        Ok(Self { instance, target, rpc: rpc_of(method, target)? })
    }
}

impl Target<'_> {
    pub fn dialect(&self) -> &'static Dialect {
        let Self::Value(key) = self else { return &Dialect::PLAIN };
        let folder = key.rsplit_once('/').map(|(folder, _)| folder);
        DIALECTS.into_iter().find(|dialect| Some(dialect.folder) == folder).unwrap_or(&Dialect::PLAIN)
    }

    /// The entries that this path may mean, likeliest first.
    pub fn hashes(&self) -> Result<Vec<Hash>, Refusal> {
        match self {
            Self::Blob(hex) | Self::Result(hex) => {
                DigestFunction::ALL.iter().map(|function| Hash::from_hex(*function, hex.as_bytes())).collect()
            }
            Self::ApiBlob(hex) => Ok(vec![Hash::from_hex(DigestFunction::Blake3, hex.as_bytes())?]),
            Self::Value(key) if key.split('/').any(|segment| ["", ".", ".."].contains(&segment)) => {
                Err(Refusal::invalid("a key follows the instance name, and has no empty, \".\" or \"..\" segment"))
            }
            Self::Value(key) => Ok(vec![DigestFunction::Sha256.digest(key.as_bytes()).hash]),
        }
    }
}

/// Whether a cell needs this header of an HTTP call.
pub fn is_passed_on(name: &HeaderName) -> bool {
    [CONTENT_LENGTH, RANGE, CONTENT_RANGE, CONTENT_ENCODING, ACCEPT_ENCODING].contains(name)
        || name == PLAIN_SIZE_HEADER
        || DIALECTS.iter().any(|dialect| dialect.kept_headers.contains(&name.as_str()))
}

/// Anything else under `ac/` or `cas/` is a free-form key: one in 256 of ccache's begins with `ac/`.
fn is_hash(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The instance name is the longest alias that the path begins with, or else its first segment.
fn split_instance(path: &str, is_alias: impl Fn(&str) -> bool) -> (&str, &str) {
    // No name begins with these.
    if path.starts_with("ac/") || path.starts_with("cas/") {
        return ("", path);
    }
    let mut ends = path.match_indices('/').map(|(at, _)| at).chain([path.len()]);
    let first_end = ends.next().unwrap_or(path.len());
    let longest_alias = ends.take_while(|end| *end <= LONGEST_ALIAS).filter(|end| is_alias(&path[..*end])).last();
    let end = longest_alias.unwrap_or(first_end);
    (&path[..end], path.get(end + 1..).unwrap_or(""))
}

fn is_folder_call(method: &Method) -> bool {
    matches!(method.as_str(), "PROPFIND" | "MKCOL")
}

fn rpc_of(method: &Method, target: Target) -> Result<Rpc, Refusal> {
    Ok(match (method.as_str(), target) {
        (_, Target::Value(key)) if target.dialect().fixed_answer(method, key).is_some() => Rpc::HttpInfo,
        ("HEAD", Target::Blob(_) | Target::ApiBlob(_)) => Rpc::HttpHeadBlob,
        ("GET", Target::Blob(_) | Target::ApiBlob(_)) => Rpc::HttpGetBlob,
        ("PUT", Target::Blob(_) | Target::ApiBlob(_)) => Rpc::HttpPutBlob,
        ("GET" | "HEAD", Target::Result(_)) => Rpc::HttpGetResult,
        ("PUT", Target::Result(_)) => Rpc::HttpPutResult,
        ("GET" | "HEAD", Target::Value(_)) => Rpc::HttpGetValue,
        ("PUT", Target::Value(_)) => Rpc::HttpPutValue,
        (_, Target::Value(_)) if is_folder_call(method) => Rpc::HttpFolder,
        _ => {
            let refusal = Refusal::unimplemented("this path takes GET, HEAD and PUT");
            return Err(refusal.over_http(StatusCode::METHOD_NOT_ALLOWED));
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const HASH: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

    fn get(path: &str) -> (Option<&str>, Target<'_>) {
        let route = HttpRoute::parse(&Method::GET, path, |name| ["a", "a/b"].contains(&name)).unwrap();
        (route.instance, route.target)
    }

    #[test]
    fn finds_the_instance_in_each_protocol() {
        assert_eq!(get(&format!("/spoke-x/cas/{HASH}")), (Some("spoke-x"), Target::Blob(HASH)));
        assert_eq!(get(&format!("/ac/{HASH}")), (Some(""), Target::Result(HASH)));
        assert_eq!(get(&format!("/a/b/ac/{HASH}")), (Some("a/b"), Target::Result(HASH)));
        assert_eq!(get(&format!("/evil/../system/ac/{HASH}")).0, Some("evil"));
        assert_eq!(get("/api/v1/cas/h"), (None, Target::ApiBlob("h")));
        assert_eq!(get("/spoke-x/8/1/key"), (Some("spoke-x"), Target::Value("8/1/key")));
        assert_eq!(get("/a/b/key"), (Some("a/b"), Target::Value("key")));
        assert_eq!(get("/a/c/key"), (Some("a"), Target::Value("c/key")));
        assert_eq!(get("/spoke-x"), (Some("spoke-x"), Target::Value("")));
    }

    #[test]
    fn a_key_that_only_resembles_a_route_is_free_form() {
        let nested = format!("ccache/ac/{HASH}");
        let longer = format!("cas/{HASH}/more");
        let short = format!("ac/{}", &HASH[..31]);
        for key in [&nested, &longer, &short, "cas/x", "ac", "x/v1/cache/1", "v8/artifacts/a/status", "api/v1/auth"] {
            let path = format!("/spoke-x/{key}");
            let (instance, target) = get(&path);
            assert_eq!((instance, target), (Some("spoke-x"), Target::Value(key)));
            assert_eq!(target.dialect().folder, Dialect::PLAIN.folder, "{key}");
        }
    }

    #[test]
    fn a_key_cannot_climb() {
        assert!(Target::Value("../spoke-y/key").hashes().is_err());
    }
}
