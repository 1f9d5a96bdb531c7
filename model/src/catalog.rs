//! Filtering, ordering and paging of listings, which cells and topology must do alike.

use std::collections::BTreeMap;

use cellgate_proto::{
    Refusal,
    v1::{Entry, Filter, ListRequest, ListResponse, Listed, Order},
};

use crate::{
    Timestamp, pattern,
    wire::{optional, optional_time, time_field},
};

pub const MAX_PAGE: u32 = 10_000;
const DEFAULT_PAGE: u32 = 100;
/// In which a router tells topology who is asking.
pub const CALLER_HEADER: &str = "x-cellgate-caller-bin";

/// What an entry must be like to be listed, removed or copied, apart from its kind and its tenant.
#[derive(Clone, Debug, PartialEq)]
pub struct EntryFilter {
    account: Option<String>,
    target: Option<String>,
    written_since: Timestamp,
    written_before: Option<Timestamp>,
    min_bytes: u64,
    max_bytes: Option<u64>,
}

impl From<&Filter> for EntryFilter {
    fn from(wire: &Filter) -> Self {
        Self {
            account: optional(wire.account.clone()),
            target: optional(wire.target.clone()),
            written_since: Timestamp::from_millis(wire.since),
            written_before: optional_time(wire.until),
            min_bytes: wire.min_bytes,
            max_bytes: optional(wire.max_bytes),
        }
    }
}

impl From<&EntryFilter> for Filter {
    fn from(filter: &EntryFilter) -> Self {
        Self {
            account: filter.account.clone().unwrap_or_default(),
            target: filter.target.clone().unwrap_or_default(),
            since: filter.written_since.millis(),
            until: time_field(filter.written_before),
            min_bytes: filter.min_bytes,
            max_bytes: filter.max_bytes.unwrap_or(0),
            ..Self::default()
        }
    }
}

impl EntryFilter {
    pub fn admits(&self, entry: &Entry) -> bool {
        let fits = |wanted: &Option<String>, text| wanted.as_ref().is_none_or(|wanted| pattern::matches(wanted, text));
        let written_at = Timestamp::from_millis(entry.created_at);
        !entry.is_removal()
            && fits(&self.account, &entry.account)
            && fits(&self.target, &entry.target)
            && written_at >= self.written_since
            && self.written_before.is_none_or(|end| written_at < end)
            && entry.size >= self.min_bytes
            && self.max_bytes.is_none_or(|max| entry.size <= max)
    }
}

/// An entry's place in the order. A page token is the place of the page's last entry, so it depends on no cell.
type Place = (u64, String);

/// The first entries after a page token, of all that it is given. Copies on several cells count once.
pub struct Page {
    order: Order,
    size: usize,
    after: Option<Place>,
    entries: BTreeMap<Place, Listed>,
    pub has_more: bool,
}

impl Page {
    pub fn of(request: &ListRequest) -> Result<Self, Refusal> {
        if request.page_size > MAX_PAGE {
            return Err(Refusal::invalid(format!("page_size may be {MAX_PAGE} at most")));
        }
        let parse =
            |token: &str| token.split_once('/').and_then(|(rank, name)| Some((rank.parse().ok()?, name.to_owned())));
        let after = match request.page_token.as_str() {
            "" => None,
            token => Some(parse(token).ok_or_else(|| Refusal::invalid("page_token is not one that List gave out"))?),
        };
        let size = optional(request.page_size).unwrap_or(DEFAULT_PAGE) as usize;
        Ok(Self { order: request.order(), size, after, entries: BTreeMap::new(), has_more: false })
    }

    pub fn extend(&mut self, entries: impl IntoIterator<Item = Listed>) {
        for entry in entries {
            let rank = match self.order {
                Order::Newest => !entry.created_at,
                Order::Oldest => entry.created_at,
                Order::Largest => !entry.size,
                Order::Smallest => entry.size,
            };
            let place = (rank, format!("{}/{}/{}", entry.tenant, entry.kind, entry.key));
            if self.after.as_ref().is_none_or(|after| place > *after) {
                self.entries.entry(place).or_insert(entry);
            }
            if self.entries.len() > self.size {
                self.entries.pop_last();
                self.has_more = true;
            }
        }
    }

    pub fn finish(self) -> ListResponse {
        let last = self.entries.keys().next_back().filter(|_| self.has_more);
        let next_page_token = last.map(|(rank, name)| format!("{rank}/{name}")).unwrap_or_default();
        ListResponse { entries: self.entries.into_values().collect(), next_page_token, unanswered: Vec::new() }
    }
}
