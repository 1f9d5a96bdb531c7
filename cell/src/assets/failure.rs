//! How a fetch fails.

use cellgate_proto::Refusal;

use super::unsupported::Unsupported;

/// The protocol tells an origin's failure apart from the call's own.
#[derive(Clone)]
pub enum Failure {
    /// Goes into the response.
    Origin { uri: String, refusal: Refusal },
    /// Ends the call.
    Call(Refusal),
    /// Ends the call too, with a detail for each qualifier.
    Unsupported(Vec<Unsupported>),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Call(refusal)
    }
}
