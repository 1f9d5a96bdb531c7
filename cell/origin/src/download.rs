//! One file over HTTP or HTTPS: asked for again while that may help, taken up where it broke off, decoded and checked.

mod coding;
mod request;
mod retry;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use cellgate_proto::Refusal;
use reqwest::{
    Response, StatusCode,
    header::{self, HeaderMap, HeaderValue},
};
use url::Url;

pub use self::retry::{Attempts, is_transient};
use self::{coding::Gunzip, request::failure, retry::Failed};
pub(crate) use self::{
    request::{Hop, SILENCE},
    retry::Retries,
};
use crate::{AllowList, Checksum, Headers, checksum::Verifier};

/// What is asked for, and of whom.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub allowed: &'a AllowList,
    pub url: &'a Url,
    pub headers: &'a Headers,
    /// Until the origin has answered. A download that has begun is always taken up again.
    pub attempts: Attempts,
}

/// A file that is being received.
pub struct Download<'a> {
    body: Body<'a>,
    size: Option<u64>,
    gunzip: Option<Gunzip>,
    verifier: Option<Verifier>,
    matched: Option<Checksum>,
    pub(crate) last_hop: Hop,
}

impl<'a> Download<'a> {
    pub async fn open(wanted: Wanted<'a>, checksum: Option<&Checksum>) -> Result<Self, Refusal> {
        let mut retries = Retries::new(wanted.attempts);
        let (response, last_hop) = loop {
            match request::get(&wanted, &HeaderMap::new()).await {
                Ok(answer) => break answer,
                Err(failed) => retries.pause_after(failed).await?,
            }
        };
        let is_gzip = coding::must_gunzip(response.headers(), [wanted.url, &last_hop.url], checksum.is_some())?;
        Ok(Self {
            size: response.content_length().filter(|_| !is_gzip),
            gunzip: is_gzip.then(Gunzip::new),
            verifier: checksum.map(Checksum::verifier),
            matched: None,
            body: Body::new(wanted, response),
            last_hop,
        })
    }

    /// If the origin says.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// `None` only once all has come and the checksum is right.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        let piece = self.next_decoded().await?;
        match &piece {
            Some(piece) => self.verifier.iter_mut().for_each(|verifier| verifier.update(piece)),
            None => self.matched = self.verifier.take().map(Verifier::finish).transpose()?,
        }
        Ok(piece)
    }

    /// Those of the checksum's hashes that the file has, once `next` has given `None`.
    pub fn matched(&self) -> Option<&Checksum> {
        self.matched.as_ref()
    }

    async fn next_decoded(&mut self) -> Result<Option<Bytes>, Refusal> {
        let Some(gunzip) = &mut self.gunzip else { return self.body.next().await };
        loop {
            if let Some(piece) = gunzip.next()? {
                return Ok(Some(piece));
            }
            match self.body.next().await? {
                Some(piece) => gunzip.push(piece),
                None => return gunzip.finish(),
            }
        }
    }
}

/// The bytes of one file as they are sent, from as many answers as that takes.
struct Body<'a> {
    wanted: Wanted<'a>,
    response: Response,
    /// What tells the origin that a range must be of this very file.
    validator: Option<HeaderValue>,
    length: Option<u64>,
    received: u64,
    /// Of all that was received, to compare with the start of an answer that has the whole file again.
    hasher: Context,
}

/// A weak ETag does not promise equal bytes.
fn validator_of(headers: &HeaderMap) -> Option<HeaderValue> {
    match headers.get(header::ETAG) {
        Some(tag) => Some(tag).filter(|tag| !tag.as_bytes().starts_with(b"W/")).cloned(),
        None => headers.get(header::LAST_MODIFIED).cloned(),
    }
}

impl<'a> Body<'a> {
    fn new(wanted: Wanted<'a>, response: Response) -> Self {
        let (validator, length) = (validator_of(response.headers()), response.content_length());
        Self { wanted, response, validator, length, received: 0, hasher: Context::new(&SHA256) }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        let mut outcome = self.read().await;
        // Each byte that arrives earns all attempts anew.
        let mut retries = Retries::new(Attempts::Several);
        loop {
            match outcome {
                Ok(piece) => {
                    self.received += piece.as_ref().map_or(0, |piece| piece.len() as u64);
                    piece.iter().for_each(|piece| self.hasher.update(piece));
                    return Ok(piece);
                }
                Err(failed) => retries.pause_after(failed).await?,
            }
            outcome = self.resume().await;
        }
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Failed> {
        let piece = self.response.chunk().await.map_err(|error| failure("the download broke off", error))?;
        if piece.is_none() && self.length.is_some_and(|length| self.received < length) {
            return Err(Refusal::unavailable("the download broke off before its end").into());
        }
        Ok(piece)
    }

    /// Asks for the rest, and gives its first piece. It begins at the first URL, since a redirect's may have expired.
    async fn resume(&mut self) -> Result<Option<Bytes>, Failed> {
        let mut range = HeaderMap::new();
        // Without a length, nothing would show that a part is the last.
        if let Some(validator) = self.validator.clone().filter(|_| self.length > Some(self.received)) {
            range.extend(HeaderValue::try_from(format!("bytes={}-", self.received)).map(|from| (header::RANGE, from)));
            range.insert(header::IF_RANGE, validator);
        }
        self.response = request::get(&self.wanted, &range).await?.0;
        if self.response.status() != StatusCode::PARTIAL_CONTENT {
            return self.skip_received().await;
        }
        if !self.is_the_rest() {
            self.validator = None;
            return Err(Refusal::unavailable("the origin sends another part than was asked for").into());
        }
        self.read().await
    }

    fn is_the_rest(&self) -> bool {
        let headers = self.response.headers();
        let range = headers.get(header::CONTENT_RANGE).and_then(|range| range.to_str().ok()).unwrap_or_default();
        range.starts_with(&format!("bytes {}-", self.received))
            && self.length.is_some_and(|length| range.ends_with(&format!("/{length}")))
            // Not every server heeds If-Range.
            && validator_of(headers).is_none_or(|validator| Some(validator) == self.validator)
    }

    /// Reads past what has come before, which must be the same, and gives the piece after it.
    async fn skip_received(&mut self) -> Result<Option<Bytes>, Failed> {
        let changed = || Failed::for_good(Refusal::unavailable("the file changed at the origin during its download"));
        let length = self.response.content_length();
        let (mut hasher, mut left, mut rest) = (Context::new(&SHA256), self.received, Bytes::new());
        while left > 0 {
            let piece = self.response.chunk().await.map_err(|error| failure("the download broke off", error))?;
            rest = piece.ok_or_else(changed)?;
            let known = rest.split_to(rest.len().min(left.try_into().unwrap_or(usize::MAX)));
            hasher.update(&known);
            left -= known.len() as u64;
        }
        let so_far = self.hasher.clone().finish();
        if hasher.finish().as_ref() != so_far.as_ref()
            || length.zip(self.length).is_some_and(|(now, before)| now != before)
        {
            return Err(changed());
        }
        self.validator = validator_of(self.response.headers());
        if rest.is_empty() { self.read().await } else { Ok(Some(rest)) }
    }
}
