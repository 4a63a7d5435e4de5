//! How a frame reaches each destination, as the kernel's tables have it. Workers read a table that is
//! replaced whole, and ask for what it lacks; they never wait for the answer.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use arc_swap::ArcSwap;
use crossbeam_queue::ArrayQueue;
use hashbrown::HashMap;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::frame::{LinkHeader, MAX_TAGS};
use super::link::Kind;
use super::netlink::Tables;

/// Messages to any further ones leave through the kernel.
pub const MAX_DESTINATIONS: usize = 4096;

/// Our address, and the other end's. Its port stands for all that the kernel's rules treat alike.
pub type Path = (SocketAddr, SocketAddr);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NextHop {
    Direct {
        /// Positions among the interfaces that we serve: one, or the active ports of a bond.
        interfaces: Box<[usize]>,
        header: LinkHeader,
        mtu: usize,
    },
    /// It will be direct once a packet through the kernel has made that find the neighbour.
    NoNeighbour,
    /// The route does not lead out of one of our interfaces.
    Kernel,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Known {
    pub next_hops: HashMap<Path, NextHop>,
    /// Sorted. A frame from the wire cannot truly be from one of these.
    pub own_addresses: Vec<IpAddr>,
    /// Sorted. Each starts a span of destination ports that no `ip rule` tells apart.
    pub port_spans: Vec<u16>,
}

impl Known {
    /// Most hosts have no rule about ports, so clients that send from many, as DNS resolvers do, share one path.
    #[inline]
    pub fn path(&self, from: SocketAddr, to: SocketAddr) -> Path {
        let earlier = &self.port_spans[..self.port_spans.partition_point(|&start| start <= to.port())];
        (from, SocketAddr::new(to.ip(), earlier.last().map_or(1, |&start| start.max(1))))
    }
}

#[derive(Debug)]
pub struct NextHops {
    pub known: ArcSwap<Known>,
    wanted: ArrayQueue<Path>,
    is_rung: AtomicBool,
    /// Set before the first message is sent.
    pub dscp: AtomicU8,
    pub bell: EventFd,
}

impl NextHops {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self {
            known: ArcSwap::default(),
            wanted: ArrayQueue::new(1024),
            is_rung: AtomicBool::new(false),
            dscp: AtomicU8::new(0),
            bell: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
        })
    }

    /// A request that there is no room for is made again by the next message.
    #[cold]
    pub fn ask_for(&self, path: Path) {
        let _ = self.wanted.push(path);
        if !self.is_rung.swap(true, Ordering::SeqCst) {
            self.ring();
        }
    }

    pub fn ring(&self) {
        // It fails only when the count is about to overflow, and the watcher is then awake anyway.
        let _ = self.bell.write(1);
    }

    pub fn take_wanted(&self) -> impl Iterator<Item = Path> {
        let _ = self.bell.read();
        self.is_rung.store(false, Ordering::SeqCst);
        std::iter::from_fn(|| self.wanted.pop()).take(self.wanted.capacity())
    }
}

/// `served` holds the kernel's index of each interface that we serve.
pub fn resolve(tables: &mut impl Tables, served: &[u32], (from, to): Path) -> NextHop {
    let mut direct = || {
        let route = tables.route(from, to)?;
        let link = tables.link(route.link).filter(|link| link.is_running)?;
        let (mut lowest, mut tags) = (link.clone(), Vec::new());
        let interfaces: Box<[usize]> = loop {
            match (served.iter().position(|&index| index == lowest.index), lowest.kind) {
                (Some(interface), _) => break [interface].into(),
                (None, Kind::Vlan(parent, tag)) if tags.len() < MAX_TAGS => {
                    tags.insert(0, tag);
                    lowest = tables.link(parent)?;
                }
                (None, Kind::Bond { sends_on_any_active_port: true }) => {
                    let is_active = |&interface: &usize| {
                        let port = tables.link(served[interface]);
                        port.is_some_and(|port| port.controller == Some(lowest.index) && port.is_active_port)
                    };
                    break (0..served.len()).filter(is_active).collect();
                }
                _ => return None,
            }
        };
        let own = link.mac.filter(|_| !interfaces.is_empty())?;
        let Some(neighbour) = tables.neighbour(route.link, route.neighbour) else {
            return Some(NextHop::NoNeighbour);
        };
        let header = neighbour.into_iter().chain(own).chain(tags.into_iter().flatten()).collect();
        let mtu = route.mtu.map_or(link.mtu, |mtu| mtu.min(link.mtu)) as usize;
        Some(NextHop::Direct { interfaces, header, mtu })
    };
    direct().unwrap_or(NextHop::Kernel)
}

