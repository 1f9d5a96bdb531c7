//! Copies in the background what a peer lists: for a move until it is all here, for a standby without end.

mod lag;

use std::{sync::Arc, time::Duration};

use cellgate_cache::{Commit, CommitBarrier, CopiedEntry, Session, Want};
use cellgate_model::{Progress, Timestamp};
use cellgate_net::backoff::Backoff;
use cellgate_proto::{
    Refusal,
    v1::{Entry, FollowRequest},
};
use cellgate_store::{Key, Touch};
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;

use self::lag::Lag;
use super::{
    feed::FollowerRole,
    pace::Pace,
    peer::{Peer, Reach},
    progress::ProgressTable,
    standby::Standby,
};
use crate::node::Node;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// Well under the two seconds after which an owner reports its standby as lost.
const MAX_PAUSE: Duration = Duration::from_millis(400);

/// One tenant's copying from one peer.
pub struct Follower {
    pub node: Node,
    pub session: Arc<Session>,
    pub peer: Peer,
    pub role: FollowerRole,
    /// The standby of this cell, for when it is the new owner.
    pub own_standby: Arc<Standby>,
    pub progress: Arc<ProgressTable>,
    pub pace: Arc<Pace>,
}

impl Follower {
    pub async fn run(self) {
        let tenant = self.session.tenant();
        let mut lag = match self.role {
            FollowerRole::NewOwner => None,
            FollowerRole::Standby { .. } => Some(Lag::new(self.node.labels(tenant))),
        };
        let mut backoff = Backoff::new(FIRST_PAUSE, MAX_PAUSE);
        let mut last_fault = None;
        while let Err(refusal) = self.follow(lag.as_mut()).await {
            if let Some(lag) = &mut lag {
                lag.stream_broke();
                self.note(|progress| progress.caught_up_term = None);
            }
            if last_fault.as_ref() != Some(&refusal.message) {
                tracing::warn!(%tenant, "copying is interrupted, and will go on: {refusal}");
                last_fault = Some(refusal.message);
            }
            backoff.pause().await;
        }
    }

    fn note(&self, change: impl FnOnce(&mut Progress)) {
        self.progress.note(self.session.tenant(), self.session.record.placement.generation, change);
    }

    /// Follows one stream. Only a move comes to a good end.
    async fn follow(&self, mut lag: Option<&mut Lag>) -> Result<(), Refusal> {
        let peer = &self.peer;
        let (acknowledgements, requests) = watch::channel(self.role.first_request());
        let opened = peer.client().follow(peer.request(WatchStream::new(requests))).await;
        let mut notices = opened.map_err(|status| peer.fault(status))?.into_inner();
        let mut listed_bytes = 0;
        while let Some(notice) = notices.message().await.map_err(|status| peer.fault(status))? {
            let entries: Vec<(Key, Entry)> =
                notice.items.into_iter().filter_map(|item| Key::from_bytes(&item.key).zip(item.entry)).collect();
            // On the wire, a page of the listing is a notice without a position.
            let is_page = notice.position == 0;
            if is_page {
                listed_bytes += entries.iter().map(|(_, entry)| entry.size).sum::<u64>();
                self.copy(entries, Some(&self.pace)).await?;
            } else {
                // New writes are never held back: a client may be waiting for them.
                self.copy(entries, None).await?;
            }
            acknowledgements.send_modify(|request: &mut FollowRequest| {
                request.acknowledged = request.acknowledged.max(notice.position);
                request.paged |= notice.paged;
                request.listed |= notice.listed;
            });
            if let Some(lag) = &mut lag {
                lag.stored(Timestamp::from_millis(notice.sent_at), notice.listed);
            }
            match self.role {
                FollowerRole::NewOwner if notice.listed => return self.finish_move().await,
                FollowerRole::NewOwner => self.note(|progress| {
                    progress.copied_bytes = listed_bytes.min(notice.total_bytes);
                    progress.total_bytes = notice.total_bytes;
                }),
                FollowerRole::Standby { term } if notice.listed => {
                    self.note(|progress| progress.caught_up_term = Some(term));
                    self.progress.announce();
                }
                FollowerRole::Standby { .. } => {}
            }
        }
        Err(Refusal::unavailable(format!("cell {} ended the stream", peer.id)))
    }

    async fn finish_move(&self) -> Result<(), Refusal> {
        // Once the old cell is let go, a takeover must find everything that was copied from it.
        let everything = Commit::Write { before: 0, after: self.session.local().position() };
        self.own_standby.wait(everything).await?;
        self.note(|progress| progress.copied.push(self.peer.id));
        self.progress.announce();
        Ok(())
    }

    /// Brings this cell's copy of some entries up to the peer's.
    async fn copy(&self, entries: Vec<(Key, Entry)>, pace: Option<&Pace>) -> Result<(), Refusal> {
        let local = self.session.local();
        let held = local.entries(entries.iter().map(|(key, _)| *key).collect()).await?;
        let mut wants = Vec::new();
        let mut outdated = Vec::new();
        let mut without_content = Vec::new();
        for ((key, entry), held) in entries.into_iter().zip(held) {
            let is_news = entry.supersedes(held.as_ref());
            let was_used_since = |held: &Entry| entry.used_at > held.used_at || entry.promised_at > held.promised_at;
            if is_news && !entry.is_removal() {
                wants.push(Want { key, size: Some(entry.size) });
                outdated.push(held);
            } else if is_news || held.as_ref().is_some_and(was_used_since) {
                without_content.push(CopiedEntry { key, entry, content: None });
            }
        }
        local.merge(without_content).await?;
        if !wants.is_empty() {
            let copies = self.peer.fetch(&wants, outdated, Touch::None, Reach::Local).await?;
            copies.paced(pace).merge_into(local).await?;
        }
        Ok(())
    }
}
