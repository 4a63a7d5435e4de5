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
use super::icmp::may_be_left_by_icmp;
use crate::engine::{BranchId, Counter, Counters, Local, Outbox, Outgoing};

/// A capture on this host shows a shared send as one packet, so lighter traffic is left alone.
const SHARE_FROM_MESSAGES: usize = 8;
/// A segment cannot be fragmented; this fits IPv6's smallest MTU.
const MAX_SEGMENT_BYTES: usize = 1232;
/// So many of the largest still fit one datagram's length.
const MAX_SEGMENTS: usize = 52;
/// Each pass gets at least about half of the messages past the errors that other messages have left.
const MAX_RETRY_PASSES: u8 = 12;

const _: () = assert!(MAX_SENDS <= 256, "a position in the outbox must fit a byte");

/// What one header points to, other than the data.
#[derive(Clone, Copy)]
struct Parts {
    name: [u8; NAME_BYTES],
    control: Control,
}

pub struct Sends {
    /// How many headers there are, and how many messages they hold.
    count: usize,
    placed: usize,
    headers: Box<[libc::mmsghdr; MAX_SENDS]>,
    listeners: [u16; MAX_SENDS],
    /// For each header, where its messages start in `order` and `data`.
    starts: [u8; MAX_SENDS],
    parts: Box<[Parts; MAX_SENDS]>,
    /// Positions in the outbox, header by header.
    order: [u8; MAX_SENDS],
    data: Box<[libc::iovec; MAX_SENDS]>,
    /// Messages to be sent again, one by one.
    retries: Vec<u8>,
    retry_passes: u8,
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
            count: 0,
            placed: 0,
            headers: Box::new([empty_header(); _]),
            listeners: [0; _],
            starts: [0; _],
            parts: Box::new([Parts { name: [0; NAME_BYTES], control: Control::EMPTY }; _]),
            order: [0; _],
            data: Box::new([libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 }; _]),
            retries: Vec::with_capacity(MAX_SENDS),
            retry_passes: 0,
            undelivered: Vec::new(),
            may_share,
        }
    }

    /// They point into `self` and the outbox, and are good until either changes.
    pub fn headers(&mut self) -> &mut [libc::mmsghdr] {
        &mut self.headers[..self.count]
    }

    /// The listener that each header goes out on.
    pub fn listeners(&self) -> &[u16] {
        &self.listeners[..self.count]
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
        self.retry_passes = 0;
        let messages = outbox.messages();
        // Streams are not sent from here.
        messages
            .iter()
            .zip(&mut is_placed)
            .for_each(|(message, is_placed)| *is_placed |= message.envelope.local.transport.is_stream());
        let (mut next_alike, mut before_in_call) = ([0; MAX_SENDS], [0; MAX_SENDS]);
        if self.may_share && messages.len() >= SHARE_FROM_MESSAGES && link_alike(messages, &mut next_alike) {
            link_calls(messages, &is_placed, &mut before_in_call);
        }
        for (at, first) in messages.iter().enumerate().take(MAX_SENDS) {
            if std::mem::replace(&mut is_placed[at], true) {
                continue;
            }
            let (start, mut later) = (self.placed, usize::from(next_alike[at]));
            self.place(outbox, at);
            while later != 0 && self.placed - start < MAX_SEGMENTS {
                // A message may move forward only past other calls' messages.
                let is_free = !is_placed[later] && is_placed[usize::from(before_in_call[later])];
                if is_free && are_alike(first, &messages[later]) {
                    is_placed[later] = true;
                    self.place(outbox, later);
                }
                later = next_alike[later].into();
            }
            self.add_header(first, start);
        }
    }

    pub fn note_failure(&mut self, header: usize, errno: i32, outbox: &Outbox, counters: &Counters) {
        let Some(sent) = self.headers[..self.count].get(header) else { return };
        let messages = &self.order[self.starts[header].into()..][..sent.msg_hdr.msg_iovlen as _];
        let may_succeed = may_be_left_by_icmp(errno) && self.retry_passes < MAX_RETRY_PASSES;
        if let ([only], false) = (messages, may_succeed) {
            // A full buffer says nothing about the next hop, and the request will be sent again.
            let is_lasting = !matches!(errno, libc::EAGAIN | libc::ENOBUFS);
            self.undelivered
                .extend(outbox.messages()[usize::from(*only)].envelope.branch.filter(|_| is_lasting));
            return counters.add(Counter::SendFailed, 1);
        }
        self.retries.extend_from_slice(messages);
        // The device cannot do it, as with no checksum offload on older kernels.
        self.may_share &= errno != libc::EIO;
    }

    /// Replaces the headers by one for each message that is to be sent again.
    pub fn prepare_retries(&mut self, outbox: &Outbox) {
        self.clear();
        self.retry_passes = self.retry_passes.saturating_add(1);
        for start in 0..self.retries.len() {
            let at = self.retries[start].into();
            self.place(outbox, at);
            self.add_header(&outbox.messages()[at], start);
        }
        self.retries.clear();
    }

    fn clear(&mut self) {
        (self.count, self.placed) = (0, 0);
    }

    /// Makes the message at this position of the outbox the next to leave.
    #[inline(always)]
    fn place(&mut self, outbox: &Outbox, at: usize) {
        let bytes = outbox.bytes_of(&outbox.messages()[at]);
        self.data[self.placed] =
            libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        self.order[self.placed] = at as u8;
        self.placed += 1;
    }

    /// Adds the header for the messages that have been placed from `start` on.
    #[inline(always)]
    fn add_header(&mut self, first: &Outgoing, start: usize) {
        let (header, parts) = (&mut self.headers[self.count].msg_hdr, &mut self.parts[self.count]);
        let (envelope, segments) = (&first.envelope, self.placed - start);
        parts.control.length = 0;
        if let Some(address) = envelope.local.address {
            parts.control.add_source(address);
        }
        if segments > 1 {
            parts.control.add_segment_size(first.length() as u16);
        }
        header.msg_namelen = ancillary::write_name(envelope.destination, &mut parts.name) as _;
        header.msg_name = parts.name.as_mut_ptr().cast();
        header.msg_iov = self.data.as_mut_ptr().wrapping_add(start);
        header.msg_iovlen = segments as _;
        header.msg_control = parts.control.bytes.as_mut_ptr().cast();
        header.msg_controllen = parts.control.length as _;
        (self.listeners[self.count], self.starts[self.count]) = (envelope.local.listener, start as u8);
        self.count += 1;
    }
}

