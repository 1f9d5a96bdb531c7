//! The logs on other hosts, read through topology and merged into one.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use cellgate_proto::v1::{AuditCursor, AuditFilter, AuditPage, ReadAuditRequest};
use cellgate_telemetry::audit::Record;

use crate::{
    catalog::{Catalog, ask_catalog},
    output,
};

/// Each round asks every router and cell, so following pauses longer than it does for files.
const POLL_EVERY: Duration = Duration::from_millis(500);

#[derive(Default)]
struct RemoteLog {
    cursor: Option<AuditCursor>,
    records: VecDeque<Record>,
    /// For this pass: it is at its end, or has failed.
    is_done: bool,
}

impl RemoteLog {
    fn needs_page(&self) -> bool {
        self.records.is_empty() && !self.is_done
    }
}

/// What is read from files on this host, and so is not asked for.
#[derive(Default)]
pub struct AtHand {
    pub logs: Vec<String>,
    pub cells: BTreeSet<u32>,
}

/// A reader of all logs that topology can reach.
pub struct Remote {
    catalog: Catalog,
    filter: AuditFilter,
    last: Option<u32>,
    at_hand: AtHand,
    logs: BTreeMap<String, RemoteLog>,
    /// Why each of them was not read in this pass, by what people call it.
    pub unread: BTreeMap<String, String>,
    pass_ended_at: Option<Instant>,
}

impl Remote {
    /// Gets the first page of each log.
    pub async fn open(
        catalog: Catalog,
        filter: AuditFilter,
        last: Option<u32>,
        at_hand: AtHand,
    ) -> anyhow::Result<Self> {
        let mut remote = Self {
            catalog,
            filter,
            last,
            at_hand,
            logs: BTreeMap::new(),
            unread: BTreeMap::new(),
            pass_ended_at: None,
        };
        remote.fetch().await?;
        Ok(remote)
    }

    async fn fetch(&mut self) -> anyhow::Result<()> {
        let supplied = self.logs.iter().filter(|(_, log)| !log.needs_page()).map(|(id, _)| id);
        let request = ReadAuditRequest {
            filter: Some(self.filter.clone()),
            cursors: self.logs.iter().filter_map(|(id, log)| Some((id.clone(), log.cursor?))).collect(),
            last: self.last,
            skip: supplied.chain(&self.at_hand.logs).cloned().collect(),
        };
        let pages = ask_catalog!(self.catalog, read_audit, request)?.pages;
        // A log that topology has forgotten meanwhile sends no page.
        self.logs.values_mut().filter(|log| log.needs_page()).for_each(|log| log.is_done = true);
        pages.into_iter().for_each(|page| self.take_in(page));
        Ok(())
    }

    fn take_in(&mut self, page: AuditPage) {
        let has_failed = !page.fault.is_empty();
        let is_at_hand = page.log.is_empty() && self.at_hand.cells.contains(&page.cell);
        if has_failed && !is_at_hand {
            self.unread.insert(output::plain(&page.source), output::plain(&page.fault));
        }
        if !page.log.is_empty() {
            let log = self.logs.entry(page.log).or_default();
            log.cursor = page.next.or(log.cursor);
            log.records.extend(page.lines.into_iter().filter_map(|line| Record::parse(line.into())));
            log.is_done = page.at_end || has_failed;
        }
    }

    /// `None` at the logs' present ends. Calling again goes on from there.
    pub async fn next(&mut self) -> Option<Record> {
        let mut is_due = false;
        if let Some(ended_at) = self.pass_ended_at {
            if ended_at.elapsed() < POLL_EVERY {
                return None;
            }
            self.pass_ended_at = None;
            self.unread.clear();
            self.logs.values_mut().for_each(|log| log.is_done = false);
            is_due = true;
        }
        while std::mem::take(&mut is_due) || self.logs.values().any(RemoteLog::needs_page) {
            if let Err(error) = self.fetch().await {
                self.unread.insert("the other hosts".into(), error.to_string());
                self.logs.values_mut().for_each(|log| log.is_done = true);
            }
        }
        let waiting = self.logs.values_mut().filter(|log| !log.records.is_empty());
        let record = waiting
            .min_by_key(|log| log.records.front().map(|record| record.at))
            .and_then(|log| log.records.pop_front());
        if record.is_none() {
            self.pass_ended_at = Some(Instant::now());
        }
        record
    }
}
