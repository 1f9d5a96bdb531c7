//! From a path to a `Config`.

use std::{
    fs,
    io::Read,
    path::{Path, PathBuf},
};

use crate::{
    config::Config,
    problem::Problems,
    sections,
    text::{self, MAX_FILE_BYTES},
};

impl Config {
    pub fn load(path: &Path) -> Result<Self, Problems> {
        Self::parse(path, &read_file(path)?)
    }

    /// `file` only names the source in messages.
    pub fn parse(file: &Path, bytes: &[u8]) -> Result<Self, Problems> {
        let text = text::decode(bytes).map_err(|message| Problems::of_file(file, message))?.text;
        sections::read(file, &text)
    }
}

pub fn read_file(path: &Path) -> Result<Vec<u8>, Problems> {
    let mut bytes = Vec::new();
    fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| Problems::of_file(path, format!("cannot be read: {error}")))?;
    Ok(bytes)
}

/// The folder that relative paths in a file start from.
pub fn folder_of(file: &Path) -> PathBuf {
    file.parent().map(Path::to_owned).unwrap_or_default()
}
