//! `cellgate fetch`

mod save;

use std::path::PathBuf;

use anyhow::{anyhow, bail, ensure};
use cellgate_model::time::{Millis, SECOND, millis_of};
use cellgate_proto::{
    Digest, DigestFunction,
    asset::{FetchBlobRequest, FetchDirectoryRequest, Qualifier, fetch_client::FetchClient},
    google::protobuf::{Duration, Timestamp},
};
use serde_json::json;

use super::credential_helper::trade;
use crate::{
    client::{Credential, Endpoint},
    output, values,
};

#[derive(clap::Args)]
pub struct Args {
    /// A URL and its mirrors, in order; or the URI of a pushed asset
    #[arg(required = true, value_name = "URL")]
    uris: Vec<String>,
    /// The router
    #[arg(long, value_name = "URL", default_value = "grpc://127.0.0.1:8980")]
    endpoint: Endpoint,
    /// As in --remote_instance_name [default: the one that the key covers]
    #[arg(long, value_name = "T")]
    tenant: Option<String>,
    #[command(flatten)]
    credential: Credential,
    /// What the file or the archive must hash to: sha256-BASE64, or sha1, sha384, sha512 or blake3
    #[arg(long, value_name = "SRI")]
    checksum: Option<String>,
    /// Get a directory: an archive's content, or one that was pushed
    #[arg(long)]
    unpack: bool,
    /// Get only this directory of an archive or a repository
    #[arg(long, value_name = "PATH")]
    directory: Option<String>,
    /// Get this branch or tag of a git repository
    #[arg(long, value_name = "NAME")]
    branch: Option<String>,
    /// Get this commit of a git repository
    #[arg(long, value_name = "ID")]
    commit: Option<String>,
    /// A header for the origin, as "Name: value"; may be repeated. Prefer the variable for a secret
    #[arg(long)]
    header: Vec<String>,
    /// Any other qualifier; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    qualifier: Vec<String>,
    /// Download again what the cache got before this: a span (10m) or a time (2027-01-20T12:00:00Z)
    #[arg(long, value_name = "WHEN", value_parser = values::past)]
    max_age: Option<cellgate_model::Timestamp>,
    /// Stop waiting after this long (90s); the download goes on
    #[arg(long, value_name = "SPAN", value_parser = values::span)]
    timeout: Option<std::time::Duration>,
    /// Name the content by BLAKE3 instead of SHA-256
    #[arg(long)]
    blake3: bool,
    /// Save the file or the directory here. Without this, it is only brought into the cache
    #[arg(long, short, value_name = "PATH")]
    output: Option<PathBuf>,
    /// Print the URI that matched and the qualifiers too, as JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    fn is_git(&self) -> bool {
        self.branch.is_some() || self.commit.is_some()
    }

    fn qualifiers(&self) -> anyhow::Result<Vec<Qualifier>> {
        let named = [
            ("checksum.sri", &self.checksum),
            ("directory", &self.directory),
            ("vcs.branch", &self.branch),
            ("vcs.commit", &self.commit),
            ("resource_type", &self.is_git().then(|| "application/x-git".into())),
        ];
        let new = |name: &str, value: &str| Qualifier { name: name.into(), value: value.into() };
        let mut all: Vec<_> = named.iter().filter_map(|(name, value)| Some(new(name, value.as_ref()?))).collect();
        // Not left to the argument parser, whose errors would repeat a secret.
        for header in &self.header {
            let Some((name, value)) = header.split_once(':') else { bail!("write --header as \"Name: value\"") };
            all.push(new(&format!("http_header:{}", name.trim()), value.trim()));
        }
        for qualifier in &self.qualifier {
            let Some((name, value)) = qualifier.split_once('=') else { bail!("write --qualifier as NAME=VALUE") };
            all.push(new(name, value));
        }
        Ok(all)
    }

    async fn instance(&self) -> anyhow::Result<String> {
        let (None, Some(key)) = (&self.tenant, self.credential.key()?) else {
            return Ok(self.tenant.clone().unwrap_or_default());
        };
        let (code, who) = trade(&self.credential, &self.endpoint, Some(&key), None).await?;
        ensure!(code != 400, "the key covers several tenants: name one with --tenant");
        who["tenant"].as_str().map(Into::into).ok_or_else(|| {
            anyhow!(
                "{} does not say whose key this is (HTTP {code}): check the key, or name the tenant with --tenant",
                self.endpoint
            )
        })
    }
}

fn seconds_and_nanos(millis: Millis) -> (i64, i32) {
    ((millis / SECOND) as i64, (millis % SECOND * 1_000_000) as i32)
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let is_directory = args.unpack || args.directory.is_some() || args.is_git();
    if let Some(path) = &args.output {
        save::check_place(path, is_directory)?;
    }
    let function = if args.blake3 { DigestFunction::Blake3 } else { DigestFunction::Sha256 };
    let (qualifiers, uris, digest_function) = (args.qualifiers()?, args.uris.clone(), function.to_wire());
    let timeout =
        args.timeout.map(millis_of).map(seconds_and_nanos).map(|(seconds, nanos)| Duration { seconds, nanos });
    let oldest_content_accepted = args
        .max_age
        .map(|moment| seconds_and_nanos(moment.millis()))
        .map(|(seconds, nanos)| Timestamp { seconds, nanos });
    let (instance, connection) = (args.instance().await?, args.credential.connect(&args.endpoint)?);
    let (instance_name, mut client) = (instance.clone(), FetchClient::new(connection.clone()));

    let progress = output::progress("{spinner} fetching, {elapsed}");
    progress.enable_steady_tick(std::time::Duration::from_millis(100));
    let answer = if is_directory {
        let request = FetchDirectoryRequest {
            instance_name,
            timeout,
            oldest_content_accepted,
            uris,
            qualifiers,
            digest_function,
        };
        let answer = client.fetch_directory(request).await.map(tonic::Response::into_inner);
        answer.map(|answer| (answer.status, answer.uri, answer.qualifiers, answer.root_directory_digest))
    } else {
        let request =
            FetchBlobRequest { instance_name, timeout, oldest_content_accepted, uris, qualifiers, digest_function };
        let answer = client.fetch_blob(request).await.map(tonic::Response::into_inner);
        answer.map(|answer| (answer.status, answer.uri, answer.qualifiers, answer.blob_digest))
    };
    progress.finish_and_clear();
    let (status, uri, qualifiers, digest) = answer.map_err(|status| args.endpoint.failure(&status))?;
    if let Some(status) = status.filter(|status| status.code != 0) {
        bail!("{}", output::plain(&status.message));
    }
    let digest = Digest::from_reapi(function, digest.as_ref())?;
    if let Some(path) = &args.output {
        save::Source::new(connection, &instance).save(digest, is_directory, path).await?;
    }

    if args.json {
        let qualifiers: serde_json::Map<_, _> =
            qualifiers.into_iter().map(|one| (one.name, one.value.into())).collect();
        let (kind, hash) = (if is_directory { "directory" } else { "blob" }, digest.hash.to_string());
        return output::json(
            &json!({"kind": kind, "hash": hash, "size": digest.size, "uri": uri, "qualifiers": qualifiers}),
        );
    }
    if let Some(commit) = qualifiers.iter().find(|one| one.name == "vcs.commit") {
        eprintln!("at commit {}", output::plain(&commit.value));
    }
    output::line(digest)
}
