//! A PostgreSQL server of the test's own.

use std::{
    fs::{self, Permissions},
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    path::Path,
    process::Command,
};

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Process, TestCa, free_port, run, tools};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

fn give_to_server(path: &Path) {
    if rustix::process::geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

pub struct Postgres {
    server: Option<Process>,
    folder: TempDir,
    pub port: u16,
}

impl Postgres {
    fn without_data() -> Self {
        let folder = tempfile::tempdir().unwrap();
        give_to_server(folder.path());
        Self { server: None, folder, port: free_port() }
    }

    pub async fn start() -> Self {
        let mut postgres = Self::without_data();
        run(postgres.program(
            "initdb",
            &["-D", "data", "-U", "cellgate", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"],
        ))
        .await
        .ok();
        postgres.up().await;
        postgres
    }

    /// A server that streams this one's changes, and only reads until it is promoted.
    pub async fn standby(&self) -> Self {
        let mut standby = Self::without_data();
        let copy = ["-d", &self.url(), "-D", "data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync"];
        run(standby.program("pg_basebackup", &copy)).await.ok();
        standby.up().await;
        standby
    }

    /// Restarts it with a certificate from `ca`.
    pub async fn secure(&mut self, ca: &TestCa) {
        let (certificate, key) = ca.issue("postgres");
        for (name, pem) in [("server.crt", certificate), ("server.key", key)] {
            let path = self.folder.path().join("data").join(name);
            fs::write(&path, pem).and_then(|()| fs::set_permissions(&path, Permissions::from_mode(0o600))).unwrap();
            give_to_server(&path);
        }
        self.sql("ALTER SYSTEM SET ssl = on").await;
        self.kill();
        self.up().await;
    }

    /// PgBouncer in transaction mode. It hands each transaction to another session than the last.
    pub async fn pgbouncer(&self, port: u16) -> Process {
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={} user=cellgate\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
             pool_mode = transaction\nserver_round_robin = 1\nmin_pool_size = 4\n",
            self.port
        );
        fs::write(self.folder.path().join("pgbouncer.ini"), settings).unwrap();
        let command = self.command(&tools::program("pgbouncer"), &["pgbouncer.ini"]);
        let mut bouncer = Process::spawn(command, &self.folder.path().join("pgbouncer.log"), 0);
        bouncer.until_listening(port).await;
        bouncer
    }

    pub fn psql(&self) -> Command {
        self.program("psql", &["--no-psqlrc", "--no-align", "--tuples-only", "-v", "ON_ERROR_STOP=1", &self.url()])
    }

    /// What one statement prints.
    pub async fn sql(&self, statement: &str) -> String {
        let mut psql = self.psql();
        psql.args(["-c", statement]);
        run(psql).await.ok()
    }

    fn program(&self, name: &str, arguments: &[&str]) -> Command {
        self.command(&tools::only_entry("/usr/lib/postgresql".as_ref()).join("bin").join(name), arguments)
    }

    fn command(&self, program: &Path, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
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
