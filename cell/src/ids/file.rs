//! The ids that a cell has used, on disk.
//!
//! `ids` is plain text, which every release reads. `ids.copy` is the same with a checksum, and is believed first.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::ensure;
use cellgate_model::sequence::Range;
use cellgate_net::files;

const NAME: &str = "cellgate ids ";
/// Each line after the first holds the first and the last id of a used range.
const FORMAT: u32 = 1;

/// The two files.
pub struct IdsFile {
    path: PathBuf,
    copy: PathBuf,
}

fn format_of(bytes: &[u8]) -> Option<u32> {
    str::from_utf8(bytes).ok()?.lines().next()?.strip_prefix(NAME)?.parse().ok()
}

fn parse(bytes: &[u8]) -> Option<Vec<Range>> {
    let range = |line: &str| {
        let (minval, maxval) = line.split_once(' ')?;
        Some(Range { minval: minval.parse().ok()?, maxval: maxval.parse().ok()? })
    };
    let text = str::from_utf8(bytes).ok().filter(|text| format_of(bytes) == Some(FORMAT) && text.ends_with('\n'))?;
    text.lines().skip(1).map(range).collect()
}

impl IdsFile {
    pub fn of(data_dir: &Path) -> Self {
        Self { path: data_dir.join("ids"), copy: data_dir.join("ids.copy") }
    }

    /// Mends either file from the other. `None` if neither is of use, and only topology knows which ids are spent.
    pub fn read(&self) -> anyhow::Result<Option<Vec<Range>>> {
        let (plain, sealed) = (fs::read(&self.path).ok(), fs::read(&self.copy).ok());
        let copy = sealed.as_deref().and_then(files::unseal);
        let Some(best) = copy.or(plain.as_deref()) else { return Ok(None) };
        let is_newer = format_of(best).is_some_and(|format| format > FORMAT);
        ensure!(!is_newer, "{} is of a newer format: run a newer cellgate", self.path.display());
        let Some(used) = parse(best) else {
            files::report_damage(&self.path, "ids", "asking topology which ids are used");
            return Ok(None);
        };
        if plain.as_deref() != Some(best) {
            files::report_damage(&self.path, "ids", "writing it anew from its copy");
        } else if copy.is_some() {
            return Ok(Some(used));
        } else if sealed.is_some() {
            files::report_damage(&self.copy, "ids", "writing it anew");
        }
        // A cell starts on a full disk too.
        self.write(&used).unwrap_or_else(|error| tracing::warn!("{error:#}"));
        Ok(Some(used))
    }

    pub fn write(&self, used: &[Range]) -> anyhow::Result<()> {
        let lines: String = used.iter().map(|range| format!("{} {}\n", range.minval, range.maxval)).collect();
        let text = format!("{NAME}{FORMAT}\n{lines}");
        files::write_private(&self.copy, &files::seal(text.clone().into_bytes()))?;
        files::write_private(&self.path, text.as_bytes())
    }
}
