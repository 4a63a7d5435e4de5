//! What the IP headers of our packets say: their DSCP, and that routers may fragment them.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};

use socket2::SockRef;

/// `address` is any of the socket's family.
pub fn set_dscp(socket: &impl AsFd, address: SocketAddr, dscp: u8) -> io::Result<()> {
    let (socket, class) = (SockRef::from(socket), u32::from(dscp) << 2);
    if address.is_ipv4() { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }
}

/// Clears Don't Fragment. With it, a large datagram is lost wherever a tunnel's ICMP errors do not get back to us.
pub fn allow_fragments(socket: &impl AsFd) -> io::Result<()> {
    let (descriptor, mode) = (socket.as_fd().as_raw_fd(), libc::IP_PMTUDISC_DONT);
    // SAFETY: the pointer and the length describe `mode`.
    let result = unsafe {
        libc::setsockopt(
            descriptor,
            libc::IPPROTO_IP,
            libc::IP_MTU_DISCOVER,
            (&raw const mode).cast(),
            size_of_val(&mode) as _,
        )
    };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}
