//! Shares a pool's slots among tenants by weight.
//!
//! Each tenant has a line, in order of priority. A free slot goes to the waiting tenant that has had the least slot
//! time for its weight. A tenant that begins to wait starts level with the least served one, so it has neither credit
//! nor debt from the past, and if it runs nothing the next slot is its own.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_model::TenantName;
use cellgate_proto::Refusal;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// Priority, then order of arrival.
type Rank = (i32, u64);

struct Line {
    waiting: BTreeMap<Rank, oneshot::Sender<Slot>>,
    running: u32,
    weight: u32,
    /// Slot seconds over weight, up to `State::counted_at`.
    served: f64,
    /// Since when its first action has been first.
    first_since: Instant,
}

struct State {
    slots: u32,
    max_waiting: usize,
    lines: HashMap<TenantName, Line>,
    arrivals: u64,
    counted_at: Instant,
    /// For each tenant, the sum and the number of waits at the front of its line.
    front_waits: HashMap<TenantName, (Duration, u32)>,
}

/// One pool's slots, and the actions that wait for them.
pub struct Queue(Mutex<State>);

/// A slot is free again when this is dropped.
pub struct Slot(Option<(Arc<Queue>, TenantName)>);

/// An action's place in its line, which it leaves when this is dropped.
pub struct Place {
    queue: Arc<Queue>,
    tenant: TenantName,
    rank: Rank,
}

/// Resolves to a slot when its action may run.
pub struct Turn(oneshot::Receiver<Slot>);

fn full() -> Refusal {
    Refusal::exhausted("the pool's queue is full (queue), and this instance has the most actions in it: try again")
}

impl Turn {
    /// Fails if the action had to make room for another tenant's.
    pub async fn wait(self) -> Result<Slot, Refusal> {
        self.0.await.map_err(|_| full())
    }
}

impl Queue {
    pub fn new(slots: u32, max_waiting: usize) -> Arc<Self> {
        let (lines, front_waits) = Default::default();
        let state = State { slots, max_waiting, lines, arrivals: 0, counted_at: Instant::now(), front_waits };
        Arc::new(Self(Mutex::new(state)))
    }

    pub fn resize(self: &Arc<Self>, slots: u32, max_waiting: usize) {
        let state = &mut *self.0.lock();
        state.slots = slots;
        state.max_waiting = max_waiting;
        state.count_time(Instant::now());
        self.hand_out(state);
    }

    /// A lower `priority` goes first, among one tenant's actions.
    pub fn join(self: &Arc<Self>, tenant: &TenantName, weight: u32, priority: i32) -> Result<(Place, Turn), Refusal> {
        let state = &mut *self.0.lock();
        let now = Instant::now();
        state.count_time(now);
        let waiting = state.lines.values().filter(|line| !line.waiting.is_empty());
        let level = waiting.map(|line| line.served).min_by(f64::total_cmp).unwrap_or(0.0);
        let new = || Line { waiting: BTreeMap::new(), running: 0, weight, served: level, first_since: now };
        let line = state.lines.entry(tenant.clone()).or_insert_with(new);
        if line.waiting.is_empty() {
            line.served = level;
            line.first_since = now;
        }
        state.arrivals += 1;
        let rank = (priority, state.arrivals);
        let (sender, turn) = oneshot::channel();
        line.weight = weight.max(1);
        line.waiting.insert(rank, sender);
        self.hand_out(state);

        // The longest line loses its last action, so a flood cannot take the queue from others either.
        if state.lines.values().map(|line| line.waiting.len()).sum::<usize>() > state.max_waiting {
            let longest = state.lines.iter_mut().max_by_key(|(name, line)| (line.waiting.len(), *name == tenant));
            if longest.and_then(|(_, line)| line.waiting.pop_last()).is_some_and(|(lost, _)| lost == rank) {
                return Err(full());
            }
        }
        Ok((Place { queue: self.clone(), tenant: tenant.clone(), rank }, Turn(turn)))
    }

    fn hand_out(self: &Arc<Self>, state: &mut State) {
        let mut running: u32 = state.lines.values().map(|line| line.running).sum();
        let claim = |line: &Line| (line.served, f64::from(line.running) / f64::from(line.weight), line.first_since);
        while running < state.slots
            && let Some((tenant, line)) = (state.lines.iter_mut().filter(|(_, line)| !line.waiting.is_empty()))
                .min_by(|a, b| claim(a.1).partial_cmp(&claim(b.1)).unwrap_or(std::cmp::Ordering::Equal))
            && let Some((_, action)) = line.waiting.pop_first()
        {
            if let Err(mut unwanted) = action.send(Slot(Some((self.clone(), tenant.clone())))) {
                unwanted.0 = None;
                continue;
            }
            running += 1;
            line.running += 1;
            let (sum, count) = state.front_waits.entry(tenant.clone()).or_default();
            *sum += state.counted_at - std::mem::replace(&mut line.first_since, state.counted_at);
            *count += 1;
        }
        state.lines.retain(|_, line| line.running > 0 || !line.waiting.is_empty());
    }

    /// How many actions wait, and how many run.
    pub fn load(&self) -> (usize, u32) {
        let add = |(waiting, running), line: &Line| (waiting + line.waiting.len(), running + line.running);
        self.0.lock().lines.values().fold((0, 0), add)
    }

    /// The highest tenant's mean wait at the front of its line over the median tenant's, since this was last asked.
    /// Waiting behind one's own actions is no unfairness, and is left out.
    pub fn take_skew(&self) -> f64 {
        let state = &mut *self.0.lock();
        let mut waits = std::mem::take(&mut state.front_waits);
        // A tenant that is never served must show too.
        for (tenant, line) in state.lines.iter().filter(|(_, line)| !line.waiting.is_empty()) {
            waits.entry(tenant.clone()).or_insert((line.first_since.elapsed(), 1));
        }
        let mut means: Vec<_> =
            waits.values().map(|(sum, count)| (*sum / *count).max(Duration::from_millis(1))).collect();
        means.sort_unstable();
        means.last().map_or(1.0, |highest| highest.div_duration_f64(means[(means.len() - 1) / 2]))
    }
}

impl State {
    fn count_time(&mut self, now: Instant) {
        let seconds = (now - self.counted_at).as_secs_f64();
        self.counted_at = self.counted_at.max(now);
        for line in self.lines.values_mut() {
            line.served += seconds * f64::from(line.running) / f64::from(line.weight);
        }
    }
}

impl Place {
    /// For when a more urgent request for the same action comes.
    pub fn hasten(&mut self, priority: i32) {
        let mut state = self.queue.0.lock();
        if let Some(line) = state.lines.get_mut(&self.tenant).filter(|_| priority < self.rank.0)
            && let Some(action) = line.waiting.remove(&self.rank)
        {
            self.rank.0 = priority;
            line.waiting.insert(self.rank, action);
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if let Some(line) = self.queue.0.lock().lines.get_mut(&self.tenant) {
            line.waiting.remove(&self.rank);
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let Some((queue, tenant)) = self.0.take() else { return };
        let state = &mut *queue.0.lock();
        state.count_time(Instant::now());
        if let Some(line) = state.lines.get_mut(&tenant) {
            line.running -= 1;
        }
        queue.hand_out(state);
    }
}

#[cfg(test)]
mod tests;
