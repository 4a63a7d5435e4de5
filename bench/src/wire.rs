//! Batched UDP for the load generator, which must cost less than the server that it loads.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, MultiHeaders, recvmmsg, sendmsg, setsockopt, sockopt};

const BATCH: usize = 64;
const BUFFER_BYTES: usize = 2048;

/// Messages that wait to be sent, end to end.
#[derive(Debug, Default)]
pub struct Queue {
    bytes: Vec<u8>,
    lengths: Vec<usize>,
}

impl Queue {
    pub fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.lengths.push(self.bytes.len() - start);
    }
}

pub struct Wire {
    socket: UdpSocket,
    headers: MultiHeaders<()>,
    buffers: Box<[[u8; BUFFER_BYTES]; BATCH]>,
}

impl Wire {
    /// One source address and port, as one SBC has.
    pub fn connect(server: SocketAddr) -> io::Result<Self> {
        let any: SocketAddr = if server.is_ipv4() { ([0; 4], 0).into() } else { ([0u16; 8], 0).into() };
        let socket = UdpSocket::bind(any)?;
        socket.connect(server)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &(32 << 20)))?;
        Ok(Self {
            socket,
            headers: MultiHeaders::preallocate(BATCH, None),
            buffers: Box::new([[0; BUFFER_BYTES]; BATCH]),
        })
    }

    pub fn socket(&self) -> &UdpSocket {
        &self.socket
    }

    /// Sends each run of equal lengths in one call. The server still gets separate datagrams.
    pub fn send(&self, queue: &mut Queue) -> io::Result<()> {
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
        queue.bytes.clear();
        queue.lengths.clear();
        Ok(())
    }

    /// Hands each waiting datagram to `take`, and returns how many there were.
    pub fn receive(&mut self, mut take: impl FnMut(&[u8])) -> io::Result<usize> {
        let mut slices = self.buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        match recvmmsg(self.socket.as_raw_fd(), &mut self.headers, &mut slices, MsgFlags::MSG_DONTWAIT, None)
        {
            Ok(received) => Ok(received.map(|message| message.iovs().for_each(&mut take)).count()),
            Err(Errno::EAGAIN | Errno::ECONNREFUSED) => Ok(0),
            Err(error) => Err(error.into()),
        }
    }
}
