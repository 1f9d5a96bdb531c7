//! `cellgate client-config`: what `cellgate bazelrc` is to Bazel, for the other tools.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use cellgate_model::InstanceName;

use crate::{client::Endpoint, output};

/// The arguments of `cellgate client-config`.
#[derive(clap::Args)]
pub struct Args {
    /// The build tool. For Bazel, use `cellgate bazelrc`
    tool: Tool,
    /// The tenant's name, or an alias
    #[arg(long, value_name = "T")]
    tenant: InstanceName,
    /// The router, as clients reach it
    #[arg(long, value_name = "URL", default_value = "grpc://127.0.0.1:8980")]
    endpoint: Endpoint,
    /// Put this key in the lines. Without it they read the variable CELLGATE_KEY
    // Not --key, whose variable users have set: the key would land in a file that gets committed.
    #[arg(long = "with-key", value_name = "KEY")]
    key: Option<String>,
    /// For a key that may not upload
    #[arg(long)]
    read_only: bool,
    /// For Please: run actions remotely, with the key that this file holds
    #[arg(long, value_name = "FILE", conflicts_with_all = ["key", "read_only"])]
    execute_with: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Tool {
    Buck2,
    Ccache,
    Go,
    Gradle,
    Moon,
    Nx,
    Pants,
    Please,
    Sccache,
    #[value(alias = "turbo")]
    Turborepo,
}

/// A tool's settings, and where they go.
struct Lines {
    place: &'static str,
    text: String,
}

/// Keys and tokens have no other characters, and these need no quoting in any of the tools' formats.
fn is_plain(key: &str) -> bool {
    !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

/// Each value stands between double quotes, so that a variable in it is expanded.
fn exports<'a>(variables: impl IntoIterator<Item = (&'a str, String)>) -> Lines {
    let lines: Vec<_> = variables.into_iter().map(|(name, value)| format!("export {name}=\"{value}\"")).collect();
    Lines { place: "the build's shell", text: lines.join("\n") }
}

impl Args {
    /// The key, or else how the tool reads it from CELLGATE_KEY.
    fn key_or(&self, variable: &str) -> String {
        self.key.as_deref().unwrap_or(variable).into()
    }

    fn key_in_shell(&self) -> String {
        self.key_or("$CELLGATE_KEY")
    }

    fn tenant_url(&self) -> String {
        self.endpoint.url(&format!("/{}", self.tenant))
    }

    fn buck2(&self) -> Lines {
        // Buck2 takes no other scheme, and has a setting for TLS.
        let address = format!("grpc://{}", self.endpoint.0);
        let text = format!(
            "[buck2_re_client]\naction_cache_address = {address}\ncas_address = {address}\nengine_address = {address}\n\
             instance_name = {}\ntls = {}\nhttp_headers = authorization: Bearer {}",
            self.tenant,
            !self.endpoint.0.plaintext,
            self.key_or("$CELLGATE_KEY")
        );
        Lines { place: ".buckconfig", text }
    }

    fn ccache(&self) -> anyhow::Result<Lines> {
        ensure!(
            self.endpoint.0.plaintext,
            "ccache has no TLS: give the http:// address of a router that serves without it"
        );
        let read_only = if self.read_only { "|read-only" } else { "" };
        let storage = format!("{}|bearer-token={}{read_only}", self.tenant_url(), self.key_in_shell());
        Ok(exports([("CCACHE_REMOTE_STORAGE", storage)]))
    }

    fn go(&self) -> anyhow::Result<Lines> {
        let program = std::env::current_exe()?.to_string_lossy().into_owned();
        // Go splits the value at blanks outside quotes, and knows no escapes.
        let program = if program.contains(['\'', '"', '$', '`', '\\']) { "cellgate".into() } else { program };
        let variables = [
            ("GOCACHEPROG", format!("'{program}' go-cache")),
            ("CELLGATE_ENDPOINT", self.endpoint.to_string()),
            ("CELLGATE_TENANT", self.tenant.to_string()),
        ];
        Ok(exports(variables.into_iter().chain(self.key.clone().map(|key| ("CELLGATE_KEY", key)))))
    }

