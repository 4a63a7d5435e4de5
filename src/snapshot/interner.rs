//! Gives each distinct byte string a small index. Numbers are many and answers few,
//! so this is what lets a number cost about a byte.

use std::hash::BuildHasher;
use std::io;

use hashbrown::HashTable;

#[derive(Debug, Default)]
pub struct Interner {
    bytes: Vec<u8>,
    /// Where each string ends; it starts where the one before ends.
    ends: Vec<u32>,
    index: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
}

impl Interner {
    /// Indexes count up from 0 in order of first appearance.
    pub fn intern(&mut self, text: &[u8]) -> io::Result<u32> {
        let hash = self.hasher.hash_one(text);
        if let Some(&id) = self.index.find(hash, |&id| self.get(id) == text) {
            return Ok(id);
        }
        let end = u32::try_from(self.bytes.len() + text.len())
            .map_err(|_| io::Error::other("the table's distinct answers take more than 4 GiB"))?;
        let id = self.ends.len() as u32;
        self.bytes.extend_from_slice(text);
        self.ends.push(end);
        self.index.insert_unique(hash, id, |&id| self.hasher.hash_one(slice(&self.bytes, &self.ends, id)));
        Ok(id)
    }

    /// `id` must come from [`Self::intern`].
    pub fn get(&self, id: u32) -> &[u8] {
        slice(&self.bytes, &self.ends, id)
    }

    pub(super) fn ends(&self) -> &[u32] {
        &self.ends
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

fn slice<'a>(bytes: &'a [u8], ends: &[u32], id: u32) -> &'a [u8] {
    let start = id.checked_sub(1).map_or(0, |before| ends[before as usize]);
    &bytes[start as usize..ends[id as usize] as usize]
}
