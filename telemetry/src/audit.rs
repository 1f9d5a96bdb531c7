//! The audit log: one JSON line for each call, formatted and written by a thread of its own.

mod line;
mod pages;
mod record;
mod room;
mod sink;

use std::{sync::Arc, thread::JoinHandle, time::Duration};

use cellgate_proto::{Hash, MIB};
use http::HeaderValue;
use parking_lot::{Condvar, Mutex};

use self::{line::Line, room::Room, sink::Sink};
pub use self::{
    pages::{log_id, read_page},
    record::Record,
    sink::{Destination, FILE_NAME, rotated_files},
};
use crate::record::CallRecord;

/// Records that wait for a slow disk may take this much memory at most. Beyond it they are counted, not kept.
const MAX_QUEUE_BYTES: u64 = 64 * MIB;
const WRITE_EVERY: Duration = Duration::from_millis(20);
const WRITE_BYTES: usize = 256 * 1024;

/// Gives each record a cluster-wide id.
pub type Ids = Box<dyn FnMut() -> Option<u64> + Send>;

#[derive(Default)]
struct Queue {
    records: Vec<Line>,
    room: Room,
    dropped: u64,
    closed: bool,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    arrived: Condvar,
}

/// The queue in front of the log, and the thread that empties it.
pub struct Audit {
    shared: Option<Arc<Shared>>,
    queue_bytes: usize,
    writer: Mutex<Option<JoinHandle<()>>>,
}

impl Audit {
    /// `memory_bytes` is the budget of the whole process.
    pub fn open(destination: &Destination, ids: Ids, memory_bytes: u64) -> anyhow::Result<Self> {
        let queue_bytes = (memory_bytes / 16).min(MAX_QUEUE_BYTES) as usize;
        let Some(sink) = Sink::open(destination)? else {
            return Ok(Self { shared: None, queue_bytes, writer: None.into() });
        };
        let shared = Arc::<Shared>::default();
        let theirs = shared.clone();
        let writer = std::thread::Builder::new().name("audit".into()).spawn(move || write_all(&theirs, sink, ids))?;
        Ok(Self { shared: Some(shared), queue_bytes, writer: Some(writer).into() })
    }

    pub(crate) fn record(&self, record: CallRecord) {
        let Some(shared) = &self.shared else { return };
        let bytes =
            1024 + record.digests.len() * size_of::<Hash>() + record.metadata.as_ref().map_or(0, HeaderValue::len);
        let instance = record.instance;
        let line = Line::of(record);
        let mut queue = shared.queue.lock();
        if !queue.room.take(instance, bytes, self.queue_bytes) {
            queue.dropped += 1;
            return;
        }
        queue.records.push(line);
        if queue.records.len() == 1 {
            shared.arrived.notify_one();
        }
    }

    /// Writes out what is queued.
    pub(crate) fn close(&self) {
        if let (Some(shared), Some(writer)) = (&self.shared, self.writer.lock().take()) {
            shared.queue.lock().closed = true;
            shared.arrived.notify_one();
            let _ = writer.join();
        }
    }
}

fn write_all(shared: &Shared, mut sink: Sink, mut ids: Ids) {
    let dropped_total = metrics::counter!("cellgate_audit_dropped_total");
    dropped_total.increment(0);
    let (mut records, mut lines, mut formatter) = (Vec::new(), Vec::new(), line::Formatter::default());
    // Lost, and not yet owned up to in the log itself.
    let mut gap = 0;
    loop {
        let mut queue = shared.queue.lock();
        if queue.records.is_empty() && !queue.closed {
            shared.arrived.wait_for(&mut queue, Duration::from_secs(1));
        }
        std::mem::swap(&mut queue.records, &mut records);
        queue.room = Room::default();
        let (mut lost, closed) = (std::mem::take(&mut queue.dropped), queue.closed);
        drop(queue);

        let mut cause = String::from("the log is slower than the calls");
        let mut pending = records.drain(..).peekable();
        while pending.peek().is_some() {
            let mut count = 0;
            while lines.len() < WRITE_BYTES
                && let Some(record) = pending.next()
            {
                formatter.write(&mut lines, &record, ids());
                count += 1;
            }
            if let Err(error) = sink.write(&lines) {
                lost += count;
                cause = error.to_string();
            }
            lines.clear();
        }
        if lost > 0 && gap == 0 {
            tracing::error!("audit records are being dropped: {cause}");
        }
        dropped_total.increment(lost);
        gap += lost;
        if gap > 0 && sink.write(line::gap(gap).as_bytes()).is_ok() {
            gap = 0;
        }
        if closed {
            return;
        }
        std::thread::sleep(WRITE_EVERY);
    }
}
