//! The messages of `GOCACHEPROG`: a line of JSON each. The body of a put follows its request, as a string of base64.

use std::{
    io::{BufRead, Read},
    path::PathBuf,
};

use anyhow::{Context, ensure};
use base64::{Engine, engine::general_purpose::STANDARD, read::DecoderReader};
use cellgate_proto::{Digest, DigestFunction};
use serde::{Deserialize, Serialize};

use super::folder::{Entry, Id};

const MAX_LINE_BYTES: u64 = 64 * 1024;
const PIECE_BYTES: usize = 64 * 1024;

/// What Go asks for.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Command {
    Get,
    Put,
    Close,
    #[serde(other)]
    Unknown,
}

/// A message from Go.
#[derive(Deserialize)]
pub struct Request {
    #[serde(rename = "ID")]
    pub id: i64,
    #[serde(rename = "Command")]
    pub command: Command,
    #[serde(rename = "ActionID")]
    action: Option<String>,
    #[serde(rename = "OutputID")]
    output: Option<String>,
    #[serde(rename = "BodySize", default)]
    pub body_size: u64,
}

fn id_in(field: Option<&String>, name: &str) -> anyhow::Result<Id> {
    let bytes = field.and_then(|text| STANDARD.decode(text).ok()?.try_into().ok());
    bytes.map(Id).with_context(|| format!("a request has no {name} of 32 bytes: Go 1.24 or later is needed"))
}

/// The next byte that is not white space, which stays unread.
fn peek(input: &mut impl BufRead) -> anyhow::Result<Option<u8>> {
    loop {
        match input.fill_buf()?.first().copied() {
            Some(byte) if byte.is_ascii_whitespace() => input.consume(1),
            other => return Ok(other),
        }
    }
}

fn expect_quote(input: &mut impl BufRead) -> anyhow::Result<()> {
    ensure!(peek(input)? == Some(b'"'), "the body of a put is not a string of the length that BodySize says");
    input.consume(1);
    Ok(())
}

impl Request {
    /// `None` at the end of the input.
    pub fn read(input: &mut impl BufRead) -> anyhow::Result<Option<Self>> {
        if peek(input)?.is_none() {
            return Ok(None);
        }
        let mut line = Vec::new();
        input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        serde_json::from_slice(&line).context("stdin must hold Go's requests: set GOCACHEPROG=\"cellgate go-cache\"")
    }

    pub fn action(&self) -> anyhow::Result<Id> {
        id_in(self.action.as_ref(), "ActionID")
    }

    pub fn output(&self) -> anyhow::Result<Id> {
        id_in(self.output.as_ref(), "OutputID")
    }

    /// Hands the body to `write` a piece at a time, and gives its digest.
    pub fn read_body(&self, input: &mut impl BufRead, mut write: impl FnMut(&[u8])) -> anyhow::Result<Digest> {
        let mut hasher = DigestFunction::Sha256.hasher();
        let mut size = 0;
        if self.body_size > 0 {
            expect_quote(input)?;
            let mut body = DecoderReader::new(input.take(self.body_size.div_ceil(3).saturating_mul(4)), &STANDARD);
            let mut piece = vec![0; PIECE_BYTES];
            while let length @ 1.. = body.read(&mut piece).context("cannot read the body of a put")? {
                hasher.update(&piece[..length]);
                write(&piece[..length]);
                size += length as u64;
            }
            expect_quote(input)?;
        }
        ensure!(size == self.body_size, "the body of a put has {size} bytes, and BodySize says {}", self.body_size);
        Ok(Digest { hash: hasher.finish(), size })
    }
}

/// A message to Go.
#[derive(Serialize)]
pub struct Response {
    #[serde(rename = "ID")]
    id: i64,
    #[serde(flatten)]
    answer: Option<Answer>,
}

#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "PascalCase")]
enum Answer {
    Greeting {
        known_commands: [&'static str; 3],
    },
    Hit {
        #[serde(rename = "OutputID")]
        output: String,
        size: u64,
        time: String,
        disk_path: PathBuf,
    },
    Miss {
        miss: bool,
    },
    Failure {
        err: String,
    },
}

impl Response {
    /// Says only that the request is done.
    pub fn to(id: i64) -> Self {
        Self { id, answer: None }
    }

    pub fn greeting() -> Self {
        Self { id: 0, answer: Some(Answer::Greeting { known_commands: ["get", "put", "close"] }) }
    }

    pub fn hit(id: i64, entry: &Entry, disk_path: PathBuf) -> Self {
        let output = STANDARD.encode(entry.output.0);
        let time = entry.made_at.rfc3339_millis();
        Self { id, answer: Some(Answer::Hit { output, size: entry.size, time, disk_path }) }
    }

    pub fn miss(id: i64) -> Self {
        Self { id, answer: Some(Answer::Miss { miss: true }) }
    }

    pub fn failure(id: i64, why: &str) -> Self {
        Self { id, answer: Some(Answer::Failure { err: why.into() }) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn body_of(size: u64, string: &str) -> anyhow::Result<Vec<u8>> {
        let text = format!(
            "{{\"ID\":1,\"Command\":\"put\",\"BodySize\":{size}}}\n\n{string}\n{{\"ID\":2,\"Command\":\"new\"}}\n"
        );
        let mut input = text.as_bytes();
        let mut body = Vec::new();
        Request::read(&mut input)?.unwrap().read_body(&mut input, |piece| body.extend_from_slice(piece))?;
        assert_eq!(Request::read(&mut input)?.unwrap().command, Command::Unknown);
        assert!(Request::read(&mut input)?.is_none());
        Ok(body)
    }

    #[test]
    fn a_body_is_read_to_its_stated_length_and_no_further() {
        for size in [1, 2, 3, PIECE_BYTES + 1] {
            let body = vec![0xfb; size];
            assert_eq!(body_of(size as u64, &format!("\"{}\"", STANDARD.encode(&body))).unwrap(), body);
        }
        assert!(body_of(0, "").unwrap().is_empty());
        for (size, string) in [(2, "\"YQ==\""), (1, "\"YWJjZA==\""), (u64::MAX, "\"YQ==\""), (1, "YQ==")] {
            assert!(body_of(size, string).is_err(), "{size} {string}");
        }
    }
}
