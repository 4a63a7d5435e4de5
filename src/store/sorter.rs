//! A stable external sort, so that a table of any size is built in bounded memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::thread::{self, JoinHandle};

const RUN_ITEMS: usize = if cfg!(test) { 1000 } else { 4 << 20 };
const READ_BYTES: usize = if cfg!(test) { 64 } else { 32 << 10 };

/// A sort key and what goes with it.
pub type Item = (u64, u64);

/// Full sorted runs, end to end, in a file that has no name. An item is two variable-length
/// integers, its key's step and its payload, which is mostly three or four bytes.
#[derive(Debug)]
struct Spill {
    file: File,
    runs: Vec<Range<u64>>,
    /// The run to add, and afterwards an empty buffer to use again.
    run: Vec<Item>,
    spare: Vec<Item>,
}

impl Spill {
    fn add_run(mut self) -> io::Result<Self> {
        sort(&mut self.run, &mut self.spare);
        let start = self.runs.last().map_or(0, |run| run.end);
        let (mut end, mut bytes, mut previous) = (start, Vec::new(), 0);
        for items in self.run.chunks(65_536) {
            for &(key, payload) in items {
                put_varint(key - std::mem::replace(&mut previous, key), &mut bytes);
                put_varint(payload, &mut bytes);
            }
            self.file.write_all(&bytes)?;
            end += bytes.drain(..).len() as u64;
        }
        self.run.clear();
        self.runs.push(start..end);
        Ok(self)
    }
}

#[derive(Debug)]
pub struct Sorter {
    scratch_directory: PathBuf,
    run: Vec<Item>,
    /// One run is sorted and written while the next is read.
    spilling: Option<JoinHandle<io::Result<Spill>>>,
}

impl Sorter {
    pub fn new(scratch_directory: PathBuf) -> Self {
        Self { scratch_directory, run: Vec::new(), spilling: None }
    }

    #[inline]
    pub fn push(&mut self, item: Item) -> io::Result<()> {
        if self.run.len() == RUN_ITEMS {
            self.spill_run()?;
        }
        self.run.push(item);
        Ok(())
    }

    fn spill_run(&mut self) -> io::Result<()> {
        let mut spill = match self.wait_for_spill()? {
            Some(spill) => spill,
            None => {
                let file = tempfile::tempfile_in(&self.scratch_directory)?;
                Spill { file, runs: Vec::new(), run: Vec::with_capacity(RUN_ITEMS), spare: Vec::new() }
            }
        };
        std::mem::swap(&mut self.run, &mut spill.run);
        self.spilling = Some(thread::Builder::new().name("sort".to_owned()).spawn(|| spill.add_run())?);
        Ok(())
    }

    fn wait_for_spill(&mut self) -> io::Result<Option<Spill>> {
        self.spilling
            .take()
            .map(|thread| thread.join().unwrap_or_else(|_| Err(io::Error::other("sorting failed"))))
            .transpose()
    }

    pub fn finish(mut self) -> io::Result<Sorted> {
        let (spill, spilled, mut spare) = self
            .wait_for_spill()?
            .map(|spill| (Some(spill.file), spill.runs, spill.spare))
            .unwrap_or_default();
        sort(&mut self.run, &mut spare);
        let spilled =
            spilled.into_iter().map(|unread| Run { buffered: Vec::new().into_iter(), unread, last_key: 0 });
        let runs =
            spilled.chain([Run { buffered: self.run.into_iter(), unread: 0..0, last_key: 0 }]).collect();
        let mut sorted = Sorted { spill, runs, heads: BinaryHeap::new() };
        for (index, run) in sorted.runs.iter_mut().enumerate() {
            if let Some(key) = run.next_key(sorted.spill.as_ref())? {
                sorted.heads.push(head(key, index));
            }
        }
        Ok(sorted)
    }
}

