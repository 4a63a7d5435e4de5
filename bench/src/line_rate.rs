//! A dip from frame to frame with no kernel in it, checksums included, beside what a wire can carry.
//! It is what zero-copy AF_XDP leaves to a worker.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::ensure;
use portway::engine::{Local, Now, Outbox, Packet};
use portway::io::{Datagram, Service};

use crate::contenders;
use crate::engine::Bench;
use crate::measure::{Scale, heading, interleave, median};
use crate::messages::{Callers, Traffic};
use crate::rig::Rig;
use crate::table::Generated;

const BATCH: usize = 64;
/// As a zero-copy queue has them, so that a frame is no longer in the nearest caches when it is read.
const CHUNK_BYTES: usize = 4096;
const CHUNKS: usize = 8192;
const LINK_HEADER: [u8; 12] = [2; 12];
/// The preamble, the CRC and the gap.
const WIRE_OVERHEAD_BYTES: usize = 24;

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let bench = Bench::new(&contenders::data_directory(rig, table)?, table, Traffic::Mixed)?;
    let rounds = interleave(1, 2 * scale.rounds, |_| round(&bench, table))?;
    let [nanoseconds, wire_bytes] = [0, 1].map(|figure| median(rounds[0].iter().map(|round| round[figure])));
    let rate = 1e9 / nanoseconds;
    println!(
        "\nFrame to frame, mixed traffic: {nanoseconds:.0} ns a dip, or {rate:.0} a second on one core."
    );
    heading(
        &format!("An INVITE and its ACK take {wire_bytes:.0} bytes of the wire"),
        &["link", "dips a second at line rate", "cores to fill it"],
    );
    for gigabits in [10.0, 25.0] {
        let line_rate = gigabits * 1e9 / 8.0 / wire_bytes;
        println!("| {gigabits} GbE | {line_rate:.0} | {:.1} |", line_rate / rate);
    }
    Ok(())
}

/// Nanoseconds for each dip, and its bytes on the way in. The XDP program drops ACKs, so no worker sees them.
fn round(bench: &Bench, table: Generated) -> anyhow::Result<[f64; 2]> {
    let server = SocketAddr::from(([198, 18, 0, 1], 5060));
    let sources: Vec<SocketAddr> =
        (0..16).map(|at| ([198, 18, 0, 2 + at], 5060 + u16::from(at)).into()).collect();
    let (callers, first_call) =
        (Callers::new(Traffic::Mixed, "UDP", &sources, server), fastrand::u64(..900_000) * 1_000_000);
    let (mut received, mut sent) = (vec![0; CHUNKS * CHUNK_BYTES], vec![0xee; BATCH * CHUNK_BYTES]);
    let (mut frames, mut wire_bytes) = (Vec::new(), 0);
    for (call, chunk) in (first_call..).zip(received.chunks_exact_mut(CHUNK_BYTES)) {
        let ((source, caller), mut invite, mut ack) = (callers.of(call), Vec::new(), Vec::new());
        caller.invite.append(call, table.dialled(call), &mut invite);
        caller.append_ack(call, table.dialled(call), &invite, &mut ack);
        let datagram = Datagram { source: sources[*source], destination: server, payload: &invite };
        let length = datagram.write(&LINK_HEADER, chunk).unwrap_or_default();
        wire_bytes += 2 * (length + WIRE_OVERHEAD_BYTES) - invite.len() + ack.len();
        frames.push(&chunk[..length]);
    }

    let (mut service, mut outbox, mut spent) = (bench.service(), Outbox::new(BATCH), Duration::ZERO);
    let (mut packets, mut lengths) = (Vec::with_capacity(BATCH), Vec::with_capacity(BATCH));
    for batch in frames.chunks(BATCH) {
        let started = Instant::now();
        packets.extend(batch.iter().filter_map(|frame| Datagram::read(frame)).map(
            |Datagram { source, payload, .. }| Packet {
                bytes: payload,
                source,
                local: Local::default(),
                arrived_ns: 0,
            },
        ));
        service.serve(packets.iter().copied(), Now::default(), &mut outbox);
        lengths.extend(outbox.messages().iter().zip(sent.chunks_exact_mut(CHUNK_BYTES)).filter_map(
            |(answer, chunk)| {
                let (destination, payload) = (answer.envelope.destination, outbox.bytes_of(answer));
                Datagram { source: server, destination, payload }.write(&LINK_HEADER, chunk)
            },
        ));
        packets.clear();
        outbox.clear();
        spent += started.elapsed();

        let answers = sent
            .chunks_exact(CHUNK_BYTES)
            .zip(lengths.drain(..))
            .filter_map(|(chunk, length)| Datagram::read(&chunk[..length]));
        ensure!(
            answers.filter(|answer| bench.is_right(&callers, answer.payload)).count() == BATCH,
            "an answer is wrong"
        );
    }
    Ok([spent.as_nanos() as f64, wire_bytes as f64].map(|total| total / CHUNKS as f64))
}
