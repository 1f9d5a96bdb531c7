//! An external cell checks nothing, so the router holds every name in every message against the first.

use std::ops::ControlFlow;

use cellgate_model::{NameField, Rpc};
use cellgate_proto::{
    Refusal,
    scan::{Event, Scanner},
};

/// Checks the names in one call's messages as they pass.
pub struct NameGuard {
    scanner: Scanner,
    names: Names,
}

struct Names {
    rpc: Rpc,
    /// The one that the call was routed by.
    instance: String,
    /// Of a Write, in its whole stream; of any other call, in the present message.
    first: Option<String>,
}

impl NameGuard {
    pub fn new(scanner: Scanner, rpc: Rpc, instance: &str) -> Self {
        Self { scanner, names: Names { rpc, instance: instance.into(), first: None } }
    }

    /// Called before the bytes are sent, so a message with another name never arrives whole.
    pub fn check(&mut self, data: &[u8]) -> Result<(), Refusal> {
        let mut judge = |event: Event| match self.names.allow(event) {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        };
        match self.scanner.feed(data, &mut judge)? {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => Err(Refusal::invalid("the request names more than one instance or resource")),
        }
    }
}

impl Names {
    fn allow(&mut self, event: Event) -> bool {
        match (event, &self.first) {
            (Event::Name(name), None) => {
                self.first = Some(name.into());
                self.rpc.instance_in(name).is_ok_and(|instance| instance == self.instance)
            }
            (Event::Name(name), Some(first)) => name == first || (name.is_empty() && self.rpc == Rpc::Write),
            // A later message of a unary call would name the empty instance by saying nothing.
            (Event::EndOfMessage, first) => {
                let had_name = first.is_some();
                if self.rpc != Rpc::Write {
                    self.first = None;
                }
                had_name || (self.instance.is_empty() && self.rpc.name_field() == NameField::Instance)
            }
        }
    }
}
