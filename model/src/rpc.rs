//! Every call that clients can make, and what each needs.

use cellgate_proto::{Refusal, resource};
use http::StatusCode;
use tonic::Code;

use crate::Rights;

/// What field 1 of a call's first message holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NameField {
    Instance,
    /// A ByteStream resource name or an operation name, which begins with the instance name.
    Resource,
}

macro_rules! calls {
    (grpc { $($service:literal { $($rpc:ident: $right:expr;)* })* } http { $($http:ident: $http_right:expr;)* }) => {
        /// A call of the cache protocols, over gRPC or HTTP.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Rpc { $($($rpc,)*)* $($http,)* }

        impl Rpc {
            pub const ALL: &[Self] = &[$($(Self::$rpc,)*)* $(Self::$http,)*];

            pub fn from_grpc_path(path: &str) -> Option<Self> {
                match path {
                    $($(concat!("/", $service, "/", stringify!($rpc)) => Some(Self::$rpc),)*)*
                    _ => None,
                }
            }

            pub const fn grpc_path(self) -> Option<&'static str> {
                match self {
                    $($(Self::$rpc => Some(concat!("/", $service, "/", stringify!($rpc))),)*)*
                    $(Self::$http => None,)*
                }
            }

            /// As it stands in audit records and metrics.
            pub const fn name(self) -> &'static str {
                match self {
                    $($(Self::$rpc => stringify!($rpc),)*)*
                    $(Self::$http => stringify!($http),)*
                }
            }

            /// The caller needs any one of these.
            pub const fn needs(self) -> Rights {
                match self {
                    $($(Self::$rpc => $right,)*)*
                    $(Self::$http => $http_right,)*
                }
            }
        }
    };
}

calls! {
    grpc {
        "build.bazel.remote.execution.v2.Capabilities" {
            GetCapabilities: Rights::ALL;
        }
        "build.bazel.remote.execution.v2.ActionCache" {
            GetActionResult: Rights::READ;
            UpdateActionResult: Rights::WRITE_RESULTS;
        }
        "build.bazel.remote.execution.v2.ContentAddressableStorage" {
            FindMissingBlobs: Rights::READ.or(Rights::WRITE_BLOBS);
            BatchReadBlobs: Rights::READ;
            BatchUpdateBlobs: Rights::WRITE_BLOBS;
            GetTree: Rights::READ;
            SplitBlob: Rights::READ;
            SpliceBlob: Rights::WRITE_BLOBS;
        }
        "google.bytestream.ByteStream" {
            Read: Rights::READ;
            Write: Rights::WRITE_BLOBS;
            QueryWriteStatus: Rights::WRITE_BLOBS;
        }
        "build.bazel.remote.asset.v1.Fetch" {
            FetchBlob: Rights::READ;
            FetchDirectory: Rights::READ;
        }
        "build.bazel.remote.asset.v1.Push" {
            PushBlob: Rights::PUSH_ASSETS;
            PushDirectory: Rights::PUSH_ASSETS;
        }
        "build.bazel.remote.execution.v2.Execution" {
            Execute: Rights::EXECUTE;
            WaitExecution: Rights::EXECUTE;
        }
        "google.longrunning.Operations" {
            GetOperation: Rights::EXECUTE;
            CancelOperation: Rights::EXECUTE;
        }
    }
    http {
        HttpHeadBlob: Rights::READ.or(Rights::WRITE_BLOBS);
        HttpGetBlob: Rights::READ;
        HttpPutBlob: Rights::WRITE_BLOBS;
        HttpGetResult: Rights::READ;
        HttpPutResult: Rights::WRITE_RESULTS;
        HttpGetValue: Rights::READ;
        HttpPutValue: Rights::WRITE_RESULTS;
        HttpFolder: Rights::ALL;
        HttpAuth: Rights::ALL;
        HttpInfo: Rights::ALL;
    }
}

impl Rpc {
    pub const fn is_grpc(self) -> bool {
        self.grpc_path().is_some()
    }

    pub const fn name_field(self) -> NameField {
        match self {
            Self::Read | Self::Write | Self::QueryWriteStatus => NameField::Resource,
            Self::WaitExecution | Self::GetOperation | Self::CancelOperation => NameField::Resource,
            _ => NameField::Instance,
        }
    }

    /// The instance name in field 1 of one of this call's messages.
    pub fn instance_in(self, name: &str) -> Result<&str, Refusal> {
        match self.name_field() {
            NameField::Instance => Ok(name),
            NameField::Resource => Ok(resource::split_instance(name)?.0),
        }
    }

    /// Whether a read-only tenant refuses it.
    pub const fn is_write(self) -> bool {
        !self.needs().has_any(Rights::READ)
    }

    pub const fn is_asset(self) -> bool {
        matches!(self, Self::FetchBlob | Self::FetchDirectory | Self::PushBlob | Self::PushDirectory)
    }

    pub const fn is_execution(self) -> bool {
        matches!(self, Self::Execute | Self::WaitExecution | Self::GetOperation | Self::CancelOperation)
    }

    pub const fn names_operation(self) -> bool {
        matches!(self, Self::WaitExecution | Self::GetOperation | Self::CancelOperation)
    }

    /// Whether its stream stays open for as long as an action takes.
    pub const fn watches_action(self) -> bool {
        matches!(self, Self::Execute | Self::WaitExecution)
    }

    /// Whether it is relayed to an external cell.
    pub const fn is_plain_cache_call(self) -> bool {
        self.is_grpc() && !self.is_execution()
    }

    /// Whether its stream is exempt from the limit on idle time.
    pub const fn may_stay_silent(self) -> bool {
        matches!(
            self,
            Self::SplitBlob
                | Self::SpliceBlob
                | Self::FetchBlob
                | Self::FetchDirectory
                | Self::Execute
                | Self::WaitExecution
        )
    }

    /// Whether it only fetches stored entries, so that a regional replica can answer it.
    pub const fn is_fetch(self) -> bool {
        matches!(
            self,
            Self::GetActionResult
                | Self::BatchReadBlobs
                | Self::GetTree
                | Self::Read
                | Self::HttpGetBlob
                | Self::HttpGetResult
                | Self::HttpGetValue
        )
    }
}

/// How a call ended, as audit records and metrics put it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Ok,
    NotFound,
    Denied,
    Error,
}

impl Outcome {
    pub const COUNT: usize = 4;

    pub const fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::NotFound => "not_found",
            Self::Denied => "denied",
            Self::Error => "error",
        }
    }
}

impl From<Code> for Outcome {
    fn from(code: Code) -> Self {
        match code {
            Code::Ok => Self::Ok,
            Code::NotFound => Self::NotFound,
            Code::PermissionDenied | Code::Unauthenticated => Self::Denied,
            _ => Self::Error,
        }
    }
}

impl From<StatusCode> for Outcome {
    fn from(status: StatusCode) -> Self {
        match status.as_u16() {
            200..300 => Self::Ok,
            404 => Self::NotFound,
            401 | 403 => Self::Denied,
            _ => Self::Error,
        }
    }
}
