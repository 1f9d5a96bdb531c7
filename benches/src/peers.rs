//! The programs that cellgate is compared with.

use std::{fs, path::Path, process::Command, str::FromStr};

use crate::{
    Bench,
    cluster::tenant,
    process::{Process, free_port},
};

pub struct Proxy {
    pub name: &'static str,
    /// A line that begins with `#tls` or `#plain` counts in that case only.
    settings: &'static str,
    /// The file of settings follows it.
    command: &'static [&'static str],
}

pub const PROXIES: [Proxy; 3] = [
    Proxy {
        name: "Envoy",
        settings: include_str!("../peers/envoy.yaml"),
        command: &["envoy", "--concurrency", "1", "--disable-hot-restart", "--log-level", "error", "--config-path"],
    },
    Proxy { name: "HAProxy", settings: include_str!("../peers/haproxy.cfg"), command: &["haproxy", "-db", "-f"] },
    Proxy { name: "nginx", settings: include_str!("../peers/nginx.conf"), command: &["nginx", "-e", "stderr", "-c"] },
];

impl Proxy {
    pub async fn start(&self, bench: &Bench, backend: u16, pem: Option<&Path>) -> anyhow::Result<(Process, u16)> {
        let (folder, port) = (bench.folder(self.name)?, free_port()?);
        let settings = (self.settings.replace(if pem.is_some() { "\n#tls" } else { "\n#plain" }, "\n"))
            .replace("@PORT@", &port.to_string())
            .replace("@BACKEND@", &backend.to_string())
            .replace("@DIR@", &folder.to_string_lossy())
            .replace("@PEM@", &pem.unwrap_or(&folder).to_string_lossy());
        // Envoy goes by the extension, and the others do not mind it.
        let file = folder.join("settings.yaml");
        fs::write(&file, settings)?;
        let mut command = Command::new(self.command[0]);
        // Left alone, glibc hands HAProxy's large buffers back to the kernel, which at some starts doubles its cost.
        command.env("MALLOC_TRIM_THRESHOLD_", "1073741824").env("MALLOC_MMAP_THRESHOLD_", "33554432");
        Ok((Process::start(command.args(&self.command[1..]).arg(file), &folder.join("log"), port).await?, port))
    }
}

/// A cache, as the shell command that starts it.
#[derive(Clone)]
pub struct Named {
    pub name: String,
    command: String,
}

impl FromStr for Named {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_name = |name: &str| !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
        let (name, command) = (text.split_once('=').filter(|(name, _)| is_name(name)))
            .ok_or("write NAME=COMMAND, with a name of letters, digits and hyphens")?;
        Ok(Self { name: name.into(), command: command.into() })
    }
}

impl Named {
    pub fn casd() -> Self {
        let command = r#"buildbox-casd --bind "127.0.0.1:$PORT" --local-server-instance "$INSTANCE" "$DIR""#;
        Self { name: "buildbox-casd".into(), command: command.into() }
    }

    /// The version in `$BUILDBOX_EXECUTOR`, since the newer one does not run these actions.
    pub fn casd_as_executor() -> Self {
        let tools =
            ["/usr", "/bin", "/lib", "/lib64"].map(|at| format!(" --runner-arg=--bind-mount={at}:{at}")).concat();
        let program = r#""$BUILDBOX_EXECUTOR/buildbox-casd" --jobs 2 --buildbox-run "$BUILDBOX_EXECUTOR/buildbox-run""#;
        let casd = Self::casd();
        Self { command: casd.command.replacen("buildbox-casd", &format!("{program}{tools}"), 1), ..casd }
    }

    pub async fn start(&self, bench: &Bench) -> anyhow::Result<(Process, u16)> {
        let (folder, port) = (bench.folder(&format!("peer-{}", self.name))?, free_port()?);
        let mut command = Command::new("sh");
        command.arg("-c").arg(format!("exec {}", self.command));
        command.env("PORT", port.to_string()).env("INSTANCE", tenant(0)).env("DIR", &folder);
        Ok((Process::start(&mut command, &folder.with_extension("log"), port).await?, port))
    }
}
