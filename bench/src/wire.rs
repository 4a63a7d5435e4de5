//! Batched UDP and TCP for the load generator, which must cost less than the server that it loads.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, MultiHeaders, recvmmsg, sendmsg, setsockopt, sockopt};

use super::frames::Frames;

const BATCH: usize = 64;
const BUFFER_BYTES: usize = 2048;

/// Messages that wait to be sent, end to end.
#[derive(Debug, Default)]
pub struct Queue {
    bytes: Vec<u8>,
    lengths: Vec<usize>,
    /// Positions in [`Wire::sources`].
    sources: Vec<usize>,
}

impl Queue {
    pub fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        self.push_from(0, write);
    }

    pub fn push_from(&mut self, source: usize, write: impl FnOnce(&mut Vec<u8>)) {
        self.sources.push(source);
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.lengths.push(self.bytes.len() - start);
    }
}

pub enum Wire {
    Udp(Datagrams),
    Frames(Box<Frames>),
    /// With what has been read of a message. Answers have no body, so an empty line ends one.
    Tcp(TcpStream, Vec<u8>),
}

impl Wire {
    /// One source address and port, as one SBC has.
    pub fn udp(own: Option<SocketAddr>, server: SocketAddr) -> io::Result<Self> {
        Datagrams::connect(own, server).map(Self::Udp)
    }

    pub fn frames(interface: &str, sources: &[IpAddr], server: SocketAddr) -> io::Result<Self> {
        Frames::open(interface, sources, server).map(Box::new).map(Self::Frames)
    }

    pub fn tcp(server: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(server)?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Self::Tcp(stream, Vec::new()))
    }

    pub fn transport(&self) -> &'static str {
        if let Self::Tcp(..) = self { "TCP" } else { "UDP" }
    }

    pub fn sources(&self) -> io::Result<Vec<SocketAddr>> {
        Ok(match self {
            Self::Udp(datagrams) => vec![datagrams.socket.local_addr()?],
            Self::Frames(frames) => frames.sources.clone(),
            Self::Tcp(stream, _) => vec![stream.local_addr()?],
        })
    }

    pub fn server_address(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Udp(datagrams) => datagrams.socket.peer_addr(),
            Self::Frames(frames) => Ok(frames.server),
            Self::Tcp(stream, _) => stream.peer_addr(),
        }
    }

    /// The frames that were lost at this end.
    pub fn drops(&self) -> u64 {
        if let Self::Frames(frames) = self { frames.drops() } else { 0 }
    }

    pub fn send(&mut self, queue: &mut Queue) -> io::Result<()> {
        match self {
            Self::Udp(datagrams) => datagrams.send(queue)?,
            Self::Frames(frames) => {
                let mut rest = &queue.bytes[..];
                let messages = queue.lengths.iter().filter_map(|&length| rest.split_off(..length));
                frames.send(queue.sources.iter().copied().zip(messages))?;
            }
            Self::Tcp(stream, _) => {
                let mut rest = &queue.bytes[..];
                while !rest.is_empty() {
                    rest = &rest[unless_blocked(stream.write(rest))?..];
                }
            }
        }
        queue.bytes.clear();
        queue.lengths.clear();
        queue.sources.clear();
        Ok(())
    }

    /// Hands each waiting message to `take`, and returns how many there were.
    pub fn receive(&mut self, mut take: impl FnMut(&[u8])) -> io::Result<usize> {
        let (stream, pending) = match self {
            Self::Udp(datagrams) => return datagrams.receive(take),
            Self::Frames(frames) => return frames.receive(take),
            Self::Tcp(stream, pending) => (stream, pending),
        };
        let mut buffer = [0; 32 << 10];
        let length = unless_blocked(stream.read(&mut buffer))?;
        pending.extend_from_slice(&buffer[..length]);
        let mut start = 0;
        let count = memchr::memmem::find_iter(pending, b"\r\n\r\n")
            .map(|end| take(&pending[std::mem::replace(&mut start, end + 4)..end + 4]))
            .count();
        pending.drain(..start);
        Ok(count)
    }
}

fn unless_blocked(moved: io::Result<usize>) -> io::Result<usize> {
    moved.or_else(|error| if error.kind() == io::ErrorKind::WouldBlock { Ok(0) } else { Err(error) })
}

pub struct Datagrams {
    socket: UdpSocket,
    headers: MultiHeaders<()>,
    buffers: Box<[[u8; BUFFER_BYTES]; BATCH]>,
}

impl Datagrams {
    fn connect(own: Option<SocketAddr>, server: SocketAddr) -> io::Result<Self> {
        let any: SocketAddr = if server.is_ipv4() { ([0; 4], 0).into() } else { ([0u16; 8], 0).into() };
        let socket = UdpSocket::bind(own.unwrap_or(any))?;
        socket.connect(server)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &(32 << 20)))?;
        Ok(Self {
            socket,
            headers: MultiHeaders::preallocate(BATCH, None),
            buffers: Box::new([[0; BUFFER_BYTES]; BATCH]),
        })
    }

    /// Sends each run of equal lengths in one call. The server still gets separate datagrams.
    fn send(&self, queue: &Queue) -> io::Result<()> {
        let mut rest = &queue.bytes[..];
        for run in
            queue.lengths.chunk_by(|a, b| a == b).flat_map(|run| run.chunks(BATCH.min(65_000 / run[0])))
        {
            let (bytes, after) = rest.split_at(run.iter().sum());
            rest = after;
            let size = run[0] as u16;
            let segments = [ControlMessage::UdpGsoSegments(&size)];
            let control = &segments[..usize::from(run.len() > 1)];
            match sendmsg::<()>(
                self.socket.as_raw_fd(),
                &[IoSlice::new(bytes)],
                control,
                MsgFlags::empty(),
                None,
            ) {
                // Nobody is listening yet; the calls will count as lost.
                Ok(_) | Err(Errno::ECONNREFUSED) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn receive(&mut self, mut take: impl FnMut(&[u8])) -> io::Result<usize> {
        let mut slices = self.buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        match recvmmsg(self.socket.as_raw_fd(), &mut self.headers, &mut slices, MsgFlags::MSG_DONTWAIT, None)
        {
            Ok(received) => Ok(received.map(|message| message.iovs().for_each(&mut take)).count()),
            Err(Errno::EAGAIN | Errno::ECONNREFUSED) => Ok(0),
            Err(error) => Err(error.into()),
        }
    }
}
