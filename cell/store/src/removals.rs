//! The removal log: a second copy of all that the index must never forget.
//!
//! The index removes by writing. If damage takes such a record, the older one beneath it shows again, and a result that
//! was invalidated would be back. So each value that leaves, and each space that comes or goes, is first appended
//! here. Only a repair reads it.
//!
//! The file has a `Header` of fixed size, which each commit overwrites. Each `Record` after it has its length (4 bytes)
//! and its XXH3 (8 bytes) in front. Numbers are big-endian.

use std::{
    fs::{self, File},
    hash::{BuildHasher, RandomState},
    io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::{Buf, BufMut, Bytes};
use cellgate_proto::{MIB, v1::Value};
use foldhash::HashMap;
use parking_lot::Mutex;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Result, index::SpaceRecord, key::Slot, stamp::Stamp};

pub const FILE_NAME: &str = "removals";
const MAGIC: &[u8] = b"cellgate removals 1\n";
const HEADER_BYTES: u64 = MAGIC.len() as u64 + 8 * 9;
const FRAME_BYTES: u64 = 12;
const MAX_RECORD_BYTES: u32 = 64 * 1024;
/// A log is written anew once it has doubled, and has grown by at least this.
const MIN_GROWTH: u64 = 4 * MIB;

/// One fact. Each kind uses only some of the fields.
#[derive(Clone, PartialEq, Message)]
pub struct Record {
    /// The slot of a value.
    #[prost(bytes = "bytes", tag = 1)]
    pub slot: Bytes,
    /// With `sequence`, the version of a value that has left. All older ones have left too.
    #[prost(uint64, tag = 2)]
    pub generation: u64,
    #[prost(uint64, tag = 3)]
    pub sequence: u64,
    /// That version is a tombstone, which must be there.
    #[prost(bool, tag = 4)]
    pub is_tombstone: bool,
    /// The number of a space. It is gone if it comes without its record.
    #[prost(uint32, optional, tag = 5)]
    pub number: Option<u32>,
    #[prost(message, optional, tag = 6)]
    pub space: Option<SpaceRecord>,
    /// The value of `Note::Bucket`.
    #[prost(bytes = "vec", optional, tag = 7)]
    pub bucket: Option<Vec<u8>>,
}

impl Record {
    pub fn of_value(slot: Slot, value: &Value) -> Self {
        Self {
            slot: slot.to_bytes().to_vec().into(),
            generation: value.generation,
            sequence: value.sequence,
            is_tombstone: value.sha256.is_empty(),
            ..Self::default()
        }
    }

    pub fn of_space(number: u32, space: Option<SpaceRecord>) -> Self {
        Self { number: Some(number), space, ..Self::default() }
    }

    pub fn of_bucket(name: &[u8]) -> Self {
        Self { bucket: Some(name.into()), ..Self::default() }
    }

    fn frame(&self, into: &mut Vec<u8>) {
        let body = self.encode_to_vec();
        into.put_u32(body.len() as u32);
        into.put_u64(xxh3_64(&body));
        into.put_slice(&body);
    }

    /// With the bytes that it took. `None` at the end, and at damage.
    fn read(from: &mut impl Read) -> Option<(Self, u64)> {
        let mut frame = [0; FRAME_BYTES as usize];
        from.read_exact(&mut frame).ok()?;
        let mut frame = &frame[..];
        let length = Some(frame.get_u32()).filter(|length| *length <= MAX_RECORD_BYTES)?;
        let mut body = vec![0; length as usize];
        from.read_exact(&mut body).ok()?;
        let record = Self::decode(body.as_slice()).ok().filter(|_| xxh3_64(&body) == frame.get_u64())?;
        Some((record, FRAME_BYTES + u64::from(length)))
    }
}

/// Where the log and the index stood after the latest commit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    pub commit: u64,
    pub salt: u64,
    /// Of all spaces, to count those that damage takes.
    pub entries: u64,
    /// No number up to this one is given to a space again, or it could inherit entries that damage has uncovered.
    pub last_space: u32,
    /// Whether the log names every value that has left and still lies in the index's files.
    pub is_whole: bool,
    length: u64,
    /// What lies beyond may be missing after a power loss, as may the commits that it belongs to.
    synced_length: u64,
    /// The length when it was last written anew.
    first_length: u64,
}

impl Header {
    fn to_bytes(self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        let of_index = [self.commit, self.salt, self.entries, self.last_space.into()];
        let of_log = [self.is_whole.into(), self.length, self.synced_length, self.first_length];
        of_index.into_iter().chain(of_log).for_each(|number| bytes.put_u64(number));
        bytes.put_u64(xxh3_64(&bytes));
        bytes
    }

