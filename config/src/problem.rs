//! What is wrong with a file, and where.

use std::{
    cell::RefCell,
    fmt,
    path::{Path, PathBuf},
};

/// More than this would only scroll the first ones away.
const MAX_SHOWN: usize = 100;

/// A place in a file. Lines and columns count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

/// All that is wrong with one file. It prints one `file:line:column: message` a line.
/// It never quotes a line, which might hold a password.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problems {
    file: PathBuf,
    list: Vec<(Option<Position>, String)>,
}

impl Problems {
    pub fn new(file: &Path, mut list: Vec<(Option<Position>, String)>) -> Self {
        list.sort_by_key(|(position, _)| *position);
        Self { file: file.to_owned(), list }
    }

    pub fn of_file(file: &Path, message: String) -> Self {
        Self::new(file, vec![(None, message)])
    }
}

impl std::error::Error for Problems {}

impl fmt::Display for Problems {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (position, message)) in self.list.iter().take(MAX_SHOWN).enumerate() {
            write!(out, "{}{}", if index == 0 { "" } else { "\n" }, self.file.display())?;
            if let Some(Position { line, column }) = position {
                write!(out, ":{line}:{column}")?;
            }
            write!(out, ": {message}")?;
        }
        if self.list.len() > MAX_SHOWN {
            write!(out, "\n… and {} more", self.list.len() - MAX_SHOWN)?;
        }
        Ok(())
    }
}

/// Collects problems by byte offset while a file is read.
pub struct Report<'a> {
    text: &'a str,
    line_starts: Vec<usize>,
    found: RefCell<Vec<(usize, String)>>,
}

impl<'a> Report<'a> {
    pub fn new(text: &'a str) -> Self {
        let line_starts = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        Self { text, line_starts, found: RefCell::default() }
    }

    pub fn add(&self, offset: usize, message: impl Into<String>) {
        self.found.borrow_mut().push((offset, message.into()));
    }

    pub fn line(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|start| *start <= offset)
    }

    pub fn position(&self, offset: usize) -> Position {
        let line = self.line(offset);
        let before = self.text.get(self.line_starts[line - 1]..offset).unwrap_or("");
        Position { line, column: before.chars().count() + 1 }
    }

    pub fn finish(&self, file: &Path) -> Result<(), Problems> {
        let found = self.found.take();
        if found.is_empty() {
            return Ok(());
        }
        Err(Problems::new(file, found.into_iter().map(|(at, message)| (Some(self.position(at)), message)).collect()))
    }
}

/// `: did you mean "x"?` for the nearest of `known`, if one is near.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let word = word.chars().take(100).collect::<String>().to_lowercase();
    let scored = known.into_iter().map(|known| (strsim::jaro_winkler(&word, known), known));
    let (score, nearest) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score > 0.8).then(|| format!(": did you mean {nearest:?}?"))
}
