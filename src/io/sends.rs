//! Turns an outbox into the message headers that `sendmmsg` and io_uring both take.
//!
//! Under load, answers of one size to one place share a header, and the kernel cuts
//! them apart again (`UDP_SEGMENT`). They cross the network stack once, and still
//! leave as separate datagrams, with no padding.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use super::MAX_SENDS;
use super::ancillary::{self, Control, NAME_BYTES};
use crate::engine::{BranchId, Counter, Counters, Local, Outbox, Outgoing};

/// A capture on this host shows a shared send as one packet, so lighter traffic is left alone.
const SHARE_FROM_MESSAGES: usize = 8;
/// A segment cannot be fragmented; this fits IPv6's smallest MTU.
const MAX_SEGMENT_BYTES: usize = 1232;
/// So many of the largest still fit one datagram's length.
const MAX_SEGMENTS: usize = 52;

const _: () = assert!(MAX_SENDS <= 256, "a position in the outbox must fit a byte");

/// What one header points to, other than the data.
#[derive(Clone, Copy)]
struct Parts {
    name: [u8; NAME_BYTES],
    control: Control,
}

pub struct Sends {
    headers: Vec<libc::mmsghdr>,
    listeners: Vec<u16>,
    /// For each header, where its messages start in `order` and `data`.
    starts: Vec<usize>,
    parts: Box<[Parts]>,
    /// Positions in the outbox, header by header.
    order: Vec<usize>,
    data: Box<[libc::iovec]>,
    /// Messages whose shared send was refused, to be sent one by one.
    retries: Vec<usize>,
    pub undelivered: Vec<BranchId>,
    may_share: bool,
}

pub fn empty_header() -> libc::mmsghdr {
    // SAFETY: `mmsghdr` is integers and pointers, for which all zeros is a valid value.
    unsafe { std::mem::zeroed() }
}

