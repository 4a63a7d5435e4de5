//! The io_uring datapath: one multishot receive per socket into a ring of provided
//! buffers, registered files, and deferred task work. One system call sends a
//! batch of answers and collects the next batch of requests.

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::types::{BufRingEntry, Fixed, RecvMsgOut};
use io_uring::{IoUring, cqueue, opcode, squeue};
use memmap2::{MmapMut, MmapRaw};
use nix::sys::eventfd::EventFd;

use super::ancillary::{self, CONTROL_BYTES, NAME_BYTES};
use super::sends::{Sends, empty_header};
use super::{BATCH, Datapath, MAX_SENDS, Sockets};
use crate::engine::{BranchId, Counter, Counters, Local, MAX_LISTENERS, Outbox, Packet};
use crate::sip::MAX_MESSAGE_BYTES;

/// The kernel's 16-byte header, then name, control messages and payload. Not a multiple of
/// the page size, so that packets use different cache sets.
const BUFFER_BYTES: usize =
    (16 + NAME_BYTES + CONTROL_BYTES + MAX_MESSAGE_BYTES).next_multiple_of(4096) + 1088;
const MULTISHOT_RUN: usize = 32;
const BUFFER_GROUP: u16 = 0;
/// A batch of sends, and a request to arm each socket, the wake-up and the alarm.
const SUBMISSIONS: u32 = (MAX_SENDS + 3 * MAX_LISTENERS + 2).next_power_of_two() as u32;

/// `user_data` is a registered file's index, or this plus the index of a send.
const FIRST_SEND: u64 = 1 << 32;

#[derive(Clone, Copy)]
struct Filled {
    socket: u16,
    buffer: u16,
    length: usize,
}

pub struct UringPath {
    ring: IoUring,
    buffers: ProvidedBuffers,
    /// Tells a multishot receive how much room to leave for the name and the control messages.
    receive_layout: Box<libc::msghdr>,
    /// The wake-up's index among the registered files; the sockets come before it, and the alarm after.
    wake_index: u32,
    /// Files with no multishot request running, in the order in which those ended.
    unarmed: Vec<u32>,
    batch: Vec<Filled>,
    /// The caller has been given `batch`. After a flush it may instead hold packets that nobody has seen.
    is_batch_served: bool,
    /// A completion has been taken since the last exchange, so the next one must not sleep.
    has_news: bool,
    is_stopped: bool,
    sockets: Vec<(Local, Arc<UdpSocket>)>,
    sends: Sends,
}

impl UringPath {
    /// Must be called on the thread that will use it. Needs Linux 6.1.
    pub fn new(sockets: &Sockets, wake: &EventFd, alarm: RawFd) -> io::Result<Self> {
        let (sends, sockets) = (Sends::new(sockets.may_share_sends), &sockets.udp);
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            // Without the flag, a call that does not wait would never collect what has arrived.
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(4 * SUBMISSIONS)
            .build(SUBMISSIONS)?;
        let files: Vec<_> =
            sockets.iter().map(|(_, socket)| socket.as_raw_fd()).chain([wake.as_raw_fd(), alarm]).collect();
        ring.submitter().register_files(&files)?;
        // Some sandboxes let a ring be made and then refuse to enter it.
        ring.submit()?;

        let mut receive_layout = Box::new(empty_header().msg_hdr);
        receive_layout.msg_namelen = NAME_BYTES as _;
        receive_layout.msg_controllen = CONTROL_BYTES as _;
        Ok(Self {
            buffers: ProvidedBuffers::register(&ring)?,
            ring,
            receive_layout,
            wake_index: sockets.len() as u32,
            unarmed: (0..files.len() as u32).collect(),
            batch: Vec::with_capacity(BATCH),
            is_batch_served: true,
            has_news: false,
            is_stopped: false,
            sockets: sockets.clone(),
            sends,
        })
    }

    /// Sends the outbox, and waits for `wanted` completions. A send completes only by failing.
    fn send_and_wait(&mut self, outbox: &Outbox, wanted: usize, counters: &Counters) -> io::Result<()> {
        self.sends.prepare(outbox, [false; MAX_SENDS]);
        self.submit_sends(outbox, wanted, counters)?;
        self.sends.prepare_retries(outbox);
        while !self.sends.headers().is_empty() {
            self.submit_sends(outbox, 0, counters)?;
            self.sends.prepare_retries(outbox);
        }
        Ok(())
    }

