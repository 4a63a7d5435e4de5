//! The `recvmmsg` and `sendmmsg` datapath, for hosts that deny io_uring.

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use nix::sys::eventfd::EventFd;

use super::ancillary::{self, CONTROL_BYTES, NAME_BYTES};
use super::sends::{Sends, empty_header};
use super::{BATCH, Datapath};
use crate::engine::{BranchId, Counter, Counters, Outbox, Packet};
use crate::sip::MAX_MESSAGE_BYTES;

/// Name, control messages and payload. Not a multiple of the page size, so that packets use different cache sets.
const SLOT_BYTES: usize = (NAME_BYTES + CONTROL_BYTES + MAX_MESSAGE_BYTES).next_multiple_of(4096) + 1088;

pub struct SocketPath {
    sockets: Vec<Arc<UdpSocket>>,
    wake: Arc<EventFd>,
    /// The sockets, then the wake-up and the alarm.
    polls: Vec<libc::pollfd>,
    slots: Box<[u8]>,
    vectors: Box<[libc::iovec]>,
    headers: Box<[libc::mmsghdr]>,
    /// The listener of each packet in the batch.
    listeners: Vec<u16>,
    /// The socket to read first. It rotates, so that a busy one cannot starve the others.
    first: usize,
    sends: Sends,
}

impl SocketPath {
    pub fn new(sockets: Vec<Arc<UdpSocket>>, wake: Arc<EventFd>, alarm: RawFd, sends: Sends) -> Self {
        let descriptors = sockets.iter().map(|socket| socket.as_raw_fd()).chain([wake.as_raw_fd(), alarm]);
        Self {
            polls: descriptors.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect(),
            sends,
            sockets,
            wake,
            slots: vec![0; BATCH * SLOT_BYTES].into_boxed_slice(),
            vectors: vec![libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 }; BATCH]
                .into_boxed_slice(),
            headers: vec![empty_header(); BATCH].into_boxed_slice(),
            listeners: Vec::with_capacity(BATCH),
            first: 0,
        }
    }

    fn wait(&mut self) -> io::Result<()> {
        // SAFETY: the pointer and the count describe `self.polls`, and a closed descriptor would only be reported as such.
        if unsafe { libc::poll(self.polls.as_mut_ptr(), self.polls.len() as _, -1) } < 0 {
            let error = io::Error::last_os_error();
            return if error.kind() == io::ErrorKind::Interrupted { Ok(()) } else { Err(error) };
        }
        if self.polls[self.sockets.len()].revents != 0 {
            self.wake.read()?;
        }
        Ok(())
    }

    fn receive(&mut self, listener: usize, counters: &Counters) {
        let free = self.listeners.len();
        let places =
            self.headers.iter_mut().zip(&mut self.vectors).zip(self.slots.chunks_exact_mut(SLOT_BYTES));
        for ((header, vector), slot) in places.skip(free) {
            let (name, rest) = slot.split_at_mut(NAME_BYTES);
            let (control, payload) = rest.split_at_mut(CONTROL_BYTES);
            *vector = libc::iovec { iov_base: payload.as_mut_ptr().cast(), iov_len: payload.len() };
            header.msg_hdr.msg_name = name.as_mut_ptr().cast();
            header.msg_hdr.msg_namelen = NAME_BYTES as _;
            header.msg_hdr.msg_control = control.as_mut_ptr().cast();
            header.msg_hdr.msg_controllen = CONTROL_BYTES as _;
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
        }
        let (fd, headers) = (self.sockets[listener].as_raw_fd(), &mut self.headers[free..]);
        // SAFETY: each header was just pointed at its own slot, with the slot's true lengths.
        let count = unsafe {
            libc::recvmmsg(
                fd,
                headers.as_mut_ptr(),
                headers.len() as _,
                libc::MSG_DONTWAIT as _,
                std::ptr::null_mut(),
            )
        };
        match usize::try_from(count) {
            Ok(count) => self.listeners.resize(free + count, listener as u16),
            Err(_) if io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock => {}
            Err(_) => counters.add(Counter::ReceiveFailed, 1),
        }
    }
}

impl Datapath for SocketPath {
    fn exchange(&mut self, outbox: &Outbox, counters: &Counters) -> io::Result<()> {
        self.flush(outbox, counters)?;
        // After a full batch more is surely waiting, and asking would be a wasted system call.
        let was_full = self.listeners.len() == BATCH || !self.sends.undelivered.is_empty();
        self.listeners.clear();
        if !was_full {
            self.wait()?;
        }
        self.first = (self.first + 1) % self.sockets.len().max(1);
        for listener in (self.first..self.sockets.len()).chain(0..self.first) {
            if self.listeners.len() < BATCH && (was_full || self.polls[listener].revents != 0) {
                self.receive(listener, counters);
            }
        }
        Ok(())
    }

    fn packets(&self) -> impl Iterator<Item = Packet<'_>> {
        let received = self.listeners.iter().zip(&self.headers).zip(self.slots.chunks_exact(SLOT_BYTES));
        received.filter_map(|((&listener, header), slot)| {
            let (name, rest) = slot.split_at(NAME_BYTES);
            let (control, payload) = rest.split_at(CONTROL_BYTES);
            let control = control.get(..header.msg_hdr.msg_controllen as _)?;
            ancillary::packet(listener, name, control, payload.get(..header.msg_len as usize)?)
        })
    }

    fn take_undelivered(&mut self) -> impl Iterator<Item = BranchId> {
        self.sends.undelivered.drain(..)
    }

    fn flush(&mut self, outbox: &Outbox, counters: &Counters) -> io::Result<()> {
        self.sends.prepare(outbox);
        while !self.sends.headers().is_empty() {
            let mut at = 0;
            while let Some(&listener) = self.sends.listeners().get(at) {
                let run = self.sends.listeners()[at..].iter().take_while(|&&next| next == listener).count();
                let (fd, headers) =
                    (self.sockets[usize::from(listener)].as_raw_fd(), &mut self.sends.headers()[at..]);
                // SAFETY: `run` headers from `at` exist, and they point into `self.sends` and `outbox`, both borrowed here.
                let sent =
                    unsafe { libc::sendmmsg(fd, headers.as_mut_ptr(), run as _, libc::MSG_DONTWAIT as _) };
                // The call stops at the first message that fails, and fails only if that is the first.
                if sent <= 0 {
                    self.sends.note_failure(at, nix::errno::Errno::last_raw(), outbox, counters);
                }
                at += sent.max(1) as usize;
            }
            self.sends.prepare_retries(outbox);
        }
        Ok(())
    }
}
