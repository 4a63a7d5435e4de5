//! Checks the peers against the listeners. It comes after the file is read, since flags can replace the listeners.

use std::net::SocketAddr;

use super::{Config, IoMode, Startup};
use crate::route::{Target, Transport, spell_address};

impl Config {
    /// Adds any warnings, and returns what would keep a router from working.
    pub fn check_listeners(&mut self) -> Result<(), String> {
        for transport in [Transport::Tcp, Transport::Tls].into_iter().filter(|_| self.policy.proxy.is_used) {
            let is_sent_on = self
                .policy
                .peers
                .iter()
                .flat_map(|peer| &peer.to)
                .any(|target| target.transport == transport);
            if is_sent_on && !self.startup.listen.iter().any(|listener| listener.0 == transport) {
                let name = transport.name();
                self.warnings.push(format!("a peer is reached over {name}, but there is no {name}: listener for its BYE to connect to"));
            }
        }
        for entry in &self.policy.advertised.0 {
            if !self.startup.listen.iter().any(|&(_, listener)| overlaps(listener, entry.bound)) {
                self.warnings.push(format!(
                    "`advertise` has {}, which is no listener's address",
                    spell_address(entry.bound)
                ));
            }
        }
        self.warnings.extend(self.listener_for_nobody().into_iter().chain(self.peers_at_our_listeners()));
        self.warnings.extend(self.idle_floating());
        self.conflict().map_or(Ok(()), Err)
    }

    fn listener_for_nobody(&self) -> Option<String> {
        let sip = self.startup.listen.iter().map(|&(_, address)| address);
        let mut all = sip.chain(self.startup.enum_listen.iter().copied());
        let open = all.find(|address| !address.ip().is_loopback() && !self.has_peer_tables)?;
        Some(format!(
            "{open} listens to the network, but with no [[peer]] only loopback is served; add one with a `from`"
        ))
    }

    fn idle_floating(&self) -> Option<String> {
        let Startup { floating, listen, enum_listen, http_listen, .. } = &self.startup;
        let (sip, http) = (listen.iter().map(|it| it.1), http_listen.iter().map(|it| it.address));
        let mut hosts = sip.chain(http).chain(enum_listen.iter().copied()).map(|address| address.ip());
        (*floating && hosts.all(|ip| ip.is_loopback() || ip.is_unspecified()))
            .then(|| "`floating` can never act: no listener names an address that could move".to_owned())
    }

    fn peers_at_our_listeners(&self) -> Vec<String> {
        let is_ours = |target: &Target| {
            let Some(theirs) = target.address() else { return false };
            // Only an address of this host can be bound.
            let is_this_host = || std::net::UdpSocket::bind((theirs.ip(), 0)).is_ok();
            self.startup.listen.iter().any(|&(transport, own)| {
                transport == target.transport
                    && overlaps(own, theirs)
                    && (own.ip() == theirs.ip() || is_this_host())
            })
        };
        let targets =
            self.policy.peers.iter().flat_map(|peer| peer.to.iter().map(move |target| (&peer.name, target)));
        let ours = targets.filter(|(_, target)| is_ours(target));
        ours.map(|(peer, target)| {
            format!("peer {peer:?} is at {target}, which is our own listener, so its calls loop")
        })
        .collect()
    }

    fn conflict(&self) -> Option<String> {
        let Startup { listen, io, xdp, http_listen, .. } = &self.startup;
        if *io == IoMode::Xdp && xdp.interfaces.is_empty() {
            return Some("AF_XDP needs `interfaces` under [xdp] in the configuration file".to_owned());
        }
        let has_tls = listen.iter().any(|(transport, _)| *transport == Transport::Tls)
            || http_listen.iter().any(|listener| listener.is_tls);
        if has_tls && self.tls.identity.is_none() {
            return Some("a tls: listener needs `certificate` and `key` under [tls]".to_owned());
        }
        let sent_to = self.policy.peers.iter().filter(|peer| self.policy.sends_to(peer));
        // A router that only redirects works without its probes, so for it only a stated address can be a conflict.
        let checked = sent_to.filter(|peer| self.policy.proxy.is_used || peer.send_from.is_some());
        checked
            .flat_map(|peer| peer.to.iter().map(move |target| (&peer.name, peer.send_from, target)))
            .find_map(|(peer, send_from, target)| {
                let can_send = |(transport, own): &(Transport, SocketAddr)| {
                    (target.transport.is_stream() || *transport == Transport::Udp)
                        && target.address().is_none_or(|theirs| theirs.is_ipv4() == own.is_ipv4())
                };
                if target.transport == Transport::Tls && self.tls.ca.is_none() {
                    return Some(format!("peer {peer:?} is reached over TLS, which needs `ca` under [tls]"));
                }
                let mut able = listen.iter().filter(|listener| can_send(listener));
                if let Some(own) =
                    send_from.filter(|&own| !able.any(|&(_, listener)| overlaps(listener, own)))
                {
                    return Some(format!(
                        "peer {peer:?} has send_from {}, and no listener there can reach {target}",
                        spell_address(own)
                    ));
                }
                (!listen.iter().any(can_send)).then(|| {
                    format!(
                        "peer {peer:?} is at {target}, and no listener has that transport and address family"
                    )
                })
            })
    }
}

/// Whether a listener has an address that a key names. Either may be a wildcard, or have port 0 for any.
fn overlaps(listener: SocketAddr, named: SocketAddr) -> bool {
    let has_wildcard = listener.ip().is_unspecified() || named.ip().is_unspecified();
    (listener.ip() == named.ip() || has_wildcard && listener.is_ipv4() == named.is_ipv4())
        && [0, listener.port()].contains(&named.port())
}
