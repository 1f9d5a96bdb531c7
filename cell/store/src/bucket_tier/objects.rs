//! The objects in a bucket, and their names.

use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    ops::Range,
};

use cellgate_proto::{DigestFunction, Hash};
use foldhash::HashSet;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    index::{Content, Packed},
    space::Space,
};

pub const CONTENTS: &str = "cas";
pub const PACKS: &str = "packs";
pub const SEGMENTS: &str = "index";

/// Stands for one tenant from one purge to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PackOwner(pub u32);

impl PackOwner {
    pub(crate) fn of(space: &Space) -> Self {
        Self(xxh3_64_with_seed(space.tenant.as_str().as_bytes(), space.purge_mark.0) as u32)
    }
}

/// Names an object that holds many small contents. No name is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PackId {
    pub owner: PackOwner,
    pub number: u64,
}

impl PackId {
    /// Random, since neither a clock nor a counter survives every accident.
    pub fn new(owner: PackOwner) -> Self {
        Self { owner, number: RandomState::new().hash_one(owner) }
    }
}

impl Packed {
    pub(crate) fn pack(&self) -> PackId {
        PackId { owner: PackOwner(self.owner), number: self.number }
    }

    pub(crate) fn range(&self) -> Range<u64> {
        self.offset.into()..u64::from(self.offset) + u64::from(self.length)
    }
}

/// Where the bucket has one content.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    OwnObject,
    Packed(Packed),
}

impl Place {
    pub fn new(packed: Option<Packed>) -> Self {
        packed.map_or(Self::OwnObject, Self::Packed)
    }

    /// `None` if the bucket does not have it.
    pub fn of(content: &Content) -> Option<Self> {
        content.in_bucket.then(|| Self::new(content.packed))
    }

    pub fn packed(self) -> Option<Packed> {
        match self {
            Self::OwnObject => None,
            Self::Packed(packed) => Some(packed),
        }
    }

    pub fn object(self, hash: Hash) -> Object {
        self.packed().map_or(Object::Content(hash), |packed| Object::Pack(packed.pack()))
    }
}

/// Any object but the one that says whose prefix this is. It is displayed as its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Object {
    Content(Hash),
    Pack(PackId),
    Segment(u64),
}

impl fmt::Display for Object {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Content(hash) => write!(out, "{CONTENTS}/{}-{}", hash.function.name(), hash.hex()),
            Self::Pack(pack) => write!(out, "{PACKS}/{:08x}-{:016x}", pack.owner.0, pack.number),
            Self::Segment(number) => write!(out, "{SEGMENTS}/{number:020}"),
        }
    }
}

impl Object {
    /// `None` for a name that no cell would write, so such an object is never deleted.
    pub fn named(name: &str) -> Option<Self> {
        let object = match name.split_once('/')? {
            (CONTENTS, rest) => {
                let (function, hex) = rest.split_once('-')?;
                let function = DigestFunction::ALL.into_iter().find(|known| known.name() == function)?;
                Self::Content(Hash::from_hex(function, hex.as_bytes()).ok()?)
            }
            (PACKS, rest) => {
                let (owner, number) = rest.split_once('-')?;
                let owner = PackOwner(u32::from_str_radix(owner, 16).ok()?);
                Self::Pack(PackId { owner, number: u64::from_str_radix(number, 16).ok()? })
            }
            // The bound leaves room to count on.
            (SEGMENTS, number) => Self::Segment(number.parse().ok().filter(|number| *number < u64::MAX / 2)?),
            _ => return None,
        };
        (object.to_string() == name).then_some(object)
    }
}

/// The objects on which a survey's listing and the index may disagree, since they were being written meanwhile.
#[derive(Default)]
pub struct Arrivals(Mutex<Arriving>);

#[derive(Default)]
struct Arriving {
    under_way: Vec<Object>,
    /// `None` between two surveys.
    ended: Option<HashSet<Object>>,
}

impl Arrivals {
    /// `write` must upload the object, and also tell the writer.
    pub fn during<T>(&self, object: Object, write: impl FnOnce() -> T) -> T {
        self.0.lock().under_way.push(object);
        let outcome = write();
        let mut state = self.0.lock();
        state.under_way.retain(|other| *other != object);
        if let Some(ended) = &mut state.ended {
            ended.insert(object);
        }
        outcome
    }

    /// Remembers all that arrives while `survey` runs.
    pub fn watch<T>(&self, survey: impl FnOnce() -> T) -> T {
        self.0.lock().ended = Some(HashSet::default());
        let outcome = survey();
        self.0.lock().ended = None;
        outcome
    }

    pub fn contains(&self, object: &Object) -> bool {
        let state = self.0.lock();
        state.under_way.contains(object) || state.ended.as_ref().is_some_and(|ended| ended.contains(object))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_that_a_cell_writes_are_objects() {
        let content = Object::Content(DigestFunction::Blake3.digest(b"content").hash);
        for object in [content, Object::Pack(PackId::new(PackOwner(7))), Object::Segment(12)] {
            assert_eq!(Object::named(&object.to_string()), Some(object));
            assert_eq!(Object::named(&format!("{object}/nested")), None);
        }
        for name in ["CELL", "index/12", "index/18446744073709551615", "packs/1-2", "cas/md5-00", "cas/", ""] {
            assert_eq!(Object::named(name), None, "{name}");
        }
    }
}
