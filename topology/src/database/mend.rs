//! Checks the SQLite database before topology starts, and makes it anew from its copy if it is damaged.

use std::{
    fs,
    io::{self, ErrorKind},
    path::Path,
};

use anyhow::{Context, anyhow};
use cellgate_net::files;

use super::{
    Access, Database, MIGRATIONS,
    copy::{Part, Saved},
    dump::{self, Dump},
    error::DatabaseError,
};
use crate::folder::ClusterFolder;

/// SQLite's codes that say nothing about the file: no rights, busy, locked, no memory, a full disk, cannot open.
const NOT_DAMAGE: [u32; 6] = [3, 5, 6, 7, 13, 14];

/// What SQLite makes of the file.
enum Examined {
    Readable(Part),
    /// With what is wrong.
    Damaged(String),
}

fn is_damage(error: &anyhow::Error) -> bool {
    let cause = match error.downcast_ref() {
        Some(DatabaseError::Failed(cause)) => Some(cause),
        _ => error.downcast_ref::<sqlx::Error>(),
    };
    match cause {
        Some(sqlx::Error::Database(cause)) => {
            let code = cause.code().and_then(|code| code.parse::<u32>().ok());
            code.is_some_and(|code| !NOT_DAMAGE.contains(&(code & 0xff)))
        }
        Some(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut | sqlx::Error::PoolClosed) | None => false,
        Some(_) => true,
    }
}

async fn examine(file: &Path, folder: &ClusterFolder) -> anyhow::Result<Examined> {
    let examine = async {
        let database = Database::open_file(file, folder).await?;
        let read = async {
            let verdict = database.read::<(String,)>(sqlx::query("PRAGMA integrity_check(1)")).await?;
            match verdict.into_iter().next().filter(|(verdict,)| verdict != "ok") {
                Some((fault,)) => Ok(Examined::Damaged(fault.replace('\n', " "))),
                None => database.copy_whole().await.map(Examined::Readable),
            }
        };
        let examined = read.await;
        database.close().await;
        examined
    };
    match examine.await {
        Err(error) if is_damage(&error) => Ok(Examined::Damaged(error.root_cause().to_string())),
        examined => examined,
    }
}

fn unless_missing(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Keeps the file for a look at it, in place of any that was set aside before. It also stays under its own name.
fn set_aside(file: &Path) -> io::Result<()> {
    let aside = file.with_added_extension("damaged");
    let _ = fs::copy(file, &aside).inspect_err(|_| drop(fs::remove_file(&aside)));
    remove_logs(file)
}

fn remove_logs(file: &Path) -> io::Result<()> {
    ["db-wal", "db-shm"]
        .into_iter()
        .try_for_each(|extension| unless_missing(fs::remove_file(file.with_extension(extension))))
}

async fn rebuild(file: &Path, folder: &ClusterFolder, copy: &Part) -> anyhow::Result<()> {
    let draft = file.with_file_name("rebuilt.db");
    unless_missing(fs::remove_file(&draft))?;
    remove_logs(&draft)?;
    let database = Database::open_file(&draft, folder).await?;
    database.load_as(&copy.dump, &copy.lineage).await?;
    // The last connection to close moves the log into the file.
    database.pool.close().await;
    anyhow::ensure!(!draft.with_extension("db-wal").exists(), "SQLite has not finished {}", draft.display());
    set_aside(file)?;
    Ok(fs::rename(draft, file)?)
}

impl Database {
    /// Call it with topology's folder locked. A database that is missing is left missing.
    pub async fn mend(folder: &ClusterFolder) -> anyhow::Result<()> {
        let file = folder.database();
        files::remove_abandoned(&folder.topology_state());
        if !file.exists() {
            // Whether its history is to go on is for the operator to say.
            let copy = folder.database_copy();
            return Ok(unless_missing(fs::rename(&copy, copy.with_added_extension("last")))?);
        }
        let Saved { sound, is_damaged } = Saved::read(&folder.database_copy());
        if is_damaged {
            files::report_damage(&folder.database_copy(), "database_copy", "writing it anew");
        }
        let sound = sound.filter(|copy| copy.dump.schema as usize <= MIGRATIONS.len());
        let copy = match (examine(&file, folder).await?, sound) {
            (Examined::Readable(found), Some(mut copy)) if copy.contradicts(&found) => {
                copy.take_newer_rows(&found);
                copy
            }
            (Examined::Readable(_), _) => return Ok(()),
            (Examined::Damaged(_), Some(copy)) => copy,
            (Examined::Damaged(fault), None) => {
                // A restore has to open the database.
                fs::rename(&file, file.with_added_extension("damaged")).and_then(|()| remove_logs(&file))?;
                return Err(anyhow!(
                    "{} is damaged ({fault}), and there is no sound copy of it: run `cellgate restore --force` with a \
                     backup",
                    file.display()
                ));
            }
        };
        files::report_damage(&file, "database", "making it anew from its copy");
        rebuild(&file, folder, &copy).await.with_context(|| format!("cannot make {} anew", file.display()))
    }

    /// After a restore, which must not be undone from what was noted of the database and the secrets before it.
    pub(super) fn forget_replaced(&self) -> io::Result<()> {
        unless_missing(fs::remove_file(self.folder.database_copy()))?;
        unless_missing(fs::remove_file(self.folder.fingerprints()))
    }

    /// Every row.
    pub async fn copy_whole(&self) -> anyhow::Result<Part> {
        let (lineage,) = self
            .read::<(String,)>(sqlx::query("SELECT lineage FROM head"))
            .await?
            .pop()
            .ok_or(sqlx::Error::RowNotFound)?;
        let statements = sqlx::query("SELECT sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY name");
        let statements = self.read::<(String,)>(statements).await?.into_iter().map(|(statement,)| statement).collect();
        Ok(Part { lineage, dump: self.dump().await?, statements, is_final: false })
    }

    /// The records that have changed after a version.
    pub async fn copy_since(&self, after: i64) -> anyhow::Result<Part> {
        let mut transaction = self.pool.begin(Access::Read).await?;
        let (version,) = transaction.fetch_one(sqlx::query("SELECT version FROM head")).await?;
        let changed = transaction.rows(sqlx::query("SELECT * FROM records WHERE version > $1").bind(after)).await?;
        transaction.commit().await?;
        let rows = changed.iter().map(|found| dump::Row::read(dump::RECORDS, found)).collect::<Result<_, _>>()?;
        Ok(Part { dump: Dump { version, rows, ..Dump::default() }, ..Part::default() })
    }
}
