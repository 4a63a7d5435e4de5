//! A redirect server never reads an ACK, and they are half of its packets. So a listener has one more
//! socket, to which the kernel deals them, and whose filter drops them there.
//!
//! A filter on the workers' own sockets would mix its drops with those for want of room. This way the
//! socket's drops are the count of ACKs, and no privilege is needed.

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use libc::{BPF_K, BPF_RET};
use socket2::{SockFilter, SockRef, Socket};

use super::classic_bpf::{instruction, on_ack};

#[derive(Debug)]
pub struct AckSink {
    /// A worker reads it too: datagrams that arrive as one are dealt by the first, and filtered one by one.
    pub socket: Arc<UdpSocket>,
    is_dropping: AtomicBool,
    /// The kernel's count has 32 bits.
    total: Mutex<u64>,
    /// Under an earlier router.
    earlier_drops: u32,
}

impl AckSink {
    pub fn new(socket: Socket) -> io::Result<Self> {
        const UDP_HEADER_BYTES: u32 = 8;
        let program = on_ack(UDP_HEADER_BYTES, 0).into_iter().chain([instruction(BPF_RET | BPF_K, u32::MAX)]);
        socket.attach_filter(
            &program.map(|step| SockFilter::new(step.code, step.jt, step.jf, step.k)).collect::<Vec<_>>(),
        )?;
        let socket = Arc::new(UdpSocket::from(socket));
        Ok(Self {
            earlier_drops: drops_of(&socket),
            socket,
            is_dropping: AtomicBool::new(true),
            total: Mutex::new(0),
        })
    }

    fn drops(&self) -> u32 {
        drops_of(&self.socket).wrapping_sub(self.earlier_drops)
    }

    pub fn is_dropping(&self) -> bool {
        self.is_dropping.load(Ordering::SeqCst)
    }

    pub fn stop_dropping(&self) -> io::Result<()> {
        self.count();
        if self.is_dropping.swap(false, Ordering::SeqCst) {
            SockRef::from(&*self.socket).detach_filter()
        } else {
            Ok(())
        }
    }

    /// What it has lost for want of room since it stopped dropping ACKs.
    pub fn losses(&self) -> u32 {
        if self.is_dropping() { 0 } else { self.drops().wrapping_sub(self.count() as u32) }
    }

    /// Must be called at least once for every four billion ACKs.
    pub fn count(&self) -> u64 {
        let mut total = self.total.lock().unwrap_or_else(PoisonError::into_inner);
        // Afterwards it is an ordinary socket, whose drops are no ACKs.
        if self.is_dropping() {
            *total += u64::from(self.drops().wrapping_sub(*total as u32));
        }
        *total
    }
}

/// The packets that the kernel has dropped on this socket.
pub(super) fn drops_of(socket: &UdpSocket) -> u32 {
    const SO_MEMINFO: i32 = 55;
    let mut counts = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut length = size_of_val(&counts) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `counts`.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_MEMINFO,
            counts.as_mut_ptr().cast(),
            &mut length,
        )
    };
    counts[libc::SK_MEMINFO_DROPS as usize]
}
