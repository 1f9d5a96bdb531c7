//! Real Bazel, on a copy of the sample workspace.

use std::{fs, path::PathBuf, process::Command};

use tempfile::TempDir;

use super::{Output, run, tools};

pub struct Bazel {
    root: TempDir,
    /// Of conda-forge's Bazel, if it is not Debian's.
    prefix: Option<PathBuf>,
    pub variables: Vec<(&'static str, String)>,
}

impl Default for Bazel {
    fn default() -> Self {
        let bazel = Self { root: tempfile::tempdir().unwrap(), prefix: None, variables: Vec::new() };
        tools::copy_sample("bazel", &bazel.workspace());
        // Debian's build crashes on grpcs:// unless it finds this library under this name.
        let files = Command::new("dpkg").args(["-L", "libnetty-tcnative-jni"]).output().unwrap().stdout;
        let library = String::from_utf8(files).unwrap().lines().find(|path| path.ends_with(".so")).map(PathBuf::from);
        fs::copy(
            library.expect("libnetty-tcnative-jni is not installed: run scripts/setup/all"),
            bazel.root.path().join("libnetty_tcnative.so"),
        )
        .unwrap();
        bazel
    }
}

impl Bazel {
    /// Of `//:all`.
    pub const ACTIONS: usize = 5;

    pub fn version_9() -> Self {
        let prefix = tools::conda_clients();
        let bazel = Self { root: tempfile::tempdir().unwrap(), prefix: Some(prefix.clone()), variables: Vec::new() };
        tools::copy_sample("bazel", &bazel.workspace());
        tools::copy_sample("bazel9", &bazel.workspace());
        // The programs that this build unpacks, one of which starts each action, do not find their libraries.
        let rc = bazel.workspace().join(".bazelrc");
        let libraries = format!("build --action_env=LD_LIBRARY_PATH={}\n", prefix.join("lib").display());
        fs::write(&rc, fs::read_to_string(&rc).unwrap() + &libraries).unwrap();
        bazel
    }

    pub fn workspace(&self) -> PathBuf {
        self.root.path().join("workspace")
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
        // conda-forge's `bazel` is a script that splits arguments at spaces.
        let program = self.prefix.as_ref().map_or_else(|| tools::program("bazel"), |at| at.join("bin/bazel-real"));
        let (mut command, root) = (Command::new(program), self.root.path().display());
        if let Some(prefix) = &self.prefix {
            command.env("JAVA_HOME", prefix.join("lib/jvm")).env("LD_LIBRARY_PATH", prefix.join("lib"));
        }
        command.envs(self.variables.iter().cloned());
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
        let _ = Command::new("chmod").args(["-R", "u+w"]).arg(self.root.path()).output();
    }
}
