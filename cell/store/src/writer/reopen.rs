//! Watches the disk and the index, and opens the index anew after a failed write or damage.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use super::Writer;
use crate::{
    Error, Result,
    recovery::{self, Scrutiny},
};

const MIN_PAUSE: Duration = Duration::from_secs(1);
/// Reads wait while the index is opened. So the pause after it is this many times as long.
const PAUSE_FACTOR: u32 = 10;

impl Writer {
    /// Fails while the index takes no writes.
    pub(super) fn watch_disk(&mut self) -> Result<()> {
        self.tend_reserve();
        if self.shared.is_index_damaged.load(Relaxed) {
            self.fail(Error::IndexDamaged);
        } else if let Some(Err(error)) = self.index.as_ref().map(|index| index.check_alive()) {
            self.fail(error);
        }
        if self.index.is_none() {
            if self.reopen_at > Instant::now() {
                return Err(Error::Closed);
            }
            let began = Instant::now();
            let reopened = self.reopen();
            self.reopen_at = Instant::now() + MIN_PAUSE.max(began.elapsed() * PAUSE_FACTOR).min(Duration::from_mins(1));
            reopened?;
        }
        let room = self.shared.folder.check_room();
        let had_trouble = std::mem::replace(&mut *self.shared.trouble.write(), room.clone().err()).is_some();
        match room {
            Err(error) if !had_trouble => tracing::error!("{error}"),
            Ok(()) if had_trouble => tracing::info!("taking writes again"),
            _ => {}
        }
        Ok(())
    }

    fn reopen(&mut self) -> Result<()> {
        // The old index still serves reads, and would be lost if a new one could not be opened.
        self.draw_on_reserve();
        self.shared.folder.try_writing()?;
        let _ = self.commit();
        // The first writes of a call that is still under way may have been in the commit that failed.
        let error = self.shared.check_writable().err().unwrap_or(Error::Closed);
        self.turns.take_jobs().for_each(|job| job.fail(error.clone()));
        self.index_care.wait_for_threads();

        let shared = self.shared.clone();
        let is_damaged = shared.is_index_damaged.load(Relaxed);
        if is_damaged && shared.folder.check_room().is_err() {
            // A repair needs room, and an index that is closed for one serves nothing.
            return Err(Error::DiskFull);
        }
        let scrutiny = match error {
            _ if is_damaged => Scrutiny::Recount,
            Error::DiskFull => Scrutiny::Quick,
            // fjall does not tell why a flush or a compaction failed.
            _ => Scrutiny::Thorough,
        };
        let mut index = shared.index.write();
        *index = None;
        let opened = recovery::open(&shared.folder, &shared.budget, scrutiny);
        let opened = opened.inspect_err(|error| tracing::error!("cannot reopen the index: {error}"))?;
        self.note_opened(&opened);
        *shared.removals.write() = opened.log;
        *index = Some(opened.index);
        shared.is_index_damaged.store(false, Relaxed);
        // The commit that failed may have reached the disk after all.
        shared.recent.forget_entries();
        drop(index);
        self.victims.clear();
        self.upkeep.forget_positions();
        self.load()
    }

    /// Counts what opening the index has found.
    pub(crate) fn note_opened(&mut self, opened: &recovery::Opened) {
        let damaged_files = |kind: &'static str| metrics::counter!("cellgate_damaged_files_total", "kind" => kind);
        let lost =
            metrics::counter!("cellgate_cell_lost_entries_total", "cell" => self.shared.folder.cell().to_string());
        let repair = opened.repair.as_ref();
        damaged_files("removals").increment(opened.log.was_damaged.into());
        damaged_files("index").increment(repair.map_or(0, |repair| repair.damaged_files.len() as u64));
        lost.increment(repair.map_or(0, |repair| repair.lost_entries));
        if repair.is_some() {
            self.shared.repairs.fetch_add(1, Relaxed);
            // A salvage brings back content that was removed, and the recount only marks it as dead.
            self.index_care.dead_bytes += 1;
            self.index_care.want_compaction();
        }
    }
}
