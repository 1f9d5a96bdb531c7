//! Says whose prefix this is. Cells share no storage: each would read, and then delete, what the other holds.

use super::{Tier, log::Log, outage, segment::Author};
use crate::{Error, Result, Shared};

/// The version of all that is in a bucket.
pub const FORMAT: u32 = 2;
const OBJECT: &str = "CELL";
const MAX_BYTES: u64 = 4096;

/// What the object `CELL` says.
#[derive(Clone, Debug, PartialEq)]
enum Marker {
    Absent,
    Unreadable,
    Newer(u32),
    /// Format 1 names no cluster.
    Names {
        cell: u32,
        cluster: Option<String>,
    },
}

impl Marker {
    fn parse(text: &str) -> Self {
        let field = |name: &str| text.lines().find_map(|line| line.trim().strip_prefix(name));
        let number = |name| field(name).and_then(|text| text.parse::<u32>().ok());
        match (number("cellgate bucket "), number("cell ")) {
            (Some(format), _) if format > FORMAT => Self::Newer(format),
            (Some(_), Some(cell)) => Self::Names { cell, cluster: field("cluster ").map(String::from) },
            _ => Self::Unreadable,
        }
    }

    fn read(tier: &Tier) -> Result<Self> {
        let object = tier.read(OBJECT, 0..MAX_BYTES)?;
        Ok(object.map_or(Self::Absent, |object| Self::parse(&String::from_utf8_lossy(&object))))
    }
}

/// What tells whose prefix it is, if the marker does not.
#[derive(Default)]
struct Evidence {
    /// Whether the data folder has kept its content there.
    is_tied: bool,
    has_log: bool,
    log_author: Option<Author>,
    log_predates_cluster: bool,
}

#[derive(Debug, PartialEq)]
enum Verdict {
    Ours,
    /// It is ours once the marker says so.
    Unmarked,
    OtherCell(u32),
    OtherCluster,
    Newer(u32),
    NoCellAtAll,
}

/// `None` if the marker does not settle it.
fn judge_marker(marker: &Marker, own: &Author) -> Option<Verdict> {
    match marker {
        Marker::Newer(format) => Some(Verdict::Newer(*format)),
        Marker::Names { cluster: Some(cluster), .. } if *cluster != own.cluster => Some(Verdict::OtherCluster),
        Marker::Names { cell, .. } if *cell != own.cell => Some(Verdict::OtherCell(*cell)),
        Marker::Names { cluster: Some(_), .. } => Some(Verdict::Ours),
        Marker::Names { cluster: None, .. } | Marker::Absent | Marker::Unreadable => None,
    }
}

fn judge_evidence(marker: &Marker, evidence: &Evidence, own: &Author) -> Verdict {
    match &evidence.log_author {
        Some(author) if author.cluster != own.cluster => Verdict::OtherCluster,
        Some(author) if author.cell != own.cell => Verdict::OtherCell(author.cell),
        Some(_) => Verdict::Unmarked,
        None if evidence.is_tied => Verdict::Unmarked,
        None if evidence.log_predates_cluster => Verdict::OtherCluster,
        None if *marker == Marker::Unreadable && !evidence.has_log => Verdict::NoCellAtAll,
        None => Verdict::Unmarked,
    }
}

pub fn author(shared: &Shared, tier: &Tier) -> Author {
    Author { cluster: tier.bucket.cluster_id(), cell: shared.folder.cell().get() }
}

fn gather_evidence(tier: &Tier, is_tied: bool) -> Result<Evidence> {
    let log = Log::open(tier)?;
    let founded_at = tier.bucket.cluster_founded_at().millis();
    Ok(Evidence {
        is_tied,
        has_log: !log.is_empty(),
        log_predates_cluster: !is_tied && log.first_written_at(tier)?.is_some_and(|at| at < founded_at),
        log_author: log.newest.and_then(|(_, segment)| segment.author),
    })
}

