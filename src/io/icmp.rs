//! Reads the ICMP errors that the kernel keeps for our UDP sockets, and tells the workers which request each is about
//! (RFC 3261 18.4). An error counts only if it quotes our branch, which a forger cannot guess.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg};

use super::{Listener, Mail};
use crate::engine::BranchId;

/// Whether this may be what an ICMP error about an earlier packet left on the socket. The kernel fails the next send
/// or receive with it, whoever that is for.
pub(super) fn may_be_left_by_icmp(errno: i32) -> bool {
    use libc::{
        EACCES, ECONNREFUSED, EHOSTDOWN, EHOSTUNREACH, EMSGSIZE, ENETUNREACH, ENONET, ENOPROTOOPT,
        EOPNOTSUPP, EPROTO,
    };
    [
        ECONNREFUSED,
        EHOSTUNREACH,
        ENETUNREACH,
        EHOSTDOWN,
        ENONET,
        ENOPROTOOPT,
        EMSGSIZE,
        EACCES,
        EPROTO,
        EOPNOTSUPP,
    ]
    .contains(&errno)
}

/// Runs for as long as any listener keeps its errors.
pub fn report_icmp_errors(listeners: &[Listener], mail: &Mail) {
    loop {
        let keeping = listeners.iter().filter(|listener| listener.keeps_icmp_errors());
        let sockets: Vec<&UdpSocket> =
            keeping.flat_map(|listener| &listener.sockets).map(|socket| &**socket).collect();
        // Errors are reported whatever is asked for, and asking for nothing keeps packets from waking this thread.
        let mut polls: Vec<PollFd> =
            sockets.iter().map(|socket| PollFd::new(socket.as_fd(), PollFlags::empty())).collect();
        if polls.is_empty() || poll(&mut polls, 1000u16).is_err() {
            return;
        }
        for (socket, _) in
            sockets.iter().zip(&polls).filter(|(_, poll)| poll.revents() != Some(PollFlags::empty()))
        {
            while let Ok(unreachable) = next_error(socket) {
                unreachable.into_iter().for_each(|branch| mail.report_icmp_error(branch));
            }
            // One whose report found no room would otherwise keep waking us.
            let _ = socket.take_error();
        }
    }
}

/// The request that the next error says could not be delivered, if it says that.
fn next_error(socket: &UdpSocket) -> nix::Result<Option<BranchId>> {
    let (mut quoted, mut control) = ([0; 1280], [0; 256]);
    let mut parts = [IoSliceMut::new(&mut quoted)];
    let flags = MsgFlags::MSG_ERRQUEUE | MsgFlags::MSG_DONTWAIT;
    let error = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), flags)?;
    let is_unreachable = error.cmsgs().into_iter().flatten().any(|message| match message {
        ControlMessageOwned::Ipv4RecvErr(report, _) | ControlMessageOwned::Ipv6RecvErr(report, _) => {
            report.ee_errno as i32 != libc::EMSGSIZE
                && report.ee_origin != libc::SO_EE_ORIGIN_LOCAL
                && report.ee_errno != 0
        }
        _ => false,
    });
    let length = error.bytes;
    Ok(BranchId::in_quoted(&quoted[..length.min(quoted.len())]).filter(|_| is_unreachable))
}
