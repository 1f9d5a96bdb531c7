//! Whether a call that its backend did not serve is sent again.

use std::time::Duration;

use cellgate_model::Health;

/// Long enough for a connection that died while idle to be replaced, and for the news of a restart to arrive.
const BRIEF_HOLD: Duration = Duration::from_millis(400);
/// Enough for a cell that was killed to start again. Bazel fails a remote build after three seconds of refusals.
const OUTAGE_HOLD: Duration = Duration::from_secs(10);

/// What to expect of a backend that gives no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
    /// It announced a restart, so calls wait for it for up to `hold`.
    Restarting {
        hold: Duration,
    },
    /// It went out unannounced, so lately that it may only be starting again.
    Returning,
    /// Topology takes it for healthy.
    Up,
    Down,
}

impl Outlook {
    /// A cell that closes its connections in good order announces a restart too, even while topology is down.
    pub fn of(health: Option<Health>, since_goodbye: Option<Duration>, hold: Duration) -> Self {
        match health {
            _ if since_goodbye.is_some_and(|since| since < hold) => Self::Restarting { hold },
            Some(Health::Restarting) => Self::Restarting { hold },
            Some(Health::Up) => Self::Up,
            Some(Health::Unknown | Health::Silent | Health::Failing) | None => Self::Down,
        }
    }

    /// For a tenant that executes, whose builds cannot go on without the cell. `outage` is how long it has been out.
    pub fn for_execution(self, outage: Duration) -> Self {
        match self {
            Self::Up | Self::Down if outage < OUTAGE_HOLD => Self::Returning,
            other => other,
        }
    }

    fn hold(self) -> Duration {
        match self {
            Self::Restarting { hold } => hold,
            Self::Returning => OUTAGE_HOLD,
            Self::Up => BRIEF_HOLD,
            Self::Down => Duration::ZERO,
        }
    }
}

/// Why a backend did not serve a call.
#[derive(Clone, Copy, Debug)]
pub enum Setback {
    /// It answered UNAVAILABLE, or 503.
    TurnedAway,
    /// It gave no answer, and cannot have acted on the call in a way that matters.
    Unreachable(Outlook),
}

/// One attempt that failed.
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub setback: Setback,
    /// It went to a replica or to an earlier owner, not to the owner.
    pub was_detour: bool,
    /// The router still has all that the client sent.
    pub can_resend: bool,
    /// Topology has given the tenant to another cell since the call was routed.
    pub has_moved: bool,
    /// Since the first attempt at this backend.
    pub waited: Duration,
}

/// What becomes of the call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// The client learns of the setback.
    GiveUp,
    TryOwner,
    SendAgain,
    SendAgainAfter(Duration),
}

/// `pause` is the next one of the call's backoff.
pub fn decide(attempt: Attempt, pause: Duration) -> Next {
    if !attempt.can_resend {
        return Next::GiveUp;
    }
    if attempt.was_detour {
        return Next::TryOwner;
    }
    match attempt.setback {
        Setback::TurnedAway if attempt.has_moved => Next::SendAgain,
        Setback::TurnedAway => Next::GiveUp,
        Setback::Unreachable(outlook) if attempt.has_moved || attempt.waited < outlook.hold() => {
            Next::SendAgainAfter(pause)
        }
        Setback::Unreachable(_) => Next::GiveUp,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOLD: Duration = Duration::from_secs(30);
    const PAUSE: Duration = Duration::from_millis(33);
    const RESTARTING: Outlook = Outlook::Restarting { hold: HOLD };

    #[test]
    fn a_restart_is_announced_by_topology_or_by_a_recent_goodbye() {
        let second = Duration::from_secs(1);
        for (health, since_goodbye, expected) in [
            (Some(Health::Restarting), None, RESTARTING),
            (Some(Health::Up), Some(second), RESTARTING),
            (Some(Health::Silent), Some(HOLD - second), RESTARTING),
            (Some(Health::Up), Some(HOLD), Outlook::Up),
            (Some(Health::Up), None, Outlook::Up),
            (Some(Health::Silent), Some(HOLD), Outlook::Down),
            (Some(Health::Failing), None, Outlook::Down),
            (Some(Health::Unknown), None, Outlook::Down),
            (None, None, Outlook::Down),
        ] {
            assert_eq!(Outlook::of(health, since_goodbye, HOLD), expected, "{health:?}, {since_goodbye:?}");
        }
    }

    #[test]
    fn a_call_is_sent_again_only_while_that_can_help() {
        let turned_away = Attempt {
            setback: Setback::TurnedAway,
            was_detour: false,
            can_resend: true,
            has_moved: false,
            waited: Duration::ZERO,
        };
        let silent = |outlook, millis| Attempt {
            setback: Setback::Unreachable(outlook),
            waited: Duration::from_millis(millis),
            ..turned_away
        };
        let later = Next::SendAgainAfter(PAUSE);
        for (attempt, expected) in [
            (turned_away, Next::GiveUp),
            (Attempt { has_moved: true, ..turned_away }, Next::SendAgain),
            (Attempt { was_detour: true, ..turned_away }, Next::TryOwner),
            (Attempt { was_detour: true, can_resend: false, ..turned_away }, Next::GiveUp),
            (Attempt { has_moved: true, can_resend: false, ..turned_away }, Next::GiveUp),
            (silent(Outlook::Up, 399), later),
            (silent(Outlook::Up, 400), Next::GiveUp),
            (silent(RESTARTING, 29_999), later),
            (silent(RESTARTING, 30_000), Next::GiveUp),
            (Attempt { can_resend: false, ..silent(RESTARTING, 0) }, Next::GiveUp),
            (Attempt { was_detour: true, ..silent(RESTARTING, 0) }, Next::TryOwner),
            (silent(Outlook::Down, 0), Next::GiveUp),
            (silent(Outlook::Down.for_execution(Duration::from_secs(9)), 9_000), later),
            (silent(Outlook::Down.for_execution(OUTAGE_HOLD), 0), Next::GiveUp),
            (silent(RESTARTING.for_execution(Duration::ZERO), 29_999), later),
            (Attempt { has_moved: true, ..silent(Outlook::Down, 60_000) }, later),
        ] {
            assert_eq!(decide(attempt, PAUSE), expected, "{attempt:?}");
        }
    }
}
