//! The thread that works off the outbox. It makes no request itself, so one that is slow or refused holds up only the
//! changes that depend on it.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use cellgate_proto::{Digest, Hash};
use foldhash::HashSet;

use super::{
    BucketTier,
    deletions::Deletions,
    health::Traffic,
    jobs::{Jobs, Pause},
    log::Log,
    log_writer::{LogWriter, Sealed},
    objects::{Object, PackOwner, Place},
    outage,
    outbox::{Outbox, PAGE, Post, Posted},
    owner, restore,
    segment::{Move, Row},
    survey::{self, Findings, Schedule, count_entries},
    tell_writer,
    uploads::{Age, Batch, Uploads},
};
use crate::{
    Error, Result, Shared, index::hash_bytes, key::Slot, recent::content_of, space::Space, writer::TierChange,
};

/// Changes are collected this long, so that they share a pack and a segment.
const ROUND: Duration = Duration::from_secs(1);
/// How long a round's segment waits for the round's packs.
const WAIT_FOR_PACKS: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(100);
/// While this many posts wait for the log, no more are read.
const MAX_READY: usize = 4 * PAGE;
/// How long a stopping cell goes on uploading. What is left goes after its next start.
const LAST_ROUNDS: Duration = Duration::from_secs(5);

/// How a job ended.
enum Report {
    /// With the content that the disk no longer had.
    Upload(Arc<Batch>, Result<Vec<Hash>>),
    Segment(Result<()>),
    Deletion(Result<()>),
    Survey(Result<Findings>),
}

/// A post that waits only for the log.
struct Ready {
    posted: Posted,
    /// Its content could not be read for the upload.
    is_unreadable: bool,
}

/// A segment that has not arrived yet, and the posts that it finishes.
struct Outgoing {
    sealed: Arc<Sealed>,
    posts: Vec<Posted>,
    is_under_way: bool,
}

/// What the log can say of an entry now.
enum EntryState {
    Loggable(Box<Row>),
    /// Its content is on the disk alone.
    NeedsUpload(Arc<Space>, Digest),
    OfNoTenant,
}

struct Sender {
    shared: Arc<Shared>,
    tier: BucketTier,
    jobs: Jobs<Report>,
    outbox: Outbox,
    uploads: Uploads,
    ready: VecDeque<Ready>,
    log: LogWriter,
    outgoing: Option<Outgoing>,
    log_pause: Pause,
    deletions: Deletions,
    surveys: Schedule,
    round_began: Instant,
    /// Whether the outbox may hold more than the last round took.
    has_more: bool,
    /// Each round has one segment and one deletion, unless more than a full one waits.
    may_log: bool,
    may_delete: bool,
    /// Rounds in a row that found nothing to do.
    idle_rounds: u32,
}

pub(crate) fn run(shared: &Arc<Shared>) {
    let Some(tier) = &shared.bucket_tier else { return };
    let mut deadline = None;
    let mut is_past_deadline = || {
        if shared.closing.load(Relaxed) {
            deadline.get_or_insert_with(|| Instant::now() + LAST_ROUNDS);
        }
        deadline.is_some_and(|deadline| Instant::now() > deadline)
    };
    while let Some(log) = open_log(shared, tier, &mut is_past_deadline) {
        let mut sender = Sender::new(shared, tier, &log);
        drop(log);
        while sender.step().is_ok() {
            if sender.is_finished() || is_past_deadline() {
                return;
            }
        }
    }
}

/// Waits until the prefix is known to be this cell's. `None` if the store closes first.
fn open_log(shared: &Arc<Shared>, tier: &BucketTier, is_past_deadline: &mut impl FnMut() -> bool) -> Option<Log> {
    let (mut jobs, mut pause) = (Jobs::new(), Pause::default());
    while !is_past_deadline() {
        if jobs.is_idle() && pause.is_over() {
            let (tier, author) = (tier.clone(), owner::author(shared, tier));
            jobs.spawn(move || owner::claim(&tier, &author, true).and_then(|()| Log::open(&tier)), |outcome| outcome);
        }
        let Some(outcome) = jobs.next_report(TICK) else { continue };
        pause.note(&outcome);
        tier.health.note(Traffic::Log, &outcome);
        tier.health.publish(|| count_entries(shared));
        if outcome.is_ok() || shared.closing.load(Relaxed) {
            return outcome.ok();
        }
    }
    None
}

