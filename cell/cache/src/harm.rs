//! What damage has done to the store.

use cellgate_store::Store;

/// How much a store has been harmed, at one moment.
#[derive(Clone, Copy)]
pub struct Harm {
    /// Contents that have not been replaced yet.
    pub damaged_contents: usize,
    /// Of the index, from the opening on.
    pub repairs: u64,
}

impl Harm {
    pub fn of(store: &Store) -> Self {
        Self { damaged_contents: store.damaged_contents(), repairs: store.repairs() }
    }

    pub fn is_worse_than(self, earlier: Self) -> bool {
        self.damaged_contents > earlier.damaged_contents || self.repairs > earlier.repairs
    }
}