    fn gradle(&self) -> Lines {
        let password = self.key.as_ref().map_or("System.getenv(\"CELLGATE_KEY\")".into(), |key| format!("\"{key}\""));
        let text = [
            "buildCache {".into(),
            "    remote(HttpBuildCache) {".into(),
            format!("        url = \"{}/gradle/\"", self.tenant_url()),
            format!("        allowInsecureProtocol = {}", self.endpoint.0.plaintext),
            format!("        push = {}", !self.read_only),
            "        credentials.username = \"ci\"".into(),
            format!("        credentials.password = {password}"),
            "    }\n}".into(),
        ];
        Lines { place: "settings.gradle", text: text.join("\n") }
    }

    fn moon(&self) -> anyhow::Result<Lines> {
        ensure!(
            self.key.is_none(),
            "moon reads its key only from a variable: leave out --with-key, and set CELLGATE_KEY"
        );
        let text = format!(
            "remote:\n  host: {}\n  auth:\n    token: CELLGATE_KEY\n  cache:\n    instanceName: {}\n    compression: zstd",
            self.endpoint, self.tenant
        );
        Ok(Lines { place: ".moon/workspace.yml", text })
    }

    fn nx(&self) -> Lines {
        exports([
            ("NX_SELF_HOSTED_REMOTE_CACHE_SERVER", self.tenant_url()),
            ("NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN", self.key_in_shell()),
        ])
    }

    fn pants(&self) -> Lines {
        let text = format!(
            "[GLOBAL]\nremote_cache_read = true\nremote_cache_write = {}\nremote_store_address = \"{}\"\n\
             remote_instance_name = \"{}\"\nremote_store_headers = \"+{{'authorization': 'Bearer {}'}}\"",
            !self.read_only,
            self.endpoint,
            self.tenant,
            self.key_or("%(env.CELLGATE_KEY)s")
        );
        Lines { place: "pants.toml", text }
    }

    fn please(&self) -> anyhow::Result<Lines> {
        let text = if let Some(key_file) = &self.execute_with {
            format!(
                "[remote]\nurl = {}\ninstance = {}\nsecure = {}\ntokenfile = {:?}\nnumexecutors = 20",
                self.endpoint.0,
                self.tenant,
                !self.endpoint.0.plaintext,
                std::path::absolute(key_file)?
            )
        } else {
            let no_key =
                "Please reads no variable: pass --with-key KEY, or --execute-with FILE to run actions remotely";
            let key = self.key.as_ref().context(no_key)?;
            let url = self.tenant_url().replacen("://", &format!("://ci:{key}@"), 1);
            format!("[cache]\nhttpurl = {url}/please\nhttpwriteable = {}", !self.read_only)
        };
        Ok(Lines { place: ".plzconfig.local", text })
    }

    fn sccache(&self) -> Lines {
        exports([
            ("SCCACHE_WEBDAV_ENDPOINT", self.endpoint.url("")),
            ("SCCACHE_WEBDAV_KEY_PREFIX", self.tenant.to_string()),
            ("SCCACHE_WEBDAV_TOKEN", self.key_in_shell()),
        ])
    }

    fn turborepo(&self) -> Lines {
        let variables = [
            ("TURBO_API", self.tenant_url()),
            // Turborepo wants a team, though the URL has named the tenant.
            ("TURBO_TEAM", self.tenant.to_string()),
            ("TURBO_TOKEN", self.key_in_shell()),
        ];
        exports(variables.into_iter().chain(self.read_only.then(|| ("TURBO_CACHE", "local:rw,remote:r".into()))))
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    ensure!(args.key.as_deref().is_none_or(is_plain), "the key must be one word, as `cellgate key create` prints it");
    ensure!(args.execute_with.is_none() || args.tool == Tool::Please, "--execute-with is for Please only");
    let Lines { place, text } = match args.tool {
        Tool::Buck2 => args.buck2(),
        Tool::Ccache => args.ccache()?,
        Tool::Go => args.go()?,
        Tool::Gradle => args.gradle(),
        Tool::Moon => args.moon()?,
        Tool::Nx => args.nx(),
        Tool::Pants => args.pants(),
        Tool::Please => args.please()?,
        Tool::Sccache => args.sccache(),
        Tool::Turborepo => args.turborepo(),
    };
    let needs_variable = args.key.is_none() && args.execute_with.is_none();
    eprintln!(
        "These lines are for {place}.{}",
        if needs_variable { " They need the key in CELLGATE_KEY." } else { "" }
    );
    if args.read_only && matches!(args.tool, Tool::Buck2 | Tool::Go | Tool::Moon | Tool::Nx | Tool::Sccache) {
        eprintln!("--read-only changes nothing in them: this tool notices by itself that a key may not upload.");
    }
    output::line(text)
}