#[cfg(test)]
mod tests {
    use super::super::link::{Link, Mac};
    use super::super::netlink::Route;
    use super::*;

    /// Each link's index is its position. The last byte of an address names its link, and link 1 has no neighbours.
    struct Host(Vec<Link>);

    impl Host {
        fn of(kinds: &[Kind]) -> Self {
            let link = |(index, &kind): (u32, &Kind)| Link {
                index,
                kind,
                mac: Some([index as u8; 6]),
                mtu: 1500,
                is_running: true,
                ..Link::default()
            };
            Self((0..).zip(kinds).map(link).collect())
        }

        fn through(&mut self, served: &[u32], link: u8) -> NextHop {
            resolve(self, served, (([192, 0, 2, 99], 5060).into(), ([192, 0, 2, link], 1).into()))
        }
    }

    impl Tables for Host {
        fn link(&mut self, index: u32) -> Option<Link> {
            self.0.get(index as usize).cloned()
        }

        fn route(&mut self, _: SocketAddr, to: SocketAddr) -> Option<Route> {
            let IpAddr::V4(address) = to.ip() else { return None };
            Some(Route { link: address.octets()[3].into(), neighbour: to.ip(), mtu: Some(1400) })
        }

        fn neighbour(&mut self, link: u32, _: IpAddr) -> Option<Mac> {
            (link != 1).then_some([0xaa; 6])
        }
    }

    fn vlan_on(parent: u32) -> Kind {
        Kind::Vlan(parent, [0x81, 0, 0, parent as u8 + 1])
    }

    fn direct(interfaces: &[usize], link: u8, tags: &[u8]) -> NextHop {
        let header = [&[0xaa; 6][..], &[link; 6], tags].concat().into_iter().collect();
        NextHop::Direct { interfaces: interfaces.into(), header, mtu: 1400 }
    }

    #[test]
    fn a_route_through_vlans_gives_their_tags_outermost_first() {
        let mut host = Host::of(&[Kind::Other, Kind::Other, vlan_on(1), vlan_on(2), vlan_on(3), Kind::Other]);
        assert_eq!(host.through(&[9, 1], 3), direct(&[1], 3, &[0x81, 0, 0, 2, 0x81, 0, 0, 3]));
        assert_eq!(
            [1, 4, 5].map(|link| host.through(&[9, 1], link)),
            [NextHop::NoNeighbour, NextHop::Kernel, NextHop::Kernel]
        );
    }

    #[test]
    fn a_route_through_a_bond_leaves_by_its_active_ports_with_the_bonds_address() {
        let bond = Kind::Bond { sends_on_any_active_port: true };
        let mut host = Host::of(&[Kind::Other, Kind::Other, Kind::Other, bond, vlan_on(3)]);
        for (port, controller) in host.0.iter_mut().zip([3, 3, 7]) {
            (port.controller, port.is_active_port) = (Some(controller), true);
        }
        assert_eq!(host.through(&[2, 1, 0], 3), direct(&[1, 2], 3, &[]));
        host.0[1].is_active_port = false;
        assert_eq!(host.through(&[2, 1, 0], 4), direct(&[2], 4, &[0x81, 0, 0, 4]));
        assert_eq!(host.through(&[2, 1], 3), NextHop::Kernel);
        host.0[3].kind = Kind::Bond { sends_on_any_active_port: false };
        assert_eq!(host.through(&[2, 1, 0], 3), NextHop::Kernel);
    }
}
