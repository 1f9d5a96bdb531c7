//! Whose turn it is at the writer.
//!
//! Each tenant's writes wait in a line of their own, and a turn is a fixed amount of work. Tenants that had nothing
//! waiting go first. Then comes one turn for one of those with a backlog, of which the upkeep is one. So a quiet
//! tenant's write waits for a single turn of a flood, however much the flood has queued.

use std::collections::{VecDeque, hash_map::Entry};

use foldhash::{HashMap, HashSet};

/// What work counts toward a turn. The unit is roughly a microsecond.
pub mod cost {
    pub const TURN: usize = 640;
    /// Reading one more entry of a range.
    pub const SCAN: usize = 1;
    /// Beginning to read a range.
    pub const SEEK: usize = 16;
    /// Adding, changing or removing an entry.
    pub const ENTRY: usize = 8;
    /// Putting a file in place, or removing it.
    pub const FILE: usize = 48;
    /// Content that is kept in the index costs one for so many bytes.
    pub const BYTES_PER_UNIT: usize = 1024;
}

/// Work that no call waits for. A number is a space's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Chore {
    SaveUse,
    FitCapacity,
    FitBudget(u32),
    Clear(u32),
    Sweep(u32),
}

/// Who has the writer for a while.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Turn {
    Space(u32),
    Upkeep,
}

/// All that waits for the writer. `J` is the writes of one call.
pub struct Turns<J> {
    lines: HashMap<u32, VecDeque<J>>,
    newcomers: Vec<u32>,
    backlog: VecDeque<Turn>,
    chores: VecDeque<Chore>,
    queued_chores: HashSet<Chore>,
    /// Whether the upkeep is in the backlog, or is having its turn.
    is_upkeep_due: bool,
}

impl<J> Turns<J> {
    pub fn new() -> Self {
        Self {
            lines: HashMap::default(),
            newcomers: Vec::new(),
            backlog: VecDeque::new(),
            chores: VecDeque::new(),
            queued_chores: HashSet::default(),
            is_upkeep_due: false,
        }
    }

    pub fn has_jobs(&self) -> bool {
        !self.lines.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.newcomers.is_empty() && self.backlog.is_empty()
    }

    pub fn add_job(&mut self, space: u32, job: J) {
        match self.lines.entry(space) {
            Entry::Occupied(line) => line.into_mut().push_back(job),
            Entry::Vacant(line) => {
                line.insert(VecDeque::from([job]));
                self.newcomers.push(space);
            }
        }
    }

    /// A chore that is waiting already keeps its place.
    pub fn add_chore(&mut self, chore: Chore) {
        if self.queued_chores.insert(chore) {
            self.chores.push_back(chore);
        }
        if !std::mem::replace(&mut self.is_upkeep_due, true) {
            self.backlog.push_back(Turn::Upkeep);
        }
    }

    pub fn take_newcomers(&mut self) -> Vec<u32> {
        std::mem::take(&mut self.newcomers)
    }

    pub fn next_of_backlog(&mut self) -> Option<Turn> {
        self.backlog.pop_front()
    }

    pub fn next_job(&mut self, space: u32) -> Option<J> {
        self.lines.get_mut(&space)?.pop_front()
    }

    /// For a job that needs another turn. A tenant's writes keep their order.
    pub fn put_back(&mut self, space: u32, job: J) {
        self.lines.entry(space).or_default().push_front(job);
    }

    pub fn next_chore(&mut self) -> Option<Chore> {
        self.chores.pop_front().inspect(|chore| _ = self.queued_chores.remove(chore))
    }

    /// Whoever has more to do goes to the end of the backlog.
    pub fn end(&mut self, turn: Turn) {
        match turn {
            Turn::Space(space) if self.lines.get(&space).is_none_or(VecDeque::is_empty) => {
                _ = self.lines.remove(&space)
            }
            Turn::Upkeep if self.chores.is_empty() => self.is_upkeep_due = false,
            turn => self.backlog.push_back(turn),
        }
    }

    /// Forgets the chores too.
    pub fn take_jobs(&mut self) -> impl Iterator<Item = J> + use<J> {
        std::mem::replace(self, Self::new()).lines.into_values().flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_goes_before_the_backlog_which_goes_round() {
        let mut turns = Turns::new();
        (0..1000).for_each(|job| turns.add_job(1, job));
        assert_eq!((turns.take_newcomers(), turns.next_job(1)), (vec![1], Some(0)));
        turns.end(Turn::Space(1));
        turns.add_chore(Chore::Clear(3));
        turns.add_job(2, 0);
        turns.add_job(1, 1000);
        assert_eq!((turns.take_newcomers(), turns.next_job(2)), (vec![2], Some(0)));
        turns.end(Turn::Space(2));
        for expected in [Turn::Space(1), Turn::Upkeep, Turn::Space(1), Turn::Upkeep] {
            assert_eq!(turns.next_of_backlog(), Some(expected));
            turns.end(expected);
        }
    }
}