impl Sender {
    fn new(shared: &Arc<Shared>, tier: &BucketTier, log: &Log) -> Self {
        let mut writer = LogWriter::new(log, owner::author(shared, tier));
        // A kill can come between a segment and the note of it.
        let agrees = |noted: u64| (noted + 1..=noted + 2).contains(&log.needed.end);
        if !restore::last_segment(shared).is_ok_and(|noted| noted.is_some_and(agrees)) {
            writer.want_checkpoint();
        }
        Self {
            shared: shared.clone(),
            tier: tier.clone(),
            jobs: Jobs::new(),
            outbox: Outbox::default(),
            uploads: Uploads::new(),
            ready: VecDeque::new(),
            log: writer,
            outgoing: None,
            log_pause: Pause::default(),
            deletions: Deletions::default(),
            surveys: Schedule::default(),
            round_began: Instant::now(),
            has_more: true,
            may_log: false,
            may_delete: false,
            idle_rounds: 0,
        }
    }

    fn is_closing(&self) -> bool {
        self.shared.closing.load(Relaxed)
    }

    /// Whether the store is closing, and nothing is left to send.
    fn is_finished(&mut self) -> bool {
        if !self.is_closing() {
            return false;
        }
        self.begin_round();
        self.idle_rounds > 0 && self.jobs.is_idle() && self.deletions.is_empty()
    }

    /// Starts what can be started, and takes in what has ended. Fails if the prefix turns out to be another cell's.
    fn step(&mut self) -> Result<()> {
        if self.has_more || self.round_began.elapsed() >= ROUND {
            self.begin_round();
        }
        self.start_uploads();
        self.start_segment();
        self.start_deletion();
        self.start_survey();
        let mut timeout = if self.has_more { Duration::ZERO } else { TICK };
        while let Some(report) = self.jobs.next_report(std::mem::take(&mut timeout)) {
            self.take_report(report)?;
        }
        Ok(())
    }

    fn begin_round(&mut self) {
        self.tier.health.publish(|| count_entries(&self.shared));
        self.round_began = Instant::now();
        self.has_more = false;
        self.may_log = true;
        self.may_delete = true;
        if self.ready.len() < MAX_READY
            && let Err(error) = self.read_outbox()
        {
            tracing::debug!("cannot read the outbox: {error}");
            return;
        }
        let is_log_done = self.outgoing.is_none() && !self.log.is_in_checkpoint() && !self.log.owes_repeat();
        self.idle_rounds = if self.outbox.is_drained() && is_log_done { self.idle_rounds.saturating_add(1) } else { 0 };
        if self.idle_rounds == 2 {
            // The gauge has counted posts whose commit failed.
            self.tier.health.backlog.set(0);
        }
    }

    fn read_outbox(&mut self) -> Result<()> {
        let left = self.outbox.take_left(&self.shared)?;
        let taken_up = left.into_iter().filter(|posted| self.take(*posted, Age::LeftBehind)).count();
        let new = self.outbox.take_new(&self.shared)?;
        self.has_more = new.len() == PAGE || taken_up == PAGE;
        for posted in new {
            self.take(posted, Age::New);
        }
        Ok(())
    }

    /// Queues a post for its upload or for the log, and says whether there was room.
    fn take(&mut self, posted: Posted, age: Age) -> bool {
        let state = match posted.post {
            Post::Entry(slot) => entry_state(&self.shared, slot),
            _ => Ok(EntryState::OfNoTenant),
        };
        let is_taken = match state {
            Ok(EntryState::NeedsUpload(space, digest)) => {
                !self.deletions.is_deleting(digest.hash) && self.uploads.add(PackOwner::of(&space), age, digest, posted)
            }
            Ok(EntryState::Loggable(_) | EntryState::OfNoTenant) => {
                self.ready.push_back(Ready { posted, is_unreadable: false });
                true
            }
            Err(_) => false,
        };
        if !is_taken {
            self.outbox.leave(posted);
        }
        is_taken
    }

