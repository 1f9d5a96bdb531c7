//! Bounded sets of threads for work that blocks, at which tenants take turns.
//!
//! A job is short: long work is handed over a slice at a time. One tenant never has more than three quarters of a set,
//! so jobs that hang on a disk or a bucket leave threads for the others.

use std::{collections::VecDeque, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

use crate::{Error, Result, priority::yield_to_serving};

/// Small jobs for one woken thread. Waking costs more than a few of them, yet a slow disk should be read in parallel.
const JOBS_PER_WAKE: usize = 16;
const IDLE_LIFETIME: Duration = Duration::from_secs(10);

/// Whether work has ended, or needs another turn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    Done,
    Unfinished,
}

/// The store's sets of threads.
pub struct Threads {
    /// Look-ups of a few keys, and reads of small content.
    pub quick: Workers,
    /// Reading of large content, and long look-ups. They run below the serving threads.
    pub bulk: Workers,
    /// Hashing and packing of large uploads, below the serving threads too. They hardly wait for a disk, so more of them
    /// than cores would only crowd out small calls.
    pub intake: Workers,
    /// Downloads from the bucket.
    pub bucket: Workers,
}

impl Threads {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            quick: Workers::new("disk", (4 * cores).clamp(16, 128), || {}),
            bulk: Workers::new("bulk", (2 * cores).clamp(8, 128), yield_to_serving),
            intake: Workers::with_share("intake", 2 * cores, cores, yield_to_serving),
            bucket: Workers::new("bucket", 64, || {}),
        }
    }
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Line {
    jobs: VecDeque<Job>,
    running: usize,
}

#[derive(Default)]
struct State {
    lines: HashMap<u32, Line>,
    /// The spaces that have jobs waiting, in the order of their turns.
    turns: VecDeque<u32>,
    threads: usize,
    /// Jobs for which no thread has been woken yet.
    unannounced: usize,
    is_closed: bool,
}

impl State {
    fn push(&mut self, space: u32, job: Job) {
        let line = self.lines.entry(space).or_default();
        if line.jobs.is_empty() {
            self.turns.push_back(space);
        }
        line.jobs.push_back(job);
    }

    fn next_turn(&self, max_running: usize) -> Option<usize> {
        self.turns.iter().position(|space| self.lines.get(space).is_some_and(|line| line.running < max_running))
    }

    fn take(&mut self, max_running: usize) -> Option<(u32, Job)> {
        let space = self.turns.remove(self.next_turn(max_running)?)?;
        let line = self.lines.get_mut(&space)?;
        let job = line.jobs.pop_front()?;
        line.running += 1;
        if !line.jobs.is_empty() {
            self.turns.push_back(space);
        }
        Some((space, job))
    }

    fn finish(&mut self, space: u32) {
        let Some(line) = self.lines.get_mut(&space) else { return };
        line.running -= 1;
        if line.running == 0 && line.jobs.is_empty() {
            self.lines.remove(&space);
        }
    }
}

struct Set {
    name: &'static str,
    max_threads: usize,
    /// Of one tenant.
    max_running: usize,
    on_start: fn(),
    state: Mutex<State>,
    has_jobs: Condvar,
}

impl Set {
    fn submit(self: &Arc<Self>, space: u32, job: Job) {
        let mut state = self.state.lock();
        state.push(space, job);
        self.wake(&mut state);
    }

    /// Gets one more thread to look for jobs, if there is one that it could take.
    fn wake(self: &Arc<Self>, state: &mut State) {
        if state.next_turn(self.max_running).is_none() || self.has_jobs.notify_one() {
            return;
        }
        if state.threads < self.max_threads {
            let set = self.clone();
            match std::thread::Builder::new().name(self.name.into()).spawn(move || set.work()) {
                Ok(_) => state.threads += 1,
                Err(error) => tracing::error!("cannot start a thread: {error}"),
            }
        }
    }

    fn work(&self) {
        (self.on_start)();
        let mut state = self.state.lock();
        let mut has_idled = false;
        loop {
            if let Some((space, job)) = state.take(self.max_running) {
                // A panic fails the one call, which learns of it from its dropped reply.
                MutexGuard::unlocked(&mut state, || drop(std::panic::catch_unwind(AssertUnwindSafe(job))));
                state.finish(space);
                has_idled = false;
            } else if has_idled || state.is_closed {
                state.threads -= 1;
                return;
            } else {
                has_idled = self.has_jobs.wait_for(&mut state, IDLE_LIFETIME).timed_out();
            }
        }
    }
}

/// The outcome of a job. The job runs whether or not this is kept.
pub struct Task<T>(oneshot::Receiver<T>);

impl<T: Send + 'static> Task<T> {
    /// For work that has to wait for something between its jobs.
    pub fn spawn(runtime: &tokio::runtime::Handle, work: impl Future<Output = T> + Send + 'static) -> Self {
        let (reply, outcome) = oneshot::channel();
        runtime.spawn(async move { drop(reply.send(work.await)) });
        Self(outcome)
    }

    /// Can be dropped midway without loss.
    pub async fn outcome(&mut self) -> Result<T> {
        (&mut self.0).await.map_err(|_| Error::Closed)
    }
}

fn job_of<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> (Job, Task<T>) {
    let (reply, outcome) = oneshot::channel();
    (Box::new(move || drop(reply.send(work()))), Task(outcome))
}

/// Does a bounded part of some work.
type Slice<W> = fn(&mut W) -> Result<Progress>;

