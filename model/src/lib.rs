//! The cluster's ids, records and access rules. Nothing here does I/O.

pub mod capabilities;
pub mod http_route;
pub mod status;
pub mod token;

pub use cellgate_proto::{
    AccountName, CellId, InstanceName, InvalidName, LIMITS, Limit, NameField, Outcome, RecordKey, Rights, Role, Rpc,
    TenantName, access, catalog, has_scratch_room, is_loopback, key, pattern, sequence, time,
};
