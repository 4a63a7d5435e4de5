//! The floor: Portway's datapath under a service that parses nothing. It answers each
//! INVITE with its own first bytes, as many as a 302 has, and skips ACKs by one letter.

use std::net::SocketAddr;
use std::time::Duration;

use portway::engine::{Outbox, Packet};
use portway::io::{Features, IoMode, Service, Workers, bind_all};

/// The mean length of Portway's answers to the generator's INVITEs.
const ANSWER_BYTES: usize = 385;

struct Echo;

impl Service for Echo {
    fn serve<'a>(&mut self, packets: impl Iterator<Item = Packet<'a>>, _: Duration, outbox: &mut Outbox) {
        for packet in packets.filter(|packet| packet.bytes.first() == Some(&b'I')) {
            outbox.push(packet.source, packet.local, 0, |out| {
                out.put(&packet.bytes[..ANSWER_BYTES.min(packet.bytes.len())]);
            });
        }
    }
}

/// Runs until it is killed. Unlike Portway it asks for no timestamps and measures no latency.
pub fn run(address: SocketAddr, io: IoMode, shared_sends: bool) -> anyhow::Result<()> {
    let _workers = Workers::start(
        &bind_all(&[address], 1, Features { timestamps: false, shared_sends })?,
        1,
        io,
        |_| Echo,
    )?;
    loop {
        std::thread::park();
    }
}
