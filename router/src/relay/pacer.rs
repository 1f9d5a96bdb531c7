//! Holds a stream back while its tenant is over its rate of bytes.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::Sleep;

use crate::admission::Rate;

/// The pause that one direction of a call owes.
#[derive(Default)]
pub struct Pacer(Option<Pin<Box<Sleep>>>);

impl Pacer {
    pub fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(pause) = &mut self.0 {
            ready!(pause.as_mut().poll(cx));
            self.0 = None;
        }
        Poll::Ready(())
    }

    pub fn spend(&mut self, rate: &Rate, bytes: usize) {
        // Timers count milliseconds, so smaller debts are left to add up.
        if let Some(pause) = rate.reserve(bytes as u64, Duration::MAX).filter(|pause| pause.as_millis() > 0) {
            self.0 = Some(Box::pin(tokio::time::sleep(pause)));
        }
    }
}
