//! The values that several tables take. Each is checked as it is read, so that an error has its line.

use std::marker::PhantomData;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use serde::de::Visitor;
use toml::Spanned;

use super::problem::{Problem, problem, within};
use crate::dns::DomainName;
use crate::import::parse_country;
use crate::number::{Code, DialPlan, Number, PrefixMap, is_separator};
use crate::route::{CodeMap, Target, Transport};
use crate::sip::{DEFAULT_PORT, Uri};

/// Declares a value that is written as a string, with the function that reads it.
macro_rules! text_value {
    ($name:ident(Duration) = $parse:expr) => {
        text_value!($name(Duration) = $parse, crate::config::hints::EXPECTS_DURATION);
    };
    ($name:ident($inner:ty) = $parse:expr) => {
        text_value!($name($inner) = $parse, "a string in quotes");
    };
    ($name:ident($inner:ty) = $parse:expr, $expected:expr) => {
        #[derive(Clone, Debug)]
        pub struct $name(pub $inner);

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let parse: fn(&str) -> Result<$inner, String> = $parse;
                parse(text).map(Self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer
                    .deserialize_str(crate::config::values::Parsing($expected, std::marker::PhantomData))
            }
        }
    };
}

pub(super) use text_value;

/// Fails inside the string's own visit, so that an error in a list has the item's line and not the list's.
pub struct Parsing<T>(pub &'static str, pub PhantomData<T>);

impl<T: FromStr<Err = String>> Visitor<'_> for Parsing<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(self.0)
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(|reason| E::custom(format!("{text:?}: {reason}")))
    }
}

