//! For how long each cell has been out, as far as one thread can tell.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use cellgate_model::{CellId, Snapshot};
use foldhash::HashMap;

/// An outage is over once nothing has shown it for this long.
const QUIET: Duration = Duration::from_secs(2);

struct Outage {
    began: Instant,
    last_sign: Instant,
}

/// The outages that are going on. A call that gets no answer is a sign of one, and so is topology's word.
#[derive(Default)]
pub struct Outages(RefCell<HashMap<CellId, Outage>>);

impl Outages {
    /// Notes a sign, and says for how long the outage has lasted.
    pub fn note(&self, cell: CellId, now: Instant) -> Duration {
        let mut outages = self.0.borrow_mut();
        let outage = outages.entry(cell).or_insert(Outage { began: now, last_sign: now });
        if now - outage.last_sign > QUIET {
            outage.began = now;
        }
        outage.last_sign = now;
        now - outage.began
    }

    /// Must be called several times a second.
    pub fn note_those_down(&self, snapshot: &Snapshot, now: Instant) {
        for cell in snapshot.cells.values().filter(|cell| cell.is_down()) {
            self.note(cell.id, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_lasts_while_its_signs_keep_coming() {
        let (outages, start) = (Outages::default(), Instant::now());
        let note =
            |cell, second| outages.note(CellId::new(cell).unwrap(), start + Duration::from_secs(second)).as_secs();
        assert_eq!([note(1, 0), note(1, 2), note(2, 3), note(1, 4), note(1, 7), note(1, 8)], [0, 2, 0, 4, 0, 1]);
    }
}
