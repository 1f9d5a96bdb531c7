//! One tenant's use of one thread, and its tasks that wait for a turn.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    task::Waker,
    time::{Duration, Instant},
};

/// What a busy flow gets in one round. A quiet tenant's call waits about this long on each thread that it passes.
pub const QUANTUM: Duration = Duration::from_micros(150);
/// A flow is light while it takes less than one part in this many of the thread's time.
const LIGHT_SHARE: u32 = 8;
/// How far a light flow may run ahead of that share.
const BURST: Duration = Duration::from_millis(1);

/// A parked task's place in its flow's line.
#[derive(Clone, Copy)]
pub struct Ticket(u64);

/// The tasks of one tenant on one thread.
pub struct Flow {
    /// The time that it has used beyond the share of a light flow, as of `charged_at`.
    debt: Cell<Duration>,
    charged_at: Cell<Instant>,
    /// What it has used of this round, if it is busy.
    spent: Cell<Duration>,
    parked: RefCell<VecDeque<Waker>>,
    /// How many tasks have left the line so far.
    released: Cell<u64>,
}

impl Flow {
    pub fn new(now: Instant) -> Self {
        Self {
            debt: Cell::default(),
            charged_at: now.into(),
            spent: Cell::default(),
            parked: RefCell::default(),
            released: 0.into(),
        }
    }

    pub fn is_round_over(&self) -> bool {
        self.spent.get() >= QUANTUM
    }

    pub fn has_parked(&self) -> bool {
        !self.parked.borrow().is_empty()
    }

    /// Whether a task that wakes has to join the line.
    pub fn must_wait(&self) -> bool {
        self.is_round_over() || self.has_parked()
    }

    pub fn park(&self, waker: &Waker) -> Ticket {
        let mut parked = self.parked.borrow_mut();
        parked.push_back(waker.clone());
        Ticket(self.released.get() + parked.len() as u64)
    }

    pub fn is_released(&self, ticket: Ticket) -> bool {
        ticket.0 <= self.released.get()
    }

    /// Wakes the first task of the line. One at a time, so that the runtime's own queue stays short.
    pub fn release_next(&self) {
        if let Some(waker) = self.parked.borrow_mut().pop_front() {
            self.released.update(|count| count + 1);
            waker.wake();
        }
    }

    /// Counts a turn that lasted from `began` until `ended`.
    pub fn charge(&self, began: Instant, ended: Instant) {
        let used = ended - began;
        let forgiven = (ended - self.charged_at.replace(ended)) / LIGHT_SHARE;
        // Capped, so that a flow is light again soon after its flood.
        self.debt.set((self.debt.get().saturating_sub(forgiven) + used).min(2 * BURST));
        if self.debt.get() > BURST {
            self.spent.update(|spent| spent + used);
        }
    }

    pub fn begin_round(&self) {
        self.spent.set(Duration::ZERO);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a flow ever has to wait, if it works for `used` microseconds in each of 100 milliseconds.
    fn has_to_wait(flow: &Flow, clock: &mut Instant, used: u64) -> bool {
        for _ in 0..100 {
            flow.charge(*clock, *clock + Duration::from_micros(used));
            *clock += Duration::from_millis(1);
        }
        flow.must_wait()
    }

    #[test]
    fn only_a_flow_that_takes_much_of_the_thread_has_to_wait_and_only_while_it_does() {
        let mut clock = Instant::now();
        let flow = Flow::new(clock);
        assert!(!has_to_wait(&flow, &mut clock, 100));
        assert!(has_to_wait(&flow, &mut clock, 500));
        flow.begin_round();
        clock += Duration::from_millis(20);
        assert!(!has_to_wait(&flow, &mut clock, 100));
    }
}
