//! The AF_XDP socket of one queue of an interface, with its frames.
//!
//! The first frames are for receiving and the rest for sending, so neither direction can starve the other,
//! and no ring can hold more than its own frames.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use memmap2::{Advice, MmapMut, MmapRaw};
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use super::ring::Ring;

/// What is left of the smaller chunk after the headroom that the kernel keeps. A longer frame is not steered.
pub const MAX_FRAME_BYTES: usize = 2048 - 256;
/// In zero-copy mode the NIC puts every frame in our chunks, steered or not. Intel's drivers round a chunk's room down
/// to whole kilobytes, which would leave 1,024 bytes of the smaller chunk, and leaves this much of the larger.
pub const MAX_ZERO_COPY_FRAME_BYTES: usize = 3072;
const RECEIVE_FRAMES: u32 = 8192;
/// Fewer, so that it is this ring that overflows, which is counted, and not a NIC that has been lent the rest.
const WAITING_FRAMES: u32 = 4096;
const SEND_FRAMES: u32 = 2048;

const fn chunk_bytes(zero_copy: bool) -> usize {
    if zero_copy { 4096 } else { 2048 }
}

/// The memory that one queue locks.
pub const fn locked_bytes(zero_copy: bool) -> usize {
    (RECEIVE_FRAMES + SEND_FRAMES) as usize * chunk_bytes(zero_copy)
}

/// The part of a queue that other threads may ask for statistics.
#[derive(Debug)]
pub struct XdpSocket(Socket);

impl XdpSocket {
    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// The frames that the kernel has discarded, nearly always because the worker had left it no room.
    pub fn drops(&self) -> u64 {
        let Ok([dropped, _, _, ring_full]) = self.get::<[u64; 4]>(libc::XDP_STATISTICS) else { return 0 };
        dropped + ring_full
    }

    /// `T` must be plain integers.
    fn get<T>(&self, option: i32) -> io::Result<T> {
        let (mut value, mut length) =
            (std::mem::MaybeUninit::<T>::zeroed(), size_of::<T>() as libc::socklen_t);
        // SAFETY: the kernel writes at most `length` bytes, and for integers zeros are as valid as what it writes.
        unsafe {
            Errno::result(libc::getsockopt(
                self.descriptor(),
                libc::SOL_XDP,
                option,
                value.as_mut_ptr().cast(),
                &mut length,
            ))?;
            Ok(value.assume_init())
        }
    }