/// Blocks. Marks a prefix that is free or ours, and refuses any other with `Error::Folder`.
pub fn claim(tier: &Tier, own: &Author, is_tied: bool) -> Result<()> {
    let marker = Marker::read(tier)?;
    let mut verdict = match judge_marker(&marker, own) {
        Some(verdict) => verdict,
        None => judge_evidence(&marker, &gather_evidence(tier, is_tied)?, own),
    };
    if verdict == Verdict::Unmarked {
        let text = format!("cellgate bucket {FORMAT}\ncell {}\ncluster {}\n", own.cell, own.cluster);
        match marker {
            Marker::Absent => tier.bucket.put_if_absent(OBJECT, text.as_bytes()).map_err(outage)?,
            _ => tier.write(OBJECT, text.as_bytes())?,
        }
        // Another cell may have claimed it at the same moment.
        verdict = judge_marker(&Marker::read(tier)?, own).unwrap_or(Verdict::Unmarked);
    }
    let cure = "give this cell a prefix of its own in object_store";
    let fault = match verdict {
        Verdict::Ours => return Ok(()),
        Verdict::Unmarked => {
            return Err(Error::Bucket(format!("the object {OBJECT} does not read back as it was written")));
        }
        Verdict::OtherCell(cell) => format!("belongs to cell {cell}, not to cell {}: {cure}", own.cell),
        Verdict::OtherCluster => format!(
            "belongs to another cluster: {cure}. If that cluster is gone for good, this one can take its data over: \
             make the line \"cluster {}\" the third of the object {OBJECT} there",
            own.cluster
        ),
        Verdict::Newer(format) => {
            format!("has format {format}, and this cellgate reads up to {FORMAT}: run a newer one")
        }
        Verdict::NoCellAtAll => format!("holds an object {OBJECT} that no cell wrote: {cure}"),
    };
    Err(Error::Folder(format!("{} {fault}", tier.bucket.name())))
}

#[cfg(test)]
mod tests {
    use super::{Verdict::*, *};

    #[test]
    fn a_prefix_is_judged_by_its_marker_and_else_by_its_log() {
        let author = |cluster: &str, cell| Author { cluster: cluster.into(), cell };
        let written_by =
            |cluster, cell| Evidence { has_log: true, log_author: Some(author(cluster, cell)), ..Evidence::default() };
        let older = |is_tied| Evidence { is_tied, has_log: true, log_predates_cluster: true, log_author: None };
        let format_1 = Some("cellgate bucket 1\ncell 1\n");
        for (text, evidence, expected) in [
            (Some("cellgate bucket 2\ncell 1\ncluster a\n"), written_by("b", 1), Ours),
            (Some("cellgate bucket 2\ncell 1\ncluster b\n"), older(true), OtherCluster),
            (Some("cellgate bucket 2\ncell 2\ncluster a\n"), Evidence::default(), OtherCell(2)),
            (Some("cellgate bucket 1\ncell 2\n"), Evidence::default(), OtherCell(2)),
            (Some("cellgate bucket 3\n"), Evidence::default(), Newer(3)),
            (format_1, Evidence { has_log: true, ..Evidence::default() }, Unmarked),
            (format_1, older(false), OtherCluster),
            (format_1, older(true), Unmarked),
            (None, Evidence::default(), Unmarked),
            (None, written_by("a", 1), Unmarked),
            (None, written_by("a", 2), OtherCell(2)),
            (None, written_by("b", 1), OtherCluster),
            (Some(""), written_by("a", 1), Unmarked),
            (Some("notes"), Evidence::default(), NoCellAtAll),
        ] {
            let (marker, own) = (text.map_or(Marker::Absent, Marker::parse), author("a", 1));
            let verdict = judge_marker(&marker, &own).unwrap_or_else(|| judge_evidence(&marker, &evidence, &own));
            assert_eq!(verdict, expected, "{text:?}");
        }
    }
}
