//! Hands the record of a call to the metrics, the traces and the audit log.

use crate::{
    audit::Audit,
    metrics::{CallCounters, CallDurations},
    record::{CallName, CallRecord},
    trace::Span,
};

/// Where one server's calls are recorded.
pub struct Recorder {
    audit: Audit,
    durations: CallDurations,
}

impl Recorder {
    /// `durations` is the name of the histogram of the calls' durations.
    pub fn new(audit: Audit, durations: &'static str) -> Self {
        Self { audit, durations: CallDurations::new(durations) }
    }

    /// Counts the call among its tenant's `counters`, and ends its span.
    pub fn measure(&self, record: &CallRecord, counters: &CallCounters, span: Option<&Span>) {
        if let CallName::Rpc(rpc) = record.name {
            counters.count(rpc, record.outcome);
            self.durations.record(rpc, record.duration);
        }
        if let Some(span) = span {
            span.end(record);
        }
    }

    /// Queues the call's line. Of the processes that a call passes, only the one that answers it does this.
    pub fn audit(&self, record: CallRecord) {
        self.audit.record(record);
    }

    /// Blocks until the queued lines are written.
    pub fn close(&self) {
        self.audit.close();
    }
}
