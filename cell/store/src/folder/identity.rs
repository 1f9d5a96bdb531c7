//! Whose a data folder is, and which format it has.
//!
//! `FORMAT` says so in plain text, which every release reads. Its copy ends with a checksum, and tells a damaged
//! `FORMAT` from another cell's.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use cellgate_model::CellId;
use xxhash_rust::xxh3::xxh3_64;

const FORMAT: u32 = 1;
pub const FILE_NAME: &str = "FORMAT";
const COPY_NAME: &str = "FORMAT.copy";

/// What `FORMAT` says.
#[derive(Clone, PartialEq)]
pub struct Identity {
    pub cell: CellId,
    pub id: String,
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name))
}

fn format_of(text: &str) -> Option<u32> {
    field(text, "cellgate data ")?.parse().ok()
}

fn read_text(path: &Path) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(path)?).into_owned())
}

fn replace(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    let draft = folder.join(FILE_NAME).with_extension("tmp");
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, folder.join(name))
    };
    write().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    File::open(folder)?.sync_all()
}

/// Whether a folder has either file.
pub fn is_marked(folder: &Path) -> io::Result<bool> {
    Ok(folder.join(FILE_NAME).try_exists()? || folder.join(COPY_NAME).try_exists()?)
}

impl Identity {
    fn parse(text: &str) -> Option<Self> {
        let cell = CellId::new(field(text, "cell ")?.parse().ok()?)?;
        (format_of(text)? == FORMAT).then_some(Self { cell, id: field(text, "folder ")?.into() })
    }

    fn text(&self) -> String {
        format!("cellgate data {FORMAT}\ncell {}\nfolder {}\n", self.cell, self.id)
    }

    fn text_of_copy(&self) -> String {
        format!("{}checksum {:016x}\n", self.text(), xxh3_64(self.text().as_bytes()))
    }

    /// The error goes on from the folder's name.
    pub fn read(folder: &Path) -> Result<Self, String> {
        let text = read_text(&folder.join(FILE_NAME));
        if let Some(format) = text.as_deref().ok().and_then(format_of).filter(|format| *format > FORMAT) {
            return Err(format!(
                "has format {format}, and this cellgate reads up to {FORMAT}: run a newer one. If no newer one has \
                 run here, its {FILE_NAME} file is damaged: make its first line \"cellgate data {FORMAT}\""
            ));
        }
        let copy = read_text(&folder.join(COPY_NAME)).unwrap_or_default();
        if let Some(identity) = Self::parse(&copy).filter(|identity| identity.text_of_copy() == copy) {
            return Ok(identity);
        }
        let text = text.map_err(|error| format!("is not a cell's: cannot read its {FILE_NAME} file: {error}"))?;
        Self::parse(&text).ok_or_else(|| {
            format!(
                "has a damaged {FILE_NAME} file: if you know whose it is, make that the three lines \
                 \"cellgate data {FORMAT}\", \"cell ID\" and \"folder ANY-WORD\". Or else use an empty folder"
            )
        })
    }

    pub fn write(&self, folder: &Path) -> io::Result<()> {
        replace(folder, FILE_NAME, &self.text())
    }

    fn files(&self) -> [(&'static str, String); 2] {
        [(FILE_NAME, self.text()), (COPY_NAME, self.text_of_copy())]
    }

    /// The names of those of the two files that are there, and say something else.
    pub fn damaged_files(&self, folder: &Path) -> Vec<&'static str> {
        let differs = |(name, text): &(&str, String)| read_text(&folder.join(name)).is_ok_and(|found| found != *text);
        self.files().into_iter().filter(differs).map(|(name, _)| name).collect()
    }

    /// Writes each of the two files that is damaged or missing.
    pub fn mend(&self, folder: &Path) -> io::Result<()> {
        for (name, text) in self.files() {
            if !read_text(&folder.join(name)).is_ok_and(|found| found == text) {
                replace(folder, name, &text)?;
            }
        }
        Ok(())
    }
}
