//! A copy of a sample project, whose tool is set up by `cellgate client-config` alone.

use std::{
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use super::A;
use crate::support::*;

pub struct Project {
    pub folder: PathBuf,
    /// The tool's own, so that it finds nothing of an earlier run.
    pub home: PathBuf,
    pub key: String,
}

/// What `cellgate client-config` prints.
pub async fn lines(cluster: &Cluster, tool: &str, flags: &[&str]) -> String {
    let endpoint = cluster.url("");
    cluster.run(&[&["client-config", tool, "--tenant", A, "--endpoint", &endpoint], flags].concat()).await.ok()
}

impl Project {
    pub async fn new(cluster: &Cluster, sample: &str) -> Self {
        let folder = cluster.scratch().join(sample);
        let home = cluster.scratch().join("home");
        tools::copy_sample(sample, &folder);
        fs::create_dir(&home).unwrap();
        Self { folder, home, key: cluster.key(A).await }
    }

    pub async fn commit(&self) {
        for words in ["init -q -b main", "add -A", "-c user.name=test -c user.email=test@localhost commit -qm sample"] {
            run(self.command("", &tools::program("git"), words.split(' '))).await.ok();
        }
    }

    /// Runs `program` in the project, in a shell that has run `exports`.
    pub fn command(&self, exports: &str, program: &Path, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
        let mut command = Command::new("/bin/sh");
        command.args(["-ec", &format!("{exports}\nexec \"$@\""), "sh"]).arg(program).args(words);
        command.current_dir(&self.folder).stdin(Stdio::null()).env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", &self.home).env("LANG", "C.UTF-8");
        command.env("CELLGATE_KEY", &self.key).env("DO_NOT_TRACK", "1").env("NO_COLOR", "1");
        command
    }

    /// Leaves only the sources.
    pub fn forget(&self, outputs: &[&str]) {
        for folder in outputs.iter().map(|path| self.folder.join(path)).chain([self.home.clone()]) {
            fs::remove_dir_all(&folder).unwrap_or_else(|error| panic!("{}: {error}", folder.display()));
        }
        fs::create_dir(&self.home).unwrap();
    }

    pub fn read(&self, path: &str) -> Vec<u8> {
        fs::read(self.folder.join(path)).unwrap()
    }
}

/// Both streams of a command that must succeed.
pub async fn printed(command: Command) -> String {
    let Output { succeeded, stdout, stderr } = run(command).await;
    assert!(succeeded, "{stdout}\n{stderr}");
    stdout + &stderr
}

#[tokio::test]
async fn the_lines_hold_a_key_only_when_asked_to_and_never_another_command() {
    let mut cluster = Cluster::empty();
    cluster.port("router");
    cluster.environment.push(("CELLGATE_KEY".into(), "cgk_secret".into()));
    for tool in ["buck2", "ccache", "go", "gradle", "moon", "nx", "pants", "sccache", "turborepo"] {
        let text = lines(&cluster, tool, &[]).await;
        assert!(text.contains(A) && text.contains(&cluster.address("router")) && !text.contains("cgk_"), "{text}");
    }
    for (words, reason) in [
        (&["nx", "--with-key", "$(echo x)"][..], "one word"),
        (&["please"], "--with-key"),
        (&["ccache", "--endpoint", "grpcs://cache.example.com"], "no TLS"),
    ] {
        let failure = cluster.run(&[&["client-config", "--tenant", A], words].concat()).await.failure();
        assert!(failure.contains(reason), "{failure}");
    }
}

#[tokio::test]
async fn ccache_hits_in_its_default_layout() {
    let cluster = Cluster::start(&[cell(1, ""), tenant(A, "")]).await;
    let project = Project::new(&cluster, "ccache").await;
    let timeout = "CCACHE_REMOTE_STORAGE=\"$CCACHE_REMOTE_STORAGE|connect-timeout=30000\"";
    let exports = lines(&cluster, "ccache", &[]).await;
    let exports = format!("{exports}\nexport CCACHE_REMOTE_ONLY=1 {timeout}");
    let ccache =
        async |words: &str| printed(project.command(&exports, &tools::program("ccache"), words.split(' '))).await;
    ccache("gcc -c twice.c").await;
    ccache("gcc -c twice.c").await;
    let statistics = ccache("--print-stats").await;
    assert!(
        statistics.contains("remote_storage_hit\t1") && statistics.contains("remote_storage_error\t0"),
        "{statistics}"
    );
}
