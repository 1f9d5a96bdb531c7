//! The owner's side of a synchronous standby: no write is acknowledged before the standby has it.

use std::time::Duration;

use cellgate_proto::{Refusal, v1::FollowRequest};
use tokio::{sync::watch, time::Instant};

use crate::session::Session;

/// Topology takes a dead standby out of the tenant's record sooner than this, and then writes go on without it.
const PATIENCE: Duration = Duration::from_secs(5);
/// A standby that is alive but has not followed for this long is reported, so that topology lets writes go on.
const LOST_AFTER: Duration = Duration::from_secs(2);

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
    has_pages: bool,
    has_listing: bool,
    /// When a stream ended, unless another has caught up since.
    broken_at: Option<Instant>,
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
                broken_at: link.broken_at.filter(|_| link.term == term),
                ..Link::default()
            };
        });
        Attached { link: &self.0, stream }
    }

    /// Whether the standby of this term has failed to follow for a while.
    fn is_lost(&self, term: u64) -> bool {
        // One that has not called since this cell started counts from now.
        self.0.send_if_modified(|link| {
            (link.term < term)
                .then(|| *link = Link { term, broken_at: Some(Instant::now()), ..Link::default() })
                .is_some()
        });
        self.0.borrow().broken_at.is_some_and(|at| at.elapsed() >= LOST_AFTER)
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

    pub async fn until_paged(&self) {
        let _ = self.link.subscribe().wait_for(|link| link.stream == self.stream && link.has_pages).await;
    }

    pub fn acknowledge(&self, request: &FollowRequest) {
        self.change(|link| {
            link.acknowledged = link.acknowledged.max(request.acknowledged);
            (link.has_pages, link.has_listing) = (request.paged, request.listed);
            link.broken_at.take_if(|_| request.listed);
        });
    }
}

impl Drop for Attached<'_> {
    fn drop(&mut self) {
        self.change(|link| (link.stream, link.broken_at) = (0, link.broken_at.or(Some(Instant::now()))));
    }
}

/// Waits until the standby has all that this cell has now. `write` is the position before the caller's own write.
pub async fn await_standby(session: &Session, write: Option<u64>) -> Result<(), Refusal> {
    let (cell, position) = (&session.cell, session.store.position());
    let (mut links, mut snapshots) = (session.state.standby.0.subscribe(), cell.snapshots.changes());
    let (mut give_up_at, mut is_new_write) = (Instant::now() + PATIENCE, write.is_some());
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
            || ((!is_attached || link.broken_at.is_some()) && write.is_none())
        {
            return Ok(());
        }
        // Only a write that comes this late shows that the fault is not this cell's own, when a takeover would be right.
        if std::mem::take(&mut is_new_write) && session.state.standby.is_lost(standby.term) {
            cell.federation.note(session.tenant(), placed.generation, |progress| progress.lost_term = standby.term);
            cell.federation.progressed.notify_one();
        }
        // A stream that is attached but dead ends by its pings, so there is no limit on a large blob.
        let is_sound = is_attached && link.broken_at.is_none();
        if is_sound {
            give_up_at = Instant::now() + PATIENCE;
        }
        tokio::select! {
            _ = links.changed() => {}
            _ = snapshots.changed() => {}
            () = tokio::time::sleep_until(give_up_at), if !is_sound => {
                return Err(Refusal::unavailable(format!("the synchronous standby, cell {}, is not following", standby.cell)));
            }
        }
    }
}
