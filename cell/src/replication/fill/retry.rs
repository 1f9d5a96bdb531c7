//! Decides whether to ask a peer, and whether to ask it again.

use std::time::Duration;

use cellgate_cache::Want;
use cellgate_model::{CellId, Placement};
use cellgate_store::Kind;
use tonic::Code;

/// How long a peer that has announced no restart is tried.
const TIMEOUT: Duration = Duration::from_millis(500);

/// What it costs a build to go on without a peer's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// A result that is missed, or a blob that is called absent, is only built or uploaded again.
    Optional,
    /// A blob that was leased and then cannot be read fails the build.
    Required,
}

impl Need {
    /// For reading these entries.
    pub fn of(wants: &[Want]) -> Self {
        if wants.iter().any(|want| want.key.kind == Kind::Blob) { Self::Required } else { Self::Optional }
    }
}

/// Whether an owner asks one of its sources.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consult {
    Ask,
    /// The move has ended, so all that the source had is here.
    MoveEnded,
    /// Without this, a tenant that was moved off a dead cell could not even upload.
    SourceDown,
}

/// `placement` is the tenant's in the latest snapshot, which may be newer than the call.
pub fn consult(placement: Option<&Placement>, owner: CellId, source: CellId, need: Need) -> Consult {
    let Some(placement) = placement else { return Consult::Ask };
    match placement.source(source) {
        None if placement.is_owner(owner) => Consult::MoveEnded,
        Some(listed) if listed.down_since.is_some() && need == Need::Optional => Consult::SourceDown,
        _ => Consult::Ask,
    }
}

/// A call to a peer that failed, and what is known just after it.
#[derive(Clone, Copy, Debug)]
pub struct Failed {
    pub code: Code,
    /// Since the first attempt.
    pub elapsed: Duration,
    /// How long calls wait for the peer, if it has announced a restart.
    pub restart_hold: Option<Duration>,
    /// Whether this cell is draining.
    pub is_stopping: bool,
}

/// What follows a failed call to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Retry,
    GiveUp,
}

pub fn after_failure(failed: Failed) -> Next {
    let has_time = failed.elapsed < failed.restart_hold.unwrap_or(TIMEOUT);
    if failed.code == Code::Unavailable && has_time && !failed.is_stopping { Next::Retry } else { Next::GiveUp }
}

#[cfg(test)]
mod tests {
    use cellgate_model::{Source, Timestamp};

    use super::*;

    #[test]
    fn a_source_is_asked_unless_the_move_has_ended_or_it_is_down_and_can_be_done_without() {
        let cell = |number| CellId::new(number).unwrap();
        let placed = |owner, sources: &[Source]| Placement {
            owner: Some(cell(owner)),
            sources: sources.into(),
            ..Placement::default()
        };
        let up = Source { cell: cell(2), until: None, down_since: None, is_spare: false };
        let down = Source { down_since: Some(Timestamp::from_millis(1)), ..up };
        let cases = [
            ("up", Some(placed(1, &[up])), Need::Optional, Consult::Ask),
            ("down, for a result", Some(placed(1, &[down])), Need::Optional, Consult::SourceDown),
            ("down, for a blob", Some(placed(1, &[down])), Need::Required, Consult::Ask),
            (
                "another one is down",
                Some(placed(1, &[up, Source { cell: cell(3), ..down }])),
                Need::Optional,
                Consult::Ask,
            ),
            ("the move has ended", Some(placed(1, &[])), Need::Required, Consult::MoveEnded),
            ("the tenant has moved on", Some(placed(3, &[])), Need::Required, Consult::Ask),
            ("the tenant is gone", None, Need::Optional, Consult::Ask),
        ];
        for (name, placement, need, expected) in cases {
            assert_eq!(consult(placement.as_ref(), cell(1), cell(2), need), expected, "{name}");
        }
    }

    #[test]
    fn only_an_unavailable_peer_is_asked_again_and_for_longer_while_it_restarts() {
        let fresh = Failed { code: Code::Unavailable, elapsed: Duration::ZERO, restart_hold: None, is_stopping: false };
        let hold = Duration::from_secs(30);
        let restarting = Failed { restart_hold: Some(hold), ..fresh };
        let cases = [
            (fresh, Next::Retry),
            (Failed { elapsed: TIMEOUT, ..fresh }, Next::GiveUp),
            (Failed { code: Code::ResourceExhausted, ..fresh }, Next::GiveUp),
            (Failed { elapsed: TIMEOUT, ..restarting }, Next::Retry),
            (Failed { elapsed: hold, ..restarting }, Next::GiveUp),
            (Failed { is_stopping: true, ..restarting }, Next::GiveUp),
        ];
        for (failed, expected) in cases {
            assert_eq!(after_failure(failed), expected, "{failed:?}");
        }
    }
}
