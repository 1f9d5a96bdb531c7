//! Reads a log page by page for another host. All that is kept between two pages is the cursor that the reader holds.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Seek, SeekFrom},
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
    time::{Duration, Instant},
};

use cellgate_model::Timestamp;
use cellgate_proto::{
    DigestFunction,
    v1::{AuditCursor, AuditPage, AuditPosition, AuditQuery},
};

use super::{Record, rotated_files};

/// A page ends after this long, so that a filter which finds little keeps nobody waiting.
const TIME_FOR_PAGE: Duration = Duration::from_secs(1);
const BLOCK_BYTES: u64 = 256 * 1024;

/// Names a log among those of all hosts, whichever path or container it is reached by.
pub fn log_id(path: &Path) -> Option<String> {
    let folder = fs::metadata(std::path::absolute(path).ok()?.parent()?).ok()?;
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let place = format!("{boot} {} {} {}", folder.dev(), folder.ino(), path.file_name()?.display());
    Some(DigestFunction::Sha256.digest(place.as_bytes()).hash.hex()[..32].into())
}

/// One file of the log. It is held open, so a rotation does not move it from under the reader.
struct Part {
    file: File,
    about: fs::Metadata,
}

/// A place in the log, in the order of its records.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
struct Place {
    part: usize,
    offset: u64,
}

struct Pager<'a> {
    /// Oldest first, and never empty.
    parts: Vec<Part>,
    query: &'a AuditQuery,
    at: Place,
    deadline: Instant,
}

