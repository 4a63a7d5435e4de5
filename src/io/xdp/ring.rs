//! One of the four rings that an AF_XDP socket shares with the kernel. One side produces and the other
//! consumes; each moves only its own index.

use std::io;
use std::marker::PhantomData;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU32, Ordering};

use memmap2::{MmapOptions, MmapRaw};

/// `T` is an entry in the kernel's layout, for which any bytes are a valid value.
#[derive(Debug)]
pub struct Ring<T> {
    map: MmapRaw,
    layout: Layout,
    /// A power of two.
    size: u32,
    /// Our own index, which runs ahead of the shared one until it is published.
    own: u32,
    entry: PhantomData<T>,
}

#[derive(Clone, Copy, Debug)]
struct Layout {
    producer: usize,
    consumer: usize,
    flags: usize,
    entries: usize,
}

impl<T: Copy> Ring<T> {
    /// # Safety
    /// The socket must have a ring of `size` entries of `T` at `page_offset`, and `offsets` must be the kernel's for it.
    pub unsafe fn map(
        socket: RawFd,
        page_offset: u64,
        offsets: libc::xdp_ring_offset,
        size: u32,
    ) -> io::Result<Self> {
        let [producer, consumer, flags, entries] =
            [offsets.producer, offsets.consumer, offsets.flags, offsets.desc].map(|offset| offset as usize);
        let length = entries + size as usize * size_of::<T>();
        let map = MmapOptions::new().offset(page_offset).len(length).populate().map_raw(socket)?;
        Ok(Self {
            map,
            layout: Layout { producer, consumer, flags, entries },
            size,
            own: 0,
            entry: PhantomData,
        })
    }

    /// For the producer: entries that the kernel has yet to take.
    #[inline]
    pub fn pending(&self) -> u32 {
        self.own.wrapping_sub(self.word(self.layout.consumer).load(Ordering::Acquire))
    }

    /// The caller has no more frames than the ring has entries, so there is always room.
    #[inline]
    pub fn produce(&mut self, entry: T) {
        // SAFETY: the slot is inside the mapping, and the kernel reads it only after `publish`.
        unsafe { self.next_slot().write(entry) }
    }

    #[inline]
    pub fn publish(&mut self) {
        self.word(self.layout.producer).store(self.own, Ordering::Release);
    }

    /// For the consumer: entries that are ready.
    #[inline]
    pub fn available(&self) -> u32 {
        self.word(self.layout.producer).load(Ordering::Acquire).wrapping_sub(self.own)
    }

    #[inline]
    pub fn consume(&mut self, most: usize, mut take: impl FnMut(T)) {
        let count = (self.available() as usize).min(most);
        for _ in 0..count {
            // SAFETY: the slot is inside the mapping; the kernel has published it, and leaves it alone until the store below.
            take(unsafe { self.next_slot().read() });
        }
        if count > 0 {
            self.word(self.layout.consumer).store(self.own, Ordering::Release);
        }
    }

    /// Whether the kernel has stopped looking at this ring, and needs a system call.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.layout.flags).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    #[inline]
    fn next_slot(&mut self) -> *mut T {
        let index = (self.own & (self.size - 1)) as usize;
        self.own = self.own.wrapping_add(1);
        self.map.as_mut_ptr().wrapping_add(self.layout.entries).cast::<T>().wrapping_add(index)
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset for an aligned 32-bit word before the entries, and accesses it atomically.
        unsafe { AtomicU32::from_ptr(self.map.as_mut_ptr().add(offset).cast()) }
    }
}
