//! Conventions of topology's registry services.

use crate::v1;

impl v1::ClassifyType {
    /// `route`, `login` or `session_prefix`, in any case and with or without the separator.
    pub fn from_word(word: &str) -> Self {
        match word.to_ascii_lowercase().replace(['_', '-'], "").as_str() {
            "route" => Self::Route,
            "login" => Self::Login,
            "sessionprefix" => Self::SessionPrefix,
            _ => Self::Unspecified,
        }
    }
}

impl v1::TenantUsage {
    /// Resource ids of the metadata service that hold a tenant's usage begin with this.
    pub const PREFIX: &str = "usage/";
}
