//! Decides whether a commit may be acknowledged yet.

use cellgate_cache::Commit;
use cellgate_model::{CellId, Placement};
use cellgate_proto::Refusal;
use tokio::time::Instant;

use super::link::Link;

/// A commit on the cell `cell`, and all that its wait depends on.
#[derive(Clone, Copy)]
pub struct Waiting<'a> {
    pub cell: CellId,
    /// From the latest snapshot.
    pub placement: &'a Placement,
    pub is_sync: bool,
    pub link: Link,
    pub commit: Commit,
    /// When it gives up on a standby that is not following.
    pub deadline: Instant,
}

/// What a waiting commit does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Done,
    /// For a change of the link or of the snapshot, and no longer than `until`.
    Wait {
        until: Option<Instant>,
    },
    Refuse(Reason),
}

/// Why a commit is not acknowledged, although this cell has stored it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    TakenOver,
    NotFollowing { standby: CellId },
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        match reason {
            Reason::TakenOver => Self::unavailable("another cell took the instance over during this call"),
            Reason::NotFollowing { standby } => {
                Self::unavailable(format!("the synchronous standby, cell {standby}, is not following"))
            }
        }
    }
}

pub fn decide(waiting: &Waiting, now: Instant) -> Decision {
    let Waiting { cell, placement, is_sync, link, commit, deadline } = *waiting;
    let is_write = matches!(commit, Commit::Write { .. });
    if !placement.is_owner(cell) {
        // After a move the new owner copies the write. After a takeover nobody would.
        let will_be_copied = placement.source(cell).is_some();
        return if is_write && !will_be_copied { Decision::Refuse(Reason::TakenOver) } else { Decision::Done };
    }
    let Some(standby) = placement.following().filter(|_| is_sync) else { return Decision::Done };
    // What is known of an earlier term says nothing of this standby.
    let link = if link.term == standby.term { link } else { Link::default() };
    let may_be_promoted = standby.caught_up || link.is_awaited;
    if !may_be_promoted || has_reached_standby(&link, commit) {
        return Decision::Done;
    }
    let is_following = link.stream.is_some() && link.broken_at.is_none();
    if is_following {
        // A stream that is attached but dead ends by its pings, so there is no limit on a large blob.
        return Decision::Wait { until: None };
    }
    if !is_write {
        // Reads go on without a standby.
        return Decision::Done;
    }
    if now >= deadline {
        return Decision::Refuse(Reason::NotFollowing { standby: standby.cell });
    }
    Decision::Wait { until: Some(deadline) }
}

fn has_reached_standby(link: &Link, commit: Commit) -> bool {
    let Some(stream) = link.stream else { return false };
    match commit {
        Commit::Lease { position } => link.acknowledged.position >= position,
        // A write from before the stream began arrives only with the listing.
        Commit::Write { before, after } => {
            link.acknowledged.position >= after && (stream.start <= before || link.acknowledged.has_listing)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use cellgate_model::{Source, Standby, Term};

    use super::{
        super::link::{Acknowledgement, Stream},
        *,
    };

    const TERM: u64 = 7;
    const WRITE: Commit = Commit::Write { before: 10, after: 11 };
    const LEASE: Commit = Commit::Lease { position: 11 };

    fn cell(number: u32) -> CellId {
        CellId::new(number).unwrap()
    }

    fn placed(owner: u32, standby: Option<Standby>) -> Placement {
        Placement { owner: Some(cell(owner)), standby, ..Placement::default() }
    }

    fn attached(start: u64, position: u64, has_listing: bool) -> Link {
        Link {
            term: Term::new(TERM),
            stream: Some(Stream { id: 1, start }),
            acknowledged: Acknowledgement { position, has_pages: has_listing, has_listing },
            ..Link::default()
        }
    }

    #[test]
    fn a_commit_waits_for_a_synchronous_standby_that_could_be_promoted_without_it() {
        let now = Instant::now();
        let deadline = now + Duration::from_secs(5);
        let standby = Standby { cell: cell(2), term: Term::new(TERM), caught_up: true };
        let caught_up = placed(1, Some(standby));
        let copying = placed(1, Some(Standby { caught_up: false, ..standby }));
        let down = placed(1, Some(Standby { term: None, ..standby }));
        let alone = placed(1, None);
        let taken_over = placed(2, None);
        let moved = Placement {
            sources: vec![Source { cell: cell(1), until: None, down_since: None, is_spare: false }],
            ..placed(3, None)
        };

        let behind = attached(0, 10, true);
        let level = attached(0, 11, true);
        let broken = Link { stream: None, broken_at: Some(now), ..level };
        let listing_again = Link { broken_at: Some(now), ..attached(11, 11, false) };
        let unlimited = Decision::Wait { until: None };
        let limited = Decision::Wait { until: Some(deadline) };
        let cases = [
            ("no standby", &alone, behind, WRITE, Decision::Done),
            ("it is declared down", &down, broken, WRITE, Decision::Done),
            ("it is still copying", &copying, behind, WRITE, Decision::Done),
            ("it is about to catch up", &copying, Link { is_awaited: true, ..behind }, WRITE, unlimited),
            ("it is behind", &caught_up, behind, WRITE, unlimited),
            ("it is behind a lease", &caught_up, behind, LEASE, unlimited),
            ("it has the write", &caught_up, level, WRITE, Decision::Done),
            ("it had it in another term", &caught_up, Link { term: Term::new(TERM - 1), ..level }, WRITE, limited),
            ("it has never called", &caught_up, Link::default(), WRITE, limited),
            ("its stream broke", &caught_up, broken, WRITE, limited),
            ("its stream broke before a lease", &caught_up, broken, LEASE, Decision::Done),
            ("its new stream began after the write", &caught_up, listing_again, WRITE, limited),
            ("its new stream has brought the listing", &caught_up, attached(11, 11, true), WRITE, Decision::Done),
            ("the tenant has moved", &moved, broken, WRITE, Decision::Done),
            ("the standby took over", &taken_over, level, WRITE, Decision::Refuse(Reason::TakenOver)),
            ("it took over before a lease", &taken_over, level, LEASE, Decision::Done),
        ];
        for (name, placement, link, commit, expected) in cases {
            let waiting = Waiting { cell: cell(1), placement, is_sync: true, link, commit, deadline };
            assert_eq!(decide(&waiting, now), expected, "{name}");
        }

        let waiting =
            Waiting { cell: cell(1), placement: &caught_up, is_sync: true, link: broken, commit: WRITE, deadline };
        assert_eq!(decide(&waiting, deadline), Decision::Refuse(Reason::NotFollowing { standby: cell(2) }));
        assert_eq!(decide(&Waiting { link: behind, ..waiting }, deadline), unlimited);
        assert_eq!(decide(&Waiting { is_sync: false, ..waiting }, now), Decision::Done);
    }
}
