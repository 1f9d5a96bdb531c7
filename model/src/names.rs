//! Names that have been checked, so that they are safe in paths, labels, headers and logs.

use std::{borrow::Borrow, fmt, str::FromStr, sync::Arc};

use cellgate_proto::{Refusal, resource::KEYWORDS};

use crate::CellId;

/// A name that breaks its rule, with that rule in words.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{shown:?} is not a valid {what}: {guess}{rule}")]
pub struct InvalidName {
    what: &'static str,
    shown: String,
    /// A question that offers the nearest valid name, or nothing.
    guess: String,
    rule: &'static str,
}

impl InvalidName {
    fn new(what: &'static str, text: &str, rule: &'static str) -> Self {
        Self { what, shown: text.chars().take(80).collect(), guess: String::new(), rule }
    }

    fn offering(self, name: Option<impl fmt::Display>) -> Self {
        Self { guess: name.map(|name| format!("did you mean \"{name}\"? Otherwise ")).unwrap_or_default(), ..self }
    }
}

impl From<InvalidName> for Refusal {
    fn from(error: InvalidName) -> Self {
        Refusal::invalid(error.to_string())
    }
}

macro_rules! checked_text {
    ($(#[$doc:meta])* $name:ident, $what:literal, $rule:expr, $valid:expr $(, $nearest:path)?) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(Arc<str>);

        impl $name {
            pub fn is_valid(text: &str) -> bool {
                $valid(text)
            }

            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = InvalidName;

            fn from_str(text: &str) -> Result<Self, InvalidName> {
                if Self::is_valid(text) {
                    return Ok(Self(text.into()));
                }
                Err(InvalidName::new($what, text, $rule)$(.offering($nearest(text)))?)
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str(&self.0)
            }
        }
    };
}

checked_text!(
    /// The canonical instance name of a tenant.
    TenantName,
    "instance name",
    "use \"spoke-\" and 2 to 63 lower-case letters, digits or hyphens, the first a letter (spoke-team-a), \
     \"default\", or an alias from config.toml",
    |text: &str| match text.strip_prefix("spoke-") {
        Some(slug) =>
            (2..=63).contains(&slug.len())
                && slug.starts_with(|c: char| c.is_ascii_lowercase())
                && slug.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-'),
        None => text == TenantName::DEFAULT || text == TenantName::SYSTEM,
    },
    TenantName::nearest
);

impl TenantName {
    /// What an empty instance name means.
    pub const DEFAULT: &str = "default";
    /// Reserved for a cell's own probes.
    pub const SYSTEM: &str = "system";

    pub fn system() -> Self {
        Self(Self::SYSTEM.into())
    }

    /// What was probably meant by a team's bare name, or by one with capitals or underscores.
    pub fn nearest(text: &str) -> Option<Self> {
        let text = text.trim().chars().take(80).collect::<String>().to_lowercase().replace(['_', ' '], "-");
        let name = format!("spoke-{}", text.strip_prefix("spoke-").unwrap_or(&text));
        Self::is_valid(&name).then(|| Self(name.into()))
    }

    pub fn is_default(&self) -> bool {
        self.as_str() == Self::DEFAULT
    }

    pub fn is_system(&self) -> bool {
        self.as_str() == Self::SYSTEM
    }
}

checked_text!(
    /// A name that a client may send: a tenant's own, or an alias.
    InstanceName,
    "alias",
    "use up to 200 letters, digits and \"-_.\" in segments joined by \"/\"; no segment may be \".\", \"..\" or a word \
     of the protocols (blobs, uploads, actions, actionResults, operations, capabilities, compressed-blobs, ac, cas), \
     and the first may not be \"api\"",
    |text: &str| text.len() <= 200
        && text.split('/').next() != Some("api")
        && text.split('/').all(|segment| {
            !["", ".", "..", "ac", "cas"].contains(&segment)
                && !KEYWORDS.contains(&segment)
                && segment.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b))
        })
);

checked_text!(
    /// Who a credential belongs to. It is free text, and is escaped wherever it is shown.
    AccountName,
    "account name",
    "use 1 to 200 bytes, without control characters or blanks at the ends",
    |text: &str| (1..=200).contains(&text.len()) && text.trim() == text && !text.chars().any(char::is_control)
);

impl AccountName {
    pub fn anonymous() -> Self {
        Self("anonymous".into())
    }

    /// The nearest valid name to text from outside, such as a token's subject.
    pub fn lossy(text: &str) -> Self {
        let clean: String = text.chars().filter(|c| !c.is_control()).collect();
        clean[..clean.floor_char_boundary(200)].trim().parse().unwrap_or_else(|_| Self("unnamed".into()))
    }
}

/// What a cluster certificate entitles its holder to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Topology,
    Router,
    Admin,
    Cell(CellId),
}

impl FromStr for Role {
    type Err = InvalidName;

    /// Routers and admins may carry a label (`router-eu`), so that each can be revoked alone.
    fn from_str(name: &str) -> Result<Self, InvalidName> {
        let is_label = |label: &str| {
            (1..=40).contains(&label.len())
                && !label.ends_with('-')
                && label.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-')
        };
        let role = match name.split_once('-') {
            None if name == "topology" => Some(Self::Topology),
            None if name == "router" => Some(Self::Router),
            None if name == "admin" => Some(Self::Admin),
            Some(("router", label)) if is_label(label) => Some(Self::Router),
            Some(("admin", label)) if is_label(label) => Some(Self::Admin),
            Some(("cell", id)) if is_label(id) && !id.starts_with('0') => id.parse().ok().map(Self::Cell),
            _ => None,
        };
        role.ok_or_else(|| {
            InvalidName::new(
                "identity",
                name,
                "use cell-<id>, topology, router, router-<label>, admin or admin-<label>",
            )
        })
    }
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Topology => out.write_str("topology"),
            Self::Router => out.write_str("router"),
            Self::Admin => out.write_str("admin"),
            Self::Cell(id) => write!(out, "cell-{id}"),
        }
    }
}

/// Whether a host, as a URL or an address has it, names this machine.
pub fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tenant_names_follow_the_contract() {
        let longest = format!("spoke-{}", "a".repeat(63));
        for good in ["spoke-ab", "spoke-a-1", "default", "system", &longest] {
            assert!(TenantName::is_valid(good), "{good}");
        }
        let too_long = format!("{longest}a");
        for bad in ["", "spoke-a", "spoke-1a", "Spoke-Elders", "evil/../system", "spoke-ab\n", "spoke-äb", &too_long] {
            assert!(!TenantName::is_valid(bad), "{bad}");
        }
    }

    #[test]
    fn aliases_cannot_be_mistaken_for_paths_or_resources() {
        assert!(InstanceName::is_valid("projects/x/instances/default_instance"));
        for bad in ["", "/a", "a/", "a/../b", "a/blobs", "x/cas", "api/v1", "a b"] {
            assert!(!InstanceName::is_valid(bad), "{bad}");
        }
    }

    #[test]
    fn each_cell_has_one_spelling() {
        assert_eq!("cell-7".parse(), Ok(Role::Cell(CellId::new(7).unwrap())));
        assert_eq!("router-eu-1".parse(), Ok(Role::Router));
        for bad in ["cell-0", "cell-07", "cell-+7", "cell", "../admin", "router-"] {
            assert!(bad.parse::<Role>().is_err(), "{bad}");
        }
    }
}
