//! Tells a follower of every entry, and of each change meanwhile.

use std::{sync::Arc, time::Duration};

use cellgate_net::cluster::Snapshot;
use cellgate_proto::{
    Refusal,
    v1::{Entry, FollowRequest, Item, Notice},
};
use cellgate_store::{Change, Key};
use tokio::sync::broadcast::{Receiver, error::TryRecvError};
use tonic::Streaming;

use super::service::{Sink, send};
use crate::session::{CATCH_UP, Session};

const PAGE: usize = 512;

struct Feed {
    session: Arc<Session>,
    changes: Receiver<Arc<Change>>,
    sink: Sink<Notice>,
}

fn items<'a>(entries: impl IntoIterator<Item = &'a (Key, Entry)>) -> Vec<Item> {
    entries.into_iter().map(|(key, entry)| Item { key: key.to_wire(), entry: Some(entry.clone()) }).collect()
}

fn too_slow<E>(_: E) -> Refusal {
    Refusal::unavailable("the follower fell too far behind, and has to start over")
}

impl Feed {
    async fn send(&self, notice: Notice) -> Result<(), Refusal> {
        self.session.recheck()?;
        send(
            &self.sink,
            Notice { total_bytes: self.session.store.used_bytes(), sent_at: cellgate_model::time::now(), ..notice },
        )
        .await
    }

    /// Sends `first` and the changes behind it, several to a notice.
    async fn send_changes(&mut self, mut first: Option<Arc<Change>>) -> Result<(), Refusal> {
        // Bounded, so that a busy tenant's listing still ends.
        let mut waiting = self.changes.len();
        let mut notice = Notice::default();
        while let Some(change) = match first.take() {
            None if waiting > 0 => {
                waiting -= 1;
                self.changes
                    .try_recv()
                    .map(Some)
                    .or_else(|error| if error == TryRecvError::Empty { Ok(None) } else { Err(too_slow(error)) })?
            }
            first => first,
        } {
            notice.items.extend(items(&change.entries));
            notice.position = change.position;
            if notice.items.len() >= PAGE || waiting == 0 {
                self.send(std::mem::take(&mut notice)).await?;
            }
        }
        Ok(())
    }

    async fn send_listing(&mut self) -> Result<(), Refusal> {
        let mut after = None;
        loop {
            let page = self.session.store.list(after, PAGE).await?;
            after = page.last().map(|(key, _)| *key);
            self.send(Notice { items: items(&page), ..Notice::default() }).await?;
            self.send_changes(None).await?;
            if page.len() < PAGE {
                return Ok(());
            }
        }
    }

    async fn for_new_owner(mut self) -> Result<(), Refusal> {
        if self.session.is_owner() {
            return Err(Refusal::unavailable("this cell still owns the instance"));
        }
        self.send_listing().await?;
        loop {
            let is_quiet = !self.session.state.has_open_writes();
            // A call that was cancelled may have left its write with the store.
            self.session.store.settle().await?;
            self.send_changes(None).await?;
            if is_quiet {
                return self.send(Notice { listed: true, ..Notice::default() }).await;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    async fn for_standby(mut self, link: &super::standby::Attached<'_>) -> Result<(), Refusal> {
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
}

pub async fn serve(
    session: Arc<Session>,
    mut requests: Streaming<FollowRequest>,
    sink: Sink<Notice>,
) -> Result<(), Refusal> {
    let (cell, holder) = (session.cell.clone(), session.token.claims().holder);
    let term = requests.message().await?.unwrap_or_default().term;
    let is_standby = |snapshot: &Snapshot| {
        let standby = snapshot.tenants.get(session.tenant()).and_then(|record| record.placed().standby);
        standby.is_some_and(|standby| (standby.cell, standby.term) == (holder, term))
    };
    if term != 0 && !is_standby(&*cell.snapshots.wait_for(CATCH_UP, is_standby).await) {
        return Err(Refusal::unavailable(format!("cell {holder} is not the standby in this term")));
    }
    let feed = Feed { changes: session.store.subscribe(), session: session.clone(), sink };
    // A draining cell still feeds its standby, since its last writes may be waiting for that.
    let drained = async {
        cell.stopping.cancelled().await;
        while session.state.has_open_writes() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    let link = (term != 0).then(|| session.state.standby.attach(term, session.store.position()));
    let listening = async {
        while let Some(request) = requests.message().await? {
            link.iter().for_each(|link| link.acknowledge(&request));
        }
        Ok(())
    };
    let feeding = async {
        match &link {
            Some(link) => feed.for_standby(link).await,
            None => feed.for_new_owner().await,
        }
    };
    tokio::select! {
        outcome = feeding => outcome,
        outcome = listening => outcome,
        () = drained => Err(Refusal::unavailable("the cell is stopping")),
    }
}
