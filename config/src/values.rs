//! The kinds of value that keys take.

use std::{collections::BTreeMap, fmt::Display, net::Ipv6Addr, ops::RangeInclusive, str::FromStr, time::Duration};

use cellgate_model::{
    Address, CellId, Rights, Timestamp,
    time::{DAY, Millis},
};
use toml::de::DeValue;
use url::Url;

use crate::problem::suggestion;

const MAX_TEXT_BYTES: usize = 2048;

/// Turns a value into what the key means, or says what the key must be.
pub trait Reader<T>: Fn(&DeValue) -> Result<T, String> {}
impl<T, F: Fn(&DeValue) -> Result<T, String>> Reader<T> for F {}

fn wrong_type(wanted: &str, value: &DeValue) -> String {
    match value {
        DeValue::String(_) => format!("must be {wanted}, without quotes"),
        _ => format!("must be {wanted}"),
    }
}

pub fn boolean(value: &DeValue) -> Result<bool, String> {
    value.as_bool().ok_or_else(|| wrong_type("true or false", value))
}

pub fn text(value: &DeValue) -> Result<String, String> {
    match value.as_str() {
        None => Err("must be text in quotes".into()),
        Some("") => Err("must not be empty".into()),
        Some(text) if text.len() > MAX_TEXT_BYTES => Err(format!("may have {MAX_TEXT_BYTES} bytes at most")),
        Some(text) if text.chars().any(char::is_control) => Err("must not hold control characters".into()),
        Some(text) => Ok(text.into()),
    }
}

/// Short text that is safe in a label, a path segment or an operation's name.
pub fn word(value: &DeValue) -> Result<String, String> {
    let word = text(value)?;
    let valid = word.len() <= 64 && word.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.:".contains(&b));
    if valid { Ok(word) } else { Err("use up to 64 letters, digits and \"-_.:\"".into()) }
}

pub fn parsed<T: FromStr<Err: Display>>(value: &DeValue) -> Result<T, String> {
    text(value)?.parse().map_err(|error: T::Err| error.to_string())
}

fn integer(value: &DeValue) -> Option<i128> {
    value.as_integer().and_then(|number| i128::from_str_radix(number.as_str(), number.radix()).ok())
}

pub fn whole(allowed: RangeInclusive<u64>) -> impl Reader<u64> {
    move |value: &DeValue| {
        let number = integer(value).and_then(|number| u64::try_from(number).ok()).filter(|n| allowed.contains(n));
        number
            .ok_or_else(|| wrong_type(&format!("a whole number from {} to {}", allowed.start(), allowed.end()), value))
    }
}

pub fn cell_id(value: &DeValue) -> Result<CellId, String> {
    let number = whole(1..=i32::MAX as u64)(value)?;
    CellId::new(number as u32).ok_or_else(|| "must not be 0".into())
}

/// A positive number of `unit`s, fractions allowed, in the smallest unit.
pub fn amount(unit: u64) -> impl Reader<u64> {
    const MAX: f64 = 1e9;
    move |value: &DeValue| {
        let number = match value {
            DeValue::Float(number) => number.as_str().parse().ok(),
            _ => integer(value).map(|number| number as f64),
        };
        match number {
            Some(number) if number > 0.0 && number <= MAX => Ok(((number * unit as f64) as u64).max(1)),
            Some(_) => Err(format!("must be above 0 and at most {MAX}; leave the key out for the default")),
            None => Err(wrong_type("a number", value)),
        }
    }
}

/// A positive number of `unit`s of time, fractions allowed.
pub fn span(unit: Millis) -> impl Reader<Duration> {
    move |value: &DeValue| amount(unit)(value).map(Duration::from_millis)
}

