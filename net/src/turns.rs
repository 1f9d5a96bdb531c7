//! Divides a serving thread's time between tenants.
//!
//! A runtime runs its tasks in the order in which they wake, so one call would wait behind a thousand of a flood. Here
//! the tasks of each tenant form a flow, as in FQ-CoDel. A flow that uses little of the thread runs at once. A busy one
//! runs in short rounds, and between two rounds the thread looks at its sockets and offers its core to other threads.
//!
//! All this costs time, so it happens only while the process serves more than one tenant.

mod contention;
mod flow;
mod scheduler;

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use cellgate_model::TenantName;

pub use self::{contention::keep_watch, flow::Work};
use self::{
    flow::{Flow, Ticket},
    scheduler::Scheduler,
};

/// Whose calls a connection carries.
#[derive(Default)]
enum Owner {
    #[default]
    Unknown,
    One(TenantName, Rc<Flow>),
    /// Its own task is not held back then, and each call goes by its tenant.
    Several,
}

/// Gives the tasks of one connection their turns.
#[derive(Default)]
pub struct Turns(RefCell<Owner>);

/// One task's place with the scheduler.
struct Task {
    kind: Work,
    /// Set for a call on a connection that several tenants share.
    flow: Option<Rc<Flow>>,
    parked: Option<Parked>,
}

struct Parked {
    flow: Rc<Flow>,
    ticket: Ticket,
    since: Instant,
}

impl Turns {
    /// For a connection that carries one tenant's calls only.
    pub fn of_tenant(tenant: &TenantName) -> Self {
        Self(Owner::One(tenant.clone(), scheduler::with(|scheduler| scheduler.flow_of(tenant))).into())
    }

    /// Says which tenant the running call is for.
    pub fn note_call(&self, tenant: &TenantName) {
        contention::note_call(tenant);
        let mut owner = self.0.borrow_mut();
        match &*owner {
            Owner::One(known, _) if known == tenant => return,
            Owner::Unknown => {
                *owner = Owner::One(tenant.clone(), scheduler::with(|scheduler| scheduler.flow_of(tenant)));
                return;
            }
            Owner::One(..) | Owner::Several => *owner = Owner::Several,
        }
        if contention::is_contended() {
            scheduler::with(|scheduler| scheduler.assign_running_task(tenant));
        }
    }

    /// Runs the connection's own work, or one of its calls, in its tenant's turns.
    pub async fn run<T>(&self, kind: Work, mut work: Pin<&mut impl Future<Output = T>>) -> T {
        let mut task = Task { kind, flow: None, parked: None };
        poll_fn(|cx| {
            if task.parked.is_none() && !contention::is_contended() {
                return work.as_mut().poll(cx);
            }
            scheduler::with(|scheduler| {
                // One that was made outside a turn would go to the wrong task.
                scheduler.take_assignment();
                let outcome = self.take_turn(scheduler, &mut task, cx, work.as_mut());
                task.flow = scheduler.take_assignment().or(task.flow.take());
                outcome
            })
        })
        .await
    }

    fn take_turn<T>(
        &self,
        scheduler: &Scheduler,
        task: &mut Task,
        cx: &mut Context<'_>,
        work: Pin<&mut impl Future<Output = T>>,
    ) -> Poll<T> {
        if let Some(parked) = task.parked.take_if(|parked| parked.flow.is_released(parked.ticket)) {
            return scheduler.run(&parked.flow, Some(parked.since), || work.poll(cx));
        }
        if task.parked.is_some() {
            return Poll::Pending;
        }
        let Some(flow) = task.flow.clone().or_else(|| self.flow()) else {
            return work.poll(cx);
        };
        if flow.must_wait() {
            let ticket = flow.park(task.kind, cx.waker());
            task.parked = Some(Parked { flow, ticket, since: Instant::now() });
            return Poll::Pending;
        }
        scheduler.run(&flow, None, || work.poll(cx))
    }

    fn flow(&self) -> Option<Rc<Flow>> {
        match &*self.0.borrow() {
            Owner::One(_, flow) => Some(flow.clone()),
            Owner::Unknown | Owner::Several => None,
        }
    }
}

/// When the running task should stop, if it runs in a turn. It then wakes itself, and goes on in a later one.
pub(crate) fn turn_ends_at() -> Option<Instant> {
    contention::is_contended().then(|| scheduler::with(Scheduler::turn_ends_at)).flatten()
}

/// How long the running task has waited for this turn.
pub fn waited() -> Duration {
    if contention::is_contended() { scheduler::with(Scheduler::waited) } else { Duration::ZERO }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use tokio::task::{LocalSet, spawn_local};

    use super::*;

    #[tokio::test]
    async fn a_quiet_tenants_task_passes_a_flood_that_was_there_first_and_the_flood_keeps_its_order() {
        const FLOOD: usize = 200;
        let [noisy, quiet]: [TenantName; 2] = ["spoke-noisy", "spoke-quiet"].map(|name| name.parse().unwrap());
        contention::note_call(&noisy);
        contention::note_call(&quiet);
        let order = Rc::new(RefCell::new(Vec::new()));
        let task = |tenant: &TenantName, number: usize| {
            let turns = Turns::of_tenant(tenant);
            let order = order.clone();
            let work = async move {
                let began = Instant::now();
                while began.elapsed() < flow::QUANTUM {}
                order.borrow_mut().push(number);
            };
            spawn_local(async move { turns.run(Work::Call, pin!(work)).await })
        };
        let run_all = async {
            let mut tasks: Vec<_> = (0..FLOOD).map(|number| task(&noisy, number)).collect();
            tasks.push(task(&quiet, FLOOD));
            for task in tasks {
                task.await.unwrap();
            }
        };
        LocalSet::new().run_until(run_all).await;

        let mut order = order.take();
        let place = order.iter().position(|number| *number == FLOOD).unwrap();
        assert!(place < FLOOD / 2, "the quiet task ran after {place} others");
        order.remove(place);
        assert!(order.into_iter().eq(0..FLOOD));
    }
}
