//! The `recvmmsg` and `sendmmsg` datapath, for hosts that deny io_uring.

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use nix::sys::eventfd::EventFd;

use super::ancillary::{self, CONTROL_BYTES, NAME_BYTES};
use super::sends::{Sends, empty_header};
use super::{BATCH, Datapath, MAX_SENDS, Sockets};
use crate::engine::{BranchId, Counter, Counters, Local, Outbox, Packet};
use crate::sip::MAX_MESSAGE_BYTES;

/// Name, control messages and payload. Not a multiple of the page size, so that packets use different cache sets.
const SLOT_BYTES: usize = (NAME_BYTES + CONTROL_BYTES + MAX_MESSAGE_BYTES).next_multiple_of(4096) + 1088;

pub struct SocketPath {
    sockets: Vec<(Local, Arc<UdpSocket>)>,
    wake: Option<Arc<EventFd>>,
    /// The sockets, then the wake-up, then whatever else ends a sleep.
    polls: Vec<libc::pollfd>,
    slots: Box<[u8]>,
    vectors: Box<[libc::iovec]>,
    headers: Box<[libc::mmsghdr]>,
    /// The listener of each packet in the batch.
    listeners: Vec<Local>,
    /// The socket to read first. It rotates, so that a busy one cannot starve the others.
    first: usize,
    /// The last batch was as large as it was allowed to be, so more is surely waiting.
    was_full: bool,
    is_stopped: bool,
    sends: Sends,
}

impl SocketPath {
    /// A worker is also woken by its wake-up and its alarm.
    pub fn new(sockets: Sockets, wakers: Option<(Arc<EventFd>, RawFd)>) -> Self {
        let others = wakers.iter().flat_map(|(wake, alarm)| [wake.as_raw_fd(), *alarm]);
        Self {
            polls: sockets
                .udp
                .iter()
                .map(|(_, socket)| socket.as_raw_fd())
                .chain(others)
                .map(readable)
                .collect(),
            sends: Sends::new(sockets.may_share_sends),
            sockets: sockets.udp,
            wake: wakers.map(|wakers| wakers.0),
            was_full: false,
            is_stopped: false,
            slots: vec![0; BATCH * SLOT_BYTES].into_boxed_slice(),
            vectors: vec![libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 }; BATCH]
                .into_boxed_slice(),
            headers: vec![empty_header(); BATCH].into_boxed_slice(),
            listeners: Vec::with_capacity(BATCH),
            first: 0,
        }
    }

    pub fn also_wake_for(&mut self, descriptor: RawFd) {
        self.polls.push(readable(descriptor));
    }

    #[inline]
    pub fn has_more(&self) -> bool {
        self.was_full
    }

    #[inline]
    pub fn forget_batch(&mut self) {
        self.listeners.clear();
    }

    /// Takes a new batch of at most `most`, and returns its size. A negative timeout is none.
    pub fn receive(&mut self, timeout_ms: i32, most: usize, counters: &Counters) -> io::Result<usize> {
        self.forget_batch();
        if self.is_stopped {
            return Ok(0);
        }
        if !self.was_full {
            self.wait(if self.sends.undelivered.is_empty() { timeout_ms } else { 0 })?;
        }
        self.first = (self.first + 1) % self.sockets.len().max(1);
        for socket in (self.first..self.sockets.len()).chain(0..self.first) {
            if self.listeners.len() < most && (self.was_full || self.polls[socket].revents != 0) {
                self.receive_from(socket, most, counters);
            }
        }
        self.was_full = self.listeners.len() == most;
        Ok(self.listeners.len())
    }

    /// Sends the messages that `is_sent` does not mark.
    pub fn send(&mut self, outbox: &Outbox, is_sent: [bool; MAX_SENDS], counters: &Counters) {
        self.sends.send(&self.sockets, outbox, is_sent, counters);
    }

    fn wait(&mut self, timeout_ms: i32) -> io::Result<()> {
        // SAFETY: the pointer and the count describe `self.polls`, and a closed descriptor would only be reported as such.
        if unsafe { libc::poll(self.polls.as_mut_ptr(), self.polls.len() as _, timeout_ms) } < 0 {
            let error = io::Error::last_os_error();
            return if error.kind() == io::ErrorKind::Interrupted { Ok(()) } else { Err(error) };
        }
        if let Some(wake) = self.wake.as_ref().filter(|_| self.polls[self.sockets.len()].revents != 0) {
            wake.read()?;
        }
        Ok(())
    }

    fn receive_from(&mut self, socket: usize, most: usize, counters: &Counters) {
        let free = self.listeners.len();
        let places =
            self.headers.iter_mut().zip(&mut self.vectors).zip(self.slots.chunks_exact_mut(SLOT_BYTES));
        for ((header, vector), slot) in places.take(most).skip(free) {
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
        let (fd, headers) = (self.sockets[socket].1.as_raw_fd(), &mut self.headers[free..most]);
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
            Ok(count) => self.listeners.resize(free + count, self.sockets[socket].0),
            Err(_) if io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock => {}
            Err(_) if super::icmp::may_be_left_by_icmp(nix::errno::Errno::last_raw()) => {}
            Err(_) => counters.add(Counter::ReceiveFailed, 1),
        }
    }
}

fn readable(fd: RawFd) -> libc::pollfd {
    libc::pollfd { fd, events: libc::POLLIN, revents: 0 }
}

impl Datapath for SocketPath {
    fn exchange(&mut self, outbox: &Outbox, may_sleep: bool, counters: &Counters) -> io::Result<()> {
        self.flush(outbox, counters)?;
        self.receive(if may_sleep { -1 } else { 0 }, BATCH, counters).map(drop)
    }

    fn stop_receiving(&mut self) -> io::Result<()> {
        self.is_stopped = true;
        Ok(())
    }

    #[inline]
    fn batch_size(&self) -> usize {
        self.listeners.len()
    }

    #[inline]
    fn has_work(&self) -> bool {
        !self.listeners.is_empty() || !self.sends.undelivered.is_empty()
    }

    fn packets(&self) -> impl Iterator<Item = Packet<'_>> + Clone {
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
        self.send(outbox, [false; MAX_SENDS], counters);
        Ok(())
    }
}
