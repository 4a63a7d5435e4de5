//! Keeps the addresses of peers that are given by name, off the workers.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Instant;

use crate::remote::{Lookup, RETRY_LOOKUP_AFTER, Resolved, look_up, name_resolver};
use crate::route::{Policy, Target, Transport};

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
        let targets = policy.peers.iter().filter(|peer| policy.sends_to(peer)).flat_map(|peer| &peer.to);
        let senders = policy.peers.iter().flat_map(|peer| &peer.from_names).map(sender_name);
        let named: HashSet<Target> =
            targets.filter(|target| target.address().is_none()).cloned().chain(senders).collect();
        self.names.retain(|target, _| named.contains(target));
        self.due.retain(|target, _| named.contains(target));
        let due: Vec<Target> = named
            .into_iter()
            .filter(|target| self.due.get(target).is_none_or(|&at| at <= Instant::now()))
            .collect();
        if due.is_empty() {
            return false;
        }
        self.due.extend(due.iter().map(|target| (target.clone(), Instant::now() + RETRY_LOOKUP_AFTER)));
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

/// What is looked up for a host name in a `from`.
pub fn sender_name((host, port): &(String, Option<u16>)) -> Target {
    Target::new(Transport::Udp, port.map_or(host.clone(), |port| format!("{host}:{port}")))
}

fn look_up_all(targets: Vec<Target>, servers: &[SocketAddr]) -> anyhow::Result<Vec<(Target, Lookup)>> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let resolver = name_resolver(servers)?;
        let lookups = targets.into_iter().map(|target| {
            let resolver = resolver.clone();
            async move {
                let answer = look_up(&resolver, &target).await;
                (target, answer)
            }
        });
        Ok(tokio::task::JoinSet::from_iter(lookups).join_all().await)
    })
}