    fn set<T>(&self, option: i32, value: &T) -> io::Result<()> {
        let (value, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
        // SAFETY: the kernel reads at most `length` bytes.
        Ok(Errno::result(unsafe {
            libc::setsockopt(self.descriptor(), libc::SOL_XDP, option, value, length)
        })
        .map(drop)?)
    }
}

#[derive(Debug)]
pub struct Queue {
    pub socket: Arc<XdpSocket>,
    zero_copy: bool,
    memory: MmapRaw,
    fill: Ring<u64>,
    received: Ring<Descriptor>,
    send: Ring<Descriptor>,
    sent: Ring<u64>,
    /// Received frames that the kernel must not have back yet.
    held: Vec<Descriptor>,
    /// Frames for sending. The last to come back is used first, as it is the likeliest to be in the cache.
    free: Vec<u64>,
}

/// The kernel's `xdp_desc`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
struct Descriptor {
    address: u64,
    length: u32,
    options: u32,
}

impl Queue {
    /// The memory comes from the NUMA node of the calling thread.
    pub fn open(zero_copy: bool) -> io::Result<Self> {
        let socket = XdpSocket(Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?);
        let memory = MmapMut::map_anon(locked_bytes(zero_copy))?;
        // Only an optimisation.
        let _ = memory.advise(Advice::HugePage);
        let memory = MmapRaw::from(memory);
        #[repr(C)]
        struct Registration([u64; 2], [u32; 4]);
        socket.set(
            libc::XDP_UMEM_REG,
            &Registration(
                [memory.as_ptr() as u64, memory.len() as u64],
                [chunk_bytes(zero_copy) as u32, 0, 0, 0],
            ),
        )?;
        for (ring, size) in [
            (libc::XDP_UMEM_FILL_RING, RECEIVE_FRAMES),
            (libc::XDP_RX_RING, WAITING_FRAMES),
            (libc::XDP_TX_RING, SEND_FRAMES),
            (libc::XDP_UMEM_COMPLETION_RING, SEND_FRAMES),
        ] {
            socket.set(ring, &size)?;
        }
        let (offsets, fd): (libc::xdp_mmap_offsets, _) =
            (socket.get(libc::XDP_MMAP_OFFSETS)?, socket.descriptor());
        let chunk = |index: u32| u64::from(index) * chunk_bytes(zero_copy) as u64;
        // SAFETY: each ring was just made with this size, and has the kernel's type of entry for it.
        let mut queue = unsafe {
            Self {
                fill: Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, offsets.fr, RECEIVE_FRAMES)?,
                received: Ring::map(fd, libc::XDP_PGOFF_RX_RING as u64, offsets.rx, WAITING_FRAMES)?,
                send: Ring::map(fd, libc::XDP_PGOFF_TX_RING as u64, offsets.tx, SEND_FRAMES)?,
                sent: Ring::map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, offsets.cr, SEND_FRAMES)?,
                socket: Arc::new(socket),
                zero_copy,
                memory,
                held: Vec::with_capacity(crate::io::BATCH),
                free: (RECEIVE_FRAMES..RECEIVE_FRAMES + SEND_FRAMES).map(chunk).collect(),
            }
        };
        (0..RECEIVE_FRAMES).for_each(|index| queue.fill.produce(chunk(index)));
        queue.fill.publish();
        Ok(queue)
    }

    pub fn bind(&self, interface: u32, queue: u32) -> io::Result<()> {
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: libc::XDP_USE_NEED_WAKEUP
                | if self.zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY },
            sxdp_ifindex: interface,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        // SAFETY: the pointer and the length describe `address`.
        let result = unsafe {
            libc::bind(self.socket.descriptor(), (&raw const address).cast(), size_of_val(&address) as _)
        };
        Ok(Errno::result(result).map(drop)?)
    }

    #[inline]
    pub fn has_frames(&self) -> bool {
        self.received.available() > 0
    }

    /// Takes up to `most` frames, to hold until [`Self::release`], and returns how many it holds.
    #[inline]
    pub fn receive(&mut self, most: usize) -> usize {
        self.received.consume(most, |descriptor| self.held.push(descriptor));
        self.held.len()
    }

    #[inline]
    pub fn frames(&self) -> impl Iterator<Item = &[u8]> {
        let end = u64::from(RECEIVE_FRAMES) * chunk_bytes(self.zero_copy) as u64;
        self.held.iter().filter_map(move |&Descriptor { address, length, .. }| {
            let is_inside = address.checked_add(length.into())? <= end;
            // SAFETY: the range is among the frames for receiving. The kernel has handed it over, and gets
            // it back only in `release`, which takes `&mut self`.
            is_inside.then(|| unsafe {
                std::slice::from_raw_parts(self.memory.as_ptr().add(address as usize), length as usize)
            })
        })
    }

    #[inline]
    pub fn release(&mut self) {
        if self.held.is_empty() {
            return;
        }
        // The kernel rounds an address down to its chunk.
        self.held.drain(..).for_each(|descriptor| self.fill.produce(descriptor.address));
        self.fill.publish();
        if self.fill.needs_wakeup() {
            // SAFETY: a receive of nothing, which only wakes the driver.
            unsafe { libc::recv(self.socket.descriptor(), std::ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
        }
    }

    /// Has `write` fill a frame and return its length, and queues it. False if there is no room, or `write` gave up.
    #[inline]
    pub fn push(&mut self, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> bool {
        if self.free.is_empty() {
            self.reclaim();
        }
        let Some(&address) = self.free.last() else { return false };
        // SAFETY: `free` holds only whole chunks among the frames for sending, which the kernel is done with.
        let frame = unsafe {
            std::slice::from_raw_parts_mut(self.memory.as_mut_ptr().add(address as usize), MAX_FRAME_BYTES)
        };
        let Some(length) = write(frame) else { return false };
        self.free.pop();
        self.send.produce(Descriptor { address, length: length as u32, options: 0 });
        true
    }

    /// Has the kernel send what is queued, as far as it can without waiting. Returns how many frames it discarded.
    #[inline]
    pub fn transmit(&mut self) -> u64 {
        let (pending, mut discarded) = (self.send.pending(), 0);
        if pending == 0 {
            return 0;
        }
        self.send.publish();
        // The driver sets the flag and then looks at the ring once more; this is the other half of that.
        std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
        // In copy mode one call sends only 32 frames, and stops at one that the driver discards. The ring
        // cannot show the progress, since older kernels move its index only once they have emptied it.
        let mut calls_left = pending / 32 + 1;
        while calls_left > 0 && discarded < u64::from(pending) && self.send.needs_wakeup() {
            // SAFETY: a send of nothing, which only makes the kernel read the ring.
            let result =
                unsafe { libc::send(self.socket.descriptor(), std::ptr::null(), 0, libc::MSG_DONTWAIT) };
            match Errno::result(result) {
                Err(Errno::EBUSY) => discarded += 1,
                Err(Errno::EAGAIN) => calls_left -= 1,
                _ => break,
            }
        }
        self.reclaim();
        discarded
    }

    /// Whether frames wait for a kernel that will not look at them until [`Self::transmit`] is called again.
    #[inline]
    pub fn is_stalled(&self) -> bool {
        self.send.pending() > 0 && self.send.needs_wakeup()
    }

    #[inline]
    fn reclaim(&mut self) {
        self.sent.consume(usize::MAX, |address| self.free.push(address));
    }
}
