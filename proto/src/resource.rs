//! ByteStream resource names.

use crate::{Digest, DigestFunction, Refusal};

/// The words that no segment of an instance name may be.
pub const KEYWORDS: [&str; 7] =
    ["blobs", "uploads", "compressed-blobs", "operations", "actions", "actionResults", "capabilities"];
/// The longest instance, resource or operation name.
pub const MAX_NAME_BYTES: usize = 4096;

/// Splits at the first keyword from the left: trailing metadata defeats parsing from the right.
pub fn split_instance(name: &str) -> Result<(&str, &str), Refusal> {
    // Some clients put a slash after an empty instance name.
    let name = name.strip_prefix('/').unwrap_or(name);
    let mut start = 0usize;
    for segment in name.split('/') {
        if KEYWORDS.contains(&segment) {
            return Ok((&name[..start.saturating_sub(1)], &name[start..]));
        }
        start += segment.len() + 1;
    }
    Err(malformed(name))
}

fn malformed(name: &str) -> Refusal {
    let shown: String = name.chars().take(200).collect();
    Refusal::invalid(format!(
        "{shown:?} is not a resource name: a read names INSTANCE/blobs/HASH/SIZE, and a write \
         INSTANCE/uploads/UUID/blobs/HASH/SIZE"
    ))
}

/// The name of a read or of an upload, taken apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResourceName<'a> {
    pub instance: &'a str,
    /// The client's id for an upload; `None` in the name of a read.
    pub upload: Option<&'a str>,
    pub zstd: bool,
    pub digest: Digest,
}

impl<'a> ResourceName<'a> {
    pub fn of_read(name: &'a str) -> Result<Self, Refusal> {
        Self::parse(name, false)
    }

    pub fn of_write(name: &'a str) -> Result<Self, Refusal> {
        Self::parse(name, true)
    }

    fn parse(name: &'a str, is_upload: bool) -> Result<Self, Refusal> {
        if name.len() > MAX_NAME_BYTES {
            return Err(malformed(name));
        }
        let (instance, rest) = split_instance(name)?;
        let mut segments = rest.split('/');
        let mut next = || segments.next().ok_or_else(|| malformed(name));
        let upload = match is_upload {
            true if next()? == "uploads" => Some(next()?),
            true => return Err(malformed(name)),
            false => None,
        };
        let zstd = match next()? {
            "blobs" => false,
            "compressed-blobs" => match next()? {
                "zstd" => true,
                "identity" => false,
                other => return Err(Refusal::invalid(format!("compressor {other:?} is not supported: use zstd"))),
            },
            _ => return Err(malformed(name)),
        };
        let (function, hex) = match next()? {
            "blake3" => (DigestFunction::Blake3, next()?),
            "sha256" => (DigestFunction::Sha256, next()?),
            hex => (DigestFunction::Sha256, hex),
        };
        let size = Some(next()?).filter(|size| size.bytes().all(|b| b.is_ascii_digit()));
        let size = size.and_then(|size| size.parse().ok()).ok_or_else(|| malformed(name))?;
        if !is_upload && segments.next().is_some() {
            return Err(malformed(name));
        }
        Ok(Self { instance, upload, zstd, digest: Digest::parse(function, hex.as_bytes(), size)? })
    }
}

impl std::fmt::Display for ResourceName<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if !self.instance.is_empty() {
            write!(out, "{}/", self.instance)?;
        }
        if let Some(upload) = self.upload {
            write!(out, "uploads/{upload}/")?;
        }
        out.write_str(if self.zstd { "compressed-blobs/zstd/" } else { "blobs/" })?;
        if self.digest.hash.function == DigestFunction::Blake3 {
            out.write_str("blake3/")?;
        }
        write!(out, "{}/{}", self.digest.hash.hex(), self.digest.size)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::tests::seeded;

    #[test]
    fn reads_the_forms_that_real_clients_send() {
        let digest = DigestFunction::Sha256.digest(b"x");
        let hex = digest.hash.hex();
        let leading_slash = format!("/blobs/{hex}/1");
        assert_eq!(ResourceName::of_read(&leading_slash).unwrap().instance, "");
        let trailing = format!("a/b/uploads/u/compressed-blobs/zstd/{hex}/1/x/blobs/y");
        let expected = ResourceName { instance: "a/b", upload: Some("u"), zstd: true, digest };
        assert_eq!(ResourceName::of_write(&trailing).unwrap(), expected);
        for bad in [format!("a/blobs/{hex}/-1"), format!("a/blobs/{hex}/+1"), format!("a/blobs/{hex}"), trailing] {
            assert!(ResourceName::of_read(&bad).is_err(), "{bad}");
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn what_is_printed_parses_back(
            instance in "([x-z]{1,3}(/[x-z]{1,3}){0,2})?", upload: bool, zstd: bool, blake3: bool, data: Vec<u8>,
        ) {
            let digest = DigestFunction::ALL[usize::from(blake3)].digest(&data);
            let name = ResourceName { instance: &instance, upload: upload.then_some("id"), zstd, digest };
            let text = name.to_string();
            prop_assert_eq!(ResourceName::parse(&text, upload).unwrap(), name);
        }

        #[test]
        fn a_split_loses_nothing(name in "(/|blobs|uploads|é|[a-c]){0,12}") {
            if let Ok((instance, rest)) = split_instance(&name) {
                prop_assert!(name.trim_start_matches('/').starts_with(instance.trim_start_matches('/')));
                prop_assert!(name.ends_with(rest) && !instance.split('/').any(|part| KEYWORDS.contains(&part)));
            }
        }
    }
}
