//! How a fetch fails.

use cellgate_proto::Refusal;

/// The protocol tells an origin's failure apart from the call's own.
#[derive(Clone)]
pub enum Failure {
    /// Goes into the response.
    Origin { uri: String, refusal: Refusal },
    /// Ends the call.
    Call(Refusal),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Call(refusal)
    }
}
