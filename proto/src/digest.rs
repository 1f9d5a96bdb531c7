//! Digests, checked and in binary form.

use std::fmt;

use sha2::Digest as _;

use crate::{Refusal, reapi, wire};

/// The hash functions that clients may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum DigestFunction {
    Sha256,
    Blake3,
}

impl DigestFunction {
    pub const ALL: [Self; 2] = [Self::Sha256, Self::Blake3];

    /// Unset means SHA-256: the spec lets only that one be inferred from a hash of this length.
    pub fn from_wire(value: i32) -> Result<Self, Refusal> {
        use reapi::digest_function::Value;
        match Value::try_from(value) {
            Ok(Value::Unknown | Value::Sha256) => Ok(Self::Sha256),
            Ok(Value::Blake3) => Ok(Self::Blake3),
            other => {
                let name = other.map_or_else(|_| value.to_string(), |known| known.as_str_name().into());
                Err(Refusal::invalid(format!("digest function {name} is not supported: use SHA256 or BLAKE3")))
            }
        }
    }

    pub fn to_wire(self) -> i32 {
        match self {
            Self::Sha256 => reapi::digest_function::Value::Sha256 as i32,
            Self::Blake3 => reapi::digest_function::Value::Blake3 as i32,
        }
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Blake3 => "blake3",
        }
    }

    pub fn hasher(self) -> Hasher {
        match self {
            Self::Sha256 => Hasher::Sha256(sha2::Sha256::new()),
            Self::Blake3 => Hasher::Blake3(Box::default()),
        }
    }

    pub fn digest(self, data: &[u8]) -> Digest {
        let bytes = match self {
            Self::Sha256 => sha2::Sha256::digest(data).into(),
            Self::Blake3 => blake3::hash(data).into(),
        };
        Digest { hash: Hash { function: self, bytes }, size: data.len() as u64 }
    }
}

/// Hashes content that comes in pieces.
pub enum Hasher {
    Sha256(sha2::Sha256),
    Blake3(Box<blake3::Hasher>),
}

impl Hasher {
    pub fn update(&mut self, data: &[u8]) {
        match self {
            Self::Sha256(state) => state.update(data),
            Self::Blake3(state) => drop(state.update(data)),
        }
    }

    pub fn finish(self) -> Hash {
        match self {
            Self::Sha256(state) => Hash { function: DigestFunction::Sha256, bytes: state.finalize().into() },
            Self::Blake3(state) => Hash { function: DigestFunction::Blake3, bytes: state.finalize().into() },
        }
    }
}

/// A hash, with the function that made it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Hash {
    pub bytes: [u8; 32],
    pub function: DigestFunction,
}

const SHA256_OF_NOTHING: [u8; 32] = hex_literal(b"e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855");
const BLAKE3_OF_NOTHING: [u8; 32] = hex_literal(b"af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262");

const fn hex_literal(hex: &[u8]) -> [u8; 32] {
    match const_hex::const_decode_to_array(hex) {
        Ok(bytes) => bytes,
        Err(_) => panic!("not 64 hex digits"),
    }
}

impl Hash {
    pub fn from_hex(function: DigestFunction, hex: &[u8]) -> Result<Self, Refusal> {
        // Digits and lower-case letters have bit 5 set. The decoder alone would also take upper case and "0x".
        let lower_case = hex.len() == 64 && hex.iter().fold(0x20, |all, byte| all & byte) != 0;
        match const_hex::decode_to_array(hex) {
            Ok(bytes) if lower_case => Ok(Self { function, bytes }),
            _ => {
                let shown = String::from_utf8_lossy(&hex[..hex.len().min(130)]);
                let name = function.name();
                Err(Refusal::invalid(format!("{shown:?} is not a {name} hash of 64 lower-case hex digits")))
            }
        }
    }

    pub fn hex(&self) -> String {
        const_hex::encode(self.bytes)
    }

    /// Whether this is the hash of the empty blob, which always exists.
    pub fn is_of_nothing(&self) -> bool {
        match self.function {
            DigestFunction::Sha256 => self.bytes == SHA256_OF_NOTHING,
            DigestFunction::Blake3 => self.bytes == BLAKE3_OF_NOTHING,
        }
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.function.name(), self.hex())
    }
}

impl std::str::FromStr for Hash {
    type Err = Refusal;

    /// `sha256:…`, as it is printed.
    fn from_str(text: &str) -> Result<Self, Refusal> {
        let (name, hex) = text.split_once(':').unwrap_or(("sha256", text));
        let function = DigestFunction::ALL.into_iter().find(|function| function.name() == name);
        Self::from_hex(
            function.ok_or_else(|| Refusal::invalid("a hash begins with sha256: or blake3:"))?,
            hex.as_bytes(),
        )
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// What names a blob: its hash and its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Digest {
    pub hash: Hash,
    pub size: u64,
}

impl Digest {
    pub fn parse(function: DigestFunction, hex: &[u8], size: i64) -> Result<Self, Refusal> {
        let size = u64::try_from(size).map_err(|_| Refusal::invalid(format!("a digest has the size {size}")))?;
        Ok(Self { hash: Hash::from_hex(function, hex)?, size })
    }

    pub fn from_reapi(function: DigestFunction, digest: Option<&reapi::Digest>) -> Result<Self, Refusal> {
        let digest = digest.ok_or_else(absent)?;
        Self::parse(function, digest.hash.as_bytes(), digest.size_bytes)
    }

    pub fn from_wire(function: DigestFunction, digest: Option<&wire::Digest>) -> Result<Self, Refusal> {
        let digest = digest.ok_or_else(absent)?;
        Self::parse(function, &digest.hash, digest.size_bytes)
    }

    pub fn to_reapi(&self) -> reapi::Digest {
        reapi::Digest { hash: self.hash.hex(), size_bytes: self.size as i64 }
    }

    pub fn is_empty(&self) -> bool {
        self.size == 0 && self.hash.is_of_nothing()
    }
}

fn absent() -> Refusal {
    Refusal::invalid("a digest is missing from the request")
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.hash, self.size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_empty_blob_is_known_in_both_functions() {
        for function in DigestFunction::ALL {
            assert!(function.digest(b"").is_empty());
            assert!(!function.digest(b"x").hash.is_of_nothing());
        }
    }

    #[test]
    fn a_hash_has_one_spelling() {
        let hash = DigestFunction::Sha256.digest(b"x").hash;
        let hex = hash.hex();
        assert_eq!(Hash::from_hex(hash.function, hex.as_bytes()).unwrap(), hash);
        for bad in [hex.to_uppercase(), format!("0x{hex}"), format!("0x{}", &hex[2..]), hex[1..].into(), "g".repeat(64)]
        {
            assert!(Hash::from_hex(hash.function, bad.as_bytes()).is_err(), "{bad}");
        }
    }
}
