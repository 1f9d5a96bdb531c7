//! The qualifiers in which Bazel sends HTTP headers. Their values are secrets, so no message repeats one.

use std::collections::BTreeMap;

use cellgate_proto::Refusal;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;

use crate::quoted;

const FOR_ALL: &str = "http_header:";
const FOR_ONE: &str = "http_header_url:";
/// Older Bazel: JSON, from each URL to its headers.
const BY_URL: &str = "bazel.auth_headers";
const MAX_HEADERS: usize = 64;
/// They would reach another site at the same address, fetch a part, or break the framing.
const RESERVED: [&str; 8] =
    ["host", "range", "connection", "content-length", "transfer-encoding", "te", "upgrade", "expect"];

/// What is sent to one URL.
#[derive(Clone, Default)]
pub struct Headers(pub(crate) HeaderMap);

impl Headers {
    pub fn is_qualifier(name: &str) -> bool {
        name.starts_with(FOR_ALL) || name.starts_with(FOR_ONE) || name == BY_URL
    }

    /// One for each of `uris`. A header for one URI wins over the same header for all, and one that is repeated is sent
    /// with each of its values.
    pub fn for_each(uris: &[String], qualifiers: &[(String, String)]) -> Result<Vec<Self>, Refusal> {
        let mut common = Self::default();
        let mut by_url = vec![Self::default(); uris.len()];
        let mut by_index = by_url.clone();
        for (name, value) in qualifiers {
            if let Some(header) = name.strip_prefix(FOR_ALL) {
                common.add(header, value)?;
            } else if let Some(rest) = name.strip_prefix(FOR_ONE) {
                let place = rest.split_once(':');
                let place = place.and_then(|(at, header)| Some((by_index.get_mut(at.parse::<usize>().ok()?)?, header)));
                let (headers, header) = place.ok_or_else(|| {
                    Refusal::invalid(format!(
                        "the qualifier {} must be {FOR_ONE}<index of a URI>:<header>",
                        quoted(name)
                    ))
                })?;
                headers.add(header, value)?;
            } else {
                Self::add_by_url(&mut by_url, uris, value)?;
            }
        }
        let layered = |(by_url, by_index): (Self, Self)| {
            let mut headers = common.clone();
            headers.0.extend(by_url.0);
            headers.0.extend(by_index.0);
            headers.check_count().map(|()| headers)
        };
        by_url.into_iter().zip(by_index).map(layered).collect()
    }

    fn add_by_url(each: &mut [Self], uris: &[String], json: &str) -> Result<(), Refusal> {
        let invalid = || Refusal::invalid(format!("{BY_URL} must be a JSON object from URLs to their headers"));
        let by_url: BTreeMap<String, BTreeMap<String, Value>> = serde_json::from_str(json).map_err(|_| invalid())?;
        for (uri, headers) in uris.iter().zip(each) {
            for (header, value) in by_url.get(uri).into_iter().flatten() {
                let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
                let values: Option<Vec<_>> = values.iter().map(Value::as_str).collect();
                headers.add(header, &values.ok_or_else(invalid)?.join(","))?;
            }
        }
        Ok(())
    }

    fn check_count(&self) -> Result<(), Refusal> {
        if self.0.len() <= MAX_HEADERS {
            return Ok(());
        }
        Err(Refusal::invalid(format!("a URL may have {MAX_HEADERS} headers, and the qualifiers give one more")))
    }

    fn add(&mut self, name: &str, value: &str) -> Result<(), Refusal> {
        let invalid = |why: &str| Refusal::invalid(format!("the header {} {why}", quoted(name)));
        let header: HeaderName = name.parse().map_err(|_| invalid("has no valid name"))?;
        if RESERVED.contains(&header.as_str()) {
            return Err(invalid("cannot be set by a qualifier"));
        }
        let mut value = HeaderValue::from_str(value).map_err(|_| invalid("has a control character in its value"))?;
        value.set_sensitive(true);
        self.0.append(header, value);
        self.check_count()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(qualifiers: &[(&str, &str)]) -> Result<Vec<Headers>, Refusal> {
        let qualifiers: Vec<_> = qualifiers.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        Headers::for_each(&["a".into(), "b".into(), "c".into()], &qualifiers)
    }

    #[test]
    fn the_narrower_form_wins() {
        let old = r#"{"c": {"X-Key": ["p", "q"]}, "d": {"X-Key": "r"}}"#;
        let each = parse(&[("http_header:X-Key", "all"), ("http_header_url:1:x-key", "one"), (BY_URL, old)]).unwrap();
        let values: Vec<_> = each.iter().map(|headers| headers.0["x-key"].to_str().unwrap()).collect();
        assert_eq!(values, ["all", "one", "p,q"]);
    }

    #[test]
    fn a_refusal_never_repeats_the_value() {
        for qualifier in [
            ("http_header:Host", "secret"),
            ("http_header:a b", "secret"),
            ("http_header:X", "secret\r\nY: z"),
            ("http_header_url:3:X", "secret"),
            (BY_URL, r#""secret""#),
        ] {
            assert!(!parse(&[qualifier]).err().unwrap().message.contains("secret"));
        }
    }
}
