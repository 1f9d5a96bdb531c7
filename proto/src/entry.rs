//! What follows directly from the fields of a stored entry.

use crate::v1;

impl v1::Entry {
    /// Whether it should replace what is held under its key. A blob never replaces one: they are the same.
    pub fn supersedes(&self, held: Option<&Self>) -> bool {
        let version = |entry: &Self| entry.value.as_ref().map(|value| (value.generation, value.sequence));
        held.is_none_or(|held| version(self) > version(held))
    }

    /// Whether it only notes that a value was removed.
    pub fn is_removal(&self) -> bool {
        self.value.as_ref().is_some_and(|value| value.sha256.is_empty())
    }
}
