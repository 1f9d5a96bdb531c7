//! The rules of the wall that routers and cells both apply, each by itself.

use std::time::Duration;

use cellgate_proto::Refusal;

use crate::{Rights, Rpc, Tenant, TenantState, Timestamp};

/// How long a tenant that left config.toml stays readable.
pub const REMOVED_TAIL: Duration = Duration::from_hours(7 * 24);

impl Tenant {
    /// The strictest of the setting, the calendar and the tail of a removed tenant.
    pub fn state_at(&self, now: Timestamp) -> TenantState {
        let tail_ends_at = self.removed_at.map(|at| at + REMOVED_TAIL);
        if self.state == TenantState::Disabled || now.has_reached(self.disabled_after) || now.has_reached(tail_ends_at)
        {
            TenantState::Disabled
        } else if self.state == TenantState::ReadOnly
            || now.has_reached(self.read_only_after)
            || self.removed_at.is_some()
        {
            TenantState::ReadOnly
        } else {
            TenantState::Active
        }
    }

    /// What is left of a credential's rights in this tenant's present state.
    pub fn narrow(&self, rights: Rights, now: Timestamp) -> Rights {
        match self.state_at(now) {
            TenantState::Active if self.execute => rights,
            TenantState::Active => rights & Rights::WRITE.or(Rights::ADMIN),
            TenantState::ReadOnly => rights & Rights::READ.or(Rights::ADMIN),
            TenantState::Disabled => Rights::NONE,
        }
    }

    /// Whether a caller who is known to be covered may make this call now.
    pub fn permits(&self, rpc: Rpc, rights: Rights, now: Timestamp) -> Result<(), Refusal> {
        let refuse = |state: &str| {
            let cause = if self.removed_at.is_none() { "" } else { ": it was removed from config.toml" };
            Err(Refusal::denied(format!("instance \"{}\" is {state}{cause}", self.name)))
        };
        match self.state_at(now) {
            TenantState::Disabled => refuse("disabled"),
            TenantState::ReadOnly if rpc.is_write() => refuse("read-only"),
            _ if rpc == Rpc::Execute && !self.execute => Err(Refusal::denied(format!(
                "instance \"{}\" may not run actions: it needs execute = true in config.toml",
                self.name
            ))),
            _ if rights.has_any(rpc.needs()) => Ok(()),
            _ => {
                let what = if rights == Rights::READ { "is read-only".into() } else { format!("may only {rights}") };
                let needs = rpc.needs().names().collect::<Vec<_>>().join(" or ");
                Err(Refusal::denied(format!("this caller {what}, and {} needs the right {needs}", rpc.name())))
            }
        }
    }
}

/// The same words for every tenant, so that they do not tell whether it exists.
pub fn not_covered() -> Refusal {
    Refusal::denied("this credential does not cover the instance that the request names")
}

/// The same words whether it is another tenant's, forgotten or was never begun.
pub fn no_such_operation() -> Refusal {
    Refusal::not_found("there is no such operation")
}

pub fn system_is_reserved() -> Refusal {
    Refusal::denied("the instance \"system\" is reserved for a cell's own probes")
}

/// What a miss becomes under `debug_denials`. It says only what the call itself resolved to.
pub fn debug_denial(tenant: &str) -> Refusal {
    Refusal::denied(format!("NOT_IN_INSTANCE: not found in the instance {tenant:?} (debug_denials is on)"))
}

/// Adds the way out to a refusal on `default`, which is where a client without an instance name lands.
pub fn with_default_hint(mut refusal: Refusal) -> Refusal {
    refusal.message.to_mut().push_str(
        "; a request without an instance name goes to \"default\": set --remote_instance_name=spoke-<your team>",
    );
    refusal
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_calendar_and_the_tail_tighten_the_state() {
        let at = Timestamp::from_millis;
        let tenant = Tenant::new("spoke-ab".parse().unwrap());
        let dated = Tenant { read_only_after: Some(at(100)), disabled_after: Some(at(200)), ..tenant.clone() };
        let states = [99, 100, 199, 200].map(|now| dated.state_at(at(now)));
        assert_eq!(states, [TenantState::Active, TenantState::ReadOnly, TenantState::ReadOnly, TenantState::Disabled]);

        let removed = Tenant { removed_at: Some(at(5)), ..tenant };
        assert_eq!(removed.state_at(at(4) + REMOVED_TAIL), TenantState::ReadOnly);
        assert_eq!(removed.state_at(at(5) + REMOVED_TAIL), TenantState::Disabled);

        let removed_while_disabled = Tenant { state: TenantState::Disabled, ..removed };
        assert_eq!(removed_while_disabled.state_at(at(6)), TenantState::Disabled);
    }
}
