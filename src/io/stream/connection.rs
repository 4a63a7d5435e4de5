//! Drives one connection: a reader and a writer over a shared session, each within its limits.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::limits::{ENUM_IDLE_TIMEOUT, IDLE_TIMEOUT, MAX_BACKLOG_BYTES, STALL_TIMEOUT};
use super::links::{Link, Links};
use super::session::Session;
use super::wire::Wire;
use crate::engine::{Counter, Counters, Envelope, Outbox, Packet, Protocol};
use crate::io::StreamService;
use crate::io::clock;

const READ_BYTES: usize = 32 << 10;
const RECENT_REQUESTS: usize = 1024;

/// What the connections of one thread share.
pub struct Context<S> {
    pub service: RefCell<S>,
    pub outbox: RefCell<Outbox>,
    pub counters: Arc<Counters>,
    pub links: Arc<Links>,
    pub dscp: u8,
}

/// Why a connection ended badly.
pub struct Failure(pub Counter, pub io::Error);

struct Connection<'a, W, S> {
    wire: W,
    link: &'a Arc<Link>,
    context: &'a Context<S>,
    session: RefCell<Session>,
    /// The reader has ended, and the writer ends once it has sent what is left.
    is_closing: Cell<bool>,
    has_written: Notify,
    /// The latest requests written. If the connection ends, those still unanswered may never have arrived.
    recent_requests: RefCell<VecDeque<Envelope>>,
}

pub async fn drive<W: Wire, S: StreamService>(
    wire: W,
    session: Session,
    link: &Arc<Link>,
    context: &Context<S>,
) -> Result<(), Failure> {
    let connection = Connection {
        wire,
        link,
        context,
        session: RefCell::new(session),
        is_closing: Cell::new(false),
        has_written: Notify::new(),
        recent_requests: RefCell::default(),
    };
    let mut read_result = Ok(());
    let reading = async {
        read_result = connection.read().await;
        connection.is_closing.set(true);
        link.work.notify_one();
        std::future::pending().await
    };
    let write_result = tokio::select! {
        biased;
        () = reading => Ok(()),
        result = connection.write() => result,
    };
    connection.wire.close();
    connection
        .recent_requests
        .borrow()
        .iter()
        .for_each(|request| context.links.mail.report_undelivered(request));
    read_result.and(write_result)
}

impl<W: Wire, S: StreamService> Connection<'_, W, S> {
    async fn read(&self) -> Result<(), Failure> {
        let mut buffer = Vec::with_capacity(READ_BYTES);
        let idle_timeout =
            if self.link.local.protocol == Protocol::Enum { ENUM_IDLE_TIMEOUT } else { IDLE_TIMEOUT };
        // It counts from the first byte, so that a trickle cannot keep a connection for ever.
        let mut owed_since = self.session.borrow().is_owed_bytes().then(Instant::now);
        loop {
            let deadline =
                owed_since.map_or_else(|| Instant::now() + idle_timeout, |since| since + STALL_TIMEOUT);
            buffer = match timeout_at(deadline, self.wire.read(buffer)).await {
                Ok(read) => read.map_err(|error| Failure(Counter::ConnectionBroken, error))?,
                Err(_) if owed_since.is_none() => return Ok(()),
                Err(_) => {
                    return Err(Failure(
                        Counter::ConnectionTimedOut,
                        io::Error::other("it began a message or a handshake and did not finish"),
                    ));
                }
            };
            let was_handshaking = self.session.borrow().is_handshaking();
            let is_open = self
                .session
                .borrow_mut()
                .receive(&buffer)
                .map_err(|error| Failure(Counter::TlsFailed, error))?;
            let delivered =
                self.deliver().map_err(|error| Failure(Counter::BadFraming, io::Error::other(error)))?;
            if !is_open {
                return Ok(());
            }
            let has_progressed = delivered > 0 || was_handshaking && !self.session.borrow().is_handshaking();
            owed_since = self
                .session
                .borrow()
                .is_owed_bytes()
                .then(|| owed_since.filter(|_| !has_progressed).unwrap_or_else(Instant::now));
            buffer.clear();
            self.link.work.notify_one();
            // A peer that does not read its answers is not read from.
            while self.session.borrow().backlog() >= MAX_BACKLOG_BYTES {
                self.has_written.notified().await;
            }
            while self.context.links.mail.is_congested() {
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            }
            // Lets the writer, and the other connections, have their turn.
            tokio::task::consume_budget().await;
        }
    }

    fn deliver(&self) -> Result<usize, crate::sip::FramingError> {
        let (mut service, mut outbox) = (self.context.service.borrow_mut(), self.context.outbox.borrow_mut());
        let now = clock::now();
        let delivered = self.session.borrow_mut().deliver(|bytes, answers| {
            let packet =
                Packet { bytes, source: self.link.remote, local: self.link.local, arrived_ns: now.unix_ns };
            service.serve(std::iter::once(packet), now, &mut outbox);
            // This engine owns no call, so whatever it sends is an answer to this message.
            outbox.messages().iter().for_each(|answer| answers.extend_from_slice(outbox.bytes_of(answer)));
            outbox.clear();
        });
        self.context.links.mail.deliver(&mut outbox, &self.context.counters);
        delivered
    }

    async fn write(&self) -> Result<(), Failure> {
        let mut buffer = Vec::new();
        loop {
            let is_closing = self.is_closing.get();
            self.gather(&mut buffer, is_closing).map_err(|error| Failure(Counter::TlsFailed, error))?;
            if !buffer.is_empty() {
                buffer = match timeout(STALL_TIMEOUT, self.wire.write_all(buffer)).await {
                    Ok(written) => written.map_err(|error| Failure(Counter::ConnectionBroken, error))?,
                    Err(_) => {
                        return Err(Failure(
                            Counter::ConnectionTimedOut,
                            io::Error::other("it does not read what we send"),
                        ));
                    }
                };
                buffer.clear();
                buffer.shrink_to(2 * READ_BYTES);
                self.has_written.notify_one();
            } else if !is_closing {
                self.link.work.notified().await;
            }
            if is_closing {
                return Ok(());
            }
        }
    }

    fn gather(&self, buffer: &mut Vec<u8>, is_closing: bool) -> io::Result<()> {
        let mut session = self.session.borrow_mut();
        // Until the handshake is done they stay queued, so that if it fails their senders are told.
        if !session.is_handshaking() && !is_closing {
            let mut recent = self.recent_requests.borrow_mut();
            for (envelope, message) in std::iter::from_fn(|| self.link.pop()).take(RECENT_REQUESTS) {
                session.send(&message);
                recent.extend(envelope.branch.is_some().then_some(envelope));
            }
            let surplus = recent.len().saturating_sub(RECENT_REQUESTS);
            recent.drain(..surplus);
        }
        session.take_output(buffer, is_closing)
    }
}
