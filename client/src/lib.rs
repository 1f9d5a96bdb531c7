//! The one client of the Remote Execution API. It checks all content that it reads against its digest.
//!
//! A call passes three layers, from the outside in: retry, if the caller asked for it; the timeout on silence; and the
//! credential. Every request is made here from nothing, so none can carry a header of some other call.

mod client;
mod connection;
mod error;
mod reader;
mod retry;
#[cfg(test)]
mod tests;
mod timeout;
mod upload;

pub use self::{
    client::{Client, MAX_MESSAGE_BYTES},
    connection::{Connection, Credential},
    error::{Error, WriteError},
    reader::Reader,
};
