//! How one tool's keyed values differ from plain ones.

use http::{Method, response::Parts};

/// A tool's HTTP API. Its keys are the names directly under `/{instance}/{folder}/`.
#[derive(Debug)]
pub struct Dialect {
    pub folder: &'static str,
    /// Calls that touch no entry.
    pub fixed_answers: &'static [FixedAnswer],
    /// The headers of a PUT that a GET or a HEAD gives back.
    pub kept_headers: &'static [&'static str],
    /// Whether a PUT of a key that is present is refused, with 409.
    pub is_write_once: bool,
    /// Turns the head of a refusal into one that the tool copes with.
    pub adapt_refusal: fn(&Method, &mut Parts),
}

/// The JSON that answers one method on one name.
#[derive(Debug)]
pub struct FixedAnswer {
    pub method: Method,
    pub name: &'static str,
    pub json: &'static str,
}

impl Dialect {
    /// Any key that no tool's API claims.
    pub const PLAIN: Self =
        Self { folder: "", fixed_answers: &[], kept_headers: &[], is_write_once: false, adapt_refusal: |_, _| {} };

    /// The JSON that answers this call, unless it is about an entry.
    pub fn fixed_answer(&self, method: &Method, key: &str) -> Option<&'static str> {
        let (_, name) = key.rsplit_once('/')?;
        let answer = self.fixed_answers.iter().find(|answer| answer.method == method && answer.name == name)?;
        Some(answer.json)
    }
}