/// A stable radix sort that skips the bits on which all keys agree, as one country's numbers mostly do.
fn sort(items: &mut Vec<Item>, spare: &mut Vec<Item>) {
    const DIGIT_BITS: u32 = 9;
    if items.is_sorted_by_key(|item| item.0) {
        return;
    }
    let least = items.iter().map(|item| item.0).min().unwrap_or(0);
    let mut unsorted_bits = items.iter().fold(0, |bits, item| bits | (item.0 - least));
    spare.resize(items.len(), (0, 0));
    while unsorted_bits != 0 {
        let shift = unsorted_bits.trailing_zeros();
        let digit = |item: &Item| ((item.0 - least) >> shift) as usize % (1 << DIGIT_BITS);
        let mut places = [0usize; 1 << DIGIT_BITS];
        items.iter().for_each(|item| places[digit(item)] += 1);
        places.iter_mut().fold(0, |start, place| start + std::mem::replace(place, start));
        for item in items.iter() {
            spare[places[digit(item)]] = *item;
            places[digit(item)] += 1;
        }
        std::mem::swap(items, spare);
        unsorted_bits &= !(((1 << DIGIT_BITS) - 1) << shift);
    }
}

#[derive(Debug)]
struct Run {
    buffered: std::vec::IntoIter<Item>,
    /// Its bytes in the spill file.
    unread: Range<u64>,
    last_key: u64,
}

impl Run {
    #[inline]
    fn next_key(&mut self, spill: Option<&File>) -> io::Result<Option<u64>> {
        if let Some(spill) = spill.filter(|_| self.buffered.len() == 0 && !self.unread.is_empty()) {
            self.refill(spill)?;
        }
        Ok(self.buffered.as_slice().first().map(|item| item.0))
    }

    fn refill(&mut self, spill: &File) -> io::Result<()> {
        let mut bytes = vec![0; (self.unread.end - self.unread.start).min(READ_BYTES as u64) as usize];
        spill.read_exact_at(&mut bytes, self.unread.start)?;
        let (mut items, mut rest) = (Vec::with_capacity(bytes.len() / 2), &bytes[..]);
        // An item that the read has cut is left for the next one.
        while let Some((step, (payload, after))) =
            varint(rest).and_then(|(step, rest)| Some((step, varint(rest)?)))
        {
            self.last_key = self.last_key.wrapping_add(step);
            items.push((self.last_key, payload));
            rest = after;
        }
        self.unread.start += (bytes.len() - rest.len()) as u64;
        self.buffered = items.into_iter();
        if self.buffered.len() == 0 { Err(io::Error::other("a temporary file is damaged")) } else { Ok(()) }
    }
}

#[inline]
fn put_varint(mut value: u64, bytes: &mut Vec<u8>) {
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    bytes.push(value as u8);
}

#[inline]
fn varint(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let mut value = 0;
    for (at, &byte) in bytes.iter().enumerate().take(10) {
        value |= u64::from(byte & 0x7f) << (7 * at);
        if byte < 0x80 {
            return Some((value, &bytes[at + 1..]));
        }
    }
    None
}

/// One integer compares without branches. The run's index breaks ties, which keeps the sort stable.
fn head(key: u64, run: usize) -> Reverse<u128> {
    Reverse(u128::from(key) << 64 | run as u128)
}

#[derive(Debug)]
pub struct Sorted {
    spill: Option<File>,
    runs: Vec<Run>,
    heads: BinaryHeap<Reverse<u128>>,
}

impl Sorted {
    pub fn peek_key(&self) -> Option<u64> {
        self.heads.peek().map(|head| (head.0 >> 64) as u64)
    }

    #[inline]
    pub fn pop(&mut self) -> io::Result<Option<Item>> {
        let Some(mut least) = self.heads.peek_mut() else { return Ok(None) };
        let index = least.0 as u64 as usize;
        let item = self.runs[index].buffered.next();
        match self.runs[index].next_key(self.spill.as_ref())? {
            Some(key) => *least = head(key, index),
            None => drop(PeekMut::pop(least)),
        }
        Ok(item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spilled_runs_merge_into_a_stable_order() {
        let mut random = fastrand::Rng::with_seed(7);
        for count in [0, 1, RUN_ITEMS, RUN_ITEMS + 1, 7 * RUN_ITEMS + 13] {
            let mut items: Vec<Item> =
                (0..count as u64).map(|line| (random.u64(0..500) << (9 * random.u32(..6)), line)).collect();
            let mut sorter = Sorter::new(std::env::temp_dir());
            items.iter().for_each(|&item| sorter.push(item).unwrap());
            let mut sorted = sorter.finish().unwrap();
            items.sort();
            assert_eq!(std::iter::from_fn(|| sorted.pop().unwrap()).collect::<Vec<_>>(), items);
        }
    }
}
