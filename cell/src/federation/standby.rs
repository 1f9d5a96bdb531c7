//! The owner's side of a synchronous standby: no write is acknowledged before the standby has it.

use std::time::Duration;

use cellgate_proto::Refusal;
use tokio::{sync::watch, time::Instant};

use crate::session::Session;

/// Topology takes a dead standby out of the tenant's record sooner than this, and then writes go on without it.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default)]
struct Link {
    term: u64,
    /// Tells this stream from the one that it replaced; zero while there is none.
    stream: u64,
    /// The standby is about to say that it has caught up, so from now on it may be promoted.
    is_awaited: bool,
    /// The position at which this stream began. Earlier writes reach the standby through the listing.
    start: u64,
    acknowledged: u64,
    has_listing: bool,
}

#[derive(Default)]
pub struct StandbyLink(watch::Sender<Link>);

pub struct Attached<'a> {
    link: &'a watch::Sender<Link>,
    stream: u64,
}

impl StandbyLink {
    pub fn attach(&self, term: u64, start: u64) -> Attached<'_> {
        let stream = u64::from_le_bytes(cellgate_net::random::bytes()) | 1;
        self.0.send_modify(|link| {
            *link = Link {
                term,
                stream,
                is_awaited: link.is_awaited && link.term == term,
                start,
                acknowledged: start,
                has_listing: false,
            };
        });
        Attached { link: &self.0, stream }
    }

    /// Commits that the standby has yet to confirm.
    pub fn lag(&self, position: u64) -> u64 {
        position.saturating_sub(self.0.borrow().acknowledged)
    }
}

impl Attached<'_> {
    fn change(&self, change: impl FnOnce(&mut Link)) {
        self.link.send_if_modified(|link| (link.stream == self.stream).then(|| change(link)).is_some());
    }

    pub fn begin_waiting(&self) {
        self.change(|link| link.is_awaited = true);
    }

    pub fn acknowledge(&self, position: u64, has_listing: bool) {
        self.change(|link| (link.acknowledged, link.has_listing) = (link.acknowledged.max(position), has_listing));
    }
}

impl Drop for Attached<'_> {
    fn drop(&mut self) {
        self.change(|link| link.stream = 0);
    }
}

/// Waits until the standby has all that this cell has now. `write` is the position before the caller's own write.
pub async fn await_standby(session: &Session, write: Option<u64>) -> Result<(), Refusal> {
    let (cell, position) = (&session.cell, session.store.position());
    let (mut links, mut snapshots) = (session.state.standby.0.subscribe(), cell.snapshots.changes());
    let mut give_up_at = Instant::now() + PATIENCE;
    loop {
        let (snapshot, link) = (cell.snapshots.load(), *links.borrow_and_update());
        let placed = snapshot.tenants.get(session.tenant()).map(|record| (record.placed(), record.has_sync_standby()));
        let Some((placed, is_sync)) = placed else { return Ok(()) };
        if placed.owner != cell.id {
            // After a move the new owner copies the write. After a takeover nobody would.
            let will_be_copied = placed.sources.iter().any(|source| source.cell == cell.id);
            let replaced = || Err(Refusal::unavailable("another cell took the instance over during this call"));
            return if will_be_copied || write.is_none() { Ok(()) } else { replaced() };
        }
        let Some(standby) = placed.following().filter(|_| is_sync) else { return Ok(()) };
        let (is_current, is_attached) = (link.term == standby.term, link.term == standby.term && link.stream != 0);
        let is_covered = link.has_listing || write.is_none_or(|before| link.start <= before);
        let may_be_promoted = standby.caught_up || (is_current && link.is_awaited);
        if !may_be_promoted
            || (is_attached && is_covered && link.acknowledged >= position)
            || (!is_attached && write.is_none())
        {
            return Ok(());
        }
        // A stream that is attached but dead ends by its pings, so there is no limit on a large blob.
        if is_attached {
            give_up_at = Instant::now() + PATIENCE;
        }
        tokio::select! {
            _ = links.changed() => {}
            _ = snapshots.changed() => {}
            () = tokio::time::sleep_until(give_up_at), if !is_attached => {
                return Err(Refusal::unavailable(format!("the synchronous standby, cell {}, is not following", standby.cell)));
            }
        }
    }
}
