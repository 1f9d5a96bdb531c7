//! Failures of the database, in an operator's words.

use std::{error::Error, fmt, io::ErrorKind};

use tonic::Status;

/// PostgreSQL's code for a write to a server that only reads.
const READ_ONLY: &str = "25006";
/// PostgreSQL's code for a lock that was not granted in time.
const LOCK_NOT_AVAILABLE: &str = "55P03";
/// PostgreSQL's code for a server that has no connection to spare.
const TOO_MANY_CONNECTIONS: &str = "53300";
/// PostgreSQL's codes for a server that is starting or stopping begin with this.
const OPERATOR_INTERVENTION: &str = "57";

/// Why a statement did not run.
#[derive(Debug)]
pub enum DatabaseError {
    Silent,
    Failed(sqlx::Error),
}

impl DatabaseError {
    /// Whether waiting may cure it. A wrong password or a certificate that is not trusted needs a person.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Silent | Self::Failed(sqlx::Error::PoolTimedOut) => true,
            Self::Failed(sqlx::Error::Io(error)) => error.kind() != ErrorKind::InvalidData,
            Self::Failed(_) => self.code().is_some_and(|code| {
                [READ_ONLY, LOCK_NOT_AVAILABLE, TOO_MANY_CONNECTIONS].contains(&code.as_str())
                    || code.starts_with(OPERATOR_INTERVENTION)
            }),
        }
    }

    fn code(&self) -> Option<String> {
        let Self::Failed(sqlx::Error::Database(error)) = self else { return None };
        error.code().map(String::from)
    }
}

impl fmt::Display for DatabaseError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent => write!(out, "the database does not answer"),
            Self::Failed(sqlx::Error::PoolTimedOut) => write!(out, "the database takes no connection"),
            Self::Failed(sqlx::Error::Io(error)) => match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(reason)) => explain_certificate(reason, out),
                _ => write!(out, "the connection to the database failed: {error}"),
            },
            Self::Failed(sqlx::Error::Database(error)) => match self.code().as_deref() {
                Some(READ_ONLY) => write!(out, "the database only reads: its address must lead to the primary"),
                Some(LOCK_NOT_AVAILABLE) => write!(out, "another session holds a lock in the database"),
                _ => write!(out, "the database refused: {}", error.message()),
            },
            Self::Failed(error) => write!(out, "the database failed: {error}"),
        }
    }
}

fn explain_certificate(reason: &rustls::CertificateError, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    match reason {
        rustls::CertificateError::UnknownIssuer | rustls::CertificateError::BadSignature => write!(
            out,
            "the database's certificate is not trusted: add its CA to the system's, or name the CA's file with \
             sslrootcert=FILE in the database's URL"
        ),
        other => write!(out, "the database's certificate is not trusted: {other}"),
    }
}

impl Error for DatabaseError {}

impl From<sqlx::Error> for DatabaseError {
    fn from(error: sqlx::Error) -> Self {
        Self::Failed(error)
    }
}

impl From<DatabaseError> for Status {
    fn from(error: DatabaseError) -> Self {
        Status::unavailable(error.to_string())
    }
}
