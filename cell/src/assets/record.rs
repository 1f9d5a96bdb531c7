//! An asset as it is stored: one value for each URI and full set of qualifiers.

use std::collections::BTreeMap;

use cellgate_cache::References;
use cellgate_proto::{Digest, DigestFunction, Refusal, reapi};
use cellgate_store::{Key, Kind};
use prost::Message;

use super::names::{self, AssetKind, Form, Nanos, Qualifiers};

/// Of records and of the index. It is part of every key, so a cell never meets another format's values.
const FORMAT: u8 = 1;

/// Ties a URI and its qualifiers to content.
#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(uint32, tag = "1")]
    format: u32,
    #[prost(string, tag = "2")]
    pub(super) uri: String,
    #[prost(btree_map = "string, string", tag = "3")]
    pub(super) qualifiers: BTreeMap<String, String>,
    /// Qualifiers without which a request would mean other content than this.
    #[prost(string, repeated, tag = "4")]
    pub(super) required: Vec<String>,
    #[prost(bool, tag = "5")]
    is_directory: bool,
    #[prost(int32, tag = "6")]
    function: i32,
    #[prost(message, optional, tag = "7")]
    content: Option<reapi::Digest>,
    #[prost(message, repeated, tag = "8")]
    pub(super) blobs: Vec<reapi::Digest>,
    #[prost(message, repeated, tag = "9")]
    pub(super) directories: Vec<reapi::Digest>,
    /// When it was pushed, or its download began.
    #[prost(uint64, tag = "10")]
    pub(super) stored_at: Nanos,
    #[prost(uint64, optional, tag = "11")]
    pub(super) expire_at: Option<Nanos>,
    #[prost(bool, tag = "12")]
    pub(super) is_download: bool,
}

impl Record {
    pub(super) fn new(form: Form, uri: &str, qualifiers: Qualifiers, content: Digest) -> Self {
        Self {
            format: FORMAT.into(),
            uri: uri.into(),
            qualifiers,
            is_directory: form.kind == AssetKind::Directory,
            function: form.function.to_wire(),
            content: Some(content.to_reapi()),
            stored_at: names::now(),
            ..Self::default()
        }
    }

    /// `None` for anything but a record of this format.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        Self::decode(bytes).ok().filter(|record| record.format == u32::from(FORMAT))
    }

    pub(super) fn form(&self) -> Result<Form, Refusal> {
        let kind = if self.is_directory { AssetKind::Directory } else { AssetKind::Blob };
        Ok(Form { kind, function: DigestFunction::from_wire(self.function)? })
    }

    pub(super) fn content(&self) -> Result<Digest, Refusal> {
        Digest::from_reapi(self.form()?.function, self.content.as_ref())
    }

    /// All that must be present for it to be served.
    pub fn references(&self) -> Result<References, Refusal> {
        let Form { kind, function } = self.form()?;
        let parse = |digests: &[reapi::Digest]| {
            digests.iter().map(|digest| Digest::from_reapi(function, Some(digest))).collect::<Result<Vec<_>, _>>()
        };
        let mut references =
            References { files: parse(&self.blobs)?, trees: Vec::new(), roots: parse(&self.directories)? };
        match kind {
            AssetKind::Blob => references.files.push(self.content()?),
            AssetKind::Directory => references.roots.push(self.content()?),
        }
        Ok(references)
    }

    pub(super) fn answers(&self, asked: &Qualifiers, oldest: Nanos) -> bool {
        asked.iter().all(|(name, value)| self.qualifiers.get(name) == Some(value))
            && self.required.iter().all(|name| asked.contains_key(name))
            && self.stored_at >= oldest
            && self.expire_at.is_none_or(|end| names::now() < end)
    }
}

/// What a key leads to. The numbers are stored.
#[derive(Clone, Copy)]
pub enum Shelf {
    Records = 0,
    Lists = 1,
}

pub fn key<'a>(
    shelf: Shelf,
    form: Form,
    uri: &str,
    qualifiers: impl IntoIterator<Item = (&'a String, &'a String)>,
) -> Key {
    let mut hasher = DigestFunction::Sha256.hasher();
    hasher.update(&[FORMAT, shelf as u8, u8::from(form.kind == AssetKind::Directory)]);
    let pairs = qualifiers.into_iter().flat_map(|(name, value)| [name.as_str(), value.as_str()]);
    let mut add = |text: &str| {
        hasher.update(&(text.len() as u64).to_le_bytes());
        hasher.update(text.as_bytes());
    };
    add(form.function.name());
    add(uri);
    pairs.for_each(add);
    Key { kind: Kind::Asset, hash: hasher.finish() }
}
