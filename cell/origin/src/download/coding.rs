//! An answer's Content-Encoding. Some origins use one although they were asked not to.

use std::io::Write;

use bytes::{Buf, Bytes};
use cellgate_proto::Refusal;
use flate2::write::MultiGzDecoder;
use reqwest::header::{CONTENT_ENCODING, HeaderMap};
use url::Url;

use crate::{quoted, unusable};

/// Pieces are about this large, however well the content was compressed.
const PIECE_BYTES: usize = 128 * 1024;
/// With the endings of files that are in that coding themselves.
const CODINGS: [(&str, &[&str]); 5] = [
    ("gzip", &[".gz", ".tgz"]),
    ("deflate", &[".zz"]),
    ("br", &[".br"]),
    ("zstd", &[".zst", ".tzst"]),
    ("compress", &[".z"]),
];

/// Many servers give a compressed file its own compression as the coding, and its checksum is then of those bytes. So the
/// name decides, as it does in Bazel.
pub fn must_gunzip(headers: &HeaderMap, urls: [&Url; 2], has_checksum: bool) -> Result<bool, Refusal> {
    let said = headers.get(CONTENT_ENCODING).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let said = said.trim().to_ascii_lowercase();
    // What is no coding at all, such as "UTF-8", is a slip.
    let Some((coding, endings)) = CODINGS.iter().find(|(coding, _)| *coding == said.trim_start_matches("x-")) else {
        return Ok(false);
    };
    let is_named_so = |url: &&Url| endings.iter().any(|ending| url.path().to_ascii_lowercase().ends_with(ending));
    if urls.iter().any(is_named_so) {
        Ok(false)
    } else if *coding == "gzip" {
        Ok(true)
    } else if has_checksum {
        Ok(false)
    } else {
        Err(unusable(format!(
            "the origin answers in the Content-Encoding {}, and only gzip can be decoded",
            quoted(&said)
        )))
    }
}

/// Decodes gzip as it arrives.
pub struct Gunzip {
    decoder: MultiGzDecoder<Vec<u8>>,
    input: Bytes,
}

fn damaged(error: std::io::Error) -> Refusal {
    unusable(format!("the origin says Content-Encoding: gzip, and its answer is not: {error}"))
}

impl Gunzip {
    pub fn new() -> Self {
        Self { decoder: MultiGzDecoder::new(Vec::new()), input: Bytes::new() }
    }

    /// Once `next` has nothing more.
    pub fn push(&mut self, input: Bytes) {
        self.input = input;
    }

    pub fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        while !self.input.is_empty() && self.decoder.get_ref().len() < PIECE_BYTES {
            match self.decoder.write(&self.input).map_err(damaged)? {
                0 => return Err(damaged(std::io::ErrorKind::InvalidData.into())),
                taken => self.input.advance(taken),
            }
        }
        Ok(self.take_output())
    }

    /// At the end of the input. It may be called again.
    pub fn finish(&mut self) -> Result<Option<Bytes>, Refusal> {
        self.decoder.try_finish().map_err(damaged)?;
        Ok(self.take_output())
    }

    fn take_output(&mut self) -> Option<Bytes> {
        Some(Bytes::from(std::mem::take(self.decoder.get_mut()))).filter(|output| !output.is_empty())
    }
}
