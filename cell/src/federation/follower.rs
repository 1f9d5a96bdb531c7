//! Copies in the background what a peer lists: for a move until it is all here, for a standby without end.

use std::{sync::Arc, time::Duration};

use cellgate_model::time;
use cellgate_proto::{
    MIB, Refusal,
    v1::{Entry, FollowRequest, Notice},
};
use cellgate_store::{Key, Touch};
use parking_lot::Mutex;
use tokio::{sync::watch, time::Instant};
use tokio_stream::wrappers::WatchStream;

use super::peer::Peer;
use crate::{cache::Want, session::Session, tenants};

const RETRY_EVERY: Duration = Duration::from_millis(200);

/// One rate for all the copying of a cell.
pub struct Pace(Mutex<Instant>);

impl Default for Pace {
    fn default() -> Self {
        Self(Instant::now().into())
    }
}

impl Pace {
    pub async fn spend(&self, bytes: u64, bytes_per_second: u64) {
        let free_at = {
            let mut free_at = self.0.lock();
            *free_at = (*free_at).max(Instant::now()) + Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64);
            *free_at
        };
        // Timers count milliseconds, so small debts are left to add up.
        if free_at > Instant::now() + Duration::from_millis(20) {
            tokio::time::sleep_until(free_at).await;
        }
    }
}

/// How far a standby is behind. It goes back to zero when the duty ends, or its last value would keep an alert firing.
struct Lag {
    gauge: metrics::Gauge,
    /// The standby has what the owner had then.
    level_at: time::Millis,
    /// On the stream that is open now.
    has_caught_up: bool,
}

impl Lag {
    fn hear(&mut self, is_listed: bool, sent_at: time::Millis) {
        self.has_caught_up |= is_listed;
        if self.has_caught_up {
            self.level_at = sent_at;
        }
        self.show();
    }

    /// A tenant that wrote nothing lately was not behind before the stream broke.
    fn break_off(&mut self) {
        self.hear(false, time::now());
        self.has_caught_up = false;
    }

    fn show(&self) {
        self.gauge.set(time::now().saturating_sub(self.level_at) as f64 / 1000.0);
    }
}

impl Drop for Lag {
    fn drop(&mut self) {
        self.gauge.set(0);
    }
}

/// `term` is zero for a move.
pub async fn follow(session: Arc<Session>, peer: Peer, term: u64) {
    let mut last_fault = String::new();
    let mut lag = (term != 0).then(|| Lag {
        gauge: metrics::gauge!("cellgate_cell_standby_lag_seconds", tenants::labels(session.cell.id, session.tenant())),
        level_at: time::now(),
        has_caught_up: false,
    });
    loop {
        let Err(refusal) = follow_once(&session, &peer, term, &mut lag).await else { return };
        if let Some(lag) = &mut lag {
            lag.break_off();
            note(&session, |progress| progress.caught_up_term = 0);
        }
        if refusal.message != last_fault {
            tracing::warn!(tenant = %session.tenant(), "copying is interrupted, and will go on: {refusal}");
            last_fault = refusal.message.into_owned();
        }
        tokio::time::sleep(RETRY_EVERY).await;
    }
}

fn note(session: &Session, change: impl FnOnce(&mut cellgate_proto::v1::TenantProgress)) {
    session.cell.federation.note(session.tenant(), session.record.placed().generation, change);
}

async fn follow_once(session: &Session, peer: &Peer, term: u64, lag: &mut Option<Lag>) -> Result<(), Refusal> {
    let (acknowledgements, requests) = watch::channel(FollowRequest { term, ..FollowRequest::default() });
    let opened = peer.client().follow(peer.request(WatchStream::new(requests))).await;
    let mut notices = opened.map_err(|status| peer.fault(status))?.into_inner();
    let mut listed_bytes = 0;
    while let Some(notice) = notices.message().await.map_err(|status| peer.fault(status))? {
        let Notice { items, position, listed, total_bytes, sent_at, paged } = notice;
        let entries: Vec<(Key, Entry)> =
            items.into_iter().filter_map(|item| Key::from_bytes(&item.key).zip(item.entry)).collect();
        listed_bytes += if position == 0 { entries.iter().map(|(_, entry)| entry.size).sum() } else { 0 };
        copy(session, peer, entries, position == 0).await?;
        acknowledgements.send_modify(|request| {
            request.acknowledged = request.acknowledged.max(position);
            (request.paged, request.listed) = (request.paged | paged, request.listed | listed);
        });
        if let Some(lag) = lag {
            lag.hear(listed, sent_at);
        }
        if listed && term == 0 {
            // Once the old cell is let go, a takeover must find what was copied from it.
            super::await_standby(session, Some(0)).await?;
        }
        note(session, |progress| match term {
            0 if listed => progress.copied.push(peer.id),
            0 => (progress.copied_bytes, progress.total_bytes) = (listed_bytes.min(total_bytes), total_bytes),
            _ if listed => progress.caught_up_term = term,
            _ => {}
        });
        if listed {
            session.cell.federation.progressed.notify_one();
            if term == 0 {
                return Ok(());
            }
        }
    }
    Err(Refusal::unavailable(format!("cell {} ended the stream", peer.id)))
}

/// New writes are never held back: a client may be waiting for them.
async fn copy(session: &Session, peer: &Peer, entries: Vec<(Key, Entry)>, is_paced: bool) -> Result<(), Refusal> {
    let store = &session.store;
    let held = store.entries(entries.iter().map(|(key, _)| *key).collect()).await?;
    let (mut wants, mut have, mut without_content) = (Vec::new(), Vec::new(), Vec::new());
    for ((key, entry), held) in entries.into_iter().zip(held) {
        let is_news = entry.supersedes(held.as_ref());
        if is_news && !entry.is_removal() {
            wants.push(Want { key, size: entry.size });
            have.push(held);
        } else if is_news
            || held.is_some_and(|held| entry.used_at > held.used_at || entry.promised_at > held.promised_at)
        {
            without_content.push((key, entry, None));
        }
    }
    store.merge(without_content).await?;
    if !wants.is_empty() {
        let mut copies = peer.fetch(&wants, have, Touch::None, None).await?;
        let rate = session.cell.snapshots.load().limits.copy_mib_per_second * MIB;
        copies.pace = is_paced.then_some((&session.cell.federation.pace, rate));
        copies.merge_into(store).await?;
    }
    Ok(())
}
