//! Bazel's target patterns, as the patterns with `*` that cells of every release understand.

/// Patterns that together match what `pattern` means, and of which no two match the same label.
pub fn expand(pattern: &str) -> Vec<String> {
    // Paths and other tools' targets have no `//`. They stand for themselves, and for a label from the workspace's root.
    let Some((repository, rest)) = pattern.split_once("//") else {
        let may_be_label = !pattern.starts_with('*') && (pattern.contains(':') || pattern.ends_with("..."));
        let labels = if may_be_label { expand(&format!("//{pattern}")) } else { Vec::new() };
        return [pattern.to_owned()].into_iter().chain(labels).collect();
    };
    let is_url = repository.contains([':', '/']);
    if is_url {
        return vec![pattern.into()];
    }
    let in_repository = within_repository(rest);
    let with_each = |repository: String| in_repository.iter().map(move |rest| format!("{repository}//{rest}"));
    spellings(repository).into_iter().flat_map(with_each).collect()
}

/// Bazel reports a module's repository under its canonical name, whose form depends on Bazel's version.
fn spellings(repository: &str) -> Vec<String> {
    match repository.strip_prefix('@') {
        Some("" | "@") => vec![String::new()],
        Some(name) if !name.contains(['@', '*']) => {
            vec![format!("@{name}"), format!("@@{name}"), format!("@@{name}+"), format!("@@{name}~")]
        }
        _ => vec![repository.into()],
    }
}

/// `rest` is what follows the `//`.
fn within_repository(rest: &str) -> Vec<String> {
    let (package, target) = rest.split_once(':').map_or((rest, None), |(package, target)| (package, Some(target)));
    let package = package.trim_end_matches('/');
    let means_all = target.is_none_or(|target| ["all", "all-targets", "*"].contains(&target));
    if package == "..." && means_all {
        return vec!["*".into()];
    }
    match (package.strip_suffix("/..."), target) {
        (Some(top), _) if means_all => vec![format!("{top}:*"), format!("{top}/*")],
        (_, Some(_)) if means_all => vec![format!("{package}:*")],
        (_, None) if !package.contains('*') => {
            vec![format!("{package}:{}", package.rsplit('/').next().unwrap_or(package)), rest.into()]
        }
        _ => vec![rest.into()],
    }
}

#[cfg(test)]
mod tests {
    use cellgate_model::pattern::matches;

    use super::*;

    #[test]
    fn each_pattern_matches_what_bazel_means_and_nothing_twice() {
        let labels =
            ["//:top", "//be:be", "//be:lib", "//be/db:db", "//bee:x", "@@zlib+//:z", "app:build", "https://h/a"];
        for (pattern, expected) in [
            ("//...", &["//:top", "//be:be", "//be:lib", "//be/db:db", "//bee:x"][..]),
            ("//be/...", &["//be:be", "//be:lib", "//be/db:db"]),
            ("//be/...:all-targets", &["//be:be", "//be:lib", "//be/db:db"]),
            ("be/...", &["//be:be", "//be:lib", "//be/db:db"]),
            ("//be:all", &["//be:be", "//be:lib"]),
            ("@//be:*", &["//be:be", "//be:lib"]),
            ("//:all", &["//:top"]),
            ("//be", &["//be:be"]),
            ("//be/db", &["//be/db:db"]),
            ("//be/*", &["//be/db:db"]),
            ("//be:l*", &["//be:lib"]),
            ("*:lib", &["//be:lib"]),
            ("@zlib//...", &["@@zlib+//:z"]),
            ("app:build", &["app:build"]),
            ("https://h/a", &["https://h/a"]),
        ] {
            let patterns = expand(pattern);
            let hits = |label: &'static str| vec![label; patterns.iter().filter(|one| matches(one, label)).count()];
            assert_eq!(labels.into_iter().flat_map(hits).collect::<Vec<_>>(), expected, "{pattern}");
        }
    }
}
