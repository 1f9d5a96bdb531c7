//! `cellgate bazelrc`

use std::{fmt, path::PathBuf};

use anyhow::ensure;
use cellgate_model::InstanceName;

use crate::{client::Endpoint, output};

/// The arguments of `cellgate bazelrc`.
#[derive(clap::Args)]
pub struct Args {
    /// The tenant's name, or an alias
    #[arg(long, value_name = "T")]
    tenant: InstanceName,
    /// The router, as clients reach it
    #[arg(long, value_name = "URL", default_value = "grpc://127.0.0.1:8980")]
    endpoint: Endpoint,
    /// Put this key in the lines. Without it they name the credential helper, which needs Bazel 6 or later
    // Not --key, whose variable the helper's users have set: the key would land in a file that gets committed.
    #[arg(long = "with-key", value_name = "KEY")]
    key: Option<String>,
    /// For a key that may not upload results
    #[arg(long)]
    read_only: bool,
    /// Run actions remotely too
    #[arg(long)]
    execute: bool,
    /// The CA that signed the router's certificate
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Print a block that `--config=<tenant>` turns on
    #[arg(long)]
    as_config: bool,
}

/// A tenant's lines for .bazelrc.
#[derive(Default)]
pub struct Lines {
    pub endpoint: String,
    pub tenant: String,
    pub key: Option<String>,
    pub execute: bool,
    pub config: Option<String>,
    pub more: Vec<String>,
}

/// .bazelrc splits words as a shell does.
fn quoted(word: &str) -> String {
    if word.bytes().all(|b| b.is_ascii_alphanumeric() || b"/._-=:".contains(&b)) {
        return word.into();
    }
    format!("\"{}\"", word.replace('\\', "\\\\").replace('"', "\\\""))
}

impl fmt::Display for Lines {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flags = [format!("--remote_cache={}", self.endpoint), format!("--remote_instance_name={}", self.tenant)]
            .into_iter()
            .chain(self.execute.then(|| format!("--remote_executor={}", self.endpoint)))
            .chain(
                self.key
                    .iter()
                    .map(|key| format!("--remote_header=authorization={}", quoted(&format!("Bearer {key}")))),
            )
            .chain(self.more.iter().cloned());
        let command = self.config.as_ref().map_or("build".into(), |name| format!("build:{name}"));
        out.write_str(&flags.map(|flag| format!("{command} {flag}")).collect::<Vec<_>>().join("\n"))
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    ensure!(args.key.iter().flat_map(|key| key.bytes()).all(|b| b.is_ascii_graphic()), "the key must be one word");
    let mut more = Vec::new();
    if args.key.is_none() {
        more.push(format!(
            "--credential_helper={}={}",
            args.endpoint.0.host,
            quoted(&std::env::current_exe()?.to_string_lossy())
        ));
        eprintln!(
            "The helper needs these in Bazel's environment: CELLGATE_ENDPOINT={}{} and CELLGATE_KEY or CELLGATE_KEY_FILE",
            args.endpoint,
            if args.tls_ca.is_some() { ", CELLGATE_TLS_CA" } else { "" }
        );
    }
    more.extend(args.read_only.then(|| "--noremote_upload_local_results".into()));
    if let Some(path) = args.tls_ca {
        more.push(format!("--tls_certificate={}", quoted(&std::path::absolute(path)?.to_string_lossy())));
    }
    let tenant = args.tenant.to_string();
    let config = args.as_config.then(|| tenant.replace('/', "-"));
    output::line(Lines {
        endpoint: args.endpoint.to_string(),
        tenant,
        key: args.key,
        execute: args.execute,
        config,
        more,
    })
}
