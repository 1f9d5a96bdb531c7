//! The text of an API key: `cgk_`, 16 hex digits of id, `_`, and 48 hex digits of secret.

use sha2::{Digest, Sha256};

/// For secret scanners to match.
pub const PREFIX: &str = "cgk_";

/// A new key's id and whole text.
pub fn compose(random: &[u8; 32]) -> (String, String) {
    let id = const_hex::encode(&random[..8]);
    let text = format!("{PREFIX}{id}_{}", const_hex::encode(&random[8..]));
    (id, text)
}

pub fn is_id(text: &str) -> bool {
    text.len() == 16 && text.bytes().all(|b| b.is_ascii_hexdigit())
}

/// The public part of a key's text.
pub fn id_of(text: &str) -> Option<&str> {
    text.strip_prefix(PREFIX)?.split_once('_').map(|(id, _)| id).filter(|id| is_id(id))
}

/// A key is 192 random bits, so a slow hash would add nothing.
pub fn hash(text: &str) -> [u8; 32] {
    Sha256::digest(text).into()
}