/// Work that goes to the end of its tenant's line after each slice.
struct Sliced<W, T> {
    set: Arc<Set>,
    space: u32,
    work: Box<W>,
    slice: Slice<W>,
    last: Box<dyn FnOnce(Box<W>) -> Result<T> + Send>,
    reply: oneshot::Sender<Result<T>>,
}

impl<W: Send + 'static, T: Send + 'static> Sliced<W, T> {
    fn take_turn(mut self) {
        match (self.slice)(&mut self.work) {
            Ok(Progress::Unfinished) if self.reply.is_closed() => {}
            Ok(Progress::Unfinished) => {
                // No thread is woken, since this one is about to look for a job.
                let (set, space) = (self.set.clone(), self.space);
                set.state.lock().push(space, Box::new(|| self.take_turn()));
            }
            Ok(Progress::Done) => drop(self.reply.send((self.last)(self.work))),
            Err(error) => {
                // First, so that the caller finds what the work held given back.
                drop(self.work);
                let _ = self.reply.send(Err(error));
            }
        }
    }
}

/// One set of threads. They start when they are needed, and end when they are idle.
pub struct Workers(Arc<Set>);

impl Workers {
    fn new(name: &'static str, max_threads: usize, on_start: fn()) -> Self {
        Self::with_share(name, max_threads, max_threads - max_threads / 4, on_start)
    }

    fn with_share(name: &'static str, max_threads: usize, max_running: usize, on_start: fn()) -> Self {
        Self(Arc::new(Set {
            name,
            max_threads,
            max_running,
            on_start,
            state: Mutex::default(),
            has_jobs: Condvar::new(),
        }))
    }

    pub fn spawn<T: Send + 'static>(&self, space: u32, work: impl FnOnce() -> T + Send + 'static) -> Task<T> {
        let (job, task) = job_of(work);
        self.0.submit(space, job);
        task
    }

    /// Calls `slice` until it is done, a turn at a time, and gives `work` back.
    pub fn spawn_sliced<W: Send + 'static>(&self, space: u32, work: Box<W>, slice: Slice<W>) -> Task<Result<Box<W>>> {
        self.spawn_sliced_then(space, work, slice, Ok)
    }

    /// Like `spawn_sliced`, with `last` in the same turn as the last slice.
    pub fn spawn_sliced_then<W: Send + 'static, T: Send + 'static>(
        &self,
        space: u32,
        work: Box<W>,
        slice: Slice<W>,
        last: impl FnOnce(Box<W>) -> Result<T> + Send + 'static,
    ) -> Task<Result<T>> {
        let (reply, outcome) = oneshot::channel();
        let sliced = Sliced { set: self.0.clone(), space, work, slice, last: Box::new(last), reply };
        self.0.submit(space, Box::new(|| sliced.take_turn()));
        Task(outcome)
    }

    pub async fn run<T: Send + 'static>(
        &self,
        space: u32,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.spawn(space, work).outcome().await?
    }

    /// The read batcher: calls that arrive together wake a thread together.
    pub async fn run_batched<T: Send + 'static>(
        &self,
        space: u32,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (job, mut task) = job_of(work);
        {
            let mut state = self.0.state.lock();
            state.push(space, job);
            state.unannounced += 1;
        }
        let announcement = Announcement(&self.0);
        tokio::task::yield_now().await;
        drop(announcement);
        task.outcome().await?
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.0.state.lock().is_closed = true;
        self.0.has_jobs.notify_all();
    }
}

/// Wakes threads for the batch when it is dropped, so also if its call is cancelled.
struct Announcement<'a>(&'a Arc<Set>);

impl Drop for Announcement<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        let jobs = std::mem::take(&mut state.unannounced);
        for _ in 0..jobs.div_ceil(JOBS_PER_WAKE) {
            self.0.wake(&mut state);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;
    use crate::priority::BACKGROUND_NICENESS;

    #[tokio::test]
    async fn jobs_that_hang_leave_threads_for_another_tenant() {
        let workers = Workers::new("test", 4, || {});
        let gate = Arc::new(std::sync::OnceLock::new());
        let hang = |gate: Arc<std::sync::OnceLock<()>>| workers.spawn(1, move || *gate.wait());
        let hanging: Vec<_> = std::iter::repeat_n(gate.clone(), 100).map(hang).collect();
        assert_eq!(workers.run_batched(2, || Ok(7)).await.unwrap(), 7);
        gate.set(()).unwrap();
        for mut task in hanging {
            task.outcome().await.unwrap();
        }
    }

    #[test]
    fn a_newcomer_waits_for_one_job_of_a_flood() {
        let mut state = State::default();
        [1, 1, 1, 1, 2].into_iter().for_each(|space| state.push(space, Box::new(|| {})));
        let order: Vec<u32> = std::iter::from_fn(|| Some(state.take(usize::MAX)?.0)).collect();
        assert_eq!(order, [1, 2, 1, 1, 1]);
    }

    #[test]
    fn bulk_work_runs_below_its_caller() {
        let (sender, niceness) = mpsc::channel();
        let own = rustix::process::getpriority_process(None).unwrap();
        Threads::new().bulk.spawn(1, move || sender.send(rustix::process::getpriority_process(None).unwrap()));
        assert_eq!(niceness.recv().unwrap(), (own + BACKGROUND_NICENESS).min(19));
        assert_eq!(rustix::process::getpriority_process(None).unwrap(), own);
    }
}