    fn submit_sends(&mut self, outbox: &Outbox, wanted: usize, counters: &Counters) -> io::Result<()> {
        let mut queue = self.ring.submission();
        for index in 0..self.sends.listeners().len() {
            let (listener, header) = (self.sends.listeners()[index], &self.sends.headers()[index]);
            // Without waiting, a full socket buffer costs one answer and never stalls the worker.
            let send = opcode::SendMsg::new(Fixed(listener.into()), &header.msg_hdr)
                .flags(libc::MSG_DONTWAIT as u32);
            let send = send.build().flags(squeue::Flags::SKIP_SUCCESS).user_data(FIRST_SEND + index as u64);
            // SAFETY: the header points into `self.sends` and `outbox`. With MSG_DONTWAIT the kernel sends
            // or fails as it takes the request, and the loop below ends only once it has taken them all.
            unsafe { queue.push(&send) }.map_err(io::Error::other)?;
        }
        drop(queue);

        loop {
            match self.ring.submit_and_wait(wanted) {
                Err(error)
                    if !matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN | libc::EBUSY)) =>
                {
                    return Err(error);
                }
                _ => self.reap(outbox, counters)?,
            }
            if self.ring.submission().is_empty() {
                return Ok(());
            }
        }
    }

    fn reap(&mut self, outbox: &Outbox, counters: &Counters) -> io::Result<()> {
        for completion in self.ring.completion() {
            self.has_news = true;
            let (file, result, flags) = (completion.user_data(), completion.result(), completion.flags());
            if let Some(send) = file.checked_sub(FIRST_SEND) {
                self.sends.note_failure(send as usize, -result, outbox, counters);
                continue;
            }
            if !cqueue::more(flags) {
                self.unarmed.push(file as u32);
            }
            match cqueue::buffer_select(flags) {
                Some(buffer) => {
                    self.batch.push(Filled { socket: file as u16, buffer, length: result.max(0) as usize })
                }
                // Out of buffers is just a full batch: the rest waits in the socket.
                None if result >= 0 || matches!(-result, libc::ENOBUFS | libc::ECANCELED) => {}
                None if super::icmp::may_be_left_by_icmp(-result) => {}
                None if matches!(-result, libc::EINVAL | libc::EBADF) => {
                    return Err(io::Error::from_raw_os_error(-result));
                }
                None => counters.add(Counter::ReceiveFailed, 1),
            }
        }
        Ok(())
    }

    /// Gives the buffers of the batch that has been served back to the kernel, once.
    #[inline]
    fn release_batch(&mut self) {
        if std::mem::take(&mut self.is_batch_served) {
            self.buffers.provide(self.batch.drain(..).map(|filled| filled.buffer));
        }
    }

    fn arm(&mut self) -> io::Result<()> {
        let mut queue = self.ring.submission();
        for file in self.unarmed.drain(..).filter(|_| !self.is_stopped) {
            let entry: squeue::Entry = if file >= self.wake_index {
                opcode::PollAdd::new(Fixed(file), libc::POLLIN as u32).multi(true).build()
            } else {
                opcode::RecvMsgMulti::new(Fixed(file), &*self.receive_layout, BUFFER_GROUP).build()
            };
            // SAFETY: the layout is boxed and the buffers are mapped; `Drop` cancels the request before either goes.
            unsafe { queue.push(&entry.user_data(file.into())) }.map_err(io::Error::other)?;
        }
        Ok(())
    }
}

impl Datapath for UringPath {
    #[inline]
    fn exchange(&mut self, outbox: &Outbox, may_sleep: bool, counters: &Counters) -> io::Result<()> {
        self.release_batch();
        self.arm()?;
        self.send_and_wait(outbox, usize::from(may_sleep && !self.has_news), counters)?;
        // A multishot receive yields after 32 packets. More are then waiting, and a full batch costs less for each.
        if (MULTISHOT_RUN..BATCH).contains(&self.batch.len()) {
            self.submit_sends(outbox, 0, counters)?;
        }
        (self.has_news, self.is_batch_served) = (false, true);
        Ok(())
    }

