//! A bounded pool of units (bytes, threads, places) that tenants share fairly. It does no I/O.
//!
//! A tenant takes [`Permit`]s through its [`Share`] of a [`Pool`]. While nobody waits, that costs a few atomics. When
//! units are short, the waiting tenant that holds least goes first, and each tenant's requests go in order.
//!
//! A holder may stall for minutes, and nothing is ever taken back. So a tenant must leave as many units free as it
//! holds, up to a quarter of the pool: one alone gets three quarters, the next half of the rest, and so on.
//!
//! Do not wait for a permit while holding one of the same pool: calls that all do so can wait for one another.
//!
//! What can be thrown away needs no permit: [`FairCache`] takes its room from whoever has most.

mod cache;
mod ledger;
mod pool;
mod queue;
mod rules;
mod share;
#[cfg(test)]
mod tests;

pub use self::{
    cache::FairCache,
    pool::Permit,
    queue::Wait,
    share::{Pool, Share},
};
