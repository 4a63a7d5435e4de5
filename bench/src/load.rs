//! The load generator: INVITE with SDP, 302, ACK, with every answer checked.

use std::io;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::messages::{Callers, Messages, Traffic};
use super::table::Generated;
use super::wire::{Queue, Wire};

/// Nothing is sent again, so a call with no answer for this long is lost.
pub const LOST_AFTER: Duration = Duration::from_secs(5);
/// The most calls that can be open at once.
const SLOTS: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// Closed loop: keep this many calls open.
    Window(u64),
    /// Open loop: start this many a second. Latency counts from when a call was due, so
    /// a stall in the server or in the generator cannot hide.
    Rate(f64),
}

impl Pace {
    /// How many calls should have been started by now.
    pub fn calls_due(self, elapsed: Duration, ended: u64) -> u64 {
        match self {
            Self::Window(window) => ended + window,
            Self::Rate(rate) => (elapsed.as_secs_f64() * rate) as u64,
        }
    }
}

/// What is dialled, and what must come back.
pub trait Script {
    fn number(&mut self, call: u64) -> u64;

    /// `rn` is `None` for anything but a well-formed 302 for this number.
    fn is_right(&mut self, call: u64, number: u64, rn: Option<Option<u64>>) -> bool;

    /// For a script that reads more of an answer than its RN.
    fn is_right_answer(&mut self, call: u64, number: u64, answer: &[u8], messages: &Messages) -> bool {
        self.is_right(call, number, messages.rn_in(answer, number))
    }

    /// The calling number, if not the usual one.
    fn caller(&self, _call: u64) -> Option<u64> {
        None
    }

    /// The host that Contacts name, if not the server itself.
    fn next_hop(&self) -> Option<std::net::SocketAddr> {
        None
    }
}

impl Script for Generated {
    fn number(&mut self, call: u64) -> u64 {
        self.dialled(call)
    }

    fn is_right(&mut self, _: u64, number: u64, rn: Option<Option<u64>>) -> bool {
        rn == Some(self.rn_of(number))
    }
}

#[derive(Debug)]
pub struct Report {
    pub right: u64,
    pub wrong: u64,
    pub lost: u64,
    /// Frames that the generator could not send, or had no room to receive.
    pub dropped_here: u64,
    pub elapsed: Duration,
    pub latency_ns: Histogram<u64>,
    pub first_wrong: Option<String>,
}

#[derive(Clone, Copy, Default)]
struct OpenCall {
    call: u64,
    number: u64,
    due_ns: u64,
}

/// Starts calls until `is_over`, given the time and the calls so far, says to stop; then waits for their answers.
pub fn run(
    traffic: Traffic,
    mut wire: Wire,
    pace: Pace,
    script: &mut impl Script,
    is_over: impl Fn(Duration, u64) -> bool,
) -> io::Result<Report> {
    let mut callers = Callers::new(traffic, wire.transport(), &wire.sources()?, wire.server_address()?);
    script.next_hop().into_iter().for_each(|next_hop| callers.expect_contacts_at(next_hop));
    let messages = callers.any();
    let latency_ns = Histogram::new_with_max(60_000_000_000, 3).map_err(io::Error::other)?;
    let mut report = Report {
        right: 0,
        wrong: 0,
        lost: 0,
        dropped_here: 0,
        elapsed: Duration::ZERO,
        latency_ns,
        first_wrong: None,
    };
    let slots =
        if let Pace::Window(window) = pace { (64 * window as usize).next_power_of_two() } else { SLOTS };
    let mut open: Vec<Option<OpenCall>> = vec![Some(OpenCall::default()); slots];
    // Written once before the clock starts, so that page faults do not count as latency.
    open.fill(None);
    let (mut invites, mut acks) = (Queue::default(), Queue::default());
    let (mut started, mut answered) = (0u64, 0u64);
    // Each run dials other numbers, so that none finds the table's entries in a cache.
    let first_call = fastrand::u64(..900_000) * 1_000_000;

    let clock = Instant::now();
    let mut last_progress = Duration::ZERO;
    loop {
        let now = clock.elapsed();
        let is_starting = !is_over(now, started);
        let due = if is_starting { pace.calls_due(now, answered) } else { started };
        if started == answered && due > started {
            last_progress = now;
        }
        let first_new = started;
        started = due.clamp(started, started + 64);
        for index in first_new..started {
            let due_ns = if let Pace::Rate(rate) = pace {
                ((index + 1) as f64 * 1e9 / rate) as u64
            } else {
                now.as_nanos() as u64
            };
            let call = first_call + index;
            let number = script.number(call);
            let (source, caller) = callers.of(call);
            invites.push_from(*source, |output| {
                caller.invite.append(call, number, output);
                script.caller(call).into_iter().for_each(|calling| caller.invite.set_caller(calling, output));
            });
            open[call as usize % slots] = Some(OpenCall { call, number, due_ns });
        }
        wire.send(&mut invites)?;

        let mut received_at = None;
        let count = wire.receive(|answer| {
            let now = *received_at.get_or_insert_with(|| clock.elapsed());
            let find = |call: u64| open[call as usize % slots].take_if(|open| open.call == call);
            let found = messages.call_of(answer).and_then(find);
            if let Some(OpenCall { call, number, due_ns }) = found {
                answered += 1;
                report.latency_ns.saturating_record((now.as_nanos() as u64).saturating_sub(due_ns));
                let (source, caller) = callers.of(call);
                acks.push_from(*source, |output| caller.append_ack(call, number, answer, output));
            }
            if found.is_some_and(|open| script.is_right_answer(open.call, open.number, answer, messages)) {
                report.right += 1;
            } else {
                report.wrong += 1;
                report.first_wrong.get_or_insert_with(|| String::from_utf8_lossy(answer).into_owned());
            }
        })?;
        wire.send(&mut acks)?;

        last_progress = received_at.unwrap_or(last_progress);
        if started == answered && !is_starting || started > answered && now > last_progress + LOST_AFTER {
            (report.lost, report.elapsed) = (started - answered, last_progress);
            report.dropped_here = wire.drops();
            // A lost call was at least this slow, and must not flatter the percentiles.
            report.latency_ns.saturating_record_n(LOST_AFTER.as_nanos() as u64, report.lost);
            return Ok(report);
        }
        if count == 0 {
            // Costs nothing on a core of our own, and on a shared one lets the server run.
            std::thread::yield_now();
        }
    }
}