    fn start_uploads(&mut self) {
        while let Some(batch) = self.uploads.next_batch() {
            let (shared, tier, uploaded) = (self.shared.clone(), self.tier.clone(), batch.clone());
            self.jobs
                .spawn(move || uploaded.upload(&shared, &tier), move |outcome| Report::Upload(batch.clone(), outcome));
        }
    }

    fn is_segment_due(&self) -> bool {
        let waits_for_packs = self.uploads.is_packing() && self.round_began.elapsed() < WAIT_FOR_PACKS;
        let has_news = !self.ready.is_empty() || self.log.owes_repeat();
        self.ready.len() >= PAGE || self.log.is_in_checkpoint() || (has_news && self.may_log && !waits_for_packs)
    }

    fn start_segment(&mut self) {
        if !self.log_pause.is_over() {
            return;
        }
        if self.outgoing.is_none() && self.is_segment_due() {
            self.may_log = false;
            let outcome = self.seal();
            self.log_pause.note(&outcome);
        }
        if let Some(outgoing) = self.outgoing.as_mut().filter(|outgoing| !outgoing.is_under_way) {
            outgoing.is_under_way = true;
            let (tier, sealed) = (self.tier.clone(), outgoing.sealed.clone());
            let send = move || tier.write(&Object::Segment(sealed.number).to_string(), &sealed.object);
            self.jobs.spawn(send, Report::Segment);
        }
    }

    /// Makes the next segment of the oldest posts that are ready. A failure leaves them ready.
    fn seal(&mut self) -> Result<()> {
        let count = self.ready.len().min(2 * PAGE);
        let (mut rows, mut moves) = (Vec::new(), Vec::new());
        let (mut posts, mut too_early) = (Vec::new(), Vec::new());
        let mut logged = HashSet::default();
        for Ready { posted, is_unreadable } in self.ready.range(..count) {
            match posted.post {
                Post::Entry(slot) if !logged.contains(&slot) => match entry_state(&self.shared, slot)? {
                    EntryState::Loggable(row) => {
                        logged.insert(slot);
                        rows.push(*row);
                    }
                    EntryState::NeedsUpload(space, _) if *is_unreadable => {
                        rows.push(Row::new(&space, slot.key, None, None));
                    }
                    EntryState::NeedsUpload(..) => {
                        too_early.push(*posted);
                        continue;
                    }
                    EntryState::OfNoTenant => {}
                },
                Post::Moved(hash) => moves.extend(current_move(&self.shared, hash)?),
                Post::Cleared => self.log.want_checkpoint(),
                Post::Entry(_) | Post::Released(_) | Post::Emptied(_) => {}
            }
            posts.push(*posted);
        }
        if rows.is_empty() && moves.is_empty() && !self.log.is_in_checkpoint() && !self.log.owes_repeat() {
            self.finish(posts);
        } else {
            let sealed = Arc::new(self.log.seal(&self.shared, rows, moves)?);
            self.outgoing = Some(Outgoing { sealed, posts, is_under_way: false });
        }
        self.ready.drain(..count);
        too_early.into_iter().for_each(|posted| self.outbox.leave(posted));
        Ok(())
    }

    /// For posts that the log has taken in. It no longer names what they have set free.
    fn finish(&mut self, posts: Vec<Posted>) {
        for posted in &posts {
            self.outbox.finish(*posted);
            match posted.post {
                Post::Released(hash) => self.deletions.add([Object::Content(hash)]),
                Post::Emptied(pack) => self.deletions.add([Object::Pack(pack)]),
                Post::Cleared => self.tier.surveys.ask(),
                Post::Entry(_) | Post::Moved(_) => {}
            }
        }
        let last_segment = TierChange::Logged { segment: self.log.needed().end - 1 };
        let sent = posts.iter().map(|posted| TierChange::Sent { tick: posted.tick });
        tell_writer(&self.shared, [last_segment].into_iter().chain(sent));
    }

