//! The values that keys and flags take, each checked as it is read so that an error has its place.

use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::{Deserialize, Deserializer, Visitor};

use super::http::{DEFAULT_HTTP_PORT, HttpListener};
use crate::dns::DomainName;
use crate::number::{Code, DialPlan, Number, RnPattern, is_separator};
use crate::route::{SourceRule, Target, Transport, UserTemplate};
use crate::sip::{DEFAULT_PORT, Uri};
use crate::snapshot::Timestamp;
use crate::store::DATE_HORIZON_SECONDS;

pub const MAX_WORKERS: usize = 256;

/// Declares a value that is written as a string, with the function that reads it.
macro_rules! text_value {
    ($name:ident($inner:ty) = $parse:expr) => {
        #[derive(Clone, Debug)]
        pub struct $name(pub $inner);

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let parse: fn(&str) -> Result<$inner, String> = $parse;
                parse(text).map(Self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str(Parsing(PhantomData))
            }
        }
    };
}

/// Fails inside the string's own visit, so that an error in a list has the item's line and not the list's.
struct Parsing<T>(PhantomData<T>);

impl<T: FromStr<Err = String>> Visitor<'_> for Parsing<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a string in quotes")
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(|reason| E::custom(format!("{text:?}: {reason}")))
    }
}

text_value!(ListenAddress((Transport, SocketAddr)) = parse_listen);
text_value!(TargetValue(Target) = parse_target);
text_value!(Source(SourceRule) = parse_source);
text_value!(Country(&'static DialPlan) = parse_country);
text_value!(PeerCountry(Option<&'static DialPlan>) = |text| (text != "none").then(|| parse_country(text)).transpose());
text_value!(NumberPrefix(Number) = parse_number_prefix);
text_value!(CodeValue(Code) = |text| Code::parse(text.bytes()).map_err(|error| error.to_string()));
text_value!(RnShape(RnPattern) = parse_rn_shape);
text_value!(ShortNumber(Vec<u8>) = parse_short_number);
text_value!(PortingWindow(Timestamp) = parse_porting_window);
text_value!(ResponseTimeout(Duration) = |text| parse_duration(text, "100ms", "32s"));
text_value!(BatchWait(Duration) = |text| parse_duration(text, "0s", "2ms"));
text_value!(BusyPoll(Duration) = |text| parse_duration(text, "0s", "24h"));
text_value!(
    InterfaceName(String) = |text| {
        let is_name = (1..libc::IFNAMSIZ).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'/');
        is_name
            .then(|| text.to_owned())
            .ok_or_else(|| "it cannot be an interface's name; `ip link` lists them".to_owned())
    }
);
text_value!(ProbeInterval(Duration) = |text| parse_duration(text, "100ms", "1h"));
text_value!(DrainTimeout(Duration) = |text| parse_duration(text, "0s", "5m"));
text_value!(DipTimeout(Duration) = |text| parse_duration(text, "10ms", "10s"));
text_value!(CacheTime(Duration) = |text| parse_duration(text, "0s", "7d"));
text_value!(LearnInterval(Duration) = |text| parse_duration(text, "1s", "24h"));
text_value!(NameServer(SocketAddr) = |text| parse_address(text, 53));
text_value!(
    SipServer(SocketAddr) = |text| parse_address(
        text.strip_prefix("udp:").ok_or("write it as in udp:192.0.2.9:5060; a dip goes over UDP")?,
        DEFAULT_PORT
    )
);
text_value!(
    SipHost(Target) = |text| parse_target(&format!("udp:{text}"))
        .map_err(|_| "give a host, with or without a port".to_owned())
);
text_value!(
    Domain(DomainName) = |text| DomainName::parse(text)
        .ok_or_else(|| "it is not a domain name, such as e164.arpa, of at most 223 characters".to_owned())
);
text_value!(HepCollector(SocketAddr) = |text| parse_address(text.strip_prefix("udp:").unwrap_or(text), 9060));
text_value!(
    NatsServer(String) = |text| {
        let url =
            text.parse::<hyper::Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("nats" | "tls")));
        url.filter(|_| !text.contains('@')).map(|_| text.to_owned()).ok_or_else(|| {
            "write it as in nats://192.0.2.5:4222 or tls://nats.example.net, with no password".to_owned()
        })
    }
);
text_value!(
    FleetName(String) = |text| {
        let is_sound = (1..=64).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        is_sound.then(|| text.to_owned()).ok_or_else(|| "use 1 to 64 letters, digits and hyphens".to_owned())
    }
);
text_value!(HttpAddress(HttpListener) = parse_http_address);
text_value!(
    Url(String) = |text| plain_url(text)
        .map(|_| text.to_owned())
        .ok_or_else(|| "write an http: or https: URL with no password".to_owned())
);
text_value!(DipUrl(String) = parse_url);
text_value!(PortedTemplate(UserTemplate) = UserTemplate::parse);
text_value!(NotPortedTemplate(Option<UserTemplate>) = parse_not_ported);
text_value!(Name(String) = parse_name);

pub fn parse_country(text: &str) -> Result<&'static DialPlan, String> {
    let hint = if text.eq_ignore_ascii_case("UK") {
        "the United Kingdom is GB"
    } else {
        "use a code such as GB or US"
    };
    DialPlan::for_country(text).ok_or_else(|| format!("it is not an ISO 3166 country code; {hint}"))
}

fn parse_address(text: &str, usual_port: u16) -> Result<SocketAddr, String> {
    let on_the_usual_port =
        || text.trim_matches(['[', ']']).parse().map(|ip| SocketAddr::new(ip, usual_port));
    text.parse()
        .or_else(|_| on_the_usual_port())
        .map_err(|_| "give an IP address, with or without a port".to_owned())
}

