//! Reads the kernel's tables of links, addresses, routes and neighbours. It needs no privilege and changes nothing.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};

use super::frame::TAG_TYPES;

pub type Mac = [u8; 6];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    /// `None` if it is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    pub is_running: bool,
    pub is_bond: bool,
    /// For a VLAN interface: the link beneath it, and its tag as a frame carries it.
    pub vlan: Option<(u32, [u8; 4])>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub link: u32,
    /// The gateway, or else the destination.
    pub neighbour: IpAddr,
    /// The path's MTU, where it is not the link's.
    pub mtu: Option<u32>,
}

/// What [`super::next_hops`] needs of the kernel.
pub trait Tables {
    fn link(&mut self, index: u32) -> Option<Link>;

    /// `None` unless it is an ordinary route to another host.
    fn route(&mut self, from: IpAddr, to: IpAddr) -> Option<Route>;

    /// `None` unless the kernel holds the address to be good, or is checking it.
    fn neighbour(&mut self, link: u32, address: IpAddr) -> Option<Mac>;
}

#[derive(Debug)]
pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::new(NETLINK_ROUTE)?;
        socket.connect(&SocketAddr::new(0, 0))?;
        // The kernel answers as it is asked, so waiting could only ever be for nothing.
        socket.set_non_blocking(true)?;
        Ok(Self { socket, sequence: 0 })
    }

    /// A socket that becomes readable when any of the tables changes.
    pub fn subscribe() -> io::Result<Socket> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        use libc::{
            RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK,
            RTNLGRP_NEIGH,
        };
        [
            RTNLGRP_LINK,
            RTNLGRP_NEIGH,
            RTNLGRP_IPV4_IFADDR,
            RTNLGRP_IPV4_ROUTE,
            RTNLGRP_IPV6_IFADDR,
            RTNLGRP_IPV6_ROUTE,
        ]
        .into_iter()
        .try_for_each(|group| socket.add_membership(group))?;
        Ok(socket)
    }

    /// The addresses that this host answers on, sorted.
    pub fn addresses(&mut self) -> io::Result<Vec<IpAddr>> {
        let own = |message: Message| {
            let Message::NewAddress(AddressMessage { header, attributes, .. }) = message else { return None };
            // On a point-to-point link `Address` is the far end's, and `Local` ours.
            let addresses = attributes.into_iter().filter_map(|attribute| match attribute {
                AddressAttribute::Local(address) => Some((true, address)),
                AddressAttribute::Address(address) => Some((false, address)),
                _ => None,
            });
            addresses
                .max()
                .map(|best| best.1)
                .filter(|_| !header.flags.contains(AddressHeaderFlags::Tentative))
        };
        let answers = self.ask(Message::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        let mut addresses: Vec<IpAddr> = answers.into_iter().filter_map(own).collect();
        addresses.sort_unstable();
        Ok(addresses)
    }

    fn ask(&mut self, question: Message, flags: u16) -> io::Result<Vec<Message>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request = NetlinkMessage::new(NetlinkHeader::default(), question.into());
        (request.header.flags, request.header.sequence_number) = (NLM_F_REQUEST | flags, self.sequence);
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let mut answers = Vec::new();
        loop {
            let mut rest = &self.socket.recv_from_full()?.0[..];
            while !rest.is_empty() {
                let answer = NetlinkMessage::<Message>::deserialize(rest).map_err(io::Error::other)?;
                rest = rest
                    .get((answer.header.length as usize).max(1).next_multiple_of(4)..)
                    .unwrap_or_default();
                match answer.payload {
                    // Left over from a question that was given up.
                    _ if answer.header.sequence_number != self.sequence => {}
                    NetlinkPayload::InnerMessage(message) if flags == NLM_F_DUMP => answers.push(message),
                    NetlinkPayload::InnerMessage(message) => return Ok(vec![message]),
                    NetlinkPayload::Error(error) => return Err(error.to_io()),
                    _ => return Ok(answers),
                }
            }
        }
    }

    fn ask_one(&mut self, question: Message) -> Option<Message> {
        self.ask(question, 0).ok()?.pop()
    }
}

impl Tables for Netlink {
    fn link(&mut self, index: u32) -> Option<Link> {
        let mut question = LinkMessage::default();
        question.header.index = index;
        let Message::NewLink(answer) = self.ask_one(Message::GetLink(question))? else { return None };
        Some(read_link(answer))
    }

