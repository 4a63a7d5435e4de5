//! Keeps the live policy's next hops up to date: each `to` address, resolved, with our own address toward it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;

use ipnet::IpNet;
use parking_lot::Mutex;

use super::resolver::{Names, Resolved, Resolver};
use crate::config::Config;
use crate::engine::{Addresses, Protocol};
use crate::io::Listener;
use crate::live::LiveRouting;
use crate::route::{Flow, Hop, Hops, Policy};

#[derive(Debug)]
pub struct NextHops {
    live: LiveRouting,
    listeners: Arc<[Listener]>,
    addresses: Addresses,
    /// Held from looking names up until their hops are live, so that a slow lookup cannot undo a reload.
    resolver: Mutex<Resolver>,
}

impl NextHops {
    pub fn new(live: LiveRouting, listeners: Arc<[Listener]>, addresses: Addresses) -> Self {
        Self { live, listeners, addresses, resolver: Mutex::default() }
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
        self.swap_in(Arc::clone(&config.policy), &resolver.names);
        Ok(())
    }

    /// Looks up again the names whose DNS records have expired.
    pub fn refresh_names(&self) {
        let mut resolver = self.resolver.lock();
        let (policy, name_servers) = (self.live.policy(), resolver.name_servers.clone());
        if resolver.refresh(&policy, &name_servers) {
            self.swap_in(policy, &resolver.names);
        }
    }

    fn swap_in(&self, policy: Arc<Policy>, names: &Names) {
        let hops = Arc::new(hops_of(&policy, names, &self.addresses, &self.live.current().hops));
        let ordered = ordered_sources(&policy, &hops);
        let spread = |listener: &Listener| {
            listener.spread(if listener.endpoint.protocol == Protocol::Sip { &ordered } else { &[] }).err()
        };
        for error in self.listeners.iter().filter_map(spread) {
            tracing::warn!("cannot tell the kernel how to deal packets among the workers: {error}");
        }
        self.live.update(|routing| (routing.policy, routing.hops) = (policy, hops));
    }
}

/// What is known of each address's health carries over from `previous`.
pub fn hops_of(policy: &Policy, names: &Names, addresses: &Addresses, previous: &Hops) -> Hops {
    let mut hops = Vec::new();
    for (id, peer) in
        policy.peers.iter().enumerate().filter(|(_, peer)| policy.proxy.is_used && !peer.disabled)
    {
        for target in &peer.to {
            let literal = target.address().map(|address| Resolved { address, priority: 0, weight: 1 });
            for &Resolved { address, priority, weight } in
                literal.iter().chain(names.get(target).into_iter().flatten())
            {
                let Some(local) = addresses.choose(target.transport, address, routed_from(address)) else {
                    tracing::warn!(
                        "peer {:?}: no listener can reach {}:{address}",
                        peer.name,
                        target.transport.name()
                    );
                    continue;
                };
                let flow = Flow {
                    transport: target.transport,
                    remote: address,
                    listening_port: address.port(),
                    local,
                };
                let earlier = previous
                    .at(address)
                    .iter()
                    .find(|hop| hop.flow.transport == flow.transport && hop.target == *target);
                let health = earlier.map_or_else(Arc::default, |hop| Arc::clone(&hop.health));
                let weight = u32::from(target.weight) * u32::from(weight.max(1));
                hops.push(Hop { peer: id, target: target.clone(), flow, priority, weight, health });
            }
        }
    }
    Hops::new(hops)
}

/// The sources whose packets may belong to a proxied call, and so must keep their order.
fn ordered_sources(policy: &Policy, hops: &Hops) -> Vec<IpNet> {
    let takes_part = |id| {
        policy
            .peers
            .get(id)
            .is_some_and(|peer| peer.is_proxied() || policy.proxy.is_used && !peer.to.is_empty())
    };
    let senders = policy.peers.networks().filter(|(_, id)| takes_part(*id)).map(|(network, _)| network);
    senders.chain(hops.iter().map(|hop| hop.flow.remote.ip().into())).collect()
}

/// The address that the kernel would send from. Connecting a UDP socket sends nothing.
fn routed_from(remote: SocketAddr) -> Option<IpAddr> {
    let any =
        if remote.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(remote).ok()?;
    Some(socket.local_addr().ok()?.ip())
}
