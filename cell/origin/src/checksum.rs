//! The `checksum.sri` qualifier, in the form of Subresource Integrity.

use std::collections::BTreeSet;

use aws_lc_rs::digest;
use base64::{Engine, prelude::BASE64_STANDARD, prelude::BASE64_STANDARD_NO_PAD};
use cellgate_proto::{DigestFunction, Hash, Hasher, Refusal};

use crate::{quoted, unusable};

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

/// Content must have one of these hashes.
#[derive(Clone, Debug)]
pub struct Checksum {
    accepted: Vec<(Algorithm, Vec<u8>)>,
}

fn spell((algorithm, bytes): &(Algorithm, Vec<u8>)) -> String {
    format!("{}-{}", ALGORITHMS[*algorithm as usize].1, BASE64_STANDARD.encode(bytes))
}

impl Checksum {
    /// What is no hash of a known algorithm is left out, since another may match.
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let one = |word: &str| {
            let (name, value) = word.split('?').next()?.split_once('-')?;
            let (algorithm, _, length) = ALGORITHMS.iter().find(|known| known.1 == name)?;
            let bytes = BASE64_STANDARD_NO_PAD.decode(value.trim_end_matches('=')).ok()?;
            (bytes.len() == *length).then_some((*algorithm, bytes))
        };
        let accepted: Vec<_> = text.split_ascii_whitespace().filter_map(one).collect();
        if accepted.is_empty() {
            return Err(Refusal::invalid(format!(
                "checksum.sri is {}, and must have a hash such as sha256-BASE64 (sha1, sha256, sha384, sha512 or blake3)",
                quoted(text)
            )));
        }
        Ok(Self { accepted })
    }

    /// Those of the hashes that can be names of blobs.
    pub fn hashes(&self) -> Vec<Hash> {
        let as_name = |(algorithm, bytes): &(Algorithm, Vec<u8>)| {
            let function = match algorithm {
                Algorithm::Sha256 => DigestFunction::Sha256,
                Algorithm::Blake3 => DigestFunction::Blake3,
                _ => return None,
            };
            Some(Hash { function, bytes: bytes[..].try_into().ok()? })
        };
        self.accepted.iter().filter_map(as_name).collect()
    }

    /// Each of the hashes by itself, if nobody can make two contents that both have it.
    pub fn each_strong(&self) -> impl Iterator<Item = Self> {
        let strong = self.accepted.iter().filter(|(algorithm, _)| *algorithm != Algorithm::Sha1);
        strong.map(|hash| Self { accepted: vec![hash.clone()] })
    }

    pub(crate) fn verifier(&self) -> Verifier {
        let start = |algorithm| match algorithm {
            Algorithm::Sha256 => State::Own(DigestFunction::Sha256.hasher()),
            Algorithm::Blake3 => State::Own(DigestFunction::Blake3.hasher()),
            Algorithm::Sha1 => State::Other(digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY)),
            Algorithm::Sha384 => State::Other(digest::Context::new(&digest::SHA384)),
            Algorithm::Sha512 => State::Other(digest::Context::new(&digest::SHA512)),
        };
        let algorithms: BTreeSet<Algorithm> = self.accepted.iter().map(|(algorithm, _)| *algorithm).collect();
        let states = algorithms.into_iter().map(|algorithm| (algorithm, start(algorithm))).collect();
        Verifier { expected: self.clone(), states }
    }
}

impl std::fmt::Display for Checksum {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.accepted.iter().map(spell).collect::<Vec<_>>().join(" "))
    }
}

enum State {
    Own(Hasher),
    Other(digest::Context),
}

/// Hashes a download as it arrives, to hold it against its checksum.
pub(crate) struct Verifier {
    expected: Checksum,
    states: Vec<(Algorithm, State)>,
}

impl Verifier {
    pub fn update(&mut self, data: &[u8]) {
        for (_, state) in &mut self.states {
            match state {
                State::Own(hasher) => hasher.update(data),
                State::Other(context) => context.update(data),
            }
        }
    }

    /// Gives the hashes that match.
    pub fn finish(self) -> Result<Checksum, Refusal> {
        let end = |(algorithm, state)| match state {
            State::Own(hasher) => (algorithm, Hasher::finish(hasher).bytes.to_vec()),
            State::Other(context) => (algorithm, digest::Context::finish(context).as_ref().to_vec()),
        };
        let actual = Checksum { accepted: self.states.into_iter().map(end).collect() };
        let matching: Vec<_> =
            actual.accepted.iter().filter(|hash| self.expected.accepted.contains(hash)).cloned().collect();
        if !matching.is_empty() {
            return Ok(Checksum { accepted: matching });
        }
        let expected = match &self.expected.accepted[..] {
            [only] => spell(only),
            _ => quoted(&self.expected.to_string()),
        };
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
    fn one_match_is_enough() {
        let wrong = format!("sha512-{} ", BASE64_STANDARD.encode([0; 64])).repeat(100);
        assert!(passes(&format!("{SHA1} {wrong}"), b"abc"));
        assert!(passes(&format!("{wrong} md5-kAFQmDzST7DWlj99KOF/cg== {SHA256}"), b"abc"));
        assert!(!passes(&format!("{SHA1} {wrong} {SHA256}"), b"abd"));
    }

    #[test]
    fn malformed_checksums_are_refused() {
        for text in ["", "sha256", "sha256-AAAA", "md5-kAFQmDzST7DWlj99KOF/cg==", "sha256-é"] {
            assert!(Checksum::parse(text).is_err(), "{text}");
        }
    }
}
