//! An external cell checks nothing, so the router holds every name in every message against the first.

use std::ops::ControlFlow;

use cellgate_model::{NameField, Rpc};
use cellgate_proto::{
    Refusal,
    scan::{Event, Scanner},
};

use crate::first_message::instance_in;

pub struct NameGuard {
    scanner: Scanner,
    rpc: Rpc,
    instance: String,
    first: Option<String>,
}

impl NameGuard {
    pub fn new(scanner: Scanner, rpc: Rpc, instance: &str) -> Self {
        Self { scanner, rpc, instance: instance.into(), first: None }
    }

    /// Called before the bytes are sent, so a message with another name never arrives whole.
    pub fn check(&mut self, data: &[u8]) -> Result<(), Refusal> {
        let Self { scanner, rpc, instance, first } = self;
        let flow = scanner.feed(data, &mut |event| {
            let is_sound = match (event, &*first) {
                (Event::Name(name), None) => {
                    instance_in(*rpc, first.insert(name.into())).is_ok_and(|named| named == instance)
                }
                (Event::Name(name), Some(first)) => name == first || (name.is_empty() && *rpc == Rpc::Write),
                // A later message of a unary call would name the empty instance by saying nothing.
                (Event::EndOfMessage, _) => {
                    let had_name = first.is_some();
                    if *rpc != Rpc::Write {
                        *first = None;
                    }
                    had_name || (instance.is_empty() && rpc.name_field() == NameField::Instance)
                }
            };
            if is_sound { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        if flow.is_break() {
            Err(Refusal::invalid("the request names more than one instance or resource"))
        } else {
            Ok(())
        }
    }
}
