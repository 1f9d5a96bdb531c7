//! Hands out ids from the cell's ranges, never the same one twice.
//!
//! Ids are noted on disk as used before any of them is handed out, so a crash skips some and repeats none.
//!
//! Audit records count up from the lowest free id. Tenants see the ids of their operations, and must not learn from them
//! what their neighbours do. So those are drawn at random, from blocks that are taken from the top.

mod file;
mod scattered;

use std::{path::Path, sync::Arc};

use cellgate_model::{
    CellId, Snapshot,
    sequence::{self, Range},
};
use cellgate_net::{cluster::Snapshots, random};
use parking_lot::Mutex;

use self::{file::IdsFile, scattered::Scattered};

/// The ids of one cell, for its audit records and its operations.
pub struct Ids {
    file: IdsFile,
    cell: CellId,
    snapshots: Snapshots,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    used: Vec<Range>,
    /// Whether `used` was ever saved, so that it names all that earlier processes have used.
    has_history: bool,
    /// Noted as used, and not yet handed out.
    reserved: Option<Range>,
    /// The snapshot in which `reserved` was last seen to be this cell's.
    checked: Arc<Snapshot>,
    /// Noted as used, for operations. What is left of it at a stop cannot be given back.
    scattered: Option<Scattered>,
}

impl Ids {
    pub fn load(data_dir: &Path, cell: CellId, snapshots: Snapshots) -> anyhow::Result<Self> {
        let file = IdsFile::of(data_dir);
        let used = file.read()?;
        let state = State { has_history: used.is_some(), used: used.unwrap_or_default(), ..State::default() };
        Ok(Self { file, cell, snapshots, state: state.into() })
    }

    pub fn has_history(&self) -> bool {
        self.state.lock().has_history
    }

    fn save(&self, state: &mut State, used: Vec<Range>) -> anyhow::Result<()> {
        let used = sequence::merge(used);
        if used != state.used || !state.has_history {
            self.file.write(&used)?;
        }
        state.has_history = true;
        state.used = used;
        Ok(())
    }

    /// Takes in what topology remembers of earlier processes.
    pub fn exclude(&self, mut spent: Vec<Range>) -> anyhow::Result<()> {
        let state = &mut *self.state.lock();
        spent.extend(&state.used);
        self.save(state, spent)
    }

    pub fn used(&self) -> Vec<Range> {
        self.state.lock().used.clone()
    }

    /// `None` if the ranges are used up, or the disk fails. Blocks, rarely.
    pub fn for_operation(&self) -> Option<u64> {
        let snapshot = self.snapshots.load();
        let ranges = &snapshot.cells.get(&self.cell)?.ranges;
        let state = &mut *self.state.lock();
        let is_usable = |ids: &Scattered| !ids.is_spent() && sequence::subtract(&[ids.block], ranges).is_empty();
        if !state.scattered.as_ref().is_some_and(is_usable) {
            let block = sequence::top_reservation(ranges, &state.used)?;
            self.save(state, [&state.used[..], &[block]].concat()).ok()?;
            state.scattered = Some(Scattered::new(block));
        }
        state.scattered.as_mut()?.draw(|| u64::from_le_bytes(random::bytes()))
    }

    /// `None` if the ranges are used up, or the disk fails. Blocks, rarely.
    pub fn for_audit_record(&self) -> Option<u64> {
        let state = &mut *self.state.lock();
        if state.reserved.is_none() || !self.snapshots.is_current(&state.checked) {
            state.checked = self.snapshots.load();
            let ranges = state.checked.cells.get(&self.cell)?.ranges.clone();
            if !state.reserved.is_some_and(|reserved| sequence::subtract(&[reserved], &ranges).is_empty()) {
                state.reserved = None;
                let next = sequence::next_reservation(&ranges, &state.used)?;
                self.save(state, [&state.used[..], &[next]].concat()).ok()?;
                state.reserved = Some(next);
            }
        }
        let Range { minval, maxval } = state.reserved?;
        state.reserved = (minval < maxval).then_some(Range { minval: minval + 1, maxval });
        Some(minval)
    }

    /// Gives back what was reserved and not handed out.
    pub fn close(&self) {
        let state = &mut *self.state.lock();
        let used = sequence::subtract(&state.used, state.reserved.take().as_slice());
        if let Err(error) = self.save(state, used) {
            tracing::warn!("some ids stay reserved: {error:#}");
        }
    }
}