impl Sends {
    /// `may_share` must be false on a kernel that would ignore `UDP_SEGMENT`.
    pub fn new(may_share: bool) -> Self {
        Self {
            headers: Vec::with_capacity(MAX_SENDS),
            listeners: Vec::with_capacity(MAX_SENDS),
            starts: Vec::with_capacity(MAX_SENDS),
            parts: vec![Parts { name: [0; NAME_BYTES], control: Control::EMPTY }; MAX_SENDS]
                .into_boxed_slice(),
            order: Vec::with_capacity(MAX_SENDS),
            data: vec![libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 }; MAX_SENDS]
                .into_boxed_slice(),
            retries: Vec::with_capacity(MAX_SENDS),
            undelivered: Vec::new(),
            may_share,
        }
    }

    /// They point into `self` and the outbox, and are good until either changes.
    pub fn headers(&mut self) -> &mut [libc::mmsghdr] {
        &mut self.headers
    }

    /// The listener that each header goes out on.
    pub fn listeners(&self) -> &[u16] {
        &self.listeners
    }

    /// Sends the messages that `is_sent` does not mark. A full socket buffer costs one answer, and never stalls the worker.
    pub fn send(
        &mut self,
        sockets: &[(Local, Arc<UdpSocket>)],
        outbox: &Outbox,
        is_sent: [bool; MAX_SENDS],
        counters: &Counters,
    ) {
        self.prepare(outbox, is_sent);
        while !self.headers().is_empty() {
            let mut at = 0;
            while let Some(&listener) = self.listeners().get(at) {
                let run = self.listeners()[at..].iter().take_while(|&&next| next == listener).count();
                let (fd, headers) = (sockets[usize::from(listener)].1.as_raw_fd(), &mut self.headers()[at..]);
                // SAFETY: `run` headers from `at` exist, and they point into `self` and `outbox`, both borrowed here.
                let sent =
                    unsafe { libc::sendmmsg(fd, headers.as_mut_ptr(), run as _, libc::MSG_DONTWAIT as _) };
                // The call stops at the first message that fails, and fails only if that is the first.
                if sent <= 0 {
                    self.note_failure(at, nix::errno::Errno::last_raw(), outbox, counters);
                }
                at += sent.max(1) as usize;
            }
            self.prepare_retries(outbox);
        }
    }

    /// `is_placed` marks the messages that have left some other way.
    #[inline]
    pub fn prepare(&mut self, outbox: &Outbox, mut is_placed: [bool; MAX_SENDS]) {
        self.clear();
        let messages = outbox.messages();
        let shares = self.may_share && messages.len() >= SHARE_FROM_MESSAGES;
        // A message may move forward only past other calls' messages.
        let (mut before_in_call, mut last_in_call) = ([None; MAX_SENDS], [None; 512]);
        for (at, Outgoing { envelope, .. }) in messages.iter().enumerate() {
            // Streams are not sent from here.
            is_placed[at] |= envelope.local.transport.is_stream();
            if envelope.call_hash != 0 && !is_placed[at] {
                before_in_call[at] = last_in_call[(envelope.call_hash >> 1) as usize % 512].replace(at as u8);
            }
        }
        for (at, first) in messages.iter().enumerate() {
            if std::mem::replace(&mut is_placed[at], true) {
                continue;
            }
            let start = self.order.len();
            self.order.push(at);
            let is_alike = |other: &Outgoing| {
                other.length() == first.length()
                    && (other.envelope.destination, other.envelope.local)
                        == (first.envelope.destination, first.envelope.local)
            };
            for later in
                (at + 1..messages.len()).take_while(|_| shares && first.length() <= MAX_SEGMENT_BYTES)
            {
                let is_free = !is_placed[later]
                    && before_in_call[later].is_none_or(|before| is_placed[usize::from(before)]);
                if is_free && self.order.len() - start < MAX_SEGMENTS && is_alike(&messages[later]) {
                    is_placed[later] = true;
                    self.order.push(later);
                }
            }
            self.add_header(outbox, start);
        }
    }

    pub fn note_failure(&mut self, header: usize, errno: i32, outbox: &Outbox, counters: &Counters) {
        let end = self.starts.get(header + 1).copied().unwrap_or(self.order.len());
        let messages = &self.order[self.starts[header]..end];
        if let [only] = *messages {
            // A full buffer says nothing about the next hop, and the request will be sent again.
            let is_lasting = !matches!(errno, libc::EAGAIN | libc::ENOBUFS);
            self.undelivered.extend(outbox.messages()[only].envelope.branch.filter(|_| is_lasting));
            return counters.add(Counter::SendFailed, 1);
        }
        self.retries.extend_from_slice(messages);
        // The device cannot do it, as with no checksum offload on older kernels.
        self.may_share &= errno != libc::EIO;
    }

    /// Replaces the headers by one for each message whose shared send failed.
    pub fn prepare_retries(&mut self, outbox: &Outbox) {
        self.clear();
        for start in 0..self.retries.len() {
            self.order.push(self.retries[start]);
            self.add_header(outbox, start);
        }
        self.retries.clear();
    }

    fn clear(&mut self) {
        self.headers.clear();
        self.listeners.clear();
        self.starts.clear();
        self.order.clear();
    }

    /// Adds the header for the messages of `order` from `start` on.
    #[inline]
    fn add_header(&mut self, outbox: &Outbox, start: usize) {
        let (data, parts) = (&mut self.data[start..self.order.len()], &mut self.parts[self.headers.len()]);
        for (vector, &at) in data.iter_mut().zip(&self.order[start..]) {
            let bytes = outbox.bytes_of(&outbox.messages()[at]);
            *vector = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        }
        let first = &outbox.messages()[self.order[start]].envelope;
        parts.control.length = 0;
        if let Some(address) = first.local.address {
            parts.control.add_source(address);
        }
        if data.len() > 1 {
            parts.control.add_segment_size(data[0].iov_len as u16);
        }
        let mut header = empty_header();
        header.msg_hdr.msg_namelen = ancillary::write_name(first.destination, &mut parts.name) as _;
        header.msg_hdr.msg_name = parts.name.as_mut_ptr().cast();
        header.msg_hdr.msg_iov = data.as_mut_ptr();
        header.msg_hdr.msg_iovlen = data.len() as _;
        header.msg_hdr.msg_control = parts.control.bytes.as_mut_ptr().cast();
        header.msg_hdr.msg_controllen = parts.control.length as _;
        self.headers.push(header);
        self.listeners.push(first.local.listener);
        self.starts.push(start);
    }
}
