//! Watches a worker's send buffers where the kernel has capped them. A packet stays charged to its socket while it
//! waits for ARP, so a few dead neighbours could take all of a small buffer from the peers that are alive.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use socket2::SockRef;

use super::Sockets;
use super::listener::SOCKET_BUFFER_BYTES;
use crate::engine::Outbox;

pub struct SendBuffers {
    /// Each with how much it may hold before it counts as filling.
    capped: Vec<(Arc<UdpSocket>, usize)>,
    /// Only requests go to hosts that may be dead; a response goes to one that has just spoken.
    has_sent_requests: bool,
}

impl SendBuffers {
    pub fn of(sockets: &Sockets) -> Self {
        let capped = sockets.udp.iter().filter_map(|(_, socket)| {
            let bytes = SockRef::from(&**socket)
                .send_buffer_size()
                .ok()
                .filter(|&bytes| bytes < SOCKET_BUFFER_BYTES)?;
            Some((Arc::clone(socket), bytes / 4))
        });
        Self { capped: capped.collect(), has_sent_requests: false }
    }

    #[inline]
    pub fn note_sending(&mut self, outbox: &Outbox) {
        self.has_sent_requests = !self.capped.is_empty()
            && outbox.messages().iter().any(|message| message.envelope.branch.is_some());
    }

    /// Sets the outbox's `is_congested`.
    #[inline]
    pub fn review(&self, outbox: &mut Outbox) {
        if self.has_sent_requests || outbox.is_congested {
            outbox.is_congested = self.capped.iter().any(|(socket, most)| bytes_waiting(socket) > *most);
        }
    }
}

fn bytes_waiting(socket: &UdpSocket) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one `int`.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes as usize
}
