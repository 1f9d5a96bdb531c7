//! `cellgate bazelrc`

use std::{fmt, path::PathBuf, time::Duration};

use anyhow::{bail, ensure};
use cellgate_client::{Client, Connection};
use cellgate_config::{Config, suggestion};
use cellgate_model::{Credentials, InstanceName, TenantName, is_loopback, key};
use cellgate_net::{Dialer, files, tls};
use tonic::Code;

use crate::{client::Endpoint, cluster::Folder, output};

const ROUTER_TIMEOUT: Duration = Duration::from_secs(3);

/// The arguments of `cellgate bazelrc`.
#[derive(clap::Args)]
pub struct Args {
    /// The tenant's name, or an alias
    #[arg(long, value_name = "T")]
    tenant: InstanceName,
    /// Take the name as it is, without looking for it in config.toml or at the router
    #[arg(long)]
    unchecked: bool,
    #[command(flatten)]
    folder: Folder,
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

/// A router turns an unknown alias down before it asks for a credential.
async fn is_alias_at_router(args: &Args, trust: &Credentials) -> bool {
    let Ok(dialer) = Dialer::to_outsider(&args.endpoint.0, trust) else { return false };
    let client = Client::new(Connection::new(dialer.channel(), None), args.tenant.as_str(), ROUTER_TIMEOUT);
    let answer = client.capabilities().await;
    answer.err().is_none_or(|error| matches!(error.code(), Code::Unauthenticated | Code::PermissionDenied))
}

async fn check_tenant(args: &Args, trust: &Credentials) -> anyhow::Result<()> {
    let (name, path) = (args.tenant.as_str(), args.folder.config());
    ensure!(name != TenantName::SYSTEM, "\"system\" is reserved for a cell's own probes");
    let tenants = Config::load(&path).ok().map(|config| config.tenants);
    let names = || tenants.iter().flatten().map(|tenant| tenant.name.as_str());
    let mut aliases = tenants.iter().flatten().flat_map(|tenant| &tenant.aliases);
    if names().any(|known| known == name) || aliases.any(|alias| *alias == args.tenant) {
        return Ok(());
    }
    if !TenantName::is_valid(name) {
        if is_alias_at_router(args, trust).await {
            return Ok(());
        }
        let nearest = TenantName::nearest(name).map(|name| format!(": did you mean \"{name}\"?"));
        bail!(
            "\"{name}\" is no tenant's name, which begins with \"spoke-\", and was not found as an alias{} \
             If it is an alias, add --unchecked",
            nearest.unwrap_or(".".into())
        );
    }
    if tenants.is_some() {
        let fault =
            format!("{} has no tenant \"{name}\"{}", path.display(), suggestion(name, names()).unwrap_or(".".into()));
        // A router on another host may be of another cluster than the folder that happens to be here.
        ensure!(!is_loopback(&args.endpoint.0.host), "{fault} Add it with `cellgate tenant add`, or pass --unchecked");
        eprintln!("warning: {fault}");
    }
    Ok(())
}

fn check_key(text: &str) -> anyhow::Result<()> {
    ensure!(!text.is_empty(), "--with-key is empty: pass a key from `cellgate key create`, or leave the flag out");
    ensure!(text.bytes().all(|b| b.is_ascii_graphic()), "the key must be one word, without \"Bearer\" before it");
    ensure!(!key::is_id(text), "this is a key's id: pass the whole key, as `cellgate key create` printed it");
    let is_token = text.split('.').count() == 3;
    if key::id_of(text).is_none() && !is_token {
        eprintln!("warning: this does not look like a key, which begins with {}", key::PREFIX);
    }
    Ok(())
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    args.key.as_deref().map(check_key).transpose()?;
    let ca_pem = args.tls_ca.as_deref().map(files::read).transpose();
    // The lines may be for another machine, where the file is.
    let ca_pem = ca_pem.inspect_err(|error| eprintln!("warning: {error:#}")).unwrap_or_default();
    if args.tls_ca.is_some() && args.endpoint.0.plaintext {
        eprintln!("warning: {} does not use TLS, so the CA has no effect: write grpcs://", args.endpoint);
    }
    if !args.unchecked {
        check_tenant(&args, &Credentials { ca_pem: ca_pem.as_deref().map(tls::pem_text), ..Credentials::default() })
            .await?;
    }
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
