//! Why a request to the bucket failed, in words that are fit for the log and for `cellgate status`.

use std::{error::Error as _, io, time::Duration};

use object_store::Error;

use super::attempts::Operation;

const MAX_TEXT_CHARS: usize = 300;

/// What a failure means for the request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// Another attempt may succeed.
    Transient,
    Absent,
    /// The object ends before the range that was asked for.
    TooShort,
    Exists,
    Unsupported,
    Denied,
    NoBucket,
}

/// The `Code` of an S3 error. The library has it only in its text.
fn code_in(text: &str) -> Option<&str> {
    Some(text.split_once("<Code>")?.1.split_once("</Code>")?.0)
}

impl Cause {
    pub fn of(error: &Error) -> Self {
        let text = error.to_string();
        match (error, code_in(&text)) {
            // It answers 404 too, and is an outage.
            (_, Some("NoSuchBucket")) => Self::NoBucket,
            // The second is an object that a lifecycle rule has sent to an archive.
            (Error::NotFound { .. }, _) | (_, Some("InvalidObjectState")) => Self::Absent,
            (_, Some("InvalidRange")) => Self::TooShort,
            (_, None) if text.contains("416 Range Not Satisfiable") => Self::TooShort,
            (Error::AlreadyExists { .. }, _) => Self::Exists,
            (Error::NotImplemented { .. }, _) | (_, Some("NotImplemented")) => Self::Unsupported,
            (Error::PermissionDenied { .. } | Error::Unauthenticated { .. }, _) | (_, Some("AccessDenied")) => {
                Self::Denied
            }
            _ => Self::Transient,
        }
    }
}

/// A request that did not succeed.
#[derive(Debug)]
pub struct Failure {
    pub cause: Cause,
    text: String,
}

impl Failure {
    /// Of an answer it keeps only the code, since a server may quote the request's credentials in the rest.
    pub fn of(operation: Operation, error: &Error) -> Self {
        let (name, whole) = (operation.name(), error.to_string());
        let text = match code_in(&whole) {
            Some("AccessDenied") => {
                format!("a {name} is answered AccessDenied: the cell needs {}", operation.permission())
            }
            Some(code) => format!("a {name} is answered {code}"),
            None => {
                let root = std::iter::successors(error.source(), |cause| (*cause).source()).last();
                let root = root.map_or(whole, ToString::to_string);
                format!("a {name} fails: {}", root.lines().next().unwrap_or_default())
            }
        };
        Self { cause: Cause::of(error), text: text.chars().take(MAX_TEXT_CHARS).collect() }
    }

    pub fn timeout(operation: Operation, after: Duration) -> Self {
        Self {
            cause: Cause::Transient,
            text: format!("a {} has no answer after {} s", operation.name(), after.as_secs()),
        }
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        Self::other(failure.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_judged_and_told_by_its_code_alone() {
        let body =
            |code| format!("<Error><Code>{code}</Code><CanonicalRequest>token</CanonicalRequest></Error>").into();
        let not_found = |code| Error::NotFound { path: String::new(), source: body(code) };
        let forbidden = |code| Error::PermissionDenied { path: String::new(), source: body(code) };
        let other = |code| Error::Generic { store: "S3", source: body(code) };
        for (error, cause) in [
            (not_found("NoSuchKey"), Cause::Absent),
            (not_found("NoSuchBucket"), Cause::NoBucket),
            (forbidden("InvalidObjectState"), Cause::Absent),
            (forbidden("SignatureDoesNotMatch"), Cause::Denied),
            (other("AccessDenied"), Cause::Denied),
            (other("InvalidRange"), Cause::TooShort),
            (other("SlowDown"), Cause::Transient),
        ] {
            let failure = Failure::of(Operation::Get, &error);
            assert_eq!(failure.cause, cause, "{error}");
            assert!(!failure.text.contains("token"), "{}", failure.text);
        }
    }
}
