//! How a frame reaches each destination, as the kernel's tables have it. Workers read a table that is
//! replaced whole, and ask for what it lacks; they never wait for the answer.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
use crossbeam_queue::ArrayQueue;
use hashbrown::HashMap;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::frame::{LinkHeader, MAX_TAGS};
use super::netlink::Tables;

/// Messages to any further ones leave through the kernel.
pub const MAX_DESTINATIONS: usize = 4096;

/// Our address, and the other end's.
pub type Path = (IpAddr, IpAddr);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NextHop {
    Direct {
        /// A position among the configured interfaces.
        interface: usize,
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
}

#[derive(Debug)]
pub struct NextHops {
    pub known: ArcSwap<Known>,
    wanted: ArrayQueue<Path>,
    is_rung: AtomicBool,
    pub bell: EventFd,
}

impl NextHops {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self {
            known: ArcSwap::default(),
            wanted: ArrayQueue::new(1024),
            is_rung: AtomicBool::new(false),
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

/// `interfaces` holds the kernel's index of each configured interface.
pub fn resolve(tables: &mut impl Tables, interfaces: &[u32], (from, to): Path) -> NextHop {
    let mut direct = || {
        let route = tables.route(from, to)?;
        let link = tables.link(route.link).filter(|link| link.is_running)?;
        let (mut index, mut vlan, mut tags) = (route.link, link.vlan, Vec::new());
        let interface = loop {
            if let Some(interface) = interfaces.iter().position(|&ours| ours == index) {
                break interface;
            }
            let (parent, tag) = vlan.filter(|_| tags.len() < MAX_TAGS)?;
            tags.insert(0, tag);
            (index, vlan) = (parent, tables.link(parent)?.vlan);
        };
        let own = link.mac?;
        let Some(neighbour) = tables.neighbour(route.link, route.neighbour) else {
            return Some(NextHop::NoNeighbour);
        };
        let header = neighbour.into_iter().chain(own).chain(tags.into_iter().flatten()).collect();
        Some(NextHop::Direct {
            interface,
            header,
            mtu: route.mtu.map_or(link.mtu, |mtu| mtu.min(link.mtu)) as usize,
        })
    };
    direct().unwrap_or(NextHop::Kernel)
}

#[cfg(test)]
mod tests {
    use super::super::netlink::{Link, Mac, Route};
    use super::*;

    /// Link 1 is a NIC, and each link up to 4 is a VLAN on the one before. The last byte of an address names its link.
    struct Stacked;

    impl Tables for Stacked {
        fn link(&mut self, index: u32) -> Option<Link> {
            let vlan = (2..=4).contains(&index).then(|| (index - 1, [0x81, 0, 0, index as u8]));
            Some(Link { mac: Some([index as u8; 6]), mtu: 1500, is_running: true, is_bond: false, vlan })
        }

        fn route(&mut self, _: IpAddr, to: IpAddr) -> Option<Route> {
            let IpAddr::V4(address) = to else { return None };
            Some(Route { link: address.octets()[3].into(), neighbour: to, mtu: Some(1400) })
        }

        fn neighbour(&mut self, link: u32, _: IpAddr) -> Option<Mac> {
            (link != 1).then_some([0xaa; 6])
        }
    }

    #[test]
    fn a_route_through_vlans_gives_their_tags_outermost_first() {
        let through =
            |link: u8| resolve(&mut Stacked, &[9, 1], ([192, 0, 2, 99].into(), [192, 0, 2, link].into()));
        let header =
            [&[0xaa; 6][..], &[3; 6], &[0x81, 0, 0, 2, 0x81, 0, 0, 3]].concat().into_iter().collect();
        assert_eq!(through(3), NextHop::Direct { interface: 1, header, mtu: 1400 });
        assert_eq!([1, 4, 5].map(through), [NextHop::NoNeighbour, NextHop::Kernel, NextHop::Kernel]);
    }
}
