//! Reads `info/refs`, as a git server sends it (protocol version 0) or as a plain file.

use cellgate_proto::{MIB, Refusal};

use super::{Branch, Commit};
use crate::{Download, quoted, unusable};

const MAX_BYTES: u64 = 256 * MIB;
/// The longest packet of git's protocol.
const MAX_LINE_BYTES: usize = 65_520;

/// What a server's list of refs says of one branch.
pub struct Refs {
    /// Whether a git server answered, and not a server of files.
    pub is_smart: bool,
    pub tip: Option<Commit>,
}

impl Refs {
    pub async fn read(download: &mut Download<'_>, branch: Option<&Branch>) -> Result<Self, Refusal> {
        let (mut scan, mut bytes) = (Scan::new(branch), 0);
        while let Some(piece) = download.next().await? {
            bytes += piece.len() as u64;
            if bytes > MAX_BYTES {
                return Err(Refusal::too_large(format!("the list of refs is over {} MiB", MAX_BYTES / MIB)));
            }
            scan.feed(&piece)?;
        }
        let refs = scan.finish()?;
        match branch.filter(|_| refs.tip.is_none()) {
            Some(branch) => Err(Refusal::not_found(format!("there is no branch {} in it", quoted(&branch.0)))),
            None => Ok(refs),
        }
    }
}

struct Scan {
    /// The refs that the branch may mean, the best first, each with where it stands.
    wanted: Vec<(String, Option<Commit>)>,
    is_smart: Option<bool>,
    unread: Vec<u8>,
}

fn malformed() -> Refusal {
    unusable("the origin does not answer as a git repository does")
}

impl Scan {
    fn new(branch: Option<&Branch>) -> Self {
        let names = |Branch(name): &Branch| {
            // "^{}" follows an annotated tag, and gives its commit.
            [
                format!("refs/heads/{name}"),
                format!("refs/tags/{name}^{{}}"),
                format!("refs/tags/{name}"),
                format!("{name}^{{}}"),
                name.clone(),
            ]
        };
        Self {
            wanted: branch.into_iter().flat_map(names).map(|name| (name, None)).collect(),
            is_smart: None,
            unread: Vec::new(),
        }
    }

    fn feed(&mut self, piece: &[u8]) -> Result<(), Refusal> {
        let mut unread = std::mem::take(&mut self.unread);
        unread.extend_from_slice(piece);
        let mut rest = &unread[..];
        // The first packet of a git server is "# service=…", after four digits of length.
        self.is_smart = self.is_smart.or(rest.get(4).map(|byte| *byte == b'#'));
        while let Some((line, after)) = self.split(rest)? {
            self.note(line)?;
            rest = after;
        }
        self.unread = rest.into();
        if rest.len() > MAX_LINE_BYTES { Err(malformed()) } else { Ok(()) }
    }

    /// The first line or packet and what follows it, if it is whole.
    #[allow(clippy::type_complexity)]
    fn split<'a>(&self, bytes: &'a [u8]) -> Result<Option<(&'a [u8], &'a [u8])>, Refusal> {
        match (self.is_smart, bytes.get(..4)) {
            (Some(true), Some(digits)) => {
                let length = str::from_utf8(digits).ok().and_then(|digits| usize::from_str_radix(digits, 16).ok());
                let packet = bytes.split_at_checked(length.ok_or_else(malformed)?.max(4));
                Ok(packet.map(|(packet, after)| (&packet[4..], after)))
            }
            (Some(false), _) => Ok(bytes.iter().position(|byte| *byte == b'\n').map(|at| bytes.split_at(at + 1))),
            _ => Ok(None),
        }
    }

    fn note(&mut self, line: &[u8]) -> Result<(), Refusal> {
        // The server's capabilities follow the first ref, after a zero byte.
        let line = String::from_utf8_lossy(line.split(|byte| b"\0\n".contains(byte)).next().unwrap_or_default());
        if line.is_empty() || ["# ", "shallow ", "version "].iter().any(|start| line.starts_with(start)) {
            return Ok(());
        }
        let (id, name) = line.split_once([' ', '\t']).ok_or_else(malformed)?;
        let commit = Commit::parse(id).map_err(|_| malformed())?;
        if let Some((_, place)) = self.wanted.iter_mut().find(|(wanted, _)| wanted == name) {
            *place = Some(commit);
        }
        Ok(())
    }

    fn finish(self) -> Result<Refs, Refusal> {
        if !self.unread.is_empty() {
            return Err(malformed());
        }
        Ok(Refs { is_smart: self.is_smart == Some(true), tip: self.wanted.into_iter().find_map(|(_, commit)| commit) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tip(text: &str, branch: &str) -> Result<Option<char>, Refusal> {
        let mut scan = Scan::new(Some(&Branch::parse(branch)?));
        text.as_bytes().chunks(3).try_for_each(|piece| scan.feed(piece))?;
        Ok(scan.finish()?.tip.and_then(|commit| commit.0.chars().next()))
    }

    #[test]
    fn both_forms_are_read_however_they_are_cut() {
        let refs = [
            ("a", "HEAD"),
            ("b", "refs/heads/main"),
            ("c", "refs/tags/main"),
            ("d", "refs/tags/v1"),
            ("e", "refs/tags/v1^{}"),
        ];
        let plain = refs.map(|(id, name)| format!("{}\t{name}\n", id.repeat(40))).concat();
        let packets = refs.map(|(id, name)| format!("{:04x}{} {name}\0x\n", name.len() + 48, id.repeat(40))).concat();
        for text in [plain, format!("001e# service=git-upload-pack\n0000{packets}0000")] {
            let tips = ["HEAD", "main", "v1", "refs/tags/main", "mai"].map(|branch| tip(&text, branch).unwrap());
            assert_eq!(tips, [Some('a'), Some('b'), Some('e'), Some('c'), None]);
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["<html>\n", "abc", "zzzz# x", "ffff# short", &"a".repeat(40), "--option refs/heads/main\n"] {
            assert!(tip(text, "main").is_err(), "{text}");
        }
    }
}
