//! Patterns in config.toml, where `*` stands for any text and everything else for itself.

pub fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, tail)) = pattern.split_once('*') else { return pattern == text };
    let (middle, last) = tail.rsplit_once('*').unwrap_or(("", tail));
    let between = text.strip_prefix(head).and_then(|rest| rest.strip_suffix(last));
    between.is_some_and(|between| {
        middle.split('*').try_fold(between, |rest, part| rest.split_once(part).map(|(_, after)| after)).is_some()
    })
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_pattern_covers_the_whole_text() {
        assert!(matches("refs/heads/*", "refs/heads/a/b") && matches("*", "") && matches("a*b*c", "a-b-b-c"));
        assert!(
            !matches("main", "main2") && !matches("a*a", "a") && !matches("a*b*c", "a-c") && !matches("a.c", "abc")
        );
    }
}
