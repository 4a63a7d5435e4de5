//! Finds the addresses of peers that are given by name (RFC 3263), off the workers. The transport
//! is always stated, so there is no NAPTR step: SRV unless a port is given, then A and AAAA.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;

use crate::route::{Policy, Target, Transport};

/// For all of one name's queries.
const DEADLINE: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_secs(5);
const MAX_ADDRESSES_PER_NAME: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Resolved {
    pub address: SocketAddr,
    pub priority: u16,
    pub weight: u16,
}

pub type Names = HashMap<Target, Vec<Resolved>>;

#[derive(Debug, Default)]
pub struct Resolver {
    pub names: Names,
    /// Those of the live configuration; none means the system's.
    pub name_servers: Vec<SocketAddr>,
    due: HashMap<Target, Instant>,
}

impl Resolver {
    /// Looks up the names that are new or have expired. A name that fails keeps its old
    /// addresses, which are more likely right than none. Returns whether anything changed.
    pub fn refresh(&mut self, policy: &Policy, name_servers: &[SocketAddr]) -> bool {
        let peers = policy.peers.iter().filter(|peer| policy.proxy.is_used && !peer.disabled);
        let named: Vec<&Target> =
            peers.flat_map(|peer| &peer.to).filter(|target| target.address().is_none()).collect();
        self.names.retain(|target, _| named.contains(&target));
        self.due.retain(|target, _| named.contains(&target));
        let due: Vec<Target> = named
            .into_iter()
            .filter(|target| self.due.get(target).is_none_or(|&at| at <= Instant::now()))
            .cloned()
            .collect();
        if due.is_empty() {
            return false;
        }
        self.due.extend(due.iter().map(|target| (target.clone(), Instant::now() + RETRY_AFTER)));
        let answers = look_up_all(due, name_servers)
            .inspect_err(|error| tracing::warn!("cannot resolve names: {error}"));
        let mut has_changed = false;
        for (target, answer) in answers.unwrap_or_default() {
            match answer {
                Ok((addresses, valid_until)) => {
                    self.due.insert(target.clone(), valid_until);
                    has_changed |= self.names.insert(target, addresses.clone()) != Some(addresses);
                }
                Err(error) => tracing::warn!("cannot resolve {target}: {error}"),
            }
        }
        has_changed
    }
}

type Answer = anyhow::Result<(Vec<Resolved>, Instant)>;

fn look_up_all(targets: Vec<Target>, servers: &[SocketAddr]) -> anyhow::Result<Vec<(Target, Answer)>> {
    let name_server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let builder = match servers {
            [] => TokioResolver::builder_tokio()?,
            _ => TokioResolver::builder_with_config(
                ResolverConfig::from_name_servers(servers.iter().map(name_server).collect()),
                TokioRuntimeProvider::default(),
            ),
        };
        let resolver = builder.build()?;
        let lookups = targets.into_iter().map(|target| {
            let resolver = resolver.clone();
            async move {
                let answer = tokio::time::timeout(DEADLINE, look_up(&resolver, &target)).await;
                (target, answer.unwrap_or_else(|_| Err(anyhow::anyhow!("no answer in time"))))
            }
        });
        Ok(tokio::task::JoinSet::from_iter(lookups).join_all().await)
    })
}

async fn look_up(resolver: &TokioResolver, target: &Target) -> Answer {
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
                (failure, valid_until) = (Some(error), valid_until.min(Instant::now() + RETRY_AFTER))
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
