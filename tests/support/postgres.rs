//! A PostgreSQL server of the test's own.

use std::{
    os::unix::{fs::chown, process::CommandExt},
    process::Command,
};

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Process, free_port, run, tools};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

pub struct Postgres {
    server: Option<Process>,
    folder: TempDir,
    port: u16,
}

impl Postgres {
    pub async fn start() -> Self {
        let mut postgres = Self { server: None, folder: tempfile::tempdir().unwrap(), port: free_port() };
        if rustix::process::geteuid().is_root() {
            chown(postgres.folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        run(postgres.program(
            "initdb",
            &["-D", "data", "-U", "cellgate", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"],
        ))
        .await
        .ok();
        postgres.up().await;
        postgres
    }

    fn program(&self, name: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(tools::only_entry("/usr/lib/postgresql".as_ref()).join("bin").join(name));
        command.args(arguments).current_dir(self.folder.path());
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub async fn up(&mut self) {
        let port = self.port.to_string();
        let command = self.program("postgres", &["-D", "data", "-h", "127.0.0.1", "-p", &port, "-k", "", "-F"]);
        let mut server = Process::spawn(command, &self.folder.path().join("postgres.log"), 0);
        server
            .until("PostgreSQL is up", async |_| {
                run(self.program("pg_isready", &["-h", "127.0.0.1", "-p", &port])).await.succeeded
            })
            .await;
        self.server = Some(server);
    }

    /// As a crash does.
    pub fn kill(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.signal(Signal::QUIT);
            server.wait();
        }
    }

    pub fn url(&self) -> String {
        format!("postgres://cellgate@127.0.0.1:{}/postgres", self.port)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.kill();
    }
}
