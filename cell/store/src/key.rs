//! What names an entry within one tenant.

use cellgate_proto::{DigestFunction, Hash};

/// What an entry is. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    Blob = 0,
    Result = 1,
    /// Stored over HTTP under a free-form key.
    Value = 2,
    Asset = 3,
    /// The chunks that a blob consists of.
    Layout = 4,
}

/// The name of an entry: a hash, and what kind of thing it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub hash: Hash,
    pub kind: Kind,
}

impl std::hash::Hash for Key {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(&self.hash.bytes);
    }
}

impl Key {
    pub const BYTES: usize = 33;

    pub fn blob(hash: Hash) -> Self {
        Self { hash, kind: Kind::Blob }
    }

    /// The hash comes first, so any run of keys is a fair sample of a tenant.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [(self.kind as u8) << 4 | u8::from(self.hash.function == DigestFunction::Blake3); Self::BYTES];
        bytes[..32].copy_from_slice(&self.hash.bytes);
        bytes
    }

    pub fn to_wire(self) -> bytes::Bytes {
        self.to_bytes().to_vec().into()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (hash, [tag]) = bytes.split_first_chunk()? else { return None };
        let kind = *[Kind::Blob, Kind::Result, Kind::Value, Kind::Asset, Kind::Layout].get(usize::from(tag >> 4))?;
        Some(Self { kind, hash: Hash { bytes: *hash, function: *DigestFunction::ALL.get(usize::from(tag & 15))? } })
    }
}

/// A key within one tenant's space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Slot {
    pub space: u32,
    pub key: Key,
}

impl Slot {
    pub fn to_bytes(self) -> [u8; 4 + Key::BYTES] {
        let mut bytes = [0; 4 + Key::BYTES];
        bytes[..4].copy_from_slice(&self.space.to_be_bytes());
        bytes[4..].copy_from_slice(&self.key.to_bytes());
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (space, key) = bytes.split_first_chunk()?;
        Some(Self { space: u32::from_be_bytes(*space), key: Key::from_bytes(key)? })
    }
}
