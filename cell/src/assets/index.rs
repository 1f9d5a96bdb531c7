//! Finds the newest asset by some of its qualifiers.
//!
//! A request with all of a record's qualifiers finds it by its key. For the others there are lists of recent records:
//! one for each URI, and one for each URI and qualifier. A branch's list overflows in time, but each commit has its own.
//! Lists only point, so a record that is evicted or invalidated is gone for every request.

use std::cmp::Reverse;

use bytes::Bytes;
use cellgate_cache::{Cache, References, Reservation, SpaceId, Value, Want, Writer};
use cellgate_proto::{DigestFunction, Refusal};
use cellgate_store::{Found, Key, Origin, Touch};
use foldhash::HashSet;
use futures_util::future::try_join_all;
use prost::Message;

use super::{
    gates::Gates,
    names::{CHECKSUM, COMMIT, Form, Nanos, Qualifiers},
    record::{Record, Shelf, key},
};

const LIST_LENGTH: usize = 64;

#[derive(Clone, PartialEq, Message)]
struct List {
    /// The newest first.
    #[prost(message, repeated, tag = "1")]
    items: Vec<Item>,
}

/// Enough of a record to pass it over unread.
#[derive(Clone, PartialEq, Message)]
struct Item {
    #[prost(bytes = "vec", tag = "1")]
    key: Vec<u8>,
    #[prost(uint64, tag = "2")]
    stored_at: Nanos,
    /// One for each qualifier.
    #[prost(fixed64, repeated, tag = "3")]
    marks: Vec<u64>,
    #[prost(fixed64, repeated, tag = "4")]
    required: Vec<u64>,
    #[prost(bool, tag = "5")]
    is_download: bool,
}

fn mark((name, value): (&String, &String)) -> u64 {
    let hash = DigestFunction::Sha256.digest(format!("{}:{name}{value}", name.len()).as_bytes()).hash;
    u64::from_le_bytes(std::array::from_fn(|at| hash.bytes[at]))
}

impl Item {
    fn of(key: Key, record: &Record) -> Self {
        let qualifiers = || record.qualifiers.iter();
        Self {
            key: key.to_bytes().into(),
            stored_at: record.stored_at,
            marks: qualifiers().map(mark).collect(),
            required: qualifiers().filter(|(name, _)| record.required.contains(name)).map(mark).collect(),
            is_download: record.is_download,
        }
    }
}

/// Adds records to the index. Reading it needs only a `Cache`.
pub struct AssetIndex {
    /// One change at a time to each list.
    lists: Gates<(SpaceId, Key)>,
}

impl Default for AssetIndex {
    fn default() -> Self {
        Self { lists: Gates::new(1) }
    }
}

impl AssetIndex {
    /// Stores a record whose content is present, in place of any with the same URI and qualifiers.
    pub async fn publish(&self, writer: &Writer, record: &Record) -> Result<(), Refusal> {
        let form = record.form()?;
        let own_key = key(Shelf::Records, form, &record.uri, &record.qualifiers);
        put(writer, own_key, record, Origin { target: cellgate_origin::shown(&record.uri), opaque: false }).await?;
        let item = Item::of(own_key, record);
        try_join_all(lists_of(record, form).into_iter().map(|list| self.add_to_list(writer, list, &item))).await?;
        Ok(())
    }

    async fn add_to_list(&self, writer: &Writer, key: Key, item: &Item) -> Result<(), Refusal> {
        let _alone = self.lists.enter((writer.space(), key)).await;
        let mut items = read_list(writer, writer.find_one(key.into(), Touch::None).await?).await?;
        items.retain(|other| other.key != item.key);
        items.insert(0, item.clone());
        items.sort_by_key(|item| Reverse(item.stored_at));
        items.truncate(LIST_LENGTH);
        // Being opaque keeps it out of the catalog.
        put(writer, key, &List { items }, Origin { target: String::new(), opaque: true }).await
    }
}

/// Only the lists that a request for it would read, unless that request has the record's own key.
fn lists_of(record: &Record, form: Form) -> Vec<Key> {
    let Record { uri, qualifiers, required, .. } = record;
    let is_listed = |name: &String| required.is_empty() || name == COMMIT || required.contains(name);
    let singles = qualifiers.iter().filter(|(name, _)| qualifiers.len() > 1 && is_listed(name));
    let mut lists: Vec<Key> = singles.map(|single| key(Shelf::Lists, form, uri, [single])).collect();
    if required.is_empty() && !qualifiers.is_empty() {
        lists.push(key(Shelf::Lists, form, uri, []));
    }
    lists
}

async fn put(writer: &Writer, key: Key, value: &impl Message, origin: Origin) -> Result<(), Refusal> {
    writer.put_value(key, value.encode_to_vec().into(), origin).await?;
    // Leased as its content is, or the content would be kept for an asset that is gone.
    writer.find_one(key.into(), Touch::Lease).await?;
    Ok(())
}

