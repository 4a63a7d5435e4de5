//! Checks the peers against the listeners. It comes after the file is read, since flags can replace the listeners.

use std::net::SocketAddr;

use super::{Config, IoMode, Startup};
use crate::route::Transport;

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
        self.conflict().map_or(Ok(()), Err)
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
        let proxied_to = self.policy.peers.iter().filter(|peer| self.policy.proxy.is_used && !peer.disabled);
        proxied_to.flat_map(|peer| peer.to.iter().map(move |target| (&peer.name, target))).find_map(
            |(peer, target)| {
                let can_send = |(transport, own): &(Transport, SocketAddr)| {
                    (target.transport.is_stream() || *transport == Transport::Udp)
                        && target.address().is_none_or(|theirs| theirs.is_ipv4() == own.is_ipv4())
                };
                if target.transport == Transport::Tls && self.tls.ca.is_none() {
                    return Some(format!("peer {peer:?} is reached over TLS, which needs `ca` under [tls]"));
                }
                (!listen.iter().any(can_send)).then(|| {
                    format!(
                        "peer {peer:?} is at {target}, and no listener has that transport and address family"
                    )
                })
            },
        )
    }
}
