//! One query's UDP socket. Each has a port of its own, which the kernel picks at random and which takes
//! datagrams from the server alone; a closed port there is reported at once.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};

use super::Failure;
use crate::io::set_dscp;
use crate::route::Source;

/// Larger answers are cut, and so invalid.
const MAX_ANSWER_BYTES: usize = 8192;
/// SIP's T1, which suits DNS too.
const LONGEST_FIRST_WAIT: Duration = Duration::from_millis(500);

pub struct Exchange {
    pub socket: UdpSocket,
    deadline: Instant,
    /// When the query is next sent, and the wait after that. `None` once the server has shown that it has it.
    repeat: Option<(Instant, Duration)>,
}

impl Exchange {
    pub async fn open(source: &Source, server: SocketAddr, deadline: Instant) -> io::Result<Self> {
        let socket = UdpSocket::bind((source.from.unwrap_or(crate::io::wildcard_for(server)), 0)).await?;
        set_dscp(&socket, server, source.dscp)?;
        socket.connect(server).await?;
        let mut exchange = Self { socket, deadline, repeat: None };
        exchange.start_repeating();
        Ok(exchange)
    }

    /// So that one lost datagram does not cost the whole answer.
    pub fn start_repeating(&mut self) {
        let now = Instant::now();
        self.repeat = Some((
            now,
            (self.deadline.duration_since(now) / 2).clamp(Duration::from_millis(1), LONGEST_FIRST_WAIT),
        ));
    }

    pub fn stop_repeating(&mut self) {
        self.repeat = None;
    }

    /// Sends `query` whenever that is due, until a datagram comes.
    pub async fn next_answer(&mut self, query: &[u8]) -> Result<Vec<u8>, Failure> {
        let mut answer = Vec::with_capacity(MAX_ANSWER_BYTES);
        while Instant::now() < self.deadline {
            if let Some((_, wait)) = self.repeat.filter(|(due, _)| *due <= Instant::now()) {
                self.socket.send(query).await?;
                self.repeat = Some((Instant::now() + wait, 2 * wait));
            }
            let until = self.repeat.map_or(self.deadline, |(due, _)| due.min(self.deadline));
            if let Ok(received) = timeout_at(until, self.socket.recv_buf(&mut answer)).await {
                return Ok(received.map(|_| answer)?);
            }
        }
        Err(Failure::TimedOut)
    }
}
