//! The operations that finished lately, for clients that come back to ask.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_model::TenantName;
use foldhash::HashMap;

use super::operation::Operation;

const KEPT_FOR: Duration = Duration::from_mins(10);
/// What an operation takes beside its last message.
const OPERATION_BYTES: u64 = 1024;

/// Finished operations, up to a number of bytes. Room is taken from the tenant that has most.
pub struct Finished {
    capacity: u64,
    bytes: u64,
    by_name: HashMap<String, Arc<Operation>>,
    by_tenant: HashMap<TenantName, Line>,
}

/// One tenant's operations, oldest first.
#[derive(Default)]
struct Line {
    kept: VecDeque<Kept>,
    bytes: u64,
}

struct Kept {
    name: String,
    bytes: u64,
    finished_at: Instant,
}

impl Finished {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, bytes: 0, by_name: HashMap::default(), by_tenant: HashMap::default() }
    }

    pub fn get(&self, name: &str) -> Option<Arc<Operation>> {
        self.by_name.get(name).cloned()
    }

    pub fn add(&mut self, operation: Arc<Operation>, now: Instant) {
        let bytes = OPERATION_BYTES + operation.frame().len() as u64;
        let line = self.by_tenant.entry(operation.tenant.clone()).or_default();
        line.kept.push_back(Kept { name: operation.name.clone(), bytes, finished_at: now });
        line.bytes += bytes;
        self.bytes += bytes;
        self.by_name.insert(operation.name.clone(), operation);
        while self.bytes > self.capacity
            && let Some(largest) = self.by_tenant.values_mut().max_by_key(|line| line.bytes)
            && let Some(oldest) = largest.kept.pop_front()
        {
            largest.bytes -= oldest.bytes;
            self.bytes -= oldest.bytes;
            self.by_name.remove(&oldest.name);
        }
    }

    pub fn expire(&mut self, now: Instant) {
        for line in self.by_tenant.values_mut() {
            while let Some(oldest) = line.kept.pop_front_if(|oldest| now > oldest.finished_at + KEPT_FOR) {
                line.bytes -= oldest.bytes;
                self.bytes -= oldest.bytes;
                self.by_name.remove(&oldest.name);
            }
        }
        self.by_tenant.retain(|_, line| !line.kept.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use cellgate_proto::DigestFunction;

    use super::*;

    #[test]
    fn a_flood_pushes_out_its_own_operations_and_time_all() {
        let now = Instant::now();
        let mut finished = Finished::new(20 * OPERATION_BYTES);
        let operation = |tenant: &str, name: String| {
            Operation::new(name, tenant.parse().unwrap(), DigestFunction::Sha256.digest(b"action"))
        };
        finished.add(operation("spoke-quiet", "quiet".into()), now);
        for number in 0..100 {
            finished.add(operation("spoke-busy", number.to_string()), now);
        }
        assert!(finished.get("quiet").is_some() && finished.get("99").is_some());
        assert!(finished.get("80").is_none());
        finished.expire(now + KEPT_FOR);
        assert!(finished.get("quiet").is_some());
        finished.expire(now + 2 * KEPT_FOR);
        assert_eq!((finished.by_name.len(), finished.by_tenant.len(), finished.bytes), (0, 0, 0));
    }
}