    #[inline]
    fn packets(&self) -> impl Iterator<Item = Packet<'_>> + Clone {
        self.batch.iter().filter_map(|filled| {
            // SAFETY: the kernel has handed this buffer over, and gets it back only in `release_batch`, which takes `&mut self`.
            let bytes = unsafe { self.buffers.filled(filled.buffer, filled.length) }?;
            let parts = RecvMsgOut::parse(bytes, &self.receive_layout).ok()?;
            let payload = &bytes[bytes.len() - parts.payload_data().len()..];
            ancillary::packet(
                self.sockets.get(usize::from(filled.socket))?.0,
                parts.name_data(),
                parts.control_data(),
                payload,
            )
        })
    }

    fn stop_receiving(&mut self) -> io::Result<()> {
        self.is_stopped = true;
        match self.ring.submitter().register_sync_cancel(None, io_uring::types::CancelBuilder::any()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    #[inline]
    fn batch_size(&self) -> usize {
        self.batch.len()
    }

    #[inline]
    fn has_work(&self) -> bool {
        !self.batch.is_empty() || !self.sends.undelivered.is_empty()
    }

    fn take_undelivered(&mut self) -> impl Iterator<Item = BranchId> {
        self.sends.undelivered.drain(..)
    }

    fn flush(&mut self, outbox: &Outbox, counters: &Counters) -> io::Result<()> {
        self.release_batch();
        self.send_and_wait(outbox, 0, counters)
    }
}

impl Drop for UringPath {
    fn drop(&mut self) {
        // Closing a ring lets go of its files some time later. Doing it here frees the ports at once.
        let submitter = self.ring.submitter();
        let _ = submitter.register_sync_cancel(None, io_uring::types::CancelBuilder::any());
        // SAFETY: it passes no pointer, and submits nothing: what is left in the queue may point at freed messages.
        let _ =
            unsafe { submitter.enter::<libc::sigset_t>(0, 0, io_uring::EnterFlags::GETEVENTS.bits(), None) };
        let _ = submitter.unregister_files();
        let _ = submitter.unregister_buf_ring(BUFFER_GROUP);
    }
}

/// One buffer for each packet of a batch, and the ring through which the kernel is given them.
struct ProvidedBuffers {
    entries: MmapRaw,
    memory: MmapRaw,
    tail: u16,
}

impl ProvidedBuffers {
    fn register(ring: &IoUring) -> io::Result<Self> {
        let mut buffers = Self {
            entries: MmapMut::map_anon(BATCH * size_of::<BufRingEntry>())?.into(),
            memory: MmapMut::map_anon(BATCH * BUFFER_BYTES)?.into(),
            tail: 0,
        };
        // SAFETY: the mapping is page-aligned, holds `BATCH` entries, and stays until the ring is unregistered.
        unsafe {
            ring.submitter().register_buf_ring_with_flags(
                buffers.entries.as_ptr() as u64,
                BATCH as u16,
                BUFFER_GROUP,
                0,
            )
        }?;
        buffers.provide(0..BATCH as u16);
        Ok(buffers)
    }

    #[inline]
    fn provide(&mut self, buffers: impl Iterator<Item = u16>) {
        let entries = self.entries.as_mut_ptr().cast::<BufRingEntry>();
        for buffer in buffers {
            // SAFETY: the index is below `BATCH`. There are no more buffers than entries, so the
            // kernel has already consumed this one.
            let entry = unsafe { &mut *entries.add(usize::from(self.tail) % BATCH) };
            entry.set_addr(self.memory.as_ptr() as u64 + (usize::from(buffer) * BUFFER_BYTES) as u64);
            entry.set_len(BUFFER_BYTES as u32);
            entry.set_bid(buffer);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: the tail is an aligned `u16` inside the first entry, which the kernel only reads.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) }
            .store(self.tail, Ordering::Release);
    }

    /// # Safety
    /// The buffer must not be provided to the kernel while the slice lives.
    #[inline]
    unsafe fn filled(&self, buffer: u16, length: usize) -> Option<&[u8]> {
        let is_inside = usize::from(buffer) < BATCH && length <= BUFFER_BYTES;
        // SAFETY: the range was just checked to be inside the mapping, and the caller rules out writes to it.
        is_inside.then(|| unsafe {
            std::slice::from_raw_parts(self.memory.as_ptr().add(usize::from(buffer) * BUFFER_BYTES), length)
        })
    }
}