pub fn choice<T: Copy>(options: &'static [(&'static str, T)]) -> impl Reader<T> {
    move |value: &DeValue| {
        let word = value.as_str().unwrap_or("");
        options.iter().find(|(name, _)| *name == word).map(|(_, option)| *option).ok_or_else(|| {
            let names = || options.iter().map(|(name, _)| *name);
            let list = names().map(|name| format!("{name:?}")).collect::<Vec<_>>().join(", ");
            format!("must be one of {list}{}", suggestion(word, names()).unwrap_or_default())
        })
    }
}

/// A date alone means its end, in UTC: "after the 20th" begins as the 21st does.
pub fn after(value: &DeValue) -> Result<Timestamp, String> {
    let rule = "must be a date (2027-01-20) or a time (2027-01-20T18:00:00Z)";
    let text = value.as_datetime().map(ToString::to_string).or_else(|| value.as_str().map(String::from)).ok_or(rule)?;
    let mut moment = Timestamp::parse(&text).ok_or(rule)?;
    let is_date_alone = !text.contains(':');
    if is_date_alone {
        moment = moment + Duration::from_millis(DAY);
    }
    // In a stored record, the very first millisecond stands for "never".
    Ok(moment.max(Timestamp::from_millis(1)))
}

/// One name of a right, or a list of them.
pub fn rights(value: &DeValue) -> Result<Rights, String> {
    match value.as_array() {
        Some(items) if items.is_empty() => Err("must name a right".into()),
        Some(items) => items.iter().try_fold(Rights::NONE, |all, item| Ok(all.or(parsed(item.get_ref())?))),
        None => parsed(value),
    }
}

/// `{ name = "pattern", … }`
pub fn patterns(value: &DeValue) -> Result<BTreeMap<String, String>, String> {
    let table = value.as_table().filter(|table| table.len() <= 64);
    let table = table.ok_or("must be a table of up to 64 entries, as in { name = \"value\" }")?;
    let pattern = |value: &DeValue| value.as_bool().map_or_else(|| text(value), |flag| Ok(flag.to_string()));
    table
        .iter()
        .map(|(name, value)| match pattern(value.get_ref()) {
            Ok(pattern) => Ok((name.get_ref().to_string(), pattern)),
            Err(rule) => Err(format!("{:?} {rule}", name.get_ref())),
        })
        .collect()
}

pub fn web_url(value: &DeValue) -> Result<Url, String> {
    let url = Url::parse(&text(value)?).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    let url = url.ok_or("must be a URL that begins with https:// or http://")?;
    if url.username().is_empty() && url.password().is_none() && url.fragment().is_none() {
        Ok(url)
    } else {
        Err("must not hold a user, a password or a fragment".into())
    }
}

pub fn address(default_port: u16) -> impl Reader<Address> {
    move |value: &DeValue| parse_address(&text(value)?, default_port)
}

/// `host`, `host:port` or `[ipv6]:port`; `grpc://` before it means plaintext.
pub fn parse_address(text: &str, default_port: u16) -> Result<Address, String> {
    let (plaintext, rest) = match text.trim().split_once("://") {
        Some(("grpc", rest)) => (true, rest),
        Some(("grpcs", rest)) => (false, rest),
        Some(_) => return Err("may begin with grpcs:// (TLS, the default) or grpc:// (plaintext)".into()),
        None => (false, text.trim()),
    };
    let rest = rest.strip_suffix('/').unwrap_or(rest);
    let (host, port) = match rest.rsplit_once(':') {
        Some((host, port)) if !rest.ends_with(']') && rest.parse::<Ipv6Addr>().is_err() => {
            (host, port.parse().ok().filter(|port| *port != 0).ok_or("needs a port from 1 to 65535 after the colon")?)
        }
        _ => (rest, default_port),
    };
    let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    let is_name =
        (1..=253).contains(&host.len()) && host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
    if !is_name && host.parse::<Ipv6Addr>().is_err() {
        return Err(format!("must be a host, or a host and a port, as in \"cell-1.example.com:{default_port}\""));
    }
    Ok(Address { host: host.to_ascii_lowercase(), port, plaintext })
}
