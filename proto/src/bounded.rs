//! Decoding of messages that tenants store. An item of two bytes can decode to two hundred, so the size of a message
//! alone does not bound its memory.

use prost::{
    Message,
    encoding::{WireType, decode_key, decode_varint, skip_field},
};

use crate::{
    Refusal,
    reapi::{Action, ActionResult, Command, Directory, Tree},
};

/// Enough for a Tree of a million entries, where a directory counts in its parent too.
const MAX_ITEMS: usize = 2_000_000;

/// The fields of a message that repeat, or that lead to some which do.
pub struct Shape(&'static [(u32, &'static Shape)]);

const FLAT: &Shape = &Shape(&[]);
/// NodeProperties and Platform.
const PROPERTIES: &Shape = &Shape(&[(1, FLAT)]);
const SYMLINK: &Shape = &Shape(&[(4, PROPERTIES)]);

/// A message whose number of items can be checked before it is decoded.
pub trait Bounded: Message + Default {
    const SHAPE: &Shape;

    fn decode_bounded(bytes: &[u8]) -> Result<Self, Refusal> {
        if bytes.len() > 2 * MAX_ITEMS {
            count(Self::SHAPE, bytes, &mut 0)?;
        }
        Ok(Self::decode(bytes)?)
    }
}

impl Bounded for Action {
    const SHAPE: &Shape = &Shape(&[(10, PROPERTIES)]);
}

impl Bounded for Command {
    const SHAPE: &Shape = &Shape(&[(1, FLAT), (2, FLAT), (3, FLAT), (4, FLAT), (5, PROPERTIES), (7, FLAT), (8, FLAT)]);
}

impl Bounded for Directory {
    const SHAPE: &Shape = &Shape(&[(1, &Shape(&[(6, PROPERTIES)])), (2, FLAT), (3, SYMLINK), (5, PROPERTIES)]);
}

impl Bounded for Tree {
    const SHAPE: &Shape = &Shape(&[(1, Directory::SHAPE), (2, Directory::SHAPE)]);
}

impl Bounded for ActionResult {
    const SHAPE: &Shape = &Shape(&[
        (2, &Shape(&[(7, PROPERTIES)])),
        (3, FLAT),
        (9, &Shape(&[(11, FLAT)])),
        (10, SYMLINK),
        (11, SYMLINK),
        (12, SYMLINK),
    ]);
}

fn count(shape: &Shape, mut bytes: &[u8], items: &mut usize) -> Result<(), Refusal> {
    while !bytes.is_empty() {
        let (number, wire_type) = decode_key(&mut bytes)?;
        let Some((_, inner)) = shape.0.iter().find(|field| (field.0, WireType::LengthDelimited) == (number, wire_type))
        else {
            skip_field(wire_type, number, &mut bytes, Default::default())?;
            continue;
        };
        let length = usize::try_from(decode_varint(&mut bytes)?).unwrap_or(usize::MAX);
        let item;
        (item, bytes) = bytes.split_at_checked(length).ok_or_else(|| Refusal::invalid("a message is cut short"))?;
        *items += 1;
        if *items > MAX_ITEMS {
            return Err(Refusal::invalid(format!("a stored message may have {MAX_ITEMS} items at most")));
        }
        if !inner.0.is_empty() {
            count(inner, item, items)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reapi::{
        ExecutedActionMetadata, FileNode, NodeProperties, OutputFile, OutputSymlink, Platform, SymlinkNode,
    };

    fn items<M: Bounded>(message: M) -> usize {
        let mut items = 0;
        count(M::SHAPE, &message.encode_to_vec(), &mut items).unwrap();
        items
    }

    fn one<T: Default>() -> Vec<T> {
        vec![T::default()]
    }

    #[test]
    #[allow(deprecated)]
    fn every_repeated_field_counts() {
        let properties = || Some(NodeProperties { properties: one(), ..Default::default() });
        let directory = Directory {
            files: vec![FileNode { node_properties: properties(), ..Default::default() }],
            directories: one(),
            symlinks: vec![SymlinkNode { node_properties: properties(), ..Default::default() }],
            node_properties: properties(),
        };
        assert_eq!(items(Tree { root: Some(directory.clone()), children: vec![directory] }), 2 * (1 + 3 + 1 + 3 + 2));
        let links = || vec![OutputSymlink { node_properties: properties(), ..Default::default() }];
        let result = ActionResult {
            output_files: vec![OutputFile { node_properties: properties(), ..Default::default() }],
            output_directories: one(),
            output_symlinks: links(),
            output_file_symlinks: links(),
            output_directory_symlinks: links(),
            execution_metadata: Some(ExecutedActionMetadata { auxiliary_metadata: one(), ..Default::default() }),
            ..Default::default()
        };
        assert_eq!(items(result), 3 + 1 + 3 * 3 + 2);
        let platform = || Some(Platform { properties: one() });
        assert_eq!(items(Action { platform: platform(), ..Default::default() }), 2);
        let command = Command {
            arguments: one(),
            environment_variables: one(),
            output_files: one(),
            output_directories: one(),
            output_paths: one(),
            output_node_properties: one(),
            platform: platform(),
            ..Default::default()
        };
        assert_eq!(items(command), 8);
    }

    #[test]
    fn a_flood_of_empty_items_is_refused() {
        let refusal = ActionResult::decode_bounded(&[0x12, 0].repeat(MAX_ITEMS + 1)).unwrap_err();
        assert!(refusal.message.contains("items at most"));
    }
}
