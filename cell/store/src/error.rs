//! What can go wrong in the store, and how a client is told.

use std::io;

use cellgate_model::status::bytes_in_words;
use cellgate_proto::{Digest, Refusal};
use http::StatusCode;
use tonic::Code;

/// The outcome of a call to the store.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call to the store failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the upload does not match its digest: it was declared as {declared}, and is {actual}")]
    Mismatch { declared: String, actual: Digest },
    #[error("the upload holds more than the {0} bytes that were declared or are allowed")]
    Overlong(u64),
    #[error("the upload is not valid zstd: {0}")]
    BadZstd(String),
    #[error("a blob of {} is larger than {limit}, which is {}", bytes_in_words(*size), bytes_in_words(*allowed))]
    TooLarge { size: u64, limit: &'static str, allowed: u64 },
    #[error("unfinished uploads fill {0}: try again when they are done")]
    Crowded(&'static str),
    #[error("the cell's disk is full: writes are refused until there is room, and reads go on")]
    DiskFull,
    #[error("the cell's disk failed: {0}")]
    Disk(String),
    #[error("the stored content is damaged, and counts as missing until it is uploaded again")]
    Damaged,
    #[error("the cell's index is damaged, and is being repaired")]
    IndexDamaged,
    #[error("the cell's object store is not available: {0}")]
    Bucket(String),
    #[error("the cell has no room for this content, and cannot read it from where it is: {0}")]
    Elsewhere(String),
    #[error("the tenant's data was purged or moved during this call")]
    Dropped,
    #[error("the cell's store is closed just now")]
    Closed,
    /// The data folder cannot be used; the text says why.
    #[error("{0}")]
    Folder(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => Self::Disk(error.to_string()),
        }
    }
}

/// Tells damage from what says nothing about a file, such as a lack of rights or of open files.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    let is_unreadable = error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error());
    is_unreadable || matches!(error.kind(), NotFound | UnexpectedEof | InvalidData)
}

impl From<fjall::Error> for Error {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Storage(error) => error.into(),
            fjall::Error::Io(error) => lsm_tree::Error::Io(error).into(),
            fjall::Error::Poisoned => Self::Disk("a write to the index did not succeed".into()),
            fjall::Error::Locked => Self::Closed,
            _ => Self::IndexDamaged,
        }
    }
}

impl From<lsm_tree::Error> for Error {
    fn from(error: lsm_tree::Error) -> Self {
        match error {
            lsm_tree::Error::Io(error) if !is_damage(&error) => error.into(),
            _ => Self::IndexDamaged,
        }
    }
}

impl From<prost::DecodeError> for Error {
    fn from(_: prost::DecodeError) -> Self {
        Self::IndexDamaged
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error {
            Error::Mismatch { .. } | Error::Overlong(_) | Error::BadZstd(_) => Refusal::invalid(message),
            Error::TooLarge { .. } => Refusal::too_large(message),
            Error::Crowded(_) => Refusal::exhausted(message),
            Error::DiskFull => Refusal::exhausted(message).over_http(StatusCode::INSUFFICIENT_STORAGE),
            Error::Damaged => Refusal::new(Code::DataLoss, message),
            Error::Disk(_) | Error::Folder(_) => Refusal::internal(message),
            Error::IndexDamaged | Error::Elsewhere(_) | Error::Bucket(_) | Error::Dropped | Error::Closed => {
                Refusal::unavailable(message)
            }
        }
    }
}
