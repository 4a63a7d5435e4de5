//! Sends a copy of each SIP message to a collector such as Homer, as HEP version 3 over UDP.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use super::tap::{Capture, Filter, Tap, Taps};
use crate::config::Hep;
use crate::engine::{Counter, Counters};
use crate::remote::read_token;

const LOOK_EVERY: Duration = Duration::from_millis(5);
/// Between looks at whether to stop.
const MOST_AT_ONCE: usize = 4096;
const SIP: u8 = 1;

#[derive(Clone, Copy)]
enum Chunk {
    Family = 1,
    IpProtocol = 2,
    SourceV4 = 3,
    DestinationV4 = 4,
    SourceV6 = 5,
    DestinationV6 = 6,
    SourcePort = 7,
    DestinationPort = 8,
    Seconds = 9,
    Microseconds = 10,
    Protocol = 11,
    AgentId = 12,
    Password = 14,
    Payload = 15,
}

#[derive(Clone, PartialEq, Eq)]
pub struct HepSettings {
    collector: SocketAddr,
    id: u32,
    password: Option<String>,
}

impl HepSettings {
    pub fn read(keys: &Hep) -> anyhow::Result<Self> {
        let password = keys.password_file.as_deref().map(read_token).transpose()?;
        Ok(Self { collector: keys.collector.0, id: keys.id, password })
    }

    /// `None` if the message leaves no room for the rest.
    fn packet(&self, capture: &Capture) -> Option<Vec<u8>> {
        let (source, destination) =
            if capture.is_sent { (capture.local, capture.remote) } else { (capture.remote, capture.local) };
        let mut packet = b"HEP3\0\0".to_vec();
        // A length that wraps here fails the test of the whole, below.
        let mut put = |chunk: Chunk, value: &[u8]| {
            packet.extend([0, chunk as u16, (6 + value.len()) as u16].into_iter().flat_map(u16::to_be_bytes));
            packet.extend_from_slice(value);
        };
        put(Chunk::Family, &[if capture.remote.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 } as u8]);
        put(
            Chunk::IpProtocol,
            &[if capture.transport.is_stream() { libc::IPPROTO_TCP } else { libc::IPPROTO_UDP } as u8],
        );
        for (address, v4, v6, port) in [
            (source, Chunk::SourceV4, Chunk::SourceV6, Chunk::SourcePort),
            (destination, Chunk::DestinationV4, Chunk::DestinationV6, Chunk::DestinationPort),
        ] {
            match address.ip() {
                IpAddr::V4(ip) => put(v4, &ip.octets()),
                IpAddr::V6(ip) => put(v6, &ip.octets()),
            }
            put(port, &address.port().to_be_bytes());
        }
        let time = Duration::from_nanos(capture.unix_ns);
        put(Chunk::Seconds, &(time.as_secs() as u32).to_be_bytes());
        put(Chunk::Microseconds, &time.subsec_micros().to_be_bytes());
        put(Chunk::Protocol, &[SIP]);
        put(Chunk::AgentId, &self.id.to_be_bytes());
        self.password.iter().for_each(|password| put(Chunk::Password, password.as_bytes()));
        put(Chunk::Payload, &capture.bytes);
        let length = u16::try_from(packet.len()).ok()?;
        packet[4..6].copy_from_slice(&length.to_be_bytes());
        Some(packet)
    }

    /// Returns whether more may be waiting.
    fn send_waiting(&self, tap: &Tap, socket: &UdpSocket, counters: &Counters) -> bool {
        counters.add(Counter::HepDropped, tap.take_missed());
        let send = |capture: Box<Capture>| {
            let is_sent =
                self.packet(&capture).is_some_and(|packet| socket.send_to(&packet, self.collector).is_ok());
            counters.add(if is_sent { Counter::HepSent } else { Counter::HepDropped }, 1);
        };
        std::iter::from_fn(|| tap.next()).take(MOST_AT_ONCE).map(send).count() == MOST_AT_ONCE
    }
}

impl std::fmt::Debug for HepSettings {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "HEP to {}", self.collector)
    }
}

/// Exports until it is dropped.
#[derive(Debug)]
pub struct HepExport {
    pub settings: HepSettings,
    running: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl HepExport {
    pub fn start(settings: HepSettings, taps: &Taps, counters: Arc<Counters>) -> std::io::Result<Self> {
        let socket = UdpSocket::bind((crate::io::wildcard_for(settings.collector), 0))?;
        socket.set_write_timeout(Some(LOOK_EVERY))?;
        let (open, own, (stop, stopped)) = (taps.open(Filter::PeersSip), settings.clone(), mpsc::channel());
        let thread = std::thread::Builder::new().name("hep".to_owned()).spawn(move || {
            let (open, mut wait) = (open, LOOK_EVERY);
            loop {
                let is_last = stopped.recv_timeout(wait) != Err(RecvTimeoutError::Timeout);
                wait =
                    if own.send_waiting(&open.tap, &socket, &counters) { Duration::ZERO } else { LOOK_EVERY };
                if is_last {
                    return;
                }
            }
        })?;
        Ok(Self { settings, running: Some((stop, thread)) })
    }
}

impl Drop for HepExport {
    /// Waits, since the counters must have one writer.
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