#[inline]
fn are_alike(one: &Outgoing, other: &Outgoing) -> bool {
    one.length() == other.length()
        && one.envelope.destination == other.envelope.destination
        && one.envelope.local == other.envelope.local
}

/// Gives each message the position of the next that may be like it, or 0. Returns whether any has one.
#[inline]
fn link_alike(messages: &[Outgoing], next_alike: &mut [u8; MAX_SENDS]) -> bool {
    let (mut first_with_hash, mut links) = ([0u8; 1024], 0);
    for (at, (message, next)) in messages.iter().zip(next_alike).enumerate().rev() {
        let hash = (message.length() as u32) << 16 | u32::from(message.envelope.destination.port());
        if message.length() <= MAX_SEGMENT_BYTES {
            *next = std::mem::replace(
                &mut first_with_hash[(hash.wrapping_mul(0x9e37_79b9) >> 22) as usize],
                at as u8,
            );
            links |= *next;
        }
    }
    links != 0
}

/// Gives each message the position of the one before it in its call. One that has none gets 0, which is always placed first.
#[inline]
fn link_calls(messages: &[Outgoing], is_placed: &[bool; MAX_SENDS], before_in_call: &mut [u8; MAX_SENDS]) {
    let mut last_in_call = [0u8; 512];
    for (at, (Outgoing { envelope, .. }, before)) in messages.iter().zip(before_in_call).enumerate() {
        if envelope.call_hash != 0 && !is_placed[at] {
            *before =
                std::mem::replace(&mut last_in_call[(envelope.call_hash >> 1) as usize % 512], at as u8);
        }
    }
}
