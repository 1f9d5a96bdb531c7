//! The index as the bucket has it: numbered segments under `index/`, each a list of changed entries.
//!
//! Each segment names the first one that a restore needs. A checkpoint writes every entry anew and then moves that start,
//! after which the older segments may go in any order.

use std::{collections::BTreeSet, ops::Range};

use super::{
    PARALLEL, Tier, in_parallel,
    objects::{Object, SEGMENTS},
    outage,
    segment::{self, Row, Rows, Segment},
};
use crate::Result;

/// What a replay gives.
pub enum Replayed {
    Segment(Segment),
    /// Segments are lost that may have removed or replaced any value so far.
    ValuesInDoubt,
}

/// The segments that a bucket holds.
pub struct Log {
    /// With those before the start.
    pub listed: BTreeSet<u64>,
    /// The numbers that a restore needs.
    pub needed: Range<u64>,
    /// The newest that can be read, with its number.
    pub newest: Option<(u64, Segment)>,
}

/// `None` if it is gone or damaged.
fn read_segment(tier: &Tier, number: u64) -> Result<Option<Segment>> {
    let object = tier.read(&Object::Segment(number).to_string(), 0..segment::MAX_BYTES)?;
    Ok(object.and_then(|object| Segment::from_object(number, &object)))
}

pub fn list_segments(tier: &Tier) -> Result<BTreeSet<u64>> {
    let mut listed = BTreeSet::new();
    let mut note = |name: &str, _| {
        if let Some(Object::Segment(number)) = Object::named(name) {
            listed.insert(number);
        }
        Ok(())
    };
    tier.bucket.list(SEGMENTS, &mut note).map_err(outage)?;
    Ok(listed)
}

pub fn count_missing(listed: &BTreeSet<u64>, needed: Range<u64>) -> u64 {
    if needed.is_empty() { 0 } else { needed.end - needed.start - listed.range(needed).count() as u64 }
}

impl Log {
    pub fn open(tier: &Tier) -> Result<Self> {
        let listed = list_segments(tier)?;
        let mut newest = None;
        for number in listed.iter().rev().copied() {
            if let Some(segment) = read_segment(tier, number)? {
                newest = Some((number, segment));
                break;
            }
        }
        let end = listed.last().map_or(1, |last| last + 1);
        let named_start = newest.as_ref().and_then(|(_, segment)| segment.log_start);
        let start = named_start.or(listed.first().copied()).unwrap_or(end).min(end);
        Ok(Self { listed, needed: start..end, newest })
    }

    pub fn is_empty(&self) -> bool {
        self.listed.is_empty()
    }

    /// `None` if the last segment is damaged, or there is none.
    pub fn last(&self) -> Option<&Segment> {
        self.newest.as_ref().filter(|(number, _)| number + 1 == self.needed.end).map(|(_, segment)| segment)
    }

    /// When the oldest entry of the first segment was written.
    pub fn first_written_at(&self, tier: &Tier) -> Result<Option<u64>> {
        let Some(first) = self.listed.first() else { return Ok(None) };
        let rows = read_segment(tier, *first)?.map(|segment| segment.rows).unwrap_or_default();
        Ok(rows.iter().filter_map(|row| Some(row.item.entry.as_ref()?.created_at)).min())
    }

    /// Gives the needed segments from `from` on, in order. Returns how many of them are gone or damaged.
    pub fn replay(&self, tier: &Tier, from: u64, mut each: impl FnMut(Replayed) -> Result<()>) -> Result<u64> {
        let mut expected = from.max(self.needed.start);
        let numbers: Vec<u64> = self.listed.range(expected..).copied().collect();
        let mut lost = 0;
        for some in numbers.chunks(PARALLEL) {
            for (number, segment) in some.iter().zip(in_parallel(some, |number| read_segment(tier, *number))?) {
                let Some(mut segment) = segment else { continue };
                match (number - expected, segment.stand_ins.take()) {
                    (0, _) => {}
                    (1, Some(Rows { rows })) => each(Replayed::Segment(Segment { rows, ..Segment::default() }))?,
                    _ => each(Replayed::ValuesInDoubt)?,
                }
                lost += number - expected;
                expected = number + 1;
                each(Replayed::Segment(segment))?;
            }
        }
        // A segment with a tombstone is never the last for long, so losing the last one is like never having sent it.
        let lost_at_end = self.needed.end.saturating_sub(expected);
        if lost_at_end > 1 {
            each(Replayed::ValuesInDoubt)?;
        }
        Ok(lost + lost_at_end)
    }
}

pub fn stand_ins_for(rows: &[Row]) -> Rows {
    Rows { rows: rows.iter().filter_map(Row::stand_in).collect() }
}
