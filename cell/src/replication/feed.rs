//! Tells a follower of every entry, and of each change meanwhile.

use std::{sync::Arc, time::Duration};

use cellgate_cache::{CATCH_UP, Session};
use cellgate_model::{Snapshot, Term, Timestamp, token::Principal};
use cellgate_proto::{
    Refusal,
    v1::{Entry, FollowRequest, Item, Notice},
};
use cellgate_store::{Change, Key};
use tokio::sync::broadcast::{Receiver, error::TryRecvError};
use tonic::Streaming;

use super::{
    sink::Sink,
    standby::{Acknowledgement, Attached, Standby},
};
use crate::node::Node;

/// Entries in one notice.
const PAGE: usize = 512;
/// How often a feed that waits for the last open writes looks at them.
const OPEN_WRITES_POLL: Duration = Duration::from_millis(20);

/// Why a cell follows another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FollowerRole {
    /// It is copying the tenant for a move.
    NewOwner,
    Standby {
        term: Term,
    },
}

impl FollowerRole {
    /// On the wire, a new owner is a follower without a term.
    fn of(first_request: &FollowRequest) -> Self {
        match Term::new(first_request.term) {
            None => Self::NewOwner,
            Some(term) => Self::Standby { term },
        }
    }

    pub fn first_request(self) -> FollowRequest {
        match self {
            Self::NewOwner => FollowRequest::default(),
            Self::Standby { term } => FollowRequest { term: term.get(), ..FollowRequest::default() },
        }
    }
}

/// Feeds one follower, until it has all that it came for or one of the two cells leaves.
pub async fn serve(
    node: Node,
    session: Arc<Session>,
    standby: Arc<Standby>,
    mut requests: Streaming<FollowRequest>,
    sink: Sink<Notice>,
) -> Result<(), Refusal> {
    let role = FollowerRole::of(&requests.message().await?.unwrap_or_default());
    if let FollowerRole::Standby { term } = role {
        check_is_standby(&node, &session, term).await?;
    }
    let feed = Feed { changes: session.local().subscribe(), session: session.clone(), sink };
    let link = match role {
        FollowerRole::NewOwner => None,
        FollowerRole::Standby { term } => Some(standby.link.attach(term, session.local().position())),
    };
    let feeding = async {
        match &link {
            Some(link) => feed.for_standby(link).await,
            None => feed.for_new_owner().await,
        }
    };
    let listening = async {
        while let Some(FollowRequest { acknowledged, paged, listed, .. }) = requests.message().await? {
            if let Some(link) = &link {
                link.acknowledge(Acknowledgement { position: acknowledged, has_pages: paged, has_listing: listed });
            }
        }
        Ok(())
    };
    // A draining cell still feeds its standby, since its last writes may be waiting for that.
    let drained = async {
        node.stopping.cancelled().await;
        while session.has_open_writes() {
            tokio::time::sleep(OPEN_WRITES_POLL).await;
        }
    };
    tokio::select! {
        outcome = feeding => outcome,
        outcome = listening => outcome,
        () = drained => Err(Refusal::unavailable("the cell is stopping")),
    }
}

async fn check_is_standby(node: &Node, session: &Session, term: Term) -> Result<(), Refusal> {
    let Principal::Peer(caller) = session.token.principal() else {
        return Err(Refusal::denied("only another cell can be a standby"));
    };
    let is_standby = |snapshot: &Snapshot| {
        let standby = snapshot.tenants.get(session.tenant()).and_then(|record| record.placement.standby);
        standby.is_some_and(|standby| standby.cell == caller && standby.term == Some(term))
    };
    if is_standby(&*node.snapshots.wait_for(CATCH_UP, is_standby).await) {
        return Ok(());
    }
    Err(Refusal::unavailable(format!("cell {caller} is not the standby in this term")))
}

struct Feed {
    session: Arc<Session>,
    changes: Receiver<Arc<Change>>,
    sink: Sink<Notice>,
}

impl Feed {
    async fn for_new_owner(mut self) -> Result<(), Refusal> {
        if self.session.is_owner() {
            return Err(Refusal::unavailable("this cell still owns the instance"));
        }
        self.send_listing().await?;
        loop {
            let is_quiet = !self.session.has_open_writes();
            // A call that was cancelled may have left its write with the store.
            self.session.local().settle().await?;
            self.send_changes(None).await?;
            if is_quiet {
                return self.send(Notice { listed: true, ..Notice::default() }).await;
            }
            tokio::time::sleep(OPEN_WRITES_POLL).await;
        }
    }

    async fn for_standby(mut self, link: &Attached<'_>) -> Result<(), Refusal> {
        self.send_listing().await?;
        // Pages are copied at a limited rate, and no write should wait behind them.
        self.send(Notice { paged: true, ..Notice::default() }).await?;
        loop {
            tokio::select! {
                biased;
                () = link.until_paged() => break,
                change = self.changes.recv() => self.send_changes(Some(change.map_err(too_slow)?)).await?,
            }
        }
        link.begin_waiting();
        self.send_changes(None).await?;
        self.send(Notice { listed: true, ..Notice::default() }).await?;
        loop {
            let change = self.changes.recv().await.map_err(too_slow)?;
            self.send_changes(Some(change)).await?;
        }
    }

    async fn send_listing(&mut self) -> Result<(), Refusal> {
        let mut after = None;
        loop {
            let page = self.session.local().list(after, PAGE).await?;
            after = page.last().map(|(key, _)| *key);
            self.send(Notice { items: to_items(&page), ..Notice::default() }).await?;
            self.send_changes(None).await?;
            if page.len() < PAGE {
                return Ok(());
            }
        }
    }

    /// Sends `first` and the changes that are waiting behind it, several to a notice.
    async fn send_changes(&mut self, first: Option<Arc<Change>>) -> Result<(), Refusal> {
        let mut changes = Vec::from_iter(first);
        // Only those that are waiting now, so that a busy tenant's listing still ends.
        for _ in 0..self.changes.len() {
            match self.changes.try_recv() {
                Ok(change) => changes.push(change),
                Err(TryRecvError::Empty) => break,
                Err(error) => return Err(too_slow(error)),
            }
        }
        let mut notice = Notice::default();
        let mut changes = changes.into_iter().peekable();
        while let Some(change) = changes.next() {
            notice.items.extend(to_items(&change.entries));
            notice.position = change.position;
            if notice.items.len() >= PAGE || changes.peek().is_none() {
                self.send(std::mem::take(&mut notice)).await?;
            }
        }
        Ok(())
    }

    async fn send(&self, notice: Notice) -> Result<(), Refusal> {
        self.session.recheck()?;
        self.sink
            .send(Notice {
                total_bytes: self.session.local().used_bytes(),
                sent_at: Timestamp::now().millis(),
                ..notice
            })
            .await
    }
}

fn to_items(entries: &[(Key, Entry)]) -> Vec<Item> {
    entries.iter().map(|(key, entry)| Item { key: key.to_wire(), entry: Some(entry.clone()) }).collect()
}

fn too_slow<E>(_: E) -> Refusal {
    Refusal::unavailable("the follower fell too far behind, and has to start over")
}
