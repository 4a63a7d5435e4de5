//! Finds the addresses of a host name (RFC 3263). The transport is always stated, so there is no NAPTR step: SRV
//! unless a port is given, then A and AAAA.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;

use crate::route::{Target, Transport};

/// For all of one name's queries.
const DEADLINE: Duration = Duration::from_secs(5);
pub const RETRY_LOOKUP_AFTER: Duration = Duration::from_secs(5);
const MAX_ADDRESSES_PER_NAME: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Resolved {
    pub address: SocketAddr,
    pub priority: u16,
    pub weight: u16,
}

/// The addresses, best first, and when they expire.
pub type Lookup = anyhow::Result<(Vec<Resolved>, Instant)>;

/// With no servers, it asks the system's.
pub fn name_resolver(servers: &[SocketAddr]) -> anyhow::Result<TokioResolver> {
    let name_server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let builder = match servers {
        [] => TokioResolver::builder_tokio()?,
        _ => TokioResolver::builder_with_config(
            ResolverConfig::from_name_servers(servers.iter().map(name_server).collect()),
            TokioRuntimeProvider::default(),
        ),
    };
    Ok(builder.build()?)
}

pub async fn look_up(resolver: &TokioResolver, target: &Target) -> Lookup {
    tokio::time::timeout(DEADLINE, query(resolver, target))
        .await
        .unwrap_or_else(|_| Err(anyhow::anyhow!("no answer in time")))
}

async fn query(resolver: &TokioResolver, target: &Target) -> Lookup {
    let host = target.host();
    let service = match target.transport {
        Transport::Udp => "_sip._udp",
        Transport::Tcp => "_sip._tcp",
        Transport::Tls => "_sips._tcp",
    };
    let mut valid_until = Instant::now() + Duration::from_secs(3600);
    let mut hosts = Vec::new();
    if target.port().is_none() {
        match resolver.srv_lookup(format!("{service}.{host}")).await {
            Ok(records) => {
                valid_until = valid_until.min(records.valid_until());
                hosts.extend(records.answers().iter().filter_map(|record| match &record.data {
                    RData::SRV(srv) => Some((srv.target.to_string(), srv.port, srv.priority, srv.weight)),
                    _ => None,
                }));
            }
            Err(error) if NetError::is_no_records_found(&error) => {}
            Err(error) => return Err(error.into()),
        }
    }
    if hosts.is_empty() {
        hosts.push((host.to_owned(), target.port().unwrap_or(target.transport.default_port()), 0, 1));
    }

    hosts.sort_by_key(|host| host.2);
    let (mut addresses, mut failure) = (Vec::new(), None);
    for (name, port, priority, weight) in hosts.into_iter().take(MAX_ADDRESSES_PER_NAME) {
        match resolver.lookup_ip(name).await {
            Ok(found) => {
                valid_until = valid_until.min(found.valid_until());
                addresses.extend(found.iter().map(|ip| Resolved {
                    address: SocketAddr::new(ip, port),
                    priority,
                    weight,
                }));
            }
            Err(error) => {
                (failure, valid_until) = (Some(error), valid_until.min(Instant::now() + RETRY_LOOKUP_AFTER))
            }
        }
    }
    addresses.sort_by_key(|resolved| (resolved.priority, resolved.address));
    addresses.truncate(MAX_ADDRESSES_PER_NAME);
    match failure.filter(|_| addresses.is_empty()) {
        Some(error) => Err(error.into()),
        None => Ok((addresses, valid_until)),
    }
}
