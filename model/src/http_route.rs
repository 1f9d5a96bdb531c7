//! The paths of the HTTP cache protocols.

use http::{Method, StatusCode};

use crate::Rpc;
use cellgate_proto::{DigestFunction, Hash, Refusal, resource::MAX_NAME_BYTES};

/// Names the tenant of an `/api/v1` call.
pub const TENANT_HEADER: &str = "x-cellgate-tenant";
pub const AUTH_PATH: &str = "/api/v1/auth";
/// An alias has at most 200 bytes, so no longer prefix needs to be looked up.
const LONGEST_ALIAS: usize = 200;

/// What a path points to within its instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target<'a> {
    /// `/{instance}/cas/{hash}`. The protocol does not say which function made the hash.
    Blob(&'a str),
    /// `/api/v1/cas/{blake3}`
    ApiBlob(&'a str),
    /// `/{instance}/ac/{hash}`
    Result(&'a str),
    /// Any other key under `/{instance}/`, as sccache and Gradle use.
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
    /// An alias may hold slashes, so where the instance name of a free-form key ends depends on `is_alias`.
    pub fn parse(method: &Method, path: &'a str, is_alias: impl Fn(&str) -> bool) -> Result<Self, Refusal> {
        if path.len() > MAX_NAME_BYTES {
            return Err(Refusal::invalid(format!("a path may have {MAX_NAME_BYTES} bytes at most")));
        }
        let path = path.strip_prefix('/').unwrap_or(path);
        let (instance, target) = if let Some(rest) = path.strip_prefix("api/") {
            let unknown = || Refusal::not_found("no such route: there are /api/v1/auth and /api/v1/cas/{blake3}");
            (None, Target::ApiBlob(rest.strip_prefix("v1/cas/").ok_or_else(unknown)?))
        } else {
            let (folder, leaf) = path.rsplit_once('/').unwrap_or(("", path));
            let (instance, target) = match folder.rsplit_once('/').unwrap_or(("", folder)) {
                (instance, "cas") if !is_folder_call(method) => (instance, Target::Blob(leaf)),
                (instance, "ac") if !is_folder_call(method) => (instance, Target::Result(leaf)),
                _ => split_key(path, is_alias),
            };
            (Some(instance), target)
        };
        Ok(Self { instance, target, rpc: rpc_of(method, target)? })
    }
}

impl Target<'_> {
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

fn split_key(path: &str, is_alias: impl Fn(&str) -> bool) -> (&str, Target<'_>) {
    let ends = || path.match_indices('/').map(|(at, _)| at).chain([path.len()]);
    let longest_alias = ends().take_while(|end| *end <= LONGEST_ALIAS).filter(|end| is_alias(&path[..*end])).last();
    let end = longest_alias.or_else(|| ends().next()).unwrap_or(path.len());
    (&path[..end], Target::Value(path.get(end + 1..).unwrap_or("")))
}

fn is_folder_call(method: &Method) -> bool {
    matches!(method.as_str(), "PROPFIND" | "MKCOL")
}

fn rpc_of(method: &Method, target: Target) -> Result<Rpc, Refusal> {
    Ok(match (method.as_str(), target) {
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

    fn get(path: &str) -> (Option<&str>, Target<'_>) {
        let route = HttpRoute::parse(&Method::GET, path, |name| ["a", "a/b"].contains(&name)).unwrap();
        (route.instance, route.target)
    }

    #[test]
    fn finds_the_instance_in_each_protocol() {
        assert_eq!(get("/spoke-x/cas/h"), (Some("spoke-x"), Target::Blob("h")));
        assert_eq!(get("/ac/h"), (Some(""), Target::Result("h")));
        assert_eq!(get("/evil/../system/ac/h"), (Some("evil/../system"), Target::Result("h")));
        assert_eq!(get("/api/v1/cas/h"), (None, Target::ApiBlob("h")));
        assert_eq!(get("/spoke-x/8/1/key"), (Some("spoke-x"), Target::Value("8/1/key")));
        assert_eq!(get("/a/b/key"), (Some("a/b"), Target::Value("key")));
        assert_eq!(get("/a/c/key"), (Some("a"), Target::Value("c/key")));
        assert_eq!(get("/spoke-x"), (Some("spoke-x"), Target::Value("")));
    }

    #[test]
    fn a_key_cannot_climb() {
        assert!(Target::Value("../spoke-y/key").hashes().is_err());
    }
}
