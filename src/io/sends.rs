//! Turns an outbox into the message headers that `sendmmsg` and io_uring both take.

use super::BATCH;
use super::ancillary::{self, Control, NAME_BYTES};
use crate::engine::Outbox;

/// What one header points to, other than the message itself.
#[derive(Clone, Copy)]
struct Parts {
    name: [u8; NAME_BYTES],
    control: Control,
    data: libc::iovec,
}

pub struct Sends {
    parts: Box<[Parts]>,
    headers: Vec<libc::mmsghdr>,
    listeners: Vec<u16>,
}

pub fn empty_header() -> libc::mmsghdr {
    // SAFETY: `mmsghdr` is integers and pointers, for which all zeros is a valid value.
    unsafe { std::mem::zeroed() }
}

impl Sends {
    pub fn new() -> Self {
        let data = libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 };
        Self {
            parts: vec![Parts { name: [0; NAME_BYTES], control: Control::EMPTY, data }; BATCH]
                .into_boxed_slice(),
            headers: Vec::with_capacity(BATCH),
            listeners: Vec::with_capacity(BATCH),
        }
    }

    /// Returns the headers, and the listener that each goes out on. They point into
    /// `self` and `outbox`, and are good until either changes.
    #[inline]
    pub fn prepare(&mut self, outbox: &Outbox) -> (&mut [libc::mmsghdr], &[u16]) {
        self.headers.clear();
        self.listeners.clear();
        for (message, parts) in outbox.messages().iter().zip(&mut self.parts) {
            let bytes = &outbox.bytes()[message.span.clone()];
            parts.data = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
            parts.control.length = 0;
            if let Some(address) = message.local.address {
                parts.control.add_source(address);
            }
            let mut header = empty_header();
            header.msg_hdr.msg_namelen = ancillary::write_name(message.destination, &mut parts.name) as _;
            header.msg_hdr.msg_name = parts.name.as_mut_ptr().cast();
            header.msg_hdr.msg_iov = &raw mut parts.data;
            header.msg_hdr.msg_iovlen = 1;
            header.msg_hdr.msg_control = parts.control.bytes.as_mut_ptr().cast();
            header.msg_hdr.msg_controllen = parts.control.length as _;
            self.headers.push(header);
            self.listeners.push(message.local.listener);
        }
        (&mut self.headers, &self.listeners)
    }
}
