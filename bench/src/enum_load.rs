//! The ENUM load generator: NAPTR queries in a closed loop, with every answer checked.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use super::load::LOST_AFTER;
use super::wire::{Queue, Wire};

/// Two full batches. Twice as many overflow Knot's socket buffer, which it has no setting for.
const WINDOW: u64 = 128;

/// Asks about each row's number until `is_over`, and returns how many were answered. A wrong or lost answer is an error.
pub fn run(
    mut wire: Wire,
    rows: &mut impl Iterator<Item = (u64, u64)>,
    is_over: impl Fn(Duration, u64) -> bool,
) -> io::Result<u64> {
    // By the query's id.
    let mut open = vec![None; 1 << 16];
    let (sources, mut queries, mut expected) = (wire.sources()?.len(), Queue::default(), Vec::new());
    let (mut asked, mut answered, mut wrong) = (0, 0, None);
    let (clock, mut last_progress) = (Instant::now(), Duration::ZERO);
    loop {
        let (now, is_asking) = (clock.elapsed(), !is_over(clock.elapsed(), asked));
        for row in rows.take(if is_asking { (answered + WINDOW - asked).min(64) as usize } else { 0 }) {
            queries.push_from(asked as usize % sources, |output| append_query(asked as u16, row.0, output));
            open[usize::from(asked as u16)] = Some(row);
            asked += 1;
        }
        wire.send(&mut queries)?;
        let count = wire.receive(|answer| {
            let is_right = |(number, rn)| {
                expected.clear();
                append_expression(number, rn, &mut expected);
                // An authoritative NOERROR with one record, which ends in its expression and no replacement.
                answer.get(2..8) == Some(&[0x85, 0, 0, 1, 0, 1])
                    && answer.strip_suffix(b"\0").is_some_and(|answer| answer.ends_with(&expected))
            };
            if !answer
                .first_chunk()
                .and_then(|id| open[usize::from(u16::from_be_bytes(*id))].take())
                .is_some_and(is_right)
            {
                wrong = Some(answer.escape_ascii().to_string());
            }
        })?;
        (answered, last_progress) = (answered + count as u64, if count > 0 { now } else { last_progress });
        if let Some(wrong) = wrong {
            return Err(io::Error::other(format!("an answer is wrong: {wrong}")));
        } else if !is_asking && answered == asked {
            return Ok(answered);
        } else if now > last_progress + LOST_AFTER {
            return Err(io::Error::other(format!("{} answers are lost", asked - answered)));
        } else if count == 0 {
            std::thread::yield_now();
        }
    }
}

/// A NAPTR query that asks for recursion, as a stub resolver's does.
pub fn append_query(id: u16, number: u64, output: &mut Vec<u8>) {
    output.extend(id.to_be_bytes());
    output.extend([1, 0, 0, 1, 0, 0, 0, 0, 0, 0]);
    output.extend(itoa::Buffer::new().format(number).bytes().rev().flat_map(|digit| [1, digit]));
    output.extend(b"\x04e164\x04arpa\0\0\x23\0\x01");
}

/// The regular expression of a ported number's record.
pub fn append_expression(number: u64, rn: u64, output: &mut Vec<u8>) {
    // Writing to memory cannot fail.
    let _ = write!(output, "!^.*$!tel:+{number};npdi;rn=+{rn}!");
}
