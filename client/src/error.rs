//! How a call fails.

use cellgate_proto::Digest;
use tonic::{Code, Status};

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The server refused the call or an entry of its batch, fell silent, or could not be reached.
    #[error("{}", .0.message())]
    Status(Status),
    /// The server sent something other than the content of this digest.
    #[error("what came for {0} has another digest")]
    WrongBytes(Digest),
}

impl Error {
    pub fn code(&self) -> Code {
        match self {
            Self::Status(status) => status.code(),
            Self::WrongBytes(_) => Code::DataLoss,
        }
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::Status(status)
    }
}

/// Why a streamed write failed. The two sides stay apart, so that a caller does not blame the server for its own disk.
#[derive(Debug, thiserror::Error)]
pub enum WriteError<E> {
    /// The caller's stream of content failed.
    #[error(transparent)]
    Source(E),
    #[error(transparent)]
    Call(Error),
}
