//! Randomness for secrets and ids.

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides randomness");
    bytes
}

/// 32 hex digits.
pub fn id() -> String {
    const_hex::encode(bytes::<16>())
}