    fn read(file: &File) -> Option<Self> {
        let mut bytes = [0; HEADER_BYTES as usize];
        file.read_exact_at(&mut bytes, 0).ok()?;
        let (covered, checksum) = bytes.split_last_chunk::<8>()?;
        let mut rest = covered.strip_prefix(MAGIC).filter(|_| xxh3_64(covered).to_be_bytes() == *checksum)?;
        Some(Self {
            commit: rest.get_u64(),
            salt: rest.get_u64(),
            entries: rest.get_u64(),
            last_space: rest.get_u64() as u32,
            is_whole: rest.get_u64() == 1,
            length: rest.get_u64(),
            synced_length: rest.get_u64(),
            first_length: rest.get_u64(),
        })
    }
}

struct State {
    /// `None` until there is room to make it.
    file: Option<Arc<File>>,
    header: Header,
    /// As they were last committed.
    spaces: HashMap<u32, SpaceRecord>,
    /// The length without what is prepared and not yet committed.
    committed_length: u64,
    /// Appends that found no room.
    failures: u64,
    is_outdated: bool,
}

impl State {
    fn write_header(&self) {
        // It is overwritten in place, which needs no room. One that is behind is noticed at the next start.
        let _ = self.file.as_ref().map(|file| file.write_all_at(&self.header.to_bytes(), 0));
    }
}

/// The open log. Every call blocks.
pub struct RemovalLog {
    path: PathBuf,
    state: Mutex<State>,
    /// Whether the file was there, and not as it was written.
    pub was_damaged: bool,
}

impl RemovalLog {
    /// Writes nothing. A log that is missing or damaged is not whole.
    pub fn open(folder: &Path) -> Self {
        let path = folder.join(FILE_NAME);
        let file = File::options().read(true).write(true).open(&path).ok();
        let found = file.as_ref().and_then(Header::read);
        let sound_length = HEADER_BYTES + records_of(&path).map(|(_, length)| length).sum::<u64>();
        let mut header = found.unwrap_or_else(|| Header { salt: RandomState::new().hash_one(0), ..Header::default() });
        let was_damaged = file.is_some() && (found.is_none() || sound_length < header.synced_length);
        let is_outdated = sound_length != header.length;
        header.is_whole &= !was_damaged;
        header.length = sound_length;
        header.synced_length = header.synced_length.min(sound_length);
        let state = State {
            file: file.map(Arc::new),
            header,
            spaces: HashMap::default(),
            committed_length: sound_length,
            failures: 0,
            is_outdated,
        };
        Self { path, state: state.into(), was_damaged }
    }

    pub fn header(&self) -> Header {
        self.state.lock().header
    }

    /// Oldest first, up to the first that is damaged.
    pub fn records(&self) -> impl Iterator<Item = Record> + use<> {
        records_of(&self.path).map(|(record, _)| record)
    }

    /// Goes on from what an index holds that has just been opened or repaired.
    pub fn follow(&self, stamp: Option<Stamp>, spaces: HashMap<u32, SpaceRecord>) {
        let state = &mut *self.state.lock();
        let stamp = stamp.unwrap_or(Stamp { salt: state.header.salt, ..Stamp::default() });
        // A kill can come between a commit and its header, but not between two of each.
        state.is_outdated |= stamp.commit > state.header.commit + 1;
        state.header.commit = stamp.commit;
        state.header.salt = stamp.salt;
        state.header.entries = spaces.values().map(|space| space.entries).sum();
        state.header.last_space = spaces.keys().copied().fold(state.header.last_space, u32::max);
        state.spaces = spaces;
        state.write_header();
    }

    /// Notes what the next commit is about to do, and returns its stamp. A space without a record goes.
    ///
    /// A log without room stops being whole, and holds up no commit: removals are what makes room.
    pub fn prepare(&self, mut records: Vec<Record>, spaces: Vec<(u32, Option<SpaceRecord>)>, seqno: u64) -> Stamp {
        let state = &mut *self.state.lock();
        for (number, new) in spaces {
            let old = state.spaces.remove(&number);
            let dropped = |space: &Option<SpaceRecord>| space.as_ref().map(|space| space.dropped);
            if dropped(&old) != dropped(&new) {
                records.push(Record::of_space(number, new.clone()));
            }
            let entries = |space: &Option<SpaceRecord>| space.as_ref().map_or(0, |space| space.entries);
            state.header.entries = state.header.entries - entries(&old) + entries(&new);
            state.header.last_space = state.header.last_space.max(number);
            state.spaces.extend(new.map(|new| (number, new)));
        }
        if !records.is_empty() {
            let mut bytes = Vec::new();
            records.iter().for_each(|record| record.frame(&mut bytes));
            if state.file.as_ref().is_some_and(|file| file.write_all_at(&bytes, state.header.length).is_ok()) {
                state.header.length += bytes.len() as u64;
            } else {
                state.header.is_whole = false;
                state.failures += 1;
                state.write_header();
            }
        }
        Stamp { commit: state.header.commit + 1, seqno, salt: state.header.salt, ends_repair: false }
    }

