//! Lets calls in within each tenant's limits and the router's own, and queues the rest briefly and fairly.

mod rate;
mod slots;
#[cfg(test)]
mod tests;
mod waits;

use std::{
    collections::VecDeque,
    sync::{
        Arc, OnceLock,
        atomic::{
            AtomicBool, AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::{Duration, Instant},
};

use cellgate_model::{Limits, Quota, time::millis_of};
use cellgate_proto::Refusal;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use self::slots::Slots;
pub use self::{rate::Rate, waits::skew};

/// What a call in flight can hold at the smallest windows: its state, a window, and a piece or two on their way.
const CALL_BYTES: u64 = 64 << 10;
/// What a call holds while it waits: its state, and a window of its request.
const WAITING_CALL_BYTES: u64 = 24 << 10;
/// What a stream that waits for an action holds.
const STREAM_BYTES: u64 = 8 << 10;

/// One tenant's limits and use at this router.
#[derive(Default)]
pub struct Share {
    slots: Slots,
    waiting: AtomicU64,
    calls: Rate,
    pub bytes: Rate,
    pub waits: waits::Waits,
    /// Streams that watch an action are counted apart, or a build's would crowd out its own cache calls.
    streams: OnceLock<Arc<Share>>,
}

impl Share {
    pub fn configure(&self, quota: &Quota) {
        self.slots.set_max(quota.calls_in_flight);
        self.calls.set(quota.calls_per_second);
        self.bytes.set(quota.bytes_per_second);
    }
}

struct Line {
    share: Arc<Share>,
    /// Each with when it came.
    calls: VecDeque<(oneshot::Sender<Permit>, Instant)>,
    /// Since when its first call has been waiting for other tenants' calls, and not for its own tenant's.
    ready_since: Instant,
}

/// A number of slots, and a line for each tenant that waits for one.
#[derive(Default)]
pub struct Gate {
    slots: Slots,
    waiting: AtomicU64,
    max_waiting: AtomicU64,
    /// How long a call waits for a limit that an operator has set.
    timeout_millis: AtomicU64,
    /// Memory has left it fewer slots than its limit allows. A call then waits for one as long as its client does.
    is_short_of_memory: AtomicBool,
    lines: Mutex<Vec<Line>>,
}

/// Each kind of call has its own slots, so that none crowds out another.
#[derive(Clone, Copy)]
pub struct Gates {
    pub builds: &'static Gate,
    pub api: &'static Gate,
    pub executions: &'static Gate,
    memory_bytes: u64,
}

impl Gates {
    /// They last as long as the process, which spares every call a shared reference count.
    pub fn new(limits: &Limits, memory_bytes: u64) -> Self {
        let gate = || &*Box::leak(Box::default());
        let gates = Self { builds: gate(), api: gate(), executions: gate(), memory_bytes };
        gates.configure(limits);
        gates
    }

    pub fn configure(&self, limits: &Limits) {
        let cache_calls = self.memory_bytes / 2 / CALL_BYTES;
        let streams = self.memory_bytes / 4 / STREAM_BYTES;
        for (gate, slots, waiting, affordable) in [
            (self.builds, limits.calls_in_flight, limits.calls_waiting, cache_calls),
            (self.api, limits.api_calls_in_flight, limits.api_calls_waiting, cache_calls / 4),
            (self.executions, limits.executions_in_flight, 0, streams),
        ] {
            gate.slots.set_max(Some(slots.min(affordable)));
            gate.is_short_of_memory.store(affordable < slots, Relaxed);
            gate.max_waiting.store(waiting.min(self.memory_bytes / 4 / WAITING_CALL_BYTES), Relaxed);
            gate.timeout_millis.store(millis_of(limits.queue_timeout), Relaxed);
        }
    }

    pub fn export(&self) {
        for (name, gate) in [("builds", self.builds), ("api", self.api), ("executions", self.executions)] {
            metrics::gauge!("cellgate_router_calls_in_flight", "gate" => name).set(gate.slots.taken() as f64);
            metrics::gauge!("cellgate_router_calls_waiting", "gate" => name).set(gate.waiting.load(Relaxed) as f64);
            // A tenant's slot may have been freed at another gate, and limits may have been raised.
            gate.let_in();
        }
    }
}

/// A call's slot, which is freed when this is dropped.
pub struct Permit {
    slot: Option<(&'static Gate, Arc<Share>)>,
    waited: Duration,
}

impl Permit {
    /// How long the call waited for other tenants' calls.
    pub fn waited(&self) -> Duration {
        self.waited
    }

    fn release(&mut self) -> Option<&'static Gate> {
        let (gate, share) = self.slot.take()?;
        share.slots.give_back();
        gate.slots.give_back();
        Some(gate)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.release().into_iter().for_each(Gate::let_in);
    }
}

fn over(limit: &str) -> Refusal {
    Refusal::exhausted(format!("this instance is over its limit of {limit}: try again shortly"))
}

impl Gate {
    /// A call may stall for minutes in its slot. So a tenant leaves as many free as it holds, up to a sixteenth of all.
    fn reserve_against(&self, share: &Share) -> u64 {
        share.slots.taken().min(self.slots.max() / 16)
    }

    fn try_take(&'static self, share: &Arc<Share>) -> Option<Permit> {
        if !self.slots.take_leaving(self.reserve_against(share)) {
            return None;
        }
        if !share.slots.take() {
            self.slots.give_back();
            return None;
        }
        Some(Permit { slot: Some((self, share.clone())), waited: Duration::ZERO })
    }

    /// Waits for the tenant's rates to allow a call, and returns the timeout that is left.
    async fn pace(&self, share: &Share) -> Result<Duration, Refusal> {
        let timeout = Duration::from_millis(self.timeout_millis.load(Relaxed));
        let for_bytes = share.bytes.reserve(0, timeout).ok_or_else(|| over("bytes a second (mib_per_second)"))?;
        let delay =
            share.calls.reserve(1, timeout).ok_or_else(|| over("calls a second (calls_per_second)"))?.max(for_bytes);
        if !delay.is_zero() {
            Box::pin(tokio::time::sleep(delay)).await;
        }
        Ok(timeout.saturating_sub(delay))
    }

    /// For streams that last too long to queue behind. A tenant gets one more only while it holds fewer than are free,
    /// so some are always left for the others.
    pub async fn admit_stream(&'static self, share: &Share) -> Result<Permit, Refusal> {
        self.pace(share).await?;
        let own = share.streams.get_or_init(Arc::default);
        let has_room = own.slots.taken() + self.slots.taken() < self.slots.max();
        let permit = has_room.then(|| self.try_take(own)).flatten();
        permit.ok_or_else(|| over("executions at one router (limits.executions_in_flight)"))
    }

    pub async fn admit(&'static self, share: &Arc<Share>) -> Result<Permit, Refusal> {
        let timeout = self.pace(share).await?;
        if let Some(permit) = (share.waiting.load(SeqCst) == 0).then(|| self.try_take(share)).flatten() {
            return Ok(permit);
        }
        let waits_for_memory = self.is_short_of_memory.load(Relaxed) && share.slots.has_room();
        let timeout = if waits_for_memory { Duration::MAX } else { timeout };
        let turn = Box::pin(tokio::time::timeout(timeout, self.enqueue(share))).await;
        turn.ok().and_then(Result::ok).ok_or_else(|| match share.slots.has_room() {
            true => Refusal::exhausted("the router is over its limit of calls in flight: try again shortly"),
            false => over("calls in flight (calls_in_flight)"),
        })
    }

    fn enqueue(&'static self, share: &Arc<Share>) -> oneshot::Receiver<Permit> {
        let (sender, turn) = oneshot::channel();
        let (mut lines, now) = (self.lines.lock(), Instant::now());
        let own = lines.iter().position(|line| Arc::ptr_eq(&line.share, share)).unwrap_or_else(|| {
            lines.push(Line { share: share.clone(), calls: VecDeque::new(), ready_since: now });
            lines.len() - 1
        });
        lines[own].calls.push_back((sender, now));
        share.waiting.fetch_add(1, SeqCst);
        self.waiting.fetch_add(1, SeqCst);
        self.serve(&mut lines);
        // The longest line loses its last call, so a flood cannot take the queue from others either.
        if self.waiting.load(SeqCst) > self.max_waiting.load(Relaxed)
            && let Some(longest) = lines.iter_mut().max_by_key(|line| line.calls.len())
            && longest.calls.pop_back().is_some()
        {
            self.leave(&longest.share);
        }
        turn
    }

    fn leave(&self, share: &Share) {
        share.waiting.fetch_sub(1, SeqCst);
        self.waiting.fetch_sub(1, SeqCst);
    }

    fn let_in(&'static self) {
        if self.waiting.load(SeqCst) > 0 {
            self.serve(&mut self.lines.lock());
        }
    }

    /// A free slot goes to the tenant that holds fewest, and among those to the one that has waited longest.
    fn serve(&'static self, lines: &mut Vec<Line>) {
        let now = Instant::now();
        loop {
            lines.retain_mut(|line| {
                while line.calls.pop_front_if(|(call, _)| call.is_closed()).is_some() {
                    self.leave(&line.share);
                }
                if !line.share.slots.has_room() {
                    line.ready_since = now;
                }
                !line.calls.is_empty()
            });
            let ready = lines.iter_mut().filter(|line| line.share.slots.has_room());
            let Some(line) = ready.min_by_key(|line| (line.share.slots.taken(), line.ready_since)) else {
                return;
            };
            let Some(mut permit) = self.try_take(&line.share) else { return };
            self.leave(&line.share);
            let Some((call, came_at)) = line.calls.pop_front() else { return };
            permit.waited = now.saturating_duration_since(line.ready_since.max(came_at));
            line.ready_since = now;
            if let Err(mut unwanted) = call.send(permit) {
                unwanted.release();
            }
        }
    }
}