    fn start_deletion(&mut self) {
        if !self.may_delete && !self.deletions.has_full_batch() {
            return;
        }
        if let Some(objects) = self.deletions.next_batch(&self.shared, &self.uploads) {
            self.may_delete = false;
            let (tier, names) = (self.tier.clone(), objects.iter().map(Object::to_string).collect::<Vec<_>>());
            self.jobs.spawn(move || tier.bucket.delete(&names).map_err(outage), Report::Deletion);
        }
    }

    fn start_survey(&mut self) {
        if !self.is_closing() && self.surveys.begin_if_due(&self.tier.surveys) {
            let (shared, tier, log_end) = (self.shared.clone(), self.tier.clone(), self.log.needed().end);
            self.jobs.spawn(move || survey::run(&shared, &tier, log_end), Report::Survey);
        }
    }

    fn take_report(&mut self, report: Report) -> Result<()> {
        match report {
            Report::Upload(batch, outcome) => self.end_upload(&batch, outcome),
            Report::Segment(outcome) => self.end_segment(outcome),
            Report::Deletion(outcome) => {
                self.tier.health.note(Traffic::Deletions, &outcome);
                self.deletions.finish(&outcome);
            }
            Report::Survey(outcome) => return self.end_survey(outcome),
        }
        Ok(())
    }

    fn end_upload(&mut self, batch: &Batch, outcome: Result<Vec<Hash>>) {
        self.tier.health.note(batch.traffic, &outcome);
        for (hash, posts) in self.uploads.finish(batch, &outcome) {
            for posted in posts {
                match &outcome {
                    Ok(absent) => self.ready.push_back(Ready { posted, is_unreadable: absent.contains(&hash) }),
                    Err(_) => self.outbox.leave(posted),
                }
            }
        }
    }

    fn end_segment(&mut self, outcome: Result<()>) {
        self.tier.health.note(Traffic::Log, &outcome);
        self.log_pause.note(&outcome);
        let Some(outgoing) = self.outgoing.take() else { return };
        if outcome.is_ok() {
            self.deletions.add(self.log.note_arrival(&outgoing.sealed).map(Object::Segment));
            self.finish(outgoing.posts);
        } else {
            self.outgoing = Some(Outgoing { is_under_way: false, ..outgoing });
        }
    }

    fn end_survey(&mut self, outcome: Result<Findings>) -> Result<()> {
        self.tier.health.note(Traffic::Surveys, &outcome);
        self.surveys.end(outcome.as_ref().ok().map(|findings| findings.contents));
        match outcome {
            Ok(Findings { segments, log_end, strays, .. }) => {
                self.tier.health.note_lost_segments(self.log.check_listing(&segments, log_end));
                self.deletions.add(segments.range(..self.log.needed().start).copied().map(Object::Segment));
                self.deletions.add(strays.into_iter().map(Object::Content));
                Ok(())
            }
            Err(foreign @ Error::Folder(_)) => Err(foreign),
            Err(_) => Ok(()),
        }
    }
}

fn entry_state(shared: &Shared, slot: Slot) -> Result<EntryState> {
    let Some(space) = shared.spaces.numbered(slot.space) else { return Ok(EntryState::OfNoTenant) };
    let row = |entry, packed| Ok(EntryState::Loggable(Box::new(Row::new(&space, slot.key, entry, packed))));
    let Some(entry) = shared.with_index(|index| index.entry(slot))? else { return row(None, None) };
    let Some(hash) = content_of(&slot.key, entry.value.as_ref()) else { return row(Some(entry), None) };
    let content = shared.with_index(|index| index.content(&hash))?.unwrap_or_default();
    match Place::of(&content) {
        Some(place) => row(Some(entry), place.packed()),
        None if content.stored_bytes == 0 => row(None, None),
        None => Ok(EntryState::NeedsUpload(space, Digest { hash, size: entry.size })),
    }
}

fn current_move(shared: &Shared, hash: Hash) -> Result<Option<Move>> {
    let place = shared.with_index(|index| index.content(&hash))?.as_ref().and_then(Place::of);
    Ok(place.and_then(Place::packed).map(|to| Move { hash: hash_bytes(&hash).to_vec(), to }))
}