fn open_parts(path: &Path) -> io::Result<Vec<Part>> {
    if fs::metadata(path).is_ok_and(|about| !about.is_file()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut parts: Vec<Part> = Vec::new();
    // Newest first: a rotation meanwhile then shows a file twice, and hides none.
    for name in rotated_files(path).iter().rev() {
        let file = match File::open(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            file => file?,
        };
        let about = file.metadata()?;
        if parts.iter().all(|part| part.about.ino() != about.ino()) {
            parts.insert(0, Part { file, about });
        }
    }
    if parts.is_empty() { Err(io::ErrorKind::NotFound.into()) } else { Ok(parts) }
}

/// Blocks for about a second at most.
pub fn read_page(path: &Path, query: &AuditQuery) -> io::Result<AuditPage> {
    let mut pager =
        Pager { parts: open_parts(path)?, query, at: Place::default(), deadline: Instant::now() + TIME_FOR_PAGE };
    let cursor = query.cursor.unwrap_or_else(|| pager.first_cursor());
    // A file that is gone was older than all that are left.
    pager.at = cursor.at.and_then(|at| pager.place_of(at)).unwrap_or_default();
    let end = cursor.end.and_then(|end| pager.place_of(end)).unwrap_or(pager.end());
    let rewind = pager.go_back(cursor.rewind)?;
    let mut page = AuditPage::default();
    if rewind == 0 {
        page.at_end = pager.read_on(end, &mut page.lines)?;
    }
    let end = (!page.at_end).then(|| pager.position_of(end));
    Ok(AuditPage { next: Some(AuditCursor { at: Some(pager.position_of(pager.at)), end, rewind }), ..page })
}

impl Pager<'_> {
    fn end_of(&self, part: usize) -> Place {
        Place { part, offset: self.parts[part].about.len() }
    }

    fn end(&self) -> Place {
        self.end_of(self.parts.len() - 1)
    }

    fn position_of(&self, place: Place) -> AuditPosition {
        AuditPosition { file: self.parts[place.part].about.ino(), offset: place.offset }
    }

    fn place_of(&self, position: AuditPosition) -> Option<Place> {
        let part = self.parts.iter().position(|part| part.about.ino() == position.file)?;
        // A file that has become shorter was begun anew.
        let offset = if position.offset > self.end_of(part).offset { 0 } else { position.offset };
        Some(Place { part, offset })
    }

    fn first_cursor(&self) -> AuditCursor {
        let since = Timestamp::from_millis(self.query.filter.as_ref().map_or(0, |filter| filter.since));
        // A file's time is a little coarse.
        let may_matter = |part: &Part| part.about.mtime() + 1 >= since.secs() as i64;
        let first = self.parts.iter().position(may_matter).filter(|_| self.query.last.is_none());
        let at = first.map_or(self.end(), |part| Place { part, offset: 0 });
        AuditCursor { at: Some(self.position_of(at)), end: None, rewind: self.query.last.unwrap_or(0) }
    }

    fn if_wanted(&self, line: Vec<u8>) -> Option<Record> {
        let AuditQuery { filter, tenants, .. } = self.query;
        let may_see =
            |record: &Record| tenants.is_empty() || record.dropped.is_some() || tenants.contains(&record.instance_name);
        Record::parse(line).filter(may_see).filter(|record| filter.as_ref().is_none_or(|filter| record.passes(filter)))
    }

    /// Goes back over `count` wanted records. Returns how many are left when the time is up.
    fn go_back(&mut self, mut count: u32) -> io::Result<u32> {
        let mut block_bytes = BLOCK_BYTES;
        while count > 0 && Instant::now() < self.deadline {
            if self.at.offset == 0 {
                let Some(earlier) = self.at.part.checked_sub(1) else { return Ok(0) };
                self.at = self.end_of(earlier);
                continue;
            }
            let start = self.at.offset.saturating_sub(block_bytes);
            let mut block = vec![0; (self.at.offset - start) as usize];
            self.parts[self.at.part].file.read_exact_at(&mut block, start)?;
            let mut lines: Vec<&[u8]> = block.split_inclusive(|byte| *byte == b'\n').collect();
            // The first line may have begun before the block.
            if start > 0 && lines.len() > 1 {
                lines.remove(0);
            } else if start > 0 && block_bytes < Record::MAX_BYTES {
                block_bytes *= 2;
                continue;
            }
            while count > 0
                && let Some(line) = lines.pop()
            {
                self.at.offset -= line.len() as u64;
                count -= u32::from(self.if_wanted(line.into()).is_some());
            }
        }
        Ok(count)
    }

    /// Returns whether it has reached `end`.
    fn read_on(&mut self, end: Place, lines: &mut Vec<String>) -> io::Result<bool> {
        let mut bytes = 0;
        loop {
            let mut reader = BufReader::with_capacity(BLOCK_BYTES as usize, &self.parts[self.at.part].file);
            reader.seek(SeekFrom::Start(self.at.offset))?;
            while self.at < end {
                if bytes >= self.query.max_bytes.max(1) || Instant::now() >= self.deadline {
                    return Ok(false);
                }
                let mut line = Vec::new();
                reader.by_ref().take(Record::MAX_BYTES).read_until(b'\n', &mut line)?;
                if !line.ends_with(b"\n") && (line.len() as u64) < Record::MAX_BYTES {
                    break;
                }
                self.at.offset += line.len() as u64;
                if let Some(record) = self.if_wanted(line) {
                    bytes += record.line.len() as u64;
                    lines.push(record.line);
                }
            }
            if self.at.part >= end.part {
                return Ok(true);
            }
            self.at = Place { part: self.at.part + 1, offset: 0 };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{io::Write, ops::Range};

    use super::*;

    /// The record 3 is longer than a block.
    fn lines(numbers: Range<u64>) -> String {
        let line = |number| {
            let reason = "x".repeat(if number == 3 { 3 * BLOCK_BYTES as usize } else { 1 });
            let record = serde_json::json!({
                "ts": "2027-01-20T12:00:00.000Z", "rpc": "Read", "instance_name": format!("spoke-a{}", number % 2),
                "client_id": "ci", "result": "ok", "bytes": number, "digests": [], "reason": reason,
            });
            format!("{record}\n")
        };
        numbers.map(line).collect()
    }

    fn read_to_end(path: &Path, query: &mut AuditQuery) -> Vec<u64> {
        let mut numbers = Vec::new();
        loop {
            let page = read_page(path, query).unwrap();
            numbers.extend(page.lines.into_iter().map(|line| Record::parse(line.into()).unwrap().bytes));
            query.cursor = page.next;
            if page.at_end {
                return numbers;
            }
        }
    }

    #[test]
    fn pages_span_rotations_half_lines_and_long_ones() {
        let folder = tempfile::tempdir().unwrap();
        let [log, older, oldest] = ["a", "a.1", "a.2"].map(|name| folder.path().join(name));
        let cut = lines(6..7);
        fs::write(&older, lines(0..4)).unwrap();
        fs::write(&log, lines(4..6) + &cut[..20]).unwrap();
        for (last, tenants, expected) in [
            (None, vec![], vec![0, 1, 2, 3, 4, 5]),
            (Some(4), vec![], vec![2, 3, 4, 5]),
            (Some(99), vec!["spoke-a0".to_owned()], vec![0, 2, 4]),
            (Some(2), vec!["spoke-a1".to_owned()], vec![3, 5]),
        ] {
            assert_eq!(read_to_end(&log, &mut AuditQuery { last, tenants, ..AuditQuery::default() }), expected);
        }

        let mut following = AuditQuery { last: Some(1), ..AuditQuery::default() };
        assert_eq!(read_to_end(&log, &mut following), [5]);
        File::options().append(true).open(&log).unwrap().write_all(&cut.as_bytes()[20..]).unwrap();
        fs::rename(&older, oldest).and_then(|()| fs::rename(&log, &older)).unwrap();
        fs::write(&log, lines(7..9)).unwrap();
        assert_eq!(read_to_end(&log, &mut following), [6, 7, 8]);
    }
}