async fn read_list(cache: &Cache, found: Option<Found>) -> Result<Vec<Item>, Refusal> {
    let Some(found) = found else { return Ok(Vec::new()) };
    Ok(cache.read_value(&found).await?.and_then(|value| List::decode(value.bytes).ok()).unwrap_or_default().items)
}

/// A record as it was read.
struct Stored {
    found: Found,
    record: Record,
    encoded: Bytes,
    memory: Reservation,
}

impl Stored {
    async fn references(&self, cache: &Cache) -> Result<References, Refusal> {
        let encoded = self.encoded.clone();
        cache.compute(encoded.len(), move || Record::decode(encoded)?.references()).await
    }
}

async fn read_record(cache: &Cache, found: Option<Found>) -> Result<Option<Stored>, Refusal> {
    let Some(found) = found else { return Ok(None) };
    let Some(Value { bytes: encoded, memory }) = cache.read_value(&found).await? else { return Ok(None) };
    let bytes = encoded.clone();
    let record = cache.compute(bytes.len(), move || Ok(Record::parse(&bytes))).await?;
    Ok(record.map(|record| Stored { found, record, encoded, memory }))
}

/// The record with exactly these qualifiers, whether or not its content is present.
pub async fn exact(cache: &Cache, form: Form, uri: &str, qualifiers: &Qualifiers) -> Result<Option<Record>, Refusal> {
    let found = cache.find_one(key(Shelf::Records, form, uri, qualifiers).into(), Touch::Lease).await?;
    Ok(read_record(cache, found).await?.map(|stored| stored.record))
}

struct Candidate<'a> {
    uri: &'a str,
    key: Key,
    stored_at: Nanos,
    is_download: bool,
    /// A large one is read again if its turn comes, so that only one is in memory at a time.
    read: Option<Stored>,
}

/// The newest record that answers the request and whose content is all present. Both are then leased.
pub async fn find(
    cache: &Cache,
    form: Form,
    uris: &[String],
    asked: &Qualifiers,
    oldest: Nanos,
) -> Result<Option<Record>, Refusal> {
    let mut candidates = Vec::new();
    for uri in uris {
        gather(cache, form, uri, asked, &mut candidates).await?;
    }
    candidates.retain(|candidate| candidate.stored_at >= oldest);
    candidates.sort_by_key(|candidate| Reverse(candidate.stored_at));
    let is_pinned = asked.contains_key(COMMIT) || asked.contains_key(CHECKSUM);
    let mut outdated = Vec::new();
    for Candidate { uri, key, is_download, read, .. } in candidates {
        if is_download && outdated.contains(&uri) {
            continue;
        }
        let read = match read {
            None => read_record(cache, cache.find_one(key.into(), Touch::Lease).await?).await?,
            read => read,
        };
        if let Some(stored) = read.filter(|stored| stored.record.answers(asked, oldest))
            && cache.is_complete(&stored.found, form.function, || stored.references(cache)).await?
        {
            // The answer names all its qualifiers, and the client may ask by any of them next.
            let lists: Vec<Want> = lists_of(&stored.record, form).into_iter().map(Want::from).collect();
            cache.find(&lists, Touch::Lease).await?;
            return Ok(Some(stored.record));
        }
        // The origin is known to have moved on from its older downloads: better to ask it than to go back.
        if is_download && !is_pinned {
            outdated.push(uri);
        }
    }
    Ok(None)
}

async fn gather<'a>(
    cache: &Cache,
    form: Form,
    uri: &'a str,
    asked: &Qualifiers,
    candidates: &mut Vec<Candidate<'a>>,
) -> Result<(), Refusal> {
    let own_key = key(Shelf::Records, form, uri, asked);
    let mut wants = vec![Want::from(own_key)];
    wants.extend(asked.iter().map(|single| Want::from(key(Shelf::Lists, form, uri, [single]))));
    if asked.is_empty() {
        wants.push(key(Shelf::Lists, form, uri, []).into());
    }
    let mut found = cache.find(&wants, Touch::Lease).await?.into_iter();

    if let Some(stored) = read_record(cache, found.next().flatten()).await? {
        let Record { stored_at, is_download, .. } = stored.record;
        let read = Some(stored).filter(|stored| stored.memory.is_empty());
        candidates.push(Candidate { uri, key: own_key, stored_at, is_download, read });
    }
    let marks: Vec<u64> = asked.iter().map(mark).collect();
    let mut seen = HashSet::from_iter([own_key]);
    for list in found {
        for item in read_list(cache, list).await? {
            if marks.iter().all(|mark| item.marks.contains(mark))
                && item.required.iter().all(|mark| marks.contains(mark))
                && let Some(key) = Key::from_bytes(&item.key).filter(|key| seen.insert(*key))
            {
                candidates.push(Candidate {
                    uri,
                    key,
                    stored_at: item.stored_at,
                    is_download: item.is_download,
                    read: None,
                });
            }
        }
    }
    Ok(())
}
