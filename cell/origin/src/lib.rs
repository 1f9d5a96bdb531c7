//! Gets content from where it comes from: web servers, archives and git repositories. Nothing here knows the store.
//!
//! Every error is a `Refusal` that describes the origin's failure, and holds no header and no URL's query.

mod allow;
mod archive;
mod checksum;
mod download;
mod git;
mod headers;
mod scratch;

pub use cellgate_proto::quoted;
pub use url::Url;

pub use self::{
    allow::{AllowList, shown, web_url},
    archive::{Links, Subdirectory, Unpacked, Unpacking},
    checksum::Checksum,
    download::{Attempts, Download, Wanted, is_transient},
    git::{Branch, Commit, Repository},
    headers::Headers,
    scratch::{Scratch, ScratchFile},
};

/// The origin sent something other than what it should have.
fn unusable(why: impl Into<std::borrow::Cow<'static, str>>) -> cellgate_proto::Refusal {
    cellgate_proto::Refusal::new(tonic::Code::Aborted, why)
}
