//! Watches the lab's loopback, and reads each datagram as SIP or DNS.

use std::io::{self, Read};
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::mpsc;
use std::time::Duration;

use hickory_proto::op::{Message, MessageType};
use hickory_proto::rr::RData;
use socket2::{Domain, Protocol, Socket, Type};

/// Datagrams of our own, to the discard port, which show how far the capture has come.
const MARK: &[u8] = b"mark";
const END: &[u8] = b"end";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen {
    pub from: Ipv4Addr,
    pub to: Ipv4Addr,
    /// A method, a status code, `NAPTR` or `answer`.
    pub kind: String,
    /// The method of a SIP message's CSeq.
    pub method: String,
    /// A Request-URI, a redirect's Contact, or an ENUM name or URI.
    pub subject: String,
}

type Datagram = (Ipv4Addr, Ipv4Addr, Vec<u8>);

pub struct Capture {
    datagrams: mpsc::Receiver<Datagram>,
    marker: UdpSocket,
}

impl Capture {
    pub fn start() -> io::Result<Self> {
        let mut socket =
            Socket::new(Domain::PACKET, Type::DGRAM, Some(Protocol::from(i32::from(0x0800u16.to_be()))))?;
        socket.set_recv_buffer_size(4 << 20)?;
        let (sender, datagrams) = mpsc::channel();
        std::thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length) = socket.read(&mut buffer) {
                if udp_in(&buffer[..length])
                    .is_some_and(|datagram| datagram.2 == END || sender.send(datagram).is_err())
                {
                    return;
                }
            }
        });
        Ok(Self { datagrams, marker: UdpSocket::bind("127.0.0.1:0")? })
    }

    /// All that has passed since the last call, without repeats.
    pub fn take(&self) -> anyhow::Result<Vec<Seen>> {
        self.marker.send_to(MARK, "127.0.0.1:9")?;
        let mut datagrams = Vec::new();
        loop {
            match self.datagrams.recv_timeout(Duration::from_secs(30))? {
                datagram if datagram.2 == MARK => return Ok(datagrams.iter().filter_map(read).collect()),
                datagram if datagrams.contains(&datagram) => {}
                datagram => datagrams.push(datagram),
            }
        }
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        let _ = self.marker.send_to(END, "127.0.0.1:9");
    }
}

fn udp_in(packet: &[u8]) -> Option<Datagram> {
    let address = |at: usize| packet.get(at..)?.first_chunk::<4>().copied().map(Ipv4Addr::from);
    (packet.get(9) == Some(&17)).then_some((address(12)?, address(16)?, packet.get(28..)?.to_vec()))
}

fn read((from, to, bytes): &Datagram) -> Option<Seen> {
    let (kind, method, subject) = read_sip(bytes).or_else(|| read_dns(bytes))?;
    Some(Seen { from: *from, to: *to, kind, method, subject })
}

fn read_sip(bytes: &[u8]) -> Option<(String, String, String)> {
    let text = std::str::from_utf8(bytes).ok()?;
    let header = |name: &str| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    let (kind, subject) = match text.lines().next()?.splitn(3, ' ').collect::<Vec<_>>()[..] {
        ["SIP/2.0", code, _] if code.starts_with("30") => {
            let expires = header("Expires:").map(|seconds| format!(" for {seconds} s")).unwrap_or_default();
            (code, header("Contact:")?.split(['<', '>']).nth(1)?.to_owned() + &expires)
        }
        ["SIP/2.0", code, _] => (code, String::new()),
        ["INVITE", uri, "SIP/2.0"]
            if header("Privacy:").is_some() && header("From:")?.contains("anonymous@") =>
        {
            ("INVITE", format!("{uri} withheld"))
        }
        [method, uri, "SIP/2.0"] => (method, uri.to_owned()),
        _ => return None,
    };
    Some((kind.to_owned(), header("CSeq:")?.rsplit(' ').next()?.to_owned(), subject))
}

fn read_dns(bytes: &[u8]) -> Option<(String, String, String)> {
    let message = Message::from_vec(bytes).ok()?;
    let (kind, subject) =
        match (message.metadata.message_type, message.answers.first().map(|record| &record.data)) {
            (MessageType::Query, _) => ("NAPTR", message.queries.first()?.name.to_ascii()),
            (_, Some(RData::NAPTR(naptr))) => {
                ("answer", String::from_utf8_lossy(&naptr.regexp).split('!').nth(2)?.to_owned())
            }
            _ => ("answer", message.metadata.response_code.to_string()),
        };
    Some((kind.to_owned(), String::new(), subject))
}
