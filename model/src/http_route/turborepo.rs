//! Turborepo's remote cache API. Its query for many artifacts at once is left out, since it falls back on HEAD.

use http::Method;

use super::dialect::{Dialect, FixedAnswer};

pub static DIALECT: Dialect = Dialect {
    folder: "v8/artifacts",
    fixed_answers: &FIXED_ANSWERS,
    // The tag is the artifact's signature.
    kept_headers: &["x-artifact-tag", "x-artifact-duration", "x-artifact-sha", "x-artifact-dirty-hash"],
    ..Dialect::PLAIN
};

static FIXED_ANSWERS: [FixedAnswer; 2] = [
    FixedAnswer { method: Method::GET, name: "status", json: r#"{"status":"enabled"}"# },
    // These report hits and misses, which the audit log has already.
    FixedAnswer { method: Method::POST, name: "events", json: "{}" },
];
