//! Decodes a stored message a part at a time. Decoded whole, a Tree of a million files takes 350 MB and a second.
//!
//! Any run of a protobuf message's fields is a message of the same type, which holds some of its repeated items.

use std::marker::PhantomData;

use bytes::{Buf, Bytes};
use cellgate_proto::{Bounded, Refusal};
use prost::encoding::{WireType, decode_key, decode_varint, skip_field};

use crate::{
    cache::Cache,
    slices::{SLICE_BYTES, spend_turn},
};

/// Small enough that a part is decoded on the serving thread, unless one field alone is large.
const PART_BYTES: usize = SLICE_BYTES / 2;
const MAX_FIELDS: usize = 2_000_000;

/// A message of the type `M`, as parts that each hold some of its fields. There is always at least one.
pub struct Parts<M> {
    /// `None` once the last part was given.
    rest: Option<Bytes>,
    fields: usize,
    message: PhantomData<fn() -> M>,
}

impl<M: Bounded + 'static> Parts<M> {
    pub fn new(encoded: Bytes) -> Self {
        Self { rest: Some(encoded), fields: 0, message: PhantomData }
    }

    pub async fn next(&mut self, cache: &Cache) -> Result<Option<M>, Refusal> {
        let Some(part) = self.cut()? else { return Ok(None) };
        spend_turn(part.len()).await;
        if part.len() <= SLICE_BYTES {
            return M::decode_bounded(&part).map(Some);
        }
        // One field can decode to a hundred megabytes, so a tenant has one large one at a time.
        let _alone = cache.session().shares.large_field.lock().await;
        cache.compute(part.len(), move || M::decode_bounded(&part)).await.map(Some)
    }

    fn cut(&mut self) -> Result<Option<Bytes>, Refusal> {
        let Some(mut rest) = self.rest.take() else { return Ok(None) };
        if rest.len() <= PART_BYTES {
            return Ok(Some(rest));
        }
        let mut unread = &rest[..];
        while rest.len() - unread.len() < PART_BYTES {
            let (number, wire_type) = decode_key(&mut unread)?;
            skip_field(wire_type, number, &mut unread, Default::default())?;
            self.fields += 1;
        }
        if self.fields > MAX_FIELDS {
            return Err(Refusal::invalid(format!("a stored message may have {MAX_FIELDS} items at most")));
        }
        let part = rest.split_to(rest.len() - unread.len());
        self.rest = Some(rest).filter(|rest| !rest.is_empty());
        Ok(Some(part))
    }
}

/// Takes the next field off an encoded Tree. Gives it, still encoded, if it is the root or one of the children.
pub(crate) fn take_tree_field(tree: &mut Bytes) -> Result<Option<Bytes>, Refusal> {
    const ROOT: u32 = 1;
    const CHILDREN: u32 = 2;
    let (number, wire_type) = decode_key(tree)?;
    if !matches!(number, ROOT | CHILDREN) {
        skip_field(wire_type, number, tree, Default::default())?;
        return Ok(None);
    }
    let length = usize::try_from(decode_varint(tree)?).unwrap_or(usize::MAX);
    if wire_type != WireType::LengthDelimited || length > tree.remaining() {
        return Err(Refusal::invalid("a Tree is malformed"));
    }
    Ok(Some(tree.split_to(length)))
}

#[cfg(test)]
mod tests {
    use cellgate_proto::reapi::{Directory, FileNode, Tree};
    use prost::Message;

    use super::*;

    fn directory(files: usize) -> Directory {
        let file = |number| FileNode { name: format!("file-{number}"), ..FileNode::default() };
        Directory { files: (0..files).map(file).collect(), ..Directory::default() }
    }

    fn cut_all(encoded: Vec<u8>) -> Result<Vec<Bytes>, Refusal> {
        let mut parts = Parts::<Directory>::new(encoded.into());
        std::iter::from_fn(|| parts.cut().transpose()).collect()
    }

    #[test]
    fn the_parts_are_small_and_hold_every_item_in_order() {
        let whole = directory(30_000);
        let parts = cut_all(whole.encode_to_vec()).unwrap();
        assert!(parts.len() > 1 && parts.iter().all(|part| part.len() <= SLICE_BYTES));
        let files: Vec<_> = parts.into_iter().flat_map(|part| Directory::decode(part).unwrap().files).collect();
        assert_eq!(files, whole.files);
        assert_eq!(cut_all(Vec::new()).unwrap(), [Bytes::new()]);
    }

    #[test]
    fn a_message_that_is_cut_short_or_has_too_many_items_is_refused() {
        let mut cut_short = Directory {
            files: vec![FileNode { name: "x".repeat(SLICE_BYTES), ..FileNode::default() }],
            ..directory(0)
        }
        .encode_to_vec();
        cut_short.pop();
        assert!(cut_all(cut_short).is_err());
        assert!(cut_all([0x0a, 0].repeat(MAX_FIELDS + PART_BYTES)).unwrap_err().message.contains("items at most"));
    }

    #[test]
    fn a_tree_gives_each_of_its_directories() {
        let encoded = Tree { root: Some(directory(1)), children: vec![directory(2), directory(0)] }.encode_to_vec();
        let mut tree = Bytes::from(encoded.clone());
        for files in [1, 2, 0] {
            assert_eq!(take_tree_field(&mut tree).unwrap().unwrap(), directory(files).encode_to_vec());
        }
        assert!(tree.is_empty());
        assert!(take_tree_field(&mut Bytes::from(encoded).slice(..3)).is_err());
    }
}
