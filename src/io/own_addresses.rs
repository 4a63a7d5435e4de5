//! What the kernel says of this host's addresses.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// Only such an address can be bound. `None` if the attempt fails for another reason.
pub fn is_on_this_host(address: IpAddr) -> Option<bool> {
    match UdpSocket::bind((address, 0)) {
        Ok(_) => Some(true),
        Err(error) => (error.kind() == ErrorKind::AddrNotAvailable).then_some(false),
    }
}

/// What a socket binds to reach `remote` from any of our addresses.
pub fn wildcard_for(remote: SocketAddr) -> IpAddr {
    if remote.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

/// The address that the kernel would send from. Connecting a UDP socket sends nothing.
pub fn routed_from(remote: SocketAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((wildcard_for(remote), 0)).ok()?;
    socket.connect(remote).ok()?;
    Some(socket.local_addr().ok()?.ip())
}
