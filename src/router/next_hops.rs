//! Keeps the live policy's next hops up to date: each `to` address, resolved, with our own address toward it.

use std::collections::HashMap;
use std::sync::Arc;

use ipnet::IpNet;
use parking_lot::Mutex;

use super::resolver::{Names, Resolver, sender_name};
use crate::config::Config;
use crate::engine::{Addresses, Protocol};
use crate::io::{Listener, is_on_this_host, routed_from};
use crate::live::LiveRouting;
use crate::remote::Resolved;
use crate::route::{Flow, Hop, Hops, PeerId, Policy, Target};

#[derive(Debug)]
pub struct NextHops {
    live: LiveRouting,
    listeners: Arc<[Listener]>,
    addresses: Addresses,
    is_floating: bool,
    /// Held from looking names up until their hops are live, so that a slow lookup cannot undo a reload.
    resolver: Mutex<Resolver>,
}

impl NextHops {
    pub fn new(
        live: LiveRouting,
        listeners: Arc<[Listener]>,
        addresses: Addresses,
        is_floating: bool,
    ) -> Self {
        Self { live, listeners, addresses, is_floating, resolver: Mutex::default() }
    }

    /// Resolves a new configuration's names, runs `prepare`, and unless that fails makes the policy live with its hops.
    pub fn switch_to(
        &self,
        config: &Config,
        prepare: impl FnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut resolver = self.resolver.lock();
        resolver.refresh(&config.policy, &config.resolvers);
        prepare()?;
        resolver.name_servers.clone_from(&config.resolvers);
        let hops = hops_of(&config.policy, &resolver.names, &self.addresses, &self.live.current().hops);
        self.swap_in(Arc::clone(&config.policy), &resolver.names, hops);
        Ok(())
    }

    /// Follows the DNS records of the names, and the routing table, which says what our address toward each hop is.
    pub fn refresh(&self) {
        let mut resolver = self.resolver.lock();
        let (policy, name_servers) = (self.live.policy(), resolver.name_servers.clone());
        let (has_new_names, live) = (resolver.refresh(&policy, &name_servers), self.live.current());
        let hops = hops_of(&policy, &resolver.names, &self.addresses, &live.hops);
        if has_new_names || !hops.is_like(&live.hops) {
            self.swap_in(policy, &resolver.names, hops);
        }
    }

    /// Notes which hops are reached from a floating address that is on another host now.
    pub fn follow_floating_addresses(&self) {
        self.mark_standby(&self.live.current().hops);
    }

    fn mark_standby(&self, hops: &Hops) {
        let mut absent = HashMap::new();
        for hop in hops.iter().filter(|_| self.is_floating) {
            let own = hop.flow.local.ip();
            let is_absent = || is_on_this_host(own) == Some(false);
            hop.health.set_on_standby(*absent.entry(own).or_insert_with(is_absent));
        }
    }

    fn swap_in(&self, policy: Arc<Policy>, names: &Names, hops: Hops) {
        self.mark_standby(&hops);
        for (id, target, Resolved { address, .. }) in resolved_targets(&policy, names) {
            if let Some(peer) = policy
                .peers
                .get(id)
                .filter(|_| !hops.at(address).iter().any(|hop| hop.peer == id && hop.target == *target))
            {
                tracing::warn!(
                    "peer {:?}: no listener can reach {}:{address}",
                    peer.name,
                    target.transport.name()
                );
            }
        }
        let sip = self.listeners.iter().filter(|listener| listener.endpoint.protocol == Protocol::Sip);
        for error in sip.filter_map(|listener| listener.keep_icmp_errors(policy.proxy.is_used).err()) {
            tracing::warn!("cannot have the kernel report ICMP errors: {error}");
        }
        let ordered = ordered_sources(&policy, &hops);
        let spread = |listener: &Listener| {
            listener.spread(if listener.endpoint.protocol == Protocol::Sip { &ordered } else { &[] }).err()
        };
        for error in self.listeners.iter().filter_map(spread) {
            tracing::warn!("cannot tell the kernel how to deal packets among the workers: {error}");
        }
        self.live.update(|routing| (routing.policy, routing.hops) = (policy, Arc::new(hops)));
    }
}

fn resolved_targets<'a>(
    policy: &'a Policy,
    names: &'a Names,
) -> impl Iterator<Item = (PeerId, &'a Target, Resolved)> {
    let peers = policy.peers.iter().enumerate().filter(|(_, peer)| policy.sends_to(peer));
    peers.flat_map(|(id, peer)| peer.to.iter().map(move |target| (id, target))).flat_map(|(id, target)| {
        let literal = target.address().map(|address| Resolved { address, priority: 0, weight: 1 });
        literal
            .into_iter()
            .chain(names.get(target).into_iter().flatten().cloned())
            .map(move |resolved| (id, target, resolved))
    })
}

/// What is known of each address's health carries over from `previous`.
pub fn hops_of(policy: &Policy, names: &Names, addresses: &Addresses, previous: &Hops) -> Hops {
    let hop = |(id, target, Resolved { address, priority, weight }): (PeerId, &Target, Resolved)| {
        let (peer, transport) = (policy.peers.get(id)?, target.transport);
        let local = addresses.choose((transport, address), peer.send_from, routed_from(address))?;
        let is_same = |hop: &&Arc<Hop>| {
            (hop.flow.transport, &hop.target.host_port, &hop.target.domain)
                == (transport, &target.host_port, &target.domain)
                && (peer.send_from.is_none() || hop.flow.local == local)
        };
        Some(Hop {
            peer: id,
            target: target.clone(),
            flow: Flow { transport, remote: address, listening_port: address.port(), local },
            priority,
            weight: u32::from(target.weight) * u32::from(weight.max(1)),
            failover: peer.failover.clone(),
            health: previous
                .at(address)
                .iter()
                .find(is_same)
                .map_or_else(Arc::default, |hop| Arc::clone(&hop.health)),
        })
    };
    let named = policy
        .peers
        .iter()
        .enumerate()
        .flat_map(|(id, peer)| peer.from_names.iter().map(move |name| (id, name)));
    let senders = named.flat_map(|(id, name)| {
        names
            .get(&sender_name(name))
            .into_iter()
            .flatten()
            .map(move |resolved| (resolved.address.ip(), name.1, id))
    });
    Hops::new(resolved_targets(policy, names).filter_map(hop), senders)
}

/// The sources whose packets may belong to a proxied call, and so must keep their order.
fn ordered_sources(policy: &Policy, hops: &Hops) -> Vec<IpNet> {
    let takes_part = |id| {
        policy
            .peers
            .get(id)
            .is_some_and(|peer| peer.is_proxied() || policy.proxy.is_used && !peer.to.is_empty())
    };
    let named = hops.named_senders().map(|(address, _, id)| (address.into(), id));
    let senders =
        policy.peers.networks().chain(named).filter(|(_, id)| takes_part(*id)).map(|(network, _)| network);
    senders
        .chain(hops.iter().filter(|_| policy.proxy.is_used).map(|hop| hop.flow.remote.ip().into()))
        .collect()
}
