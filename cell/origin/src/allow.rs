//! Which URLs and addresses a tenant may download from.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use cellgate_proto::Refusal;
use percent_encoding::percent_decode_str;
use url::{Host, Url};

const LOOKUP_TIME: Duration = Duration::from_secs(10);

/// The URI as a URL, if it is of a kind that can be downloaded.
pub fn web_url(uri: &str) -> Option<Url> {
    Url::parse(uri).ok().filter(|url| ["http", "https"].contains(&url.scheme()))
}

/// A URI for messages and records: without user, password and query, which may be secrets.
pub fn shown(uri: &str) -> String {
    let mut text = match Url::parse(uri) {
        Ok(mut url) if url.has_host() => {
            let _ = (url.set_username(""), url.set_password(None));
            url.into()
        }
        _ => uri.to_owned(),
    };
    text.truncate(text.find(['?', '#']).unwrap_or(text.len()).min(text.floor_char_boundary(300)));
    text
}

/// The URLs of a tenant's `fetch_allow`.
pub struct AllowList(Vec<Url>);

impl AllowList {
    pub fn new(prefixes: &[String]) -> Self {
        Self(prefixes.iter().filter_map(|prefix| web_url(prefix)).collect())
    }

    pub fn check(&self, url: &Url) -> Result<(), Refusal> {
        if !url.username().is_empty() || url.password().is_some() {
            return Err(Refusal::denied("a URL may not hold a user or a password: send an http_header qualifier"));
        }
        if self.0.iter().any(|entry| covers(entry, url)) {
            return Ok(());
        }
        Err(Refusal::denied(format!("{} is not under this instance's fetch_allow", shown(url.as_str()))))
    }

    /// The only addresses that a connection for this URL may use.
    pub(crate) async fn resolve(&self, url: &Url) -> Result<Vec<SocketAddr>, Refusal> {
        self.check(url)?;
        let port = url.port_or_known_default().unwrap_or_default();
        let found = match (literal_address(url), url.host_str().unwrap_or_default()) {
            (Some(address), _) => vec![SocketAddr::new(address, port)],
            (None, name) => match tokio::time::timeout(LOOKUP_TIME, tokio::net::lookup_host((name, port))).await {
                Ok(Ok(found)) => found.collect(),
                _ => return Err(Refusal::unavailable(format!("the name {name} does not resolve"))),
            },
        };
        self.permitted(url, found)
    }

    fn permitted(&self, url: &Url, mut addresses: Vec<SocketAddr>) -> Result<Vec<SocketAddr>, Refusal> {
        addresses.retain(|address| {
            let names_it = |entry: &Url| {
                entry.port_or_known_default() == Some(address.port())
                    && literal_address(entry).map(|named| named.to_canonical()) == Some(address.ip().to_canonical())
            };
            is_public(address.ip())
                || self.0.iter().any(names_it)
                || (url.host_str() == Some("localhost") && address.ip().is_loopback())
        });
        if addresses.is_empty() {
            return Err(Refusal::denied(format!(
                "{} has a loopback, private or link-local address, which no entry of fetch_allow names outright",
                url.host_str().unwrap_or_default()
            )));
        }
        Ok(addresses)
    }
}

fn covers(entry: &Url, url: &Url) -> bool {
    let Some(rest) = url.path().strip_prefix(entry.path()) else { return false };
    // The parser has resolved dot segments, but some servers also see one in `..%2f`, `..%5c` or `..;`.
    let climbs = || {
        let decoded: Vec<u8> = percent_decode_str(rest).collect();
        decoded.split(|byte| b"/\\;".contains(byte)).any(|segment| segment == b"..")
    };
    entry.origin() == url.origin()
        && entry.scheme() == url.scheme()
        && (rest.is_empty() || rest.starts_with('/') || entry.path().ends_with('/'))
        && (entry.path() == "/" || !climbs())
        && entry.query().is_none_or(|query| rest.is_empty() && url.query().is_some_and(|own| own.starts_with(query)))
}

fn literal_address(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => None,
    }
}

fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    // "This network", carrier-grade NAT, protocol assignments, benchmarking, multicast and reserved.
    let is_special =
        matches!(address.octets(), [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]);
    !(is_special || address.is_loopback() || address.is_private() || address.is_link_local())
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    let inner = |high: u16, low: u16| is_public_v4((u32::from(high) << 16 | u32::from(low)).into());
    match address.segments() {
        // NAT64 and 6to4 lead to the IPv4 address inside them. Teredo hides it.
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => inner(high, low),
        [0x2001, 0, ..] => false,
        [first, ..] => (0x2000..0x4000).contains(&first),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(entries: &[&str]) -> AllowList {
        AllowList::new(&entries.iter().map(ToString::to_string).collect::<Vec<_>>())
    }

    #[test]
    fn entries_match_the_parsed_url() {
        let list = list(&["https://a.example/", "https://b.example/team", "https://c.example/get?team=1&"]);
        let allows = |url| list.check(&Url::parse(url).unwrap()).is_ok();
        for url in [
            "https://A.example:443/x?y",
            "https://b.example/team",
            "https://b.example/team/a%2Fb",
            "https://c.example/get?team=1&file=2",
        ] {
            assert!(allows(url), "{url}");
        }
        for url in [
            "http://a.example/",
            "https://a.example:8443/",
            "https://a.example.other.example/",
            "https://a.example@other.example/",
            "https://user:word@a.example/",
            "blob:https://a.example/x",
            "file:///team",
            "https://b.example/team-two/x",
            "https://b.example/team/../x",
            "https://b.example/team/%2e%2e/x",
            "https://b.example/team/..%2fx",
            "https://b.example/team/..;/x",
            "https://c.example/get?team=2",
        ] {
            assert!(!allows(url), "{url}");
        }
    }

    /// Whether `url` may use `address`, had its name resolved to that.
    fn permits(list: &AllowList, url: &str, address: &str) -> bool {
        let url = Url::parse(url).unwrap();
        list.permitted(&url, vec![SocketAddr::new(address.parse().unwrap(), url.port().unwrap_or(443))]).is_ok()
    }

    #[test]
    fn a_name_may_not_lead_inside() {
        let list = list(&["https://a.example/"]);
        let inside = "127.0.0.1 127.9.9.9 0.0.0.0 10.1.2.3 172.16.0.1 172.31.255.255 192.168.1.1 169.254.1.1 100.64.0.1 \
                      224.0.0.1 255.255.255.255 :: ::1 fe80::1 fc00::1 fd12::1 ff02::1 ::ffff:10.0.0.1 ::10.0.0.1 \
                      64:ff9b::10.0.0.1 2002:7f00:1:: 2001::1";
        for address in inside.split_whitespace() {
            assert!(!permits(&list, "https://a.example/", address), "{address}");
        }
        for address in ["203.0.113.7", "172.32.0.1", "2001:db8::1", "::ffff:203.0.113.7", "64:ff9b::203.0.113.7"] {
            assert!(permits(&list, "https://a.example/", address), "{address}");
        }
    }

    #[test]
    fn an_entry_opens_the_address_and_port_that_it_names() {
        let list = list(&["https://a.example/", "https://a.example:8443/", "https://10.1.2.3/", "https://localhost/"]);
        assert!(permits(&list, "https://10.1.2.3/", "10.1.2.3"));
        assert!(permits(&list, "https://a.example/", "10.1.2.3"));
        assert!(permits(&list, "https://localhost/", "::1"));
        assert!(!permits(&list, "https://a.example:8443/", "10.1.2.3"));
        assert!(!permits(&list, "https://a.example/", "10.1.2.4"));
        assert!(!permits(&list, "https://a.example/", "127.0.0.1"));
        assert!(!permits(&list, "https://localhost/", "10.9.9.9"));

        let mixed = ["10.9.9.9:443", "203.0.113.7:443"].map(|address| address.parse().unwrap());
        assert_eq!(list.permitted(&Url::parse("https://a.example/").unwrap(), mixed.into()).unwrap(), mixed[1..]);
    }

    #[test]
    fn secrets_of_a_url_are_not_shown() {
        assert_eq!(shown("https://user:word@a.example/x?token=1#y"), "https://a.example/x");
        assert_eq!(shown("urn:a:b"), "urn:a:b");
    }
}
