//! Hands out the ids of a block in random order.

use cellgate_model::sequence::Range;

/// A block of ids, of which each one that is drawn says nothing about how many were drawn before it.
pub struct Scattered {
    pub block: Range,
    /// A bit for each id.
    is_taken: Vec<u64>,
    /// Only half of the ids are used, so that a free one is always quick to find.
    left: u64,
}

impl Scattered {
    pub fn new(block: Range) -> Self {
        Self { block, is_taken: vec![0; block.ids().div_ceil(64) as usize], left: block.ids().div_ceil(2) }
    }

    pub fn is_spent(&self) -> bool {
        self.left == 0
    }

    pub fn draw(&mut self, mut random: impl FnMut() -> u64) -> Option<u64> {
        self.left = self.left.checked_sub(1)?;
        loop {
            let offset = random() % self.block.ids();
            let word = &mut self.is_taken[(offset / 64) as usize];
            let bit = 1 << (offset % 64);
            if *word & bit == 0 {
                *word |= bit;
                return Some(self.block.minval + offset);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn gives_half_of_its_block_and_no_id_twice() {
        for (maxval, expected) in [(5, 1), (6, 1), (134, 65)] {
            let block = Range { minval: 5, maxval };
            let mut ids = Scattered::new(block);
            // Each number comes three times in a row.
            let mut numbers = (0..).map(|step| step / 3 * 7);
            let drawn: Vec<u64> = std::iter::from_fn(|| ids.draw(|| numbers.next().unwrap())).collect();
            assert_eq!((drawn.len(), BTreeSet::from_iter(&drawn).len()), (expected, expected));
            assert!(ids.is_spent() && drawn.iter().all(|id| block.contains(*id)));
        }
    }
}
