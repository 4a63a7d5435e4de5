//! Socket addresses and control messages in the kernel's byte layout, for both datapaths.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use crate::engine::{Local, Packet};

/// Room for a `sockaddr_in6`, rounded up so that what follows it stays aligned.
pub const NAME_BYTES: usize = 32;
/// Room for a timestamp and a packet's addresses, or for its source address and segment size.
pub const CONTROL_BYTES: usize = 80;

const WORD: usize = size_of::<usize>();
const HEADER_BYTES: usize = size_of::<libc::cmsghdr>();

/// Puts together what one `recvmsg` returned.
#[inline]
pub fn packet<'a>(local: Local, name: &[u8], mut control: &[u8], bytes: &'a [u8]) -> Option<Packet<'a>> {
    let mut packet = Packet { bytes, source: read_name(name)?, local, arrived_ns: 0 };
    while let Some(length) = take(control, 0).map(usize::from_ne_bytes) {
        let Some(data) = control.get(HEADER_BYTES..length) else { break };
        match (i32::from_ne_bytes(take(control, WORD)?), i32::from_ne_bytes(take(control, WORD + 4)?)) {
            (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                let word = |at| take(data, at).map(|word| usize::from_ne_bytes(word) as u64);
                packet.arrived_ns = word(0)?.wrapping_mul(1_000_000_000).wrapping_add(word(WORD)?);
            }
            // `ipi_spec_dst`: for a broadcast it is our own address, where `ipi_addr` is not.
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                packet.local.address = Some(IpAddr::from(take::<4>(data, 4)?))
            }
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                packet.local.address = Some(IpAddr::from(take::<16>(data, 0)?))
            }
            _ => {}
        }
        control = control.get(length.next_multiple_of(WORD)..).unwrap_or_default();
    }
    Some(packet)
}

#[inline]
fn take<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

#[inline]
fn read_name(name: &[u8]) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(take(name, 2)?);
    match i32::from(u16::from_ne_bytes(take(name, 0)?)) {
        libc::AF_INET => Some(SocketAddr::from((Ipv4Addr::from(take::<4>(name, 4)?), port))),
        libc::AF_INET6 => {
            let scope = u32::from_ne_bytes(take(name, 24)?);
            Some(SocketAddrV6::new(Ipv6Addr::from(take::<16>(name, 8)?), port, 0, scope).into())
        }
        _ => None,
    }
}

/// Returns the length of the address.
#[inline]
pub fn write_name(address: SocketAddr, name: &mut [u8; NAME_BYTES]) -> usize {
    *name = [0; NAME_BYTES];
    name[2..4].copy_from_slice(&address.port().to_be_bytes());
    match address {
        SocketAddr::V4(address) => {
            name[..2].copy_from_slice(&(libc::AF_INET as u16).to_ne_bytes());
            name[4..8].copy_from_slice(&address.ip().octets());
            size_of::<libc::sockaddr_in>()
        }
        SocketAddr::V6(address) => {
            name[..2].copy_from_slice(&(libc::AF_INET6 as u16).to_ne_bytes());
            name[8..24].copy_from_slice(&address.ip().octets());
            name[24..28].copy_from_slice(&address.scope_id().to_ne_bytes());
            size_of::<libc::sockaddr_in6>()
        }
    }
}

/// The control messages of one `sendmsg`.
#[derive(Clone, Copy, Debug)]
#[repr(align(8))]
pub struct Control {
    pub bytes: [u8; CONTROL_BYTES],
    pub length: usize,
}

impl Control {
    pub const EMPTY: Self = Self { bytes: [0; CONTROL_BYTES], length: 0 };

    /// Sends from this address of ours, whichever the routing table would pick.
    pub fn add_source(&mut self, address: IpAddr) {
        let mut info = [0; 20];
        match address {
            IpAddr::V4(address) => {
                info[4..8].copy_from_slice(&address.octets());
                self.add(libc::IPPROTO_IP, libc::IP_PKTINFO, &info[..12]);
            }
            IpAddr::V6(address) => {
                info[..16].copy_from_slice(&address.octets());
                self.add(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &info);
            }
        }
    }

    /// Has the kernel cut the data into datagrams of this size.
    pub fn add_segment_size(&mut self, size: u16) {
        self.add(libc::SOL_UDP, libc::UDP_SEGMENT, &size.to_ne_bytes());
    }

    fn add(&mut self, level: i32, kind: i32, data: &[u8]) {
        let length = HEADER_BYTES + data.len();
        let message = &mut self.bytes[self.length..self.length + length];
        message[..WORD].copy_from_slice(&length.to_ne_bytes());
        message[WORD..WORD + 4].copy_from_slice(&level.to_ne_bytes());
        message[WORD + 4..HEADER_BYTES].copy_from_slice(&kind.to_ne_bytes());
        message[HEADER_BYTES..].copy_from_slice(data);
        self.length += length.next_multiple_of(WORD);
    }
}