fn parse_http_address(text: &str) -> Result<HttpListener, String> {
    let (is_tls, address) = text.strip_prefix("tls:").map_or((false, text), |address| (true, address));
    let address = parse_address(address, DEFAULT_HTTP_PORT).map_err(
        |_| "give an IP address and a port, as in 127.0.0.1:8060, or tls:192.0.2.2:8443 for HTTPS",
    )?;
    Ok(HttpListener { address, is_tls })
}

fn plain_url(text: &str) -> Option<hyper::Uri> {
    text.parse::<hyper::Uri>().ok().filter(|url| {
        matches!(url.scheme_str(), Some("http" | "https"))
            && url.authority().is_some_and(|host| !host.as_str().contains('@'))
    })
}

fn parse_url(text: &str) -> Result<String, String> {
    let [one, other] = ["1", "2"].map(|number| plain_url(&text.replace("{number}", number)));
    let is_sound =
        one.zip(other).is_some_and(|(one, other)| one.authority() == other.authority() && one != other);
    is_sound.then(|| text.to_owned()).ok_or_else(|| {
        "write an http: or https: URL with no password, and with {number} in its path or query".to_owned()
    })
}

fn split_transport(text: &str) -> Result<(Transport, &str), String> {
    let after =
        |transport: Transport| Some((transport, text.strip_prefix(transport.name())?.strip_prefix(':')?));
    Transport::ALL.into_iter().find_map(after).ok_or_else(|| {
        "start it with the transport, as in udp:192.0.2.2:5060 or udp:[2001:db8::2]:5060".to_owned()
    })
}

fn parse_listen(text: &str) -> Result<(Transport, SocketAddr), String> {
    let (transport, address) = split_transport(text)?;
    Ok((transport, address.parse().map_err(|_| "give an IP address and a port, as in udp:192.0.2.2:5060")?))
}

fn parse_target(text: &str) -> Result<Target, String> {
    let (text, weight) = text.split_once(";weight=").unwrap_or((text, "1"));
    let weight = weight.parse().ok().filter(|&weight| weight > 0).ok_or("a weight is from 1 to 65535")?;
    let (transport, host_port) = split_transport(text)?;
    let as_uri = format!("sip:{host_port}");
    let uri = Uri::parse(as_uri.as_bytes()).ok().filter(|uri| uri.host_port == host_port.as_bytes());
    let uri = uri.ok_or("give a host and a port, as in udp:198.51.100.7:5060")?;
    let host = String::from_utf8_lossy(uri.host);
    let is_name = host.bytes().any(|byte| byte.is_ascii_alphabetic()) && !host.starts_with('[');
    if !is_name && format!("{host}:{DEFAULT_PORT}").parse::<SocketAddr>().is_err() {
        return Err(format!("{host} is neither an IP address nor a host name"));
    }
    Ok(Target { transport, host_port: host_port.to_owned(), weight })
}

fn parse_source(text: &str) -> Result<SourceRule, String> {
    let network =
        |text: &str| text.parse::<IpNet>().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    let with_port = || {
        let (address, port) = text.rsplit_once(':')?;
        let address = address.strip_prefix('[').map_or(Some(address), |inside| inside.strip_suffix(']'))?;
        Some((network(address)?, Some(port.parse().ok().filter(|&port| port != 0)?)))
    };
    let (network, port) = network(text)
        .map(|network| (network, None))
        .or_else(with_port)
        .ok_or("give an address, a network such as 198.51.100.0/24, or an address and a port")?;
    Ok(SourceRule { network: network.trunc(), port })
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

fn parse_rn_shape(text: &str) -> Result<RnPattern, String> {
    let shape = RnPattern::parse(text.as_bytes()).ok().filter(|_| !text.starts_with('+'));
    shape
        .ok_or_else(|| "write the prefix's fixed digits and an x for each other one, as in 5xxxxx".to_owned())
}

fn parse_short_number(text: &str) -> Result<Vec<u8>, String> {
    let number =
        Number::from_digits(text.as_bytes()).ok_or("write the digits as they are dialled, as in 112")?;
    Ok(number.digits().to_vec())
}

/// The bounds are written as durations too.
fn parse_duration(text: &str, least: &str, most: &str) -> Result<Duration, String> {
    let read = |text: &str| {
        let duration =
            text.parse::<jiff::Span>().ok()?.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?;
        Duration::try_from(duration).ok()
    };
    let duration = read(text).filter(|&duration| (read(least)..=read(most)).contains(&Some(duration)));
    duration
        .ok_or_else(|| format!("write a duration from {least} to {most}, with a unit such as ms, s, m or h"))
}

fn parse_porting_window(text: &str) -> Result<Timestamp, String> {
    Ok(parse_duration(text, "0s", &format!("{}d", DATE_HORIZON_SECONDS / 86_400))?.as_secs() as Timestamp)
}

/// `None` stands for `404`.
fn parse_not_ported(text: &str) -> Result<Option<UserTemplate>, String> {
    match (text != "404").then(|| UserTemplate::parse(text)).transpose()? {
        Some(template) if template.has_rn() => {
            Err("there is no {rn} here; for an rn equal to the number write rn={number}".to_owned())
        }
        template => Ok(template),
    }
}

fn parse_name(text: &str) -> Result<String, String> {
    let is_sound =
        (1..=crate::snapshot::MAX_TEXT_BYTES).contains(&text.len()) && !text.contains(char::is_control);
    is_sound
        .then(|| text.to_owned())
        .ok_or_else(|| "a name is 1 to 255 bytes with no control characters".to_owned())
}
