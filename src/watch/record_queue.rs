//! The queue of encoded call records from one worker to the writer.
//!
//! A ring is written from end to end however promptly it is emptied, so one large ring would slowly take all its memory.
//! Records therefore go through a small ring, and through a large one only while the writer is behind.

use rtrb::{Consumer, Producer, RingBuffer};

/// Several times what a busy worker makes between two of the writer's looks.
const USUAL_BYTES: usize = 1 << 20;
/// Together they hold some 100,000 records.
const BACKLOG_BYTES: usize = 15 << 20;

#[derive(Debug)]
pub struct Sender {
    usual: Producer<u8>,
    backlog: Producer<u8>,
}

#[derive(Debug)]
pub struct Receiver {
    usual: Consumer<u8>,
    backlog: Consumer<u8>,
}

pub fn queue() -> (Sender, Receiver) {
    queue_of(USUAL_BYTES, BACKLOG_BYTES)
}

fn queue_of(usual_bytes: usize, backlog_bytes: usize) -> (Sender, Receiver) {
    let (usual, backlog) = (RingBuffer::new(usual_bytes), RingBuffer::new(backlog_bytes));
    (Sender { usual: usual.0, backlog: backlog.0 }, Receiver { usual: usual.1, backlog: backlog.1 })
}

impl Sender {
    /// All of them, or with no room none.
    pub fn push(&mut self, bytes: &[u8]) -> bool {
        // Nothing may overtake what waits in the backlog.
        let has_backlog = self.backlog.slots() < self.backlog.buffer().capacity();
        !has_backlog && self.usual.push_entire_slice(bytes).is_ok()
            || self.backlog.push_entire_slice(bytes).is_ok()
    }
}

impl Receiver {
    /// Replaces `bytes` with all that waits, in the order pushed.
    pub fn take_into(&mut self, bytes: &mut Vec<u8>) {
        // Counted first: whatever is older than this part of the backlog is in the other ring by now.
        let in_backlog = self.backlog.slots();
        let in_usual = self.usual.slots();
        bytes.resize(in_usual + in_backlog, 0);
        let (older, newer) = bytes.split_at_mut(in_usual);
        // Neither can fail, as only this end takes bytes out.
        let _ = (self.usual.pop_entire_slice(older), self.backlog.pop_entire_slice(newer));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prompt_receiver_leaves_the_backlog_unused() {
        let ((mut sender, mut receiver), mut taken) = (queue_of(8, 64), Vec::new());
        for round in 0..100 {
            assert!(sender.push(&[round; 5]));
            assert!(receiver.backlog.is_empty());
            receiver.take_into(&mut taken);
            assert_eq!(taken, [round; 5]);
        }
    }

    #[test]
    fn what_was_accepted_arrives_whole_and_in_order() {
        let ((mut sender, mut receiver), mut random) = (queue_of(16, 64), fastrand::Rng::with_seed(1));
        let sending = std::thread::spawn(move || {
            let (mut accepted, mut refused) = (Vec::new(), 0);
            while accepted.len() < 20_000 || refused == 0 {
                let batch: Vec<u8> = (0..random.usize(1..24)).map(|_| random.u8(..)).collect();
                if sender.push(&batch) {
                    accepted.extend(batch);
                } else {
                    refused += 1;
                    std::thread::yield_now();
                }
            }
            accepted
        });
        let (mut arrived, mut taken, mut is_over) = (Vec::new(), Vec::new(), false);
        while !is_over {
            is_over = sending.is_finished();
            receiver.take_into(&mut taken);
            arrived.extend_from_slice(&taken);
            std::thread::yield_now();
        }
        assert_eq!(arrived, sending.join().unwrap());
    }
}
