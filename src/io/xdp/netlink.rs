//! Reads the kernel's tables of links, addresses, rules, routes and neighbours. It needs no privilege and changes nothing.

use std::io;
use std::net::{IpAddr, SocketAddr};

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage, NetlinkPayload, Nla};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::rule::{RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};

use super::frame::UDP;
use super::link::{Link, Mac};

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

    /// For a UDP datagram. `None` unless it is an ordinary route to another host.
    fn route(&mut self, from: SocketAddr, to: SocketAddr) -> Option<Route>;

    /// `None` unless the kernel holds the address to be good, or is checking it.
    fn neighbour(&mut self, link: u32, address: IpAddr) -> Option<Mac>;
}

#[derive(Debug)]
pub struct Netlink {
    socket: Socket,
    sequence: u32,
    /// That of the packets whose routes are asked for; an `ip rule` may go by it.
    pub dscp: u8,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::new(NETLINK_ROUTE)?;
        socket.connect(&netlink_sys::SocketAddr::new(0, 0))?;
        // The kernel answers as it is asked, so waiting could only ever be for nothing.
        socket.set_non_blocking(true)?;
        Ok(Self { socket, sequence: 0, dscp: 0 })
    }

    /// A socket that becomes readable when any of the tables changes.
    pub fn subscribe() -> io::Result<Socket> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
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

    /// The links that are enslaved to this one.
    pub fn ports_of(&mut self, controller: u32) -> io::Result<Vec<Link>> {
        let mut question = LinkMessage::default();
        question.attributes = vec![LinkAttribute::Controller(controller)];
        let port = |answer| if let Message::NewLink(link) = answer { Some(Link::from(link)) } else { None };
        let links = self.ask(Message::GetLink(question), NLM_F_DUMP)?.into_iter().filter_map(port);
        Ok(links.filter(|link| link.controller == Some(controller)).collect())
    }

    /// Each destination port that some `ip rule` may treat otherwise than the port before it, sorted.
    pub fn ports_that_rules_tell_apart(&mut self) -> io::Result<Vec<u16>> {
        const DESTINATION_PORT_MASK: u16 = 29;
        let mut ports = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut question = RuleMessage::default();
            question.header.family = family;
            let rules = match self.ask(Message::GetRule(question), NLM_F_DUMP) {
                // The kernel was built without rules.
                Err(error) if matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EAFNOSUPPORT)) => {
                    continue;
                }
                rules => rules?,
            };
            let attributes =
                |rule| if let Message::NewRule(rule) = rule { rule.attributes } else { Vec::new() };
            for attribute in rules.into_iter().flat_map(attributes) {
                match attribute {
                    RuleAttribute::DestinationPortRange(range) => {
                        ports.extend([range.start, range.end.saturating_add(1)])
                    }
                    RuleAttribute::Other(mask)
                        if mask.kind() == DESTINATION_PORT_MASK && mask.value_len() == 2 =>
                    {
                        let mut bits = [0; 2];
                        mask.emit_value(&mut bits);
                        // A rule for one port has a mask of all ones.
                        if bits != [0xff; 2] {
                            ports.extend(
                                (0..=u16::MAX).step_by(1 << u16::from_ne_bytes(bits).trailing_zeros()),
                            );
                        }
                    }
                    _ => {}
                }
            }
        }
        ports.sort_unstable();
        ports.dedup();
        Ok(ports)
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
        Some(answer.into())
    }

    fn route(&mut self, from: SocketAddr, to: SocketAddr) -> Option<Route> {
        let mut question = RouteMessage::default();
        let bits = if to.is_ipv4() { 32 } else { 128 };
        (question.header.address_family, question.header.tos) = (family(to.ip()), self.dscp << 2);
        (question.header.source_prefix_length, question.header.destination_prefix_length) = (bits, bits);
        question.attributes = vec![
            RouteAttribute::Source(from.ip().into()),
            RouteAttribute::Destination(to.ip().into()),
            RouteAttribute::IpProto(UDP),
            RouteAttribute::Sport(from.port()),
            RouteAttribute::Dport(to.port()),
        ];
        let Message::NewRoute(answer) = self.ask_one(Message::GetRoute(question))? else { return None };
        let mut route = Route { link: 0, neighbour: to.ip(), mtu: None };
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
