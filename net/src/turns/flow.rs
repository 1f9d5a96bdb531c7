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

/// A connection's task goes ahead of its flow's calls after this many of their turns.
const CALLS_BEFORE_CONNECTION: u32 = 64;

/// What a task does.
#[derive(Clone, Copy)]
pub enum Work {
    /// It reads and writes a connection. Behind thousands of calls it would answer a ping too late, and be taken for dead.
    Connection,
    Call,
}

/// A parked task's place in its line.
#[derive(Clone, Copy)]
pub struct Ticket {
    work: Work,
    number: u64,
}

/// Parked tasks, in the order in which they came.
#[derive(Default)]
struct Line {
    wakers: RefCell<VecDeque<Waker>>,
    /// How many have left it so far.
    released: Cell<u64>,
}

impl Line {
    fn is_empty(&self) -> bool {
        self.wakers.borrow().is_empty()
    }

    fn release_first(&self) {
        if let Some(waker) = self.wakers.borrow_mut().pop_front() {
            self.released.update(|count| count + 1);
            waker.wake();
        }
    }
}

/// The tasks of one tenant on one thread.
pub struct Flow {
    /// The time that it has used beyond the share of a light flow, as of `charged_at`.
    debt: Cell<Duration>,
    charged_at: Cell<Instant>,
    /// What it has used of this round, if it is busy.
    spent: Cell<Duration>,
    connections: Line,
    calls: Line,
    /// The calls that were released since a connection was.
    calls_in_a_row: Cell<u32>,
}

impl Flow {
    pub fn new(now: Instant) -> Self {
        Self {
            debt: Cell::default(),
            charged_at: now.into(),
            spent: Cell::default(),
            connections: Line::default(),
            calls: Line::default(),
            calls_in_a_row: 0.into(),
        }
    }

    pub fn is_round_over(&self) -> bool {
        self.spent.get() >= QUANTUM
    }

    pub fn has_parked(&self) -> bool {
        !self.connections.is_empty() || !self.calls.is_empty()
    }

    /// Whether a task that wakes has to join the line.
    pub fn must_wait(&self) -> bool {
        self.is_round_over() || self.has_parked()
    }

    fn line(&self, work: Work) -> &Line {
        match work {
            Work::Connection => &self.connections,
            Work::Call => &self.calls,
        }
    }

    pub fn park(&self, work: Work, waker: &Waker) -> Ticket {
        let line = self.line(work);
        let mut wakers = line.wakers.borrow_mut();
        wakers.push_back(waker.clone());
        Ticket { work, number: line.released.get() + wakers.len() as u64 }
    }

    pub fn is_released(&self, ticket: Ticket) -> bool {
        ticket.number <= self.line(ticket.work).released.get()
    }

    /// Wakes the task whose turn is next. One at a time, so that the runtime's own queue stays short.
    pub fn release_next(&self) {
        let is_connection_due = self.calls.is_empty() || self.calls_in_a_row.get() >= CALLS_BEFORE_CONNECTION;
        if is_connection_due && !self.connections.is_empty() {
            self.calls_in_a_row.set(0);
            self.connections.release_first();
        } else {
            self.calls_in_a_row.update(|count| count.saturating_add(1));
            self.calls.release_first();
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
    fn a_connection_does_not_wait_behind_all_of_its_flows_calls() {
        let flow = Flow::new(Instant::now());
        let calls: Vec<Ticket> = (0..1000).map(|_| flow.park(Work::Call, Waker::noop())).collect();
        let connection = flow.park(Work::Connection, Waker::noop());
        while !flow.is_released(connection) {
            flow.release_next();
        }
        let released = calls.iter().filter(|call| flow.is_released(**call)).count();
        assert_eq!(released, CALLS_BEFORE_CONNECTION as usize);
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
