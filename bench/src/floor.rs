//! The floor: Portway's datapath under a service that parses nothing. It answers each
//! INVITE with its own first bytes, as many as a 302 has, and skips ACKs by one letter.

use std::net::SocketAddr;

use portway::engine::{Envelope, Now, Outbox, Packet};
use portway::io::{Features, IoMode, Mail, Service, StreamThreads, Workers, bind_all};

/// The mean length of Portway's answers to the generator's INVITEs.
const ANSWER_BYTES: usize = 385;

struct Echo;

impl Service for Echo {
    fn serve<'a>(&mut self, packets: impl Iterator<Item = Packet<'a>>, _: Now, outbox: &mut Outbox) {
        for packet in packets.filter(|packet| packet.bytes.first() == Some(&b'I')) {
            outbox.push(Envelope::reply_to(&packet), |out| {
                out.put(&packet.bytes[..ANSWER_BYTES.min(packet.bytes.len())]);
            });
        }
    }
}

/// Runs until it is killed. Unlike Portway it asks for no timestamps and measures no latency.
pub fn run(address: SocketAddr, io: IoMode, shared_sends: bool) -> anyhow::Result<()> {
    let listeners = bind_all(&[address], 1, Features { timestamps: false, shared_sends, drops_acks: true })?;
    let _workers = Workers::start(
        &listeners,
        &StreamThreads::new(1, Mail::new(1)?).links,
        &portway::io::IoSettings { mode: io, ..Default::default() },
        |_, _| Echo,
    )?;
    loop {
        std::thread::park();
    }
}
