//! What the owner knows of the stream on which its standby follows.

use std::time::Duration;

use cellgate_model::Term;
use tokio::{sync::watch, time::Instant};

/// A standby that has not followed for this long is reported to topology.
const LOST_AFTER: Duration = Duration::from_secs(2);

/// How far a standby says that it has come on one stream.
#[derive(Clone, Copy, Debug, Default)]
pub struct Acknowledgement {
    /// It has stored every change up to this position.
    pub position: u64,
    /// It has stored every page of the listing.
    pub has_pages: bool,
    /// It has stored the pages, and the changes that came meanwhile.
    pub has_listing: bool,
}

/// A stream that is open.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    /// Tells it from the one that it replaced.
    pub id: u64,
    /// The position at which it began. Earlier writes reach the standby through the listing.
    pub start: u64,
}

/// The state of the link in one term.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    /// `None` until a standby has called, or a write has waited for one.
    pub term: Option<Term>,
    pub stream: Option<Stream>,
    /// On the latest stream.
    pub acknowledged: Acknowledgement,
    /// The standby is about to say that it has caught up, so from now on it may be promoted.
    pub is_awaited: bool,
    /// When a stream ended, unless another has caught up since.
    pub broken_at: Option<Instant>,
}

/// One tenant's `Link`, which the feed changes and commits watch.
#[derive(Default)]
pub struct StandbyLink(watch::Sender<Link>);

/// The feed's hold on a link. Dropping it marks the link as broken, unless a newer stream has replaced this one.
pub struct Attached<'a> {
    link: &'a watch::Sender<Link>,
    stream: u64,
}

impl StandbyLink {
    pub fn attach(&self, term: Term, start: u64) -> Attached<'_> {
        let id = u64::from_le_bytes(cellgate_net::random::bytes());
        self.0.send_modify(|link| {
            if link.term != Some(term) {
                *link = Link { term: Some(term), ..Link::default() };
            }
            link.stream = Some(Stream { id, start });
            link.acknowledged = Acknowledgement { position: start, ..Acknowledgement::default() };
        });
        Attached { link: &self.0, stream: id }
    }

    pub fn changes(&self) -> watch::Receiver<Link> {
        self.0.subscribe()
    }

    /// Whether the standby of this term has failed to follow for a while.
    pub fn is_lost(&self, term: Term, now: Instant) -> bool {
        // One that has not called since this cell started counts from now.
        self.0.send_if_modified(|link| {
            let is_new = link.term < Some(term);
            if is_new {
                *link = Link { term: Some(term), broken_at: Some(now), ..Link::default() };
            }
            is_new
        });
        self.0.borrow().broken_at.is_some_and(|broken_at| now >= broken_at + LOST_AFTER)
    }

    /// Commits that the standby has yet to confirm.
    pub fn lag(&self, position: u64) -> u64 {
        position.saturating_sub(self.0.borrow().acknowledged.position)
    }
}

impl Attached<'_> {
    fn is_current(&self, link: &Link) -> bool {
        link.stream.is_some_and(|stream| stream.id == self.stream)
    }

    fn change(&self, change: impl FnOnce(&mut Link)) {
        self.link.send_if_modified(|link| {
            let is_current = self.is_current(link);
            if is_current {
                change(link);
            }
            is_current
        });
    }

    /// From now on commits wait for this standby.
    pub fn begin_waiting(&self) {
        self.change(|link| link.is_awaited = true);
    }

    pub async fn until_paged(&self) {
        let _ = self.link.subscribe().wait_for(|link| self.is_current(link) && link.acknowledged.has_pages).await;
    }

    pub fn acknowledge(&self, news: Acknowledgement) {
        self.change(|link| {
            link.acknowledged = Acknowledgement { position: link.acknowledged.position.max(news.position), ..news };
            if news.has_listing {
                link.broken_at = None;
            }
        });
    }
}

impl Drop for Attached<'_> {
    fn drop(&mut self) {
        self.change(|link| {
            link.stream = None;
            link.broken_at.get_or_insert_with(Instant::now);
        });
    }
}
