//! The floor: Portway's datapath under a service that parses nothing. It answers each
//! INVITE with its own first bytes, as many as a 302 has, and skips ACKs by one letter. A proxy's floor only
//! passes each datagram between the caller and the callee.

use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::time::Duration;

use portway::engine::{Counter, Endpoint, Envelope, Now, Outbox, Packet};
use portway::io::{Backend, Features, IoSettings, Listener, Mail, Service, StreamThreads, Workers};
use portway::route::Transport;

/// The mean length of Portway's answers, for each hundred bytes of the generator's INVITEs.
const ANSWER_PERCENT: usize = 49;

#[derive(Debug, clap::Args)]
pub struct Args {
    address: SocketAddr,
    #[arg(long, default_value = "uring")]
    io: Backend,
    /// For AF_XDP
    #[arg(long)]
    interface: Option<String>,
    /// Read every ACK and send each answer alone, which Portway does not
    #[arg(long)]
    plain: bool,
    /// Be a proxy's floor, with its callee at this address
    #[arg(long)]
    forward_to: Option<SocketAddr>,
    /// Poll for this many microseconds before sleeping
    #[arg(long, default_value_t = 0)]
    busy_poll_us: u64,
    /// A Unix socket that tells whoever connects the nanoseconds spent polling for nothing
    #[arg(long)]
    report: Option<PathBuf>,
}

struct Floor {
    callee: Option<SocketAddr>,
    caller: Option<SocketAddr>,
}

impl Service for Floor {
    fn serve<'a>(&mut self, packets: impl Iterator<Item = Packet<'a>> + Clone, _: Now, outbox: &mut Outbox) {
        for packet in packets {
            let (destination, bytes) = match self.callee {
                None if packet.bytes.first() != Some(&b'I') => continue,
                None => (packet.source, &packet.bytes[..packet.bytes.len() * ANSWER_PERCENT / 100]),
                Some(callee) if packet.source == callee => (self.caller.unwrap_or(callee), packet.bytes),
                Some(callee) => {
                    self.caller = Some(packet.source);
                    (callee, packet.bytes)
                }
            };
            // One call hash for all keeps them in order.
            let call_hash = self.callee.is_some().into();
            let envelope = Envelope { destination, call_hash, arrived_ns: 0, ..Envelope::reply_to(&packet) };
            outbox.push(envelope, |out| _ = out.put(bytes));
        }
    }

    /// As Portway's proxy does by default.
    fn take_batch_wait(&mut self) -> Duration {
        Duration::from_millis(self.callee.is_some().into())
    }
}

/// Runs until it is killed. Unlike Portway it asks for no timestamps and measures no latency.
pub fn run(args: Args) -> anyhow::Result<()> {
    let listeners = [Listener::bind(
        Endpoint::sip((Transport::Udp, args.address)),
        1,
        Features {
            floating: false,
            timestamps: false,
            shared_sends: !args.plain,
            drops_acks: !args.plain && args.forward_to.is_none(),
        },
    )?];
    let settings = IoSettings {
        backend: Some(args.io),
        interfaces: args.interface.into_iter().collect(),
        busy_poll: Duration::from_micros(args.busy_poll_us),
        ..IoSettings::default()
    };
    let report = args.report.map(UnixListener::bind).transpose()?;
    let workers =
        Workers::start(&listeners, &StreamThreads::new(1, Mail::new(1)?).links, settings, |_, _| Floor {
            callee: args.forward_to,
            caller: None,
        })?;
    for asker in report.iter().flat_map(UnixListener::incoming) {
        write!(asker?, "{}", workers.handles[0].counters.get(Counter::IdlePollingNs))?;
    }
    loop {
        std::thread::park();
    }
}
