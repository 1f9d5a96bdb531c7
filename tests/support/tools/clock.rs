//! A machine's clock that a test can set, through libfaketime.

use std::{fs, path::PathBuf};

use crate::support::{Cluster, tools};

/// Only the time of day is changed. The monotonic clock runs on, as it does when a real clock is set.
pub struct Clock(PathBuf);

impl Clock {
    pub fn new(cluster: &Cluster, name: &str, offset: &str) -> Self {
        let clock = Self(cluster.scratch().join(format!("{name}.clock")));
        clock.set(offset);
        clock
    }

    /// `offset` is from the real time, as in `+11m` or `-3d`. Processes see it within a second or two.
    pub fn set(&self, offset: &str) {
        let draft = self.0.with_extension("draft");
        fs::write(&draft, offset).and_then(|()| fs::rename(&draft, &self.0)).unwrap();
    }

    /// The variables of a process that runs on this machine.
    pub fn environment(&self) -> Vec<(String, String)> {
        let folder = format!("/usr/lib/{}-linux-gnu/faketime", std::env::consts::ARCH);
        let library = tools::only_entry(folder.as_ref()).with_file_name("libfaketimeMT.so.1");
        let variables = [
            ("LD_PRELOAD", library.to_str().unwrap()),
            ("FAKETIME_TIMESTAMP_FILE", self.0.to_str().unwrap()),
            ("FAKETIME_CACHE_DURATION", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
            ("NO_FAKE_STAT", "1"),
        ];
        variables.map(|(name, value)| (name.into(), value.into())).into()
    }

    /// Starts a process on this machine, and waits until it is ready.
    pub async fn up(&self, cluster: &mut Cluster, name: &str) {
        let usual = cluster.environment.clone();
        cluster.environment.extend(self.environment());
        cluster.up(name).await;
        cluster.environment = usual;
    }
}
