//! The connections of one thread, and the bounds on those that have not proved who they are.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::Waker,
};

use tokio::sync::Notify;

/// Open calls on all untrusted connections of a thread. A real client's first call makes its connection trusted.
const UNTRUSTED_CALLS: usize = 4096;

#[derive(Clone, Copy, Default, PartialEq)]
enum Order {
    #[default]
    Serve,
    Drain,
    /// The peer has been told.
    Draining,
    Close,
}

#[derive(Default)]
struct Control {
    order: Cell<Order>,
    waker: Cell<Option<Waker>>,
    untrusted_calls: Cell<usize>,
}

impl Control {
    fn give(&self, order: Order) {
        self.order.set(order);
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

/// The open connections of one thread.
pub struct ConnectionTable {
    next_number: Cell<u64>,
    trusted: RefCell<BTreeMap<u64, Rc<Control>>>,
    /// Oldest first.
    untrusted: RefCell<BTreeMap<u64, Rc<Control>>>,
    untrusted_calls: Cell<usize>,
    count: Arc<AtomicUsize>,
    left: Notify,
    open: metrics::Gauge,
    refused: metrics::Counter,
}

impl ConnectionTable {
    pub fn new(server: &'static str, count: Arc<AtomicUsize>) -> Rc<Self> {
        let open = metrics::gauge!("cellgate_connections", "server" => server);
        let refused = metrics::counter!("cellgate_connections_refused_total", "server" => server);
        Self::with_metrics(count, open, refused)
    }

    fn with_metrics(count: Arc<AtomicUsize>, open: metrics::Gauge, refused: metrics::Counter) -> Rc<Self> {
        Rc::new(Self {
            next_number: Cell::new(0),
            trusted: RefCell::default(),
            untrusted: RefCell::default(),
            untrusted_calls: Cell::new(0),
            count,
            left: Notify::new(),
            open,
            refused,
        })
    }

    /// The oldest untrusted connection makes room, so idle ones cannot lock a real client out.
    pub fn add(self: &Rc<Self>, max_untrusted: usize) -> ConnectionHandle {
        while self.untrusted.borrow().len() >= max_untrusted.max(1) {
            let oldest = self.untrusted.borrow().keys().next().copied();
            self.expel(oldest);
        }
        let (number, control) = (self.next_number.replace(self.next_number.get() + 1), Rc::<Control>::default());
        self.untrusted.borrow_mut().insert(number, control.clone());
        self.open.increment(1);
        ConnectionHandle { table: self.clone(), number, control, trusted: Cell::new(false) }
    }

    fn take_untrusted(&self, number: u64) -> Option<Rc<Control>> {
        let control = self.untrusted.borrow_mut().remove(&number)?;
        self.untrusted_calls.update(|calls| calls - control.untrusted_calls.take());
        Some(control)
    }

    fn expel(&self, number: Option<u64>) {
        if let Some(control) = number.and_then(|number| self.take_untrusted(number)) {
            control.give(Order::Close);
            self.refused.increment(1);
        }
    }

    pub async fn drain(&self) {
        for connections in [&self.trusted, &self.untrusted] {
            connections.borrow().values().for_each(|control| control.give(Order::Drain));
        }
        // Nobody waits for an unauthenticated connection, beyond the moment that its first call needs to arrive.
        tokio::time::sleep(std::time::Duration::from_millis(if self.untrusted.borrow().is_empty() { 0 } else { 200 }))
            .await;
        while !self.trusted.borrow().is_empty() {
            self.left.notified().await;
        }
    }
}

/// One connection's place in the table.
pub struct ConnectionHandle {
    table: Rc<ConnectionTable>,
    number: u64,
    control: Rc<Control>,
    trusted: Cell<bool>,
}

impl ConnectionHandle {
    /// For calls from within the process, which count towards no limit and no metric of connections.
    pub fn without_socket() -> Self {
        ConnectionTable::with_metrics(Arc::new(1.into()), metrics::Gauge::noop(), metrics::Counter::noop()).add(1)
    }

    /// Any new order wakes `waker`.
    pub fn must_close(&self, waker: &Waker) -> bool {
        self.control.waker.set(self.control.waker.take().or_else(|| Some(waker.clone())));
        self.control.order.get() == Order::Close
    }

    /// True once for each order to drain.
    pub fn begins_to_drain(&self) -> bool {
        let begins = self.control.order.get() == Order::Drain;
        if begins {
            self.control.order.set(Order::Draining);
        }
        begins
    }

    pub fn dismiss(&self) {
        if self.control.order.get() == Order::Serve {
            self.control.give(Order::Drain);
        }
    }

    pub fn is_trusted(&self) -> bool {
        self.trusted.get()
    }

    pub fn trust(&self) {
        if !self.trusted.replace(true)
            && let Some(control) = self.table.take_untrusted(self.number)
        {
            self.table.trusted.borrow_mut().insert(self.number, control);
        }
    }

    /// Notes that a call began (1) or ended (-1). Past the bound, the connection with most calls is closed.
    pub fn count_untrusted_call(&self, change: isize) {
        let table = &self.table;
        if self.is_trusted() || !table.untrusted.borrow().contains_key(&self.number) {
            return;
        }
        self.control.untrusted_calls.update(|calls| calls.saturating_add_signed(change));
        table.untrusted_calls.update(|calls| calls.saturating_add_signed(change));
        if table.untrusted_calls.get() > UNTRUSTED_CALLS {
            let calls = |(_, control): &(&u64, &Rc<Control>)| control.untrusted_calls.get();
            let busiest = table.untrusted.borrow().iter().max_by_key(calls).map(|(number, _)| *number);
            table.expel(busiest);
        }
    }
}

impl Drop for ConnectionHandle {
    fn drop(&mut self) {
        self.table.take_untrusted(self.number);
        self.table.trusted.borrow_mut().remove(&self.number);
        self.table.count.fetch_sub(1, Relaxed);
        self.table.open.decrement(1);
        self.table.left.notify_one();
    }
}