    /// Once the commit with this stamp is in the index's journal.
    pub fn committed(&self, stamp: Stamp) {
        let state = &mut *self.state.lock();
        state.header.commit = stamp.commit;
        state.committed_length = state.header.length;
        state.write_header();
    }

    /// Makes all that was noted so far survive a power loss.
    pub fn sync(&self) -> io::Result<()> {
        let (file, length) = {
            let state = self.state.lock();
            (state.file.clone(), state.header.length)
        };
        let Some(file) = file else { return Ok(()) };
        file.sync_data()?;
        let state = &mut *self.state.lock();
        if state.file.as_ref().is_some_and(|current| Arc::ptr_eq(current, &file)) {
            state.header.synced_length = state.header.synced_length.max(length);
            state.write_header();
        }
        Ok(())
    }

    /// Asks for a rewrite, since the log may lack something that the index has.
    pub fn mark_outdated(&self) {
        self.state.lock().is_outdated = true;
    }

    /// Whether the log lacks something.
    pub fn is_lacking(&self) -> bool {
        let state = self.state.lock();
        state.is_outdated || !state.header.is_whole
    }

    /// Whether most of the log is likely to name values that the index's files no longer hold.
    ///
    /// A rewrite reads all of those files, so a larger index has it less often.
    pub fn is_overgrown(&self, index_bytes: u64) -> bool {
        let Header { length, first_length, .. } = self.header();
        length > 2 * first_length + MIN_GROWTH.max(index_bytes / 8)
    }

    /// Replaces the log by what `list` finds, followed by all that is committed meanwhile. One call runs at a time.
    pub fn rewrite(&self, list: impl FnOnce(&mut dyn FnMut(Record) -> io::Result<()>) -> Result<()>) -> Result<()> {
        let draft = self.path.with_extension("new");
        self.rewrite_through(&draft, list).inspect_err(|_| drop(fs::remove_file(&draft)))
    }

    fn rewrite_through(
        &self,
        draft: &Path,
        list: impl FnOnce(&mut dyn FnMut(Record) -> io::Result<()>) -> Result<()>,
    ) -> Result<()> {
        let create = |path: &Path| File::options().read(true).write(true).create(true).truncate(true).open(path);
        let (began_at, failures, spaces) = {
            let state = &mut *self.state.lock();
            if state.file.is_none() {
                state.file = Some(create(&self.path)?.into());
                state.write_header();
            }
            (state.committed_length, state.failures, state.spaces.clone())
        };
        let file = create(draft)?;
        let mut out = BufWriter::new(&file);
        out.write_all(&[0; HEADER_BYTES as usize])?;
        let mut add = |record: Record| {
            let mut bytes = Vec::new();
            record.frame(&mut bytes);
            out.write_all(&bytes)
        };
        spaces.into_iter().try_for_each(|(number, space)| add(Record::of_space(number, Some(space))))?;
        list(&mut add)?;
        out.flush()?;
        drop(out);
        file.sync_data()?;

        let state = &mut *self.state.lock();
        let mut header = Header { is_whole: state.failures == failures, ..state.header };
        let mut old = File::open(&self.path)?;
        old.seek(SeekFrom::Start(began_at))?;
        io::copy(&mut old.take(state.header.length - began_at), &mut &file)?;
        header.length = file.metadata()?.len();
        header.first_length = header.length;
        header.synced_length = header.length;
        file.write_all_at(&header.to_bytes(), 0)?;
        file.sync_data()?;
        fs::rename(draft, &self.path)?;
        state.file = Some(file.into());
        state.committed_length = header.length - (state.header.length - state.committed_length);
        state.header = header;
        state.is_outdated = false;
        Ok(())
    }
}

/// Each with the bytes that it takes.
fn records_of(path: &Path) -> impl Iterator<Item = (Record, u64)> + use<> {
    let open = || {
        let mut file = File::open(path)?;
        file.seek(SeekFrom::Start(HEADER_BYTES)).map(|_| BufReader::new(file))
    };
    let mut reader = open().ok();
    std::iter::from_fn(move || Record::read(reader.as_mut()?))
}
