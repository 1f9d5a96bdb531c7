//! What a credential may do.

use std::{fmt, ops, str::FromStr};

/// A set of rights.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rights(u32);

const NAMES: [(&str, Rights); 6] = [
    ("read", Rights::READ),
    ("write-blobs", Rights::WRITE_BLOBS),
    ("write-results", Rights::WRITE_RESULTS),
    ("push-assets", Rights::PUSH_ASSETS),
    ("execute", Rights::EXECUTE),
    ("admin", Rights::ADMIN),
];

impl Rights {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE_BLOBS: Self = Self(2);
    pub const WRITE_RESULTS: Self = Self(4);
    pub const PUSH_ASSETS: Self = Self(8);
    pub const EXECUTE: Self = Self(16);
    pub const ADMIN: Self = Self(32);
    /// Reading and every kind of writing.
    pub const WRITE: Self = Self(15);
    /// What a key gets unless it is narrowed.
    pub const USUAL: Self = Self(31);
    pub const ALL: Self = Self(63);

    pub const fn from_bits(bits: u32) -> Self {
        Self(bits & Self::ALL.0)
    }

    pub const fn bits(self) -> u32 {
        self.0
    }

    pub const fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub const fn has_any(self, wanted: Self) -> bool {
        self.0 & wanted.0 != 0
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.iter().filter(move |(_, right)| self.has_any(*right)).map(|(name, _)| *name)
    }
}

impl ops::BitAnd for Rights {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl FromStr for Rights {
    type Err = String;

    /// A list with commas, in which `write` is short for reading and all writing.
    fn from_str(list: &str) -> Result<Self, String> {
        list.split(',').map(str::trim).try_fold(Self::NONE, |rights, word| {
            match NAMES.iter().chain(&[("write", Self::WRITE)]).find(|(name, _)| *name == word) {
                Some((_, right)) => Ok(rights.or(*right)),
                None => Err(format!("unknown right {word:?}: choose from write,{}", Self::ALL)),
            }
        })
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.names().collect::<Vec<_>>().join(","))
    }
}
