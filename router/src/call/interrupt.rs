//! How a call learns that it was ended from outside.

use std::{
    cell::{Cell, OnceCell},
    task::{Context, Waker},
};

use cellgate_proto::Refusal;

/// A signal that is raised once at most, with its reason.
#[derive(Default)]
pub struct Interrupt {
    reason: OnceCell<Box<Refusal>>,
    waker: Cell<Option<Waker>>,
}

impl Interrupt {
    /// `Err` once the signal has been raised. Until then, raising it wakes the task.
    pub fn check(&self, cx: &Context<'_>) -> Result<(), Refusal> {
        if let Some(reason) = self.reason.get() {
            return Err(Refusal::clone(reason));
        }
        let known = self.waker.take().filter(|known| known.will_wake(cx.waker()));
        self.waker.set(known.or_else(|| Some(cx.waker().clone())));
        Ok(())
    }

    pub fn raise(&self, reason: Refusal) {
        self.reason.get_or_init(|| Box::new(reason));
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}
