//! Keeps the copy of the SQLite database up to date. PostgreSQL has its own checksums and replicas.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::Mutex,
    task::{JoinSet, spawn_blocking},
};

use super::{Database, copy::Part};

/// Claims change without a version, so the whole database is read this often, or less if that takes long.
const LOOK_EVERY: Duration = Duration::from_secs(5);
const PAUSE_FACTOR: u32 = 200;
/// The file is written anew once its changes take this much more than the rest.
const SLACK_BYTES: usize = 1 << 20;

/// Writes the copy, for as long as it lives.
pub struct Copier {
    file: Arc<Mutex<CopyFile>>,
    _task: JoinSet<()>,
}

struct CopyFile {
    path: PathBuf,
    /// `None` until the file is known to be sound.
    written: Option<Written>,
    has_failed: bool,
    is_final: bool,
}

struct Written {
    whole: Arc<Part>,
    version: i64,
    /// How much more may be appended.
    room: usize,
}

impl Copier {
    /// `database` is a handle of the copier's own.
    pub async fn start(database: Database, path: PathBuf) -> Self {
        let mut file = CopyFile { path, written: None, has_failed: false, is_final: false };
        file.look(&database).await;
        let file = Arc::new(Mutex::new(file));
        let for_task = file.clone();
        let mut task = JoinSet::new();
        task.spawn(async move {
            let mut pause = LOOK_EVERY;
            loop {
                tokio::time::sleep(pause).await;
                let began = Instant::now();
                for_task.lock().await.look(&database).await;
                pause = (began.elapsed() * PAUSE_FACTOR).clamp(LOOK_EVERY, Duration::from_mins(1));
            }
        });
        Self { file, _task: task }
    }

    /// Copies the records that have changed. A copy that cannot be written fails no change.
    pub async fn catch_up(&self, database: &Database) {
        let mut file = self.file.lock().await;
        let outcome = file.append(database).await;
        file.note(outcome);
    }

    /// Writes the last copy.
    pub async fn finish(&self, database: &Database) {
        let mut file = self.file.lock().await;
        file.is_final = true;
        file.written = None;
        file.look(database).await;
    }
}

impl CopyFile {
    fn note(&mut self, outcome: anyhow::Result<()>) {
        let had_failed = std::mem::replace(&mut self.has_failed, outcome.is_err());
        if let Some(error) = outcome.err().filter(|_| !had_failed) {
            tracing::warn!("the copy of the database is behind: {error:#}");
        }
    }

    async fn look(&mut self, database: &Database) {
        let outcome = self.rewrite(database).await;
        self.note(outcome);
    }

    async fn append(&mut self, database: &Database) -> anyhow::Result<()> {
        // After a failure the file may end in half a part, behind which nothing could be read.
        let Some(mut written) = self.written.take() else { return self.rewrite(database).await };
        let changes = database.copy_since(written.version).await?;
        written.version = changes.version();
        let path = self.path.clone();
        written.room = written.room.saturating_sub(spawn_blocking(move || changes.append(&path)).await??);
        self.written = Some(written);
        Ok(())
    }

    /// Writes the file anew, unless that would add nothing.
    async fn rewrite(&mut self, database: &Database) -> anyhow::Result<()> {
        let mut whole = database.copy_whole().await?;
        whole.is_final = self.is_final;
        let is_enough = |written: &Written| written.room > 0 && written.whole.has_claims_of(&whole);
        if whole.version() == 0 || self.written.as_ref().is_some_and(is_enough) {
            return Ok(());
        }
        self.written = None;
        let whole = Arc::new(whole);
        let (path, to_write) = (self.path.clone(), whole.clone());
        let length = spawn_blocking(move || to_write.write(&path)).await??;
        self.written = Some(Written { version: whole.version(), whole, room: length + SLACK_BYTES });
        Ok(())
    }
}
