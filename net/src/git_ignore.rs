//! Keeps folders with secrets out of git, since `git add -A` in a workspace around them would take those.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    path::Path,
};

use crate::files;

const FILE_NAME: &str = ".gitignore";
const COMMENT: &str = "# cellgate keeps secrets here.";

/// Makes a private folder that ignores itself. One that is there already stays as it is.
pub fn create_dir(folder: &Path) -> anyhow::Result<()> {
    if !folder.exists() {
        files::create_private_dir(folder)?;
        ignore(folder, &[]);
    }
    Ok(())
}

/// Has git ignore a folder whose entries all have `own_names`, or else just those. A name may end in `*`.
///
/// A folder that cannot be written is left alone, as a read-only volume is no part of a workspace.
pub fn ignore(folder: &Path, own_names: &[&str]) {
    if let Err(error) = add_patterns(folder, own_names) {
        tracing::debug!("{} gets no {FILE_NAME}: {error}", folder.display());
    }
}

fn add_patterns(folder: &Path, own_names: &[&str]) -> io::Result<()> {
    let path = folder.join(FILE_NAME);
    let entries: Vec<_> = fs::read_dir(folder)?.flatten().map(|entry| entry.file_name()).collect();
    let entries: Vec<_> = entries.iter().map(|name| name.to_string_lossy()).collect();
    let present = String::from_utf8_lossy(&fs::read(&path).unwrap_or_default()).into_owned();
    let patterns = missing_patterns(&entries, own_names, &present);
    if patterns.is_empty() {
        return Ok(());
    }
    let gap = if present.is_empty() { "" } else { "\n" };
    let text = format!("{gap}{COMMENT}\n{}\n", patterns.join("\n"));
    OpenOptions::new().create(true).append(true).open(path)?.write_all(text.as_bytes())
}

/// `present` is the text of the folder's .gitignore.
fn missing_patterns(entries: &[impl AsRef<str>], own_names: &[&str], present: &str) -> Vec<String> {
    let has = |pattern: &str| present.lines().any(|line| line == pattern);
    let is_own = |entry: &str| {
        own_names.iter().any(|name| name.strip_suffix('*').map_or(entry == *name, |start| entry.starts_with(start)))
    };
    if has("*") {
        Vec::new()
    } else if entries.iter().all(|entry| is_own(entry.as_ref())) {
        vec!["*".into()]
    } else {
        own_names.iter().map(|name| format!("/{name}")).filter(|pattern| !has(pattern)).collect()
    }
}

#[cfg(test)]
#[test]
fn a_folder_that_holds_other_files_too_ignores_only_its_own() {
    let cases: [(&[&str], &str, &[&str]); 6] = [
        (&[], "", &["*"]),
        (&["pki", "cell-7"], "", &["*"]),
        (&["pki", "BUILD"], "", &["/pki", "/cell-*"]),
        (&[".gitignore"], "target\n/pki\n", &["/cell-*"]),
        (&[".gitignore", "BUILD"], "/cell-*\r\n/pki", &[]),
        (&[".gitignore", "pki"], "# a comment\n*\n", &[]),
    ];
    for (entries, present, expected) in cases {
        assert_eq!(missing_patterns(entries, &["pki", "cell-*"], present), expected, "{entries:?}");
    }
}
