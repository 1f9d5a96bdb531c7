//! Real Bazel, on a copy of the sample workspace.

use std::{fs, path::PathBuf, process::Command};

use tempfile::TempDir;

use super::{Output, run, tools};

pub struct Bazel(TempDir);

impl Default for Bazel {
    fn default() -> Self {
        let bazel = Self(tempfile::tempdir().unwrap());
        tools::copy_sample("bazel", &bazel.workspace());
        // Debian's build crashes on grpcs:// unless it finds this library under this name.
        let files = Command::new("dpkg").args(["-L", "libnetty-tcnative-jni"]).output().unwrap().stdout;
        let library = String::from_utf8(files).unwrap().lines().find(|path| path.ends_with(".so")).map(PathBuf::from);
        fs::copy(
            library.expect("libnetty-tcnative-jni is not installed: run scripts/setup/all"),
            bazel.0.path().join("libnetty_tcnative.so"),
        )
        .unwrap();
        bazel
    }
}

impl Bazel {
    /// Of `//:all`.
    pub const ACTIONS: usize = 5;

    pub fn workspace(&self) -> PathBuf {
        self.0.path().join("workspace")
    }

    /// The flags for one tenant of a cache.
    pub fn flags(cache: &str, tenant: &str, key: &str) -> Vec<String> {
        vec![
            format!("--remote_cache={cache}"),
            format!("--remote_instance_name={tenant}"),
            format!("--remote_header=authorization=Bearer {key}"),
        ]
    }

    pub fn command(&self) -> Command {
        let (mut command, root) = (Command::new(tools::program("bazel")), self.0.path().display());
        command.current_dir(self.workspace()).stdin(std::process::Stdio::null()).args([
            &format!("--output_user_root={root}/out"),
            &format!("--host_jvm_args=-Djava.library.path={root}"),
            // A short-lived server starts faster with these.
            "--host_jvm_args=-XX:TieredStopAtLevel=1",
            "--host_jvm_args=-Xverify:none",
            "--max_idle_secs=120",
            "--nohome_rc",
        ]);
        command
    }

    pub async fn run(&self, arguments: &[&str], flags: &[String]) -> Output {
        let mut command = self.command();
        command.args(arguments).args(flags);
        run(command).await
    }

    /// Builds `//:all` from clean, and says how many actions were remote cache hits. No remote call may have failed.
    pub async fn hits(&self, flags: &[String]) -> usize {
        self.run(&["clean"], &[]).await.ok();
        let Output { succeeded, stderr, .. } = self.run(&["build", "//:all"], flags).await;
        assert!(succeeded && !stderr.contains("Remote Cache") && !stderr.contains("remote cache:"), "{stderr}");
        let summary = stderr.lines().find(|line| line.contains(" processes: ")).unwrap_or_else(|| panic!("{stderr}"));
        summary
            .split([':', ',', '.'])
            .find_map(|part| part.trim().strip_suffix(" remote cache hit"))
            .map_or(0, |count| count.parse().unwrap())
    }
}

impl Drop for Bazel {
    fn drop(&mut self) {
        let _ = self.command().arg("shutdown").output();
        // Bazel leaves its outputs read-only.
        let _ = Command::new("chmod").args(["-R", "u+w"]).arg(self.0.path()).output();
    }
}
