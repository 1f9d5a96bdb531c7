//! Ends the calls that are overdue.
//!
//! A call sets no timer. One task for each thread looks at all of them ten times a second, which also lets it end a
//! call that nobody polls, such as one whose client has stopped reading.

use std::{
    rc::{Rc, Weak},
    sync::Arc,
    time::{Duration, Instant},
};

use cellgate_model::{Rpc, Snapshot, TenantName, TenantState, Timestamp};
use cellgate_proto::Refusal;

use super::{Call, OpenCalls, log::Subject};

const LOOK_EVERY: Duration = Duration::from_millis(100);

/// Runs for as long as its thread does.
pub async fn keep_watch(table: Rc<OpenCalls>, latest_snapshot: impl Fn() -> Arc<Snapshot>) {
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let snapshot = latest_snapshot();
        let instant = Instant::now();
        let now = Timestamp::now();
        let calls: Vec<Rc<Call>> = table.calls.borrow().iter().filter_map(|(_, call)| Weak::upgrade(call)).collect();
        for call in calls.iter().filter(|call| !call.log.is_refused()) {
            if let Some(refusal) = look_at(call, &snapshot, instant, now) {
                call.end(refusal);
            }
        }
        if calls.is_empty() {
            table.calls.borrow_mut().shrink_to_fit();
        }
    }
}

fn look_at(call: &Call, snapshot: &Snapshot, instant: Instant, now: Timestamp) -> Option<Refusal> {
    let subject = call.log.subject();
    let status = Status {
        rpc: call.rpc(),
        age: instant.saturating_duration_since(call.log.started),
        deadline: call.deadline.get(),
        // Counted in looks, not by the clock, so that a router which was itself frozen blames no client.
        idle: call.idle.replace(call.idle.get() + LOOK_EVERY),
        credential_ids: subject.credential().map_or(&[], |credential| &credential.ids),
        routed_to: match &*subject {
            Subject::Routed(route) => Some(&route.tenant.name),
            Subject::Unknown | Subject::Unrouted(_) => None,
        },
    };
    overdue(&status, snapshot, now)
}

/// What decides whether a call may go on.
#[derive(Clone, Copy, Debug)]
struct Status<'a> {
    rpc: Option<Rpc>,
    age: Duration,
    deadline: Option<Duration>,
    idle: Duration,
    credential_ids: &'a [String],
    routed_to: Option<&'a TenantName>,
}

/// Why the call must end now, if it must.
fn overdue(call: &Status, snapshot: &Snapshot, now: Timestamp) -> Option<Refusal> {
    let limits = snapshot.limits();
    if call.deadline.is_some_and(|deadline| call.age >= deadline) {
        return Some(Refusal::deadline("the call's deadline has passed"));
    }
    // The call that revokes a token is made with that token.
    if snapshot.is_revoked(call.credential_ids) && call.rpc != Some(Rpc::HttpAuth) {
        return Some(Refusal::unauthenticated("this credential was revoked"));
    }
    let Some(tenant) = call.routed_to else {
        // A call of the catalog names no instance, and has been given a deadline instead.
        let needs_name = call.rpc.is_some() || call.deadline.is_none();
        let is_late = needs_name && call.age >= limits.first_message_timeout;
        return is_late
            .then(|| Refusal::deadline("the request was too slow to name its instance (limits.first_message_secs)"));
    };
    if snapshot.tenants.get(tenant).is_none_or(|record| record.state_at(now) == TenantState::Disabled) {
        return Some(Refusal::denied(format!("instance \"{tenant}\" is disabled")));
    }
    let is_idle = call.idle >= limits.idle_timeout && !call.rpc.is_some_and(Rpc::may_stay_silent);
    is_idle.then(|| Refusal::deadline("nothing has moved on this call for too long (limits.idle_secs)"))
}

#[cfg(test)]
mod tests {
    use cellgate_model::{Record, Revocation, Tenant};
    use tonic::Code::{DeadlineExceeded, PermissionDenied, Unauthenticated};

    use super::*;

    #[test]
    fn a_call_ends_at_its_deadline_when_idle_and_when_its_access_does() {
        let [open, closing, gone] = ["spoke-open", "spoke-closing", "spoke-gone"].map(|name| name.parse().unwrap());
        let now = Timestamp::from_secs(1000);
        let mut snapshot = Snapshot::default();
        snapshot.put(Record::Tenant(Tenant::new(TenantName::clone(&open))));
        snapshot.put(Record::Tenant(Tenant { disabled_after: Some(now), ..Tenant::new(TenantName::clone(&closing)) }));
        snapshot.put(Record::Revocation(Revocation::new("revoked".into(), cellgate_model::Timestamp::now(), None)));

        let secs = Duration::from_secs;
        let revoked = ["revoked".to_owned()];
        let read = Status {
            rpc: Some(Rpc::Read),
            age: secs(3600),
            deadline: None,
            idle: secs(299),
            credential_ids: &[],
            routed_to: Some(&open),
        };
        for (call, expected) in [
            (read, None),
            (Status { deadline: Some(secs(3601)), ..read }, None),
            (Status { deadline: Some(secs(3600)), ..read }, Some(DeadlineExceeded)),
            (Status { idle: secs(300), ..read }, Some(DeadlineExceeded)),
            (Status { idle: secs(300), rpc: Some(Rpc::Execute), ..read }, None),
            (Status { credential_ids: &revoked, ..read }, Some(Unauthenticated)),
            (Status { credential_ids: &revoked, rpc: Some(Rpc::HttpAuth), ..read }, None),
            (Status { routed_to: Some(&closing), ..read }, Some(PermissionDenied)),
            (Status { routed_to: Some(&gone), ..read }, Some(PermissionDenied)),
            (Status { routed_to: None, age: secs(29), ..read }, None),
            (Status { routed_to: None, age: secs(30), ..read }, Some(DeadlineExceeded)),
            (Status { routed_to: None, rpc: None, deadline: Some(secs(7200)), ..read }, None),
        ] {
            assert_eq!(overdue(&call, &snapshot, now).map(|refusal| refusal.code), expected, "{call:?}");
        }
    }
}
