//! The flows of one thread, and the task that begins each new round.

use std::{
    cell::{Cell, OnceCell, RefCell},
    rc::{Rc, Weak},
    task::Poll,
    time::{Duration, Instant},
};

use cellgate_model::TenantName;
use foldhash::HashMap;
use tokio::sync::Notify;

use super::flow::{Flow, QUANTUM};

thread_local! {
    static SCHEDULER: Scheduler = Scheduler::default();
}

/// Lends this thread's scheduler.
pub fn with<T>(work: impl FnOnce(&Scheduler) -> T) -> T {
    SCHEDULER.with(work)
}

/// The turn that the running task has.
#[derive(Clone, Copy)]
struct Turn {
    ends_at: Instant,
    waited: Duration,
}

/// Decides which flow's task runs next on one thread.
#[derive(Default)]
pub struct Scheduler {
    flows: RefCell<HashMap<TenantName, Weak<Flow>>>,
    /// Those that have used up this round.
    waiting: RefCell<Vec<Rc<Flow>>>,
    /// Wakes the task that begins rounds, which is started when it is first needed.
    rounds: OnceCell<Rc<Notify>>,
    turn: Cell<Option<Turn>>,
    /// The flow that the running task has turned out to belong to.
    assignment: Cell<Option<Rc<Flow>>>,
}

impl Scheduler {
    pub fn flow_of(&self, tenant: &TenantName) -> Rc<Flow> {
        let mut flows = self.flows.borrow_mut();
        if let Some(flow) = flows.get(tenant).and_then(Weak::upgrade) {
            return flow;
        }
        if flows.len() == flows.capacity() {
            flows.retain(|_, flow| flow.strong_count() > 0);
        }
        let flow = Rc::new(Flow::new(Instant::now()));
        flows.insert(tenant.clone(), Rc::downgrade(&flow));
        flow
    }

    pub fn assign_running_task(&self, tenant: &TenantName) {
        self.assignment.set(Some(self.flow_of(tenant)));
    }

    pub fn take_assignment(&self) -> Option<Rc<Flow>> {
        self.assignment.take()
    }

    pub fn turn_ends_at(&self) -> Option<Instant> {
        self.turn.get().map(|turn| turn.ends_at)
    }

    pub fn waited(&self) -> Duration {
        self.turn.get().map_or(Duration::ZERO, |turn| turn.waited)
    }

    /// Gives a task of `flow` its turn, and then passes the turn on or ends the flow's round.
    pub fn run<T>(&self, flow: &Rc<Flow>, parked_since: Option<Instant>, poll: impl FnOnce() -> Poll<T>) -> Poll<T> {
        let began = Instant::now();
        let waited = parked_since.map_or(Duration::ZERO, |since| began - since);
        self.turn.set(Some(Turn { ends_at: began + QUANTUM, waited }));
        let outcome = poll();
        self.turn.set(None);
        flow.charge(began, Instant::now());
        if flow.is_round_over() {
            self.await_next_round(flow);
        } else {
            flow.release_next();
        }
        outcome
    }

    fn await_next_round(&self, flow: &Rc<Flow>) {
        let mut waiting = self.waiting.borrow_mut();
        if !waiting.iter().any(|other| Rc::ptr_eq(other, flow)) {
            waiting.push(flow.clone());
        }
        let start = || {
            let wanted = Rc::new(Notify::new());
            tokio::task::spawn_local(begin_rounds(wanted.clone()));
            wanted
        };
        self.rounds.get_or_init(start).notify_one();
    }
}

async fn begin_rounds(wanted: Rc<Notify>) {
    loop {
        wanted.notified().await;
        // The kernel would let a thread that has just woken, as for a quiet tenant's call, wait for milliseconds.
        std::thread::yield_now();
        // The runtime looks at its sockets before this returns.
        tokio::task::yield_now().await;
        for flow in with(|scheduler| scheduler.waiting.take()) {
            flow.begin_round();
            flow.release_next();
        }
    }
}
