//! One worker's transactions, with their timers, inside a memory budget.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::transaction::{NEVER, Transaction};
use super::wheel::Wheel;

/// Growing a hash table stops the worker while it moves every entry, so there are many small ones.
const SHARDS: usize = 256;

type Shard = HashMap<u64, Box<Transaction>, foldhash::fast::RandomState>;

#[derive(Debug, Default)]
pub struct Table {
    shards: Vec<Shard>,
    wheel: Wheel,
    /// Those that only absorb retransmissions, oldest first. They are dropped early when a new call needs their memory.
    lingering: VecDeque<u64>,
    count: usize,
    lingering_count: usize,
    bytes: u64,
    lingering_bytes: u64,
}

impl Table {
    pub fn count(&self) -> usize {
        self.count
    }

    /// Those that have more to do than absorb retransmissions.
    pub fn open_count(&self) -> usize {
        self.count - self.lingering_count
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The memory of the transactions that cannot be dropped.
    pub fn active_bytes(&self) -> u64 {
        self.bytes - self.lingering_bytes
    }

    /// Takes a transaction out to be worked on; [`Self::put`] puts it back.
    #[inline]
    pub fn take(&mut self, key: u64) -> Option<Box<Transaction>> {
        let transaction = self.shards.get_mut(key as usize % SHARDS)?.remove(&key)?;
        self.count -= 1;
        self.lingering_count -= usize::from(transaction.is_counted_as_ended);
        self.bytes -= u64::from(transaction.counted_bytes);
        self.lingering_bytes -=
            if transaction.is_counted_as_ended { transaction.counted_bytes.into() } else { 0 };
        Some(transaction)
    }

    /// Keeps a transaction and sets its timer, unless its time is up.
    #[inline]
    pub fn put(&mut self, mut transaction: Box<Transaction>, now_ms: u64) {
        if transaction.ends_at <= now_ms {
            return;
        }
        let (key, deadline) = (transaction.key, transaction.next_deadline());
        // An earlier timer that is still set will find the later deadline when it fires.
        if deadline < transaction.scheduled_at {
            transaction.scheduled_at = deadline;
            self.wheel.schedule(key, deadline, now_ms);
        }
        let is_lingering = transaction.is_lingering();
        if is_lingering && !transaction.is_counted_as_ended {
            self.lingering.push_back(key);
        }
        (transaction.counted_bytes, transaction.is_counted_as_ended) = (transaction.bytes(), is_lingering);
        self.count += 1;
        self.lingering_count += usize::from(is_lingering);
        self.bytes += u64::from(transaction.counted_bytes);
        self.lingering_bytes += if is_lingering { transaction.counted_bytes.into() } else { 0 };
        if self.shards.is_empty() {
            self.shards.resize_with(SHARDS, Shard::default);
        }
        self.shards[key as usize % SHARDS].insert(key, transaction);
    }

    /// Drops lingering transactions until the table is within `budget`, and returns how many that took.
    pub fn shrink_to(&mut self, budget: u64) -> u64 {
        let mut dropped = 0;
        while let Some(&key) = self.lingering.front() {
            let is_lingering = self.get(key).is_some_and(|transaction| transaction.is_counted_as_ended);
            if is_lingering && self.bytes <= budget {
                break;
            }
            self.lingering.pop_front();
            dropped += u64::from(is_lingering && self.take(key).is_some());
        }
        dropped
    }

    pub fn next_deadline(&self) -> Option<u64> {
        self.wheel.next_deadline()
    }

    /// Takes out a transaction whose timer has fired.
    pub fn take_due(&mut self, now_ms: u64) -> Option<Box<Transaction>> {
        loop {
            let (key, deadline) = self.wheel.pop_due(now_ms)?;
            if self.get(key).is_some_and(|transaction| transaction.scheduled_at == deadline) {
                let mut transaction = self.take(key)?;
                transaction.scheduled_at = NEVER;
                return Some(transaction);
            }
        }
    }

    fn get(&self, key: u64) -> Option<&Transaction> {
        self.shards.get(key as usize % SHARDS)?.get(&key).map(Box::as_ref)
    }
}