    fn route(&mut self, from: IpAddr, to: IpAddr) -> Option<Route> {
        let mut question = RouteMessage::default();
        let bits = if to.is_ipv4() { 32 } else { 128 };
        question.header.address_family = family(to);
        (question.header.source_prefix_length, question.header.destination_prefix_length) = (bits, bits);
        question.attributes =
            vec![RouteAttribute::Source(from.into()), RouteAttribute::Destination(to.into())];
        let Message::NewRoute(answer) = self.ask_one(Message::GetRoute(question))? else { return None };
        let mut route = Route { link: 0, neighbour: to, mtu: None };
        for attribute in answer.attributes {
            use RouteAttribute::{Gateway, Via};
            match attribute {
                RouteAttribute::Oif(link) => route.link = link,
                Gateway(RouteAddress::Inet(address)) | Via(RouteVia::Inet(address)) => {
                    route.neighbour = address.into()
                }
                Gateway(RouteAddress::Inet6(address)) | Via(RouteVia::Inet6(address)) => {
                    route.neighbour = address.into()
                }
                RouteAttribute::Metrics(metrics) => {
                    route.mtu = metrics
                        .iter()
                        .find_map(|metric| if let RouteMetric::Mtu(mtu) = metric { Some(*mtu) } else { None })
                }
                // Only the kernel can wrap a packet for a tunnel.
                RouteAttribute::EncapType(_) | RouteAttribute::Encap(_) => return None,
                _ => {}
            }
        }
        (answer.header.kind == RouteType::Unicast).then_some(route)
    }

    fn neighbour(&mut self, link: u32, address: IpAddr) -> Option<Mac> {
        let mut question = NeighbourMessage::default();
        (question.header.family, question.header.ifindex) = (family(address), link);
        question.attributes = vec![NeighbourAttribute::Destination(match address {
            IpAddr::V4(address) => NeighbourAddress::Inet(address),
            IpAddr::V6(address) => NeighbourAddress::Inet6(address),
        })];
        let Message::NewNeighbour(answer) = self.ask_one(Message::GetNeighbour(question))? else {
            return None;
        };
        use NeighbourState::{Delay, Noarp, Permanent, Probe, Reachable};
        // The kernel checks a stale entry only once it has a packet for it, so that counts as none.
        let is_good = matches!(answer.header.state, Reachable | Delay | Probe | Permanent | Noarp);
        answer.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) if is_good => mac.try_into().ok(),
            _ => None,
        })
    }
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn read_link(message: LinkMessage) -> Link {
    let mut link = Link { is_running: message.header.flags.contains(LinkFlags::Running), ..Link::default() };
    let (mut parent, mut id, mut tag_type, mut is_parent_elsewhere) = (None, None, TAG_TYPES[0], false);
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::Address(mac) if message.header.link_layer_type == LinkLayerType::Ether => {
                link.mac = mac.try_into().ok()
            }
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Link(index) => parent = Some(index),
            LinkAttribute::LinkNetNsId(_) => is_parent_elsewhere = true,
            LinkAttribute::LinkInfo(details) => {
                link.is_bond = details.contains(&LinkInfo::Kind(InfoKind::Bond));
                for detail in details {
                    let LinkInfo::Data(InfoData::Vlan(settings)) = detail else { continue };
                    for setting in settings {
                        match setting {
                            InfoVlan::Id(value) => id = Some(value),
                            InfoVlan::Protocol(protocol) => tag_type = protocol.into(),
                            _ => {}
                        }
                    }
                }
            }
            _ => {}
        }
    }
    let tag = id.map(|id| (u32::from(tag_type) << 16 | u32::from(id)).to_be_bytes());
    Link { vlan: parent.filter(|_| !is_parent_elsewhere).zip(tag), ..link }
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::VlanProtocol;

    use super::*;

    #[test]
    fn a_vlan_interface_gives_its_parent_and_its_tag() {
        let mut message = LinkMessage::default();
        let settings = vec![InfoVlan::Protocol(VlanProtocol::Ieee8021Ad), InfoVlan::Id(0x123)];
        message.attributes = vec![
            LinkAttribute::Link(4),
            LinkAttribute::LinkInfo(vec![LinkInfo::Data(InfoData::Vlan(settings))]),
        ];
        assert_eq!(read_link(message.clone()).vlan, Some((4, [0x88, 0xa8, 0x01, 0x23])));
        message.attributes.push(LinkAttribute::LinkNetNsId(0));
        assert_eq!(read_link(message).vlan, None);
    }
}
