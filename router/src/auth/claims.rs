//! Whether a token's claims match a rule.

use cellgate_model::{IssuerRule, pattern};
use serde_json::Value;

pub fn matches(rule: &IssuerRule, claims: &Value) -> bool {
    rule.claims.iter().all(|(name, wanted)| find(claims, name).is_some_and(|claim| fits(wanted, claim)))
}

/// A claim by its own name, by a JSON pointer, or by a path with dots.
fn find<'a>(claims: &'a Value, name: &str) -> Option<&'a Value> {
    // A claim that is named like a pointer must not pass for the nested one.
    if name.starts_with('/') {
        return claims.pointer(name);
    }
    // A name on the path may hold dots itself, as `kubernetes.io` does.
    let nested = || name.match_indices('.').find_map(|(at, _)| find(claims.get(&name[..at])?, &name[at + 1..]));
    claims.get(name).or_else(nested)
}

fn fits(wanted: &str, claim: &Value) -> bool {
    match claim {
        Value::String(text) => pattern::matches(wanted, text),
        Value::Bool(_) | Value::Number(_) => pattern::matches(wanted, &claim.to_string()),
        Value::Array(items) => items.iter().any(|item| fits(wanted, item)),
        Value::Null | Value::Object(_) => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn finds_a_claim_by_name_pointer_or_path() {
        let claims = json!({ "https://a.example/team": "t", "kubernetes.io": { "pod": { "name": "p" } }, "/a/b": "x" });
        for (name, expected) in [
            ("https://a.example/team", Some("t")),
            ("/kubernetes.io/pod/name", Some("p")),
            ("kubernetes.io.pod.name", Some("p")),
            ("kubernetes.io.name", None),
            ("name", None),
            ("/a/b", None),
        ] {
            assert_eq!(find(&claims, name).and_then(Value::as_str), expected, "{name}");
        }
    }
}
