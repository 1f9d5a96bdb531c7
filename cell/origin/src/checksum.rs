//! The `checksum.sri` qualifier, in the form of Subresource Integrity.

use aws_lc_rs::digest;
use base64::{Engine, prelude::BASE64_STANDARD, prelude::BASE64_STANDARD_NO_PAD};
use cellgate_proto::{DigestFunction, Hash, Hasher, Refusal};

use crate::{quoted, unusable};

const MAX_HASHES: usize = 8;

/// From the weakest to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Algorithm {
    Sha1,
    Sha256,
    Blake3,
    Sha384,
    Sha512,
}

const ALGORITHMS: [(Algorithm, &str, usize); 5] = [
    (Algorithm::Sha1, "sha1", 20),
    (Algorithm::Sha256, "sha256", 32),
    (Algorithm::Blake3, "blake3", 32),
    (Algorithm::Sha384, "sha384", 48),
    (Algorithm::Sha512, "sha512", 64),
];

/// Of several hashes, those of the strongest algorithm count, and content must have one of them.
#[derive(Clone, Debug)]
pub struct Checksum {
    algorithm: Algorithm,
    accepted: Vec<Vec<u8>>,
}

impl Checksum {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let one = |word: &str| {
            let (name, value) = word.split('?').next()?.split_once('-')?;
            let (algorithm, _, length) = ALGORITHMS.iter().find(|known| known.1 == name)?;
            let bytes = BASE64_STANDARD_NO_PAD.decode(value.trim_end_matches('=')).ok()?;
            (bytes.len() == *length).then_some((*algorithm, bytes))
        };
        let invalid = || {
            Refusal::invalid(format!(
                "checksum.sri is {}, and must be 1 to {MAX_HASHES} hashes such as sha256-BASE64 \
                 (sha1, sha256, sha384, sha512 or blake3)",
                quoted(text)
            ))
        };
        let hashes: Option<Vec<_>> = text.split_ascii_whitespace().map(one).collect();
        let hashes = hashes.filter(|hashes| hashes.len() <= MAX_HASHES).ok_or_else(invalid)?;
        let algorithm = hashes.iter().map(|hash| hash.0).max().ok_or_else(invalid)?;
        Ok(Self {
            algorithm,
            accepted: hashes.into_iter().filter(|hash| hash.0 == algorithm).map(|hash| hash.1).collect(),
        })
    }

    /// The accepted hashes as names of blobs; none unless the algorithm is a digest function.
    pub fn hashes(&self) -> Vec<Hash> {
        let function = match self.algorithm {
            Algorithm::Sha256 => DigestFunction::Sha256,
            Algorithm::Blake3 => DigestFunction::Blake3,
            _ => return Vec::new(),
        };
        self.accepted.iter().filter_map(|bytes| Some(Hash { function, bytes: bytes[..].try_into().ok()? })).collect()
    }

    /// Whether nobody can make two contents that both pass.
    pub fn is_strong(&self) -> bool {
        self.algorithm != Algorithm::Sha1
    }

    fn spell(&self, bytes: &[u8]) -> String {
        format!("{}-{}", ALGORITHMS[self.algorithm as usize].1, BASE64_STANDARD.encode(bytes))
    }

    pub(crate) fn verifier(&self) -> Verifier {
        let state = match self.algorithm {
            Algorithm::Sha256 => State::Own(DigestFunction::Sha256.hasher()),
            Algorithm::Blake3 => State::Own(DigestFunction::Blake3.hasher()),
            Algorithm::Sha1 => State::Other(digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY)),
            Algorithm::Sha384 => State::Other(digest::Context::new(&digest::SHA384)),
            Algorithm::Sha512 => State::Other(digest::Context::new(&digest::SHA512)),
        };
        Verifier { expected: self.clone(), state }
    }
}

impl std::fmt::Display for Checksum {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.accepted.iter().map(|bytes| self.spell(bytes)).collect::<Vec<_>>().join(" "))
    }
}

enum State {
    Own(Hasher),
    Other(digest::Context),
}

/// Hashes a download as it arrives, to hold it against its checksum.
pub(crate) struct Verifier {
    expected: Checksum,
    state: State,
}

impl Verifier {
    pub fn update(&mut self, data: &[u8]) {
        match &mut self.state {
            State::Own(hasher) => hasher.update(data),
            State::Other(context) => context.update(data),
        }
    }

    pub fn finish(self) -> Result<(), Refusal> {
        let actual = match self.state {
            State::Own(hasher) => hasher.finish().bytes.to_vec(),
            State::Other(context) => context.finish().as_ref().to_vec(),
        };
        if self.expected.accepted.contains(&actual) {
            return Ok(());
        }
        let (expected, actual) = (&self.expected, self.expected.spell(&actual));
        Err(unusable(format!("checksum mismatch: checksum.sri is {expected}, and the download is {actual}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(checksum: &str, data: &[u8]) -> bool {
        let mut verifier = Checksum::parse(checksum).unwrap().verifier();
        verifier.update(data);
        verifier.finish().is_ok()
    }

    const SHA1: &str = "sha1-qZk+NkcGgWq6PiVxeFDCbJzQ2J0=";
    const SHA256: &str = "sha256-ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=";

    #[test]
    fn every_algorithm_tells_abc_from_abd() {
        for checksum in [
            SHA1,
            SHA256,
            "sha384-ywB1P0WjXou1oD1pmsZQBycsMqsO3tFjGotgWkP/W+2AhgcroefMI1i67KE0yCWn",
            "sha512-3a81oZNherrMQXNJriBBMRLm+k6JqX6iCp7u5ktV05ohkpkqJ0/BqDa6PCOj/uu9RU1EI2Q86A4qmslPpUyknw==",
            &format!("blake3-{}", BASE64_STANDARD.encode(DigestFunction::Blake3.digest(b"abc").hash.bytes)),
        ] {
            assert!(passes(checksum, b"abc") && !passes(checksum, b"abd"), "{checksum}");
        }
    }

    #[test]
    fn only_the_strongest_algorithm_counts() {
        let wrong = format!("sha256-{}", BASE64_STANDARD.encode([0; 32]));
        assert!(!passes(&format!("{SHA1} {wrong}"), b"abc"));
        assert!(passes(&format!("{wrong} {SHA256}"), b"abc"));
    }

    #[test]
    fn malformed_checksums_are_refused() {
        for text in ["", "sha256", "sha256-AAAA", "md5-kAFQmDzST7DWlj99KOF/cg==", "sha256-é"] {
            assert!(Checksum::parse(text).is_err(), "{text}");
        }
    }
}