text_value!(Country(&'static DialPlan) = parse_country);
text_value!(NumberPrefix(Number) = parse_number_prefix);
text_value!(CodeValue(Code) = |text| Code::parse(text.bytes()).map_err(|error| error.to_string()));
text_value!(CacheTime(Duration) = |text| parse_duration(text, "0s", "7d"));
text_value!(NameServer(SocketAddr) = |text| parse_address(text, 53));
text_value!(
    Domain(DomainName) = |text| DomainName::parse(text)
        .ok_or_else(|| "it is not a domain name, such as e164.arpa, of at most 223 characters".to_owned())
);
text_value!(Name(String) = parse_name);
text_value!(
    Label(String) = |text| {
        let is_sound = (1..=64).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        is_sound.then(|| text.to_owned()).ok_or_else(|| "use 1 to 64 letters, digits and hyphens".to_owned())
    }
);
text_value!(ProgressTimeout(Duration) = |text| parse_duration(text, "100ms", "3m"));
text_value!(OwnAddress(SocketAddr) = |text| parse_address(text, 0));
text_value!(
    HostPort((String, Option<u16>)) = |text| {
        let bracketed = text.parse::<std::net::Ipv6Addr>().map(|address| format!("[{address}]"));
        parse_host(bracketed.as_deref().unwrap_or(text))
            .map_err(|reason| reason.unwrap_or("give a host name or an IP address, with or without a port".to_owned()))
    }
);

pub fn host_name() -> String {
    std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned()
}

pub fn parse_address(text: &str, usual_port: u16) -> Result<SocketAddr, String> {
    let on_the_usual_port =
        || text.trim_matches(['[', ']']).parse().map(|ip| SocketAddr::new(ip, usual_port));
    text.parse()
        .or_else(|_| on_the_usual_port())
        .map_err(|_| "give an IP address, with or without a port".to_owned())
}

pub fn plain_url(text: &str) -> Option<hyper::Uri> {
    text.parse::<hyper::Uri>().ok().filter(|url| {
        matches!(url.scheme_str(), Some("http" | "https"))
            && url.authority().is_some_and(|host| !host.as_str().contains('@'))
    })
}

pub fn split_transport(text: &str) -> Result<(Transport, &str), String> {
    let after =
        |transport: Transport| Some((transport, text.strip_prefix(transport.name())?.strip_prefix(':')?));
    Transport::ALL.into_iter().find_map(after).ok_or_else(|| {
        "start it with the transport, as in udp:192.0.2.2:5060 or udp:[2001:db8::2]:5060".to_owned()
    })
}

pub fn parse_target(text: &str) -> Result<Target, String> {
    let (text, weight) = text.split_once(";weight=").unwrap_or((text, "1"));
    let weight = weight.parse().ok().filter(|&weight| weight > 0).ok_or("a weight is from 1 to 65535")?;
    let (transport, host_port) = split_transport(text)?;
    parse_host(host_port).map_err(|reason| {
        reason.unwrap_or("give a host and a port, as in udp:198.51.100.7:5060".to_owned())
    })?;
    Ok(Target { weight, ..Target::new(transport, host_port.to_owned()) })
}

/// A host name or an IP address, and any port. The error is `None` if it has not even that shape.
pub fn parse_host(host_port: &str) -> Result<(String, Option<u16>), Option<String>> {
    let as_uri = format!("sip:{host_port}");
    let uri =
        Uri::parse(as_uri.as_bytes()).ok().filter(|uri| uri.host_port == host_port.as_bytes()).ok_or(None)?;
    let host = String::from_utf8_lossy(uri.host).into_owned();
    let is_name =
        host.bytes().any(|byte| byte.is_ascii_alphabetic()) && !host.starts_with('[') && host.len() <= 253;
    if !is_name && format!("{host}:{DEFAULT_PORT}").parse::<SocketAddr>().is_err() {
        return Err(Some(format!("{host} is neither an IP address nor a host name")));
    }
    Ok((host, uri.port))
}

pub fn parse_failover_codes(codes: Spanned<Vec<u16>>) -> Result<Vec<u16>, Problem> {
    match codes.get_ref().iter().find(|code| !(400..600).contains(*code)) {
        Some(code @ 600..700) => Err(problem(
            &codes,
            format!("{code} says that no other hop may be tried, so it is always relayed"),
        )),
        Some(code) => {
            Err(problem(&codes, format!("{code} is no failure; failover_codes are from 400 to 599")))
        }
        None => Ok(codes.into_inner()),
    }
}

pub fn parse_refusal_code(code: Option<Spanned<u16>>, key: &str) -> Result<Option<u16>, Problem> {
    match code.as_ref().filter(|code| matches!(code.get_ref(), 401 | 407)) {
        Some(code) => Err(problem(
            code,
            "401 and 407 ask for credentials, which Portway does not take; refuse with 403",
        )),
        None => within(code, key, 400..=699),
    }
}

fn parse_number_prefix(text: &str) -> Result<Number, String> {
    let digits: String = text
        .trim_end_matches('*')
        .chars()
        .filter(|&c| c != ' ' && !u8::try_from(c).is_ok_and(is_separator))
        .collect();
    let prefix = Number::from_global(&digits).filter(|prefix| prefix.digits()[0] != b'0');
    prefix
        .ok_or_else(|| "write + and the leading digits of an international number, as in +4477009".to_owned())
}

/// The bounds are written as durations too.
pub fn parse_duration(text: &str, least: &str, most: &str) -> Result<Duration, String> {
    let read = |text: &str| {
        let duration =
            text.parse::<jiff::Span>().ok()?.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?;
        Duration::try_from(duration).ok()
    };
    let duration = read(text).filter(|&duration| (read(least)..=read(most)).contains(&Some(duration)));
    duration
        .ok_or_else(|| format!("write a duration from {least} to {most}, with a unit such as ms, s, m or h"))
}

fn parse_name(text: &str) -> Result<String, String> {
    let is_sound =
        (1..=crate::snapshot::MAX_TEXT_BYTES).contains(&text.len()) && !text.contains(char::is_control);
    is_sound
        .then(|| text.to_owned())
        .ok_or_else(|| "a name is 1 to 255 bytes with no control characters".to_owned())
}

pub fn digits(prefixes: &[NumberPrefix]) -> PrefixMap<()> {
    prefixes.iter().map(|prefix| prefix.0.digits()).collect()
}

/// `home` is the country of the local ones.
pub fn codes(codes: &[CodeValue], home: Option<&'static DialPlan>) -> CodeMap<()> {
    CodeMap::of(codes.iter().map(|code| &code.0), home)
}
