//! The `[enum]` table: where ENUM is served, and the zone's records.

use std::net::SocketAddr;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::problem::{Problem, distinct, problem};
use super::values::{CacheTime, Domain, NameServer, parse_target, text_value};
use crate::dns::DomainName;
use crate::route::{Enumservice, Target, Zone};

const MAX_LISTENERS: usize = 8;
const MAX_NAME_SERVERS: usize = 8;
/// It bounds how late a client sees a port that was not scheduled.
const DEFAULT_TTL: Duration = Duration::from_secs(60);

text_value!(
    SipHost(Target) = |text| parse_target(&format!("udp:{text}"))
        .map_err(|_| "give a host, with or without a port".to_owned())
);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EnumKeys {
    listen: Spanned<Vec<NameServer>>,
    zone: Option<Domain>,
    ttl: Option<CacheTime>,
    name_servers: Option<Spanned<Vec<Domain>>>,
    services: Option<Spanned<Vec<Enumservice>>>,
    sip_host: Option<SipHost>,
}

fn known_name(name: &'static str) -> DomainName {
    DomainName::parse(name).expect("these constants are host names, and every test uses them")
}

pub fn default_zone() -> DomainName {
    known_name("e164.arpa")
}

/// With the addresses to listen on.
pub fn compile(keys: Option<EnumKeys>, has_routes: bool) -> Result<(Zone, Vec<SocketAddr>), Problem> {
    let mut zone = Zone {
        name: default_zone(),
        name_servers: vec![known_name("localhost")],
        ttl_seconds: DEFAULT_TTL.as_secs() as u32,
        services: vec![Enumservice::PstnTel],
        sip_host: None,
    };
    let Some(keys) = keys else { return Ok((zone, Vec::new())) };
    zone.name = keys.zone.map_or(zone.name, |name| name.0);
    zone.ttl_seconds = keys.ttl.map_or(zone.ttl_seconds, |ttl| ttl.0.as_secs() as u32);
    zone.sip_host = keys.sip_host.map(|host| host.0);
    if let Some(names) = &keys.name_servers {
        zone.name_servers = distinct(names, "name_servers", 1..=MAX_NAME_SERVERS, |name| name.0.clone())?;
    }
    if let Some(services) = &keys.services {
        zone.services = distinct(services, "services", 1..=3, |service| *service)?;
        if zone.services != [Enumservice::PstnTel] && zone.sip_host.is_none() && !has_routes {
            return Err(problem(services, "a sip: URI needs a host; set `sip_host`, or add a [[route]]"));
        }
    }
    Ok((zone, distinct(&keys.listen, "listen", 1..=MAX_LISTENERS, |address| address.0)?))
}
