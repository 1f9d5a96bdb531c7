//! Writes the log: the changes as they come, and now and then every entry anew.
//!
//! A checkpoint's rows ride along in ordinary segments. So it holds up no change, and a failed request does not start it
//! over.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use super::{
    log::{Log, count_missing, stand_ins_for},
    objects::Place,
    segment::{Author, Move, Row, Rows, Segment},
    survey::count_entries,
};
use crate::{Key, Result, Shared, recent::content_of, space::Space};

/// Entries that a checkpoint reads for one segment.
const ENTRIES_PER_SEGMENT: usize = 16_384;
/// A log may have this much history however few entries there are.
const SPARE_ROWS: u64 = 65_536;
const SPARE_SEGMENTS: u64 = 256;

/// Where a checkpoint stands.
#[derive(Clone)]
struct Checkpoint {
    first_segment: u64,
    /// The last one is being read.
    spaces_left: Vec<Arc<Space>>,
    after: Option<Key>,
}

impl Checkpoint {
    fn new(shared: &Shared, first_segment: u64) -> Self {
        let spaces_left = shared.spaces.live().into_iter().filter(|space| !space.tenant.is_system()).collect();
        Self { first_segment, spaces_left, after: None }
    }

    fn read_more(&mut self, shared: &Shared, rows: &mut Vec<Row>) -> Result<()> {
        let mut may_read = ENTRIES_PER_SEGMENT;
        while may_read > 0
            && let Some(space) = self.spaces_left.last().cloned()
        {
            let page = shared
                .with_index(|index| index.scan(space.number, self.after).take(may_read).collect::<Result<Vec<_>>>())?;
            may_read -= page.len();
            self.after = page.last().map(|(key, _)| *key).filter(|_| may_read == 0);
            if self.after.is_none() {
                self.spaces_left.pop();
            }
            for (key, entry) in page {
                let Some(hash) = content_of(&key, entry.value.as_ref()) else {
                    rows.push(Row::new(&space, key, Some(entry), None));
                    continue;
                };
                // An entry whose content is not uploaded yet is still in the outbox.
                if let Some(place) = shared.with_index(|index| index.content(&hash))?.as_ref().and_then(Place::of) {
                    rows.push(Row::new(&space, key, Some(entry), place.packed()));
                }
            }
        }
        Ok(())
    }
}

/// A segment that is ready to be sent. It must be sent as it is until that succeeds, since a request that seemed to fail
/// may still arrive.
pub struct Sealed {
    pub number: u64,
    pub object: Vec<u8>,
    log_start: u64,
}

/// The state of the log, for the one thread that adds to it.
pub struct LogWriter {
    author: Author,
    /// The numbers that a restore needs, of the segments that have arrived.
    needed: Range<u64>,
    /// For the last segment, unless that could not be read.
    stand_ins: Option<Rows>,
    /// Whether the last segment has a tombstone, which the next one must repeat soon.
    owes_repeat: bool,
    rows_since_checkpoint: u64,
    wants_checkpoint: bool,
    checkpoint: Option<Checkpoint>,
}

impl LogWriter {
    pub fn new(log: &Log, author: Author) -> Self {
        Self {
            author,
            needed: log.needed.clone(),
            stand_ins: log.last().map(|last| stand_ins_for(&last.rows)),
            owes_repeat: false,
            rows_since_checkpoint: 0,
            wants_checkpoint: log.last().is_none(),
            checkpoint: None,
        }
    }

    pub fn needed(&self) -> Range<u64> {
        self.needed.clone()
    }

    pub fn want_checkpoint(&mut self) {
        self.wants_checkpoint = true;
    }

    pub fn is_in_checkpoint(&self) -> bool {
        self.wants_checkpoint || self.checkpoint.is_some()
    }

    pub fn owes_repeat(&self) -> bool {
        self.owes_repeat
    }

    /// Compares a listing that began when the log ended at `end`. Returns how many segments are lost.
    pub fn check_listing(&mut self, listed: &BTreeSet<u64>, end: u64) -> u64 {
        // What comes before a checkpoint will not be needed.
        let start = self.checkpoint.as_ref().map_or(self.needed.start, |checkpoint| checkpoint.first_segment);
        let lost = if self.wants_checkpoint { 0 } else { count_missing(listed, start..end) };
        self.wants_checkpoint |= lost > 0;
        lost
    }

    /// Whether a restore would spend most of its time on what no longer matters.
    fn is_mostly_history(&self, shared: &Shared) -> bool {
        let entries = count_entries(shared);
        self.rows_since_checkpoint > 2 * entries + SPARE_ROWS
            || self.needed.end - self.needed.start > SPARE_SEGMENTS + entries / 2048
    }

    /// Makes the next segment. The one before must have arrived.
    pub fn seal(&mut self, shared: &Shared, mut rows: Vec<Row>, moves: Vec<Move>) -> Result<Sealed> {
        let number = self.needed.end;
        let changes = rows.len();
        let begins_checkpoint = self.checkpoint.is_none() && (self.wants_checkpoint || self.is_mostly_history(shared));
        // A copy, so that a failure leaves all as it was.
        let mut checkpoint =
            if begins_checkpoint { Some(Checkpoint::new(shared, number)) } else { self.checkpoint.clone() };
        if let Some(checkpoint) = &mut checkpoint {
            checkpoint.read_more(shared, &mut rows)?;
        }
        let finished = checkpoint.take_if(|checkpoint| checkpoint.spaces_left.is_empty());
        let log_start = finished.map_or(self.needed.start, |finished| finished.first_segment);
        let author = Some(self.author.clone());
        let segment = Segment { rows, moves, stand_ins: self.stand_ins.clone(), log_start: Some(log_start), author };
        let object = segment.to_object(number)?;

        let changed = &segment.rows[..changes];
        self.stand_ins = Some(stand_ins_for(changed));
        self.owes_repeat = changed.iter().any(Row::is_tombstone);
        self.checkpoint = checkpoint;
        if begins_checkpoint {
            self.wants_checkpoint = false;
            self.rows_since_checkpoint = 0;
        }
        self.rows_since_checkpoint += (changes + segment.moves.len()) as u64;
        Ok(Sealed { number, object, log_start })
    }

    /// Returns the numbers that are no longer needed.
    pub fn note_arrival(&mut self, sealed: &Sealed) -> Range<u64> {
        let outdated = self.needed.start..sealed.log_start;
        self.needed = sealed.log_start..sealed.number + 1;
        outdated
    }
}
