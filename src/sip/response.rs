//! Writes a response to a request (RFC 3261 8.2.6) and says where it goes (18.2.2, RFC 3581).

use std::net::SocketAddr;

use super::header::{HeaderKind, Headers};
use super::uri::spells_address;
use super::{DEFAULT_PORT, Fault, Feedback, Message, Out, Via};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub code: u16,
    pub reason: &'static str,
}

impl Status {
    pub const TRYING: Self = Self::new(100, "Trying");
    pub const OK: Self = Self::new(200, "OK");
    pub const MOVED_PERMANENTLY: Self = Self::new(301, "Moved Permanently");
    pub const MOVED_TEMPORARILY: Self = Self::new(302, "Moved Temporarily");
    pub const ALTERNATIVE_SERVICE: Self = Self::new(380, "Alternative Service");
    pub const FORBIDDEN: Self = Self::new(403, "Forbidden");
    pub const NOT_FOUND: Self = Self::new(404, "Not Found");
    pub const TIMEOUT: Self = Self::new(408, "Request Timeout");
    pub const GONE: Self = Self::new(410, "Gone");
    pub const UNSUPPORTED_SCHEME: Self = Self::new(416, "Unsupported URI Scheme");
    pub const BAD_EXTENSION: Self = Self::new(420, "Bad Extension");
    pub const NO_TRANSACTION: Self = Self::new(481, "Call/Transaction Does Not Exist");
    pub const LOOP: Self = Self::new(482, "Loop Detected");
    pub const TOO_MANY_HOPS: Self = Self::new(483, "Too Many Hops");
    pub const TERMINATED: Self = Self::new(487, "Request Terminated");
    pub const SERVER_ERROR: Self = Self::new(500, "Server Internal Error");
    pub const BAD_GATEWAY: Self = Self::new(502, "Bad Gateway");
    pub const UNAVAILABLE: Self = Self::new(503, "Service Unavailable");
    pub const TOO_LARGE: Self = Self::new(513, "Message Too Large");
    pub const NETWORK_BLOCKED: Self = Self::new(603, "Network Blocked");

    pub const fn new(code: u16, reason: &'static str) -> Self {
        Self { code, reason }
    }

    /// A failure, with its usual phrase.
    pub fn failure(code: u16) -> Self {
        let named = [
            Self::ALTERNATIVE_SERVICE,
            Self::new(400, "Bad Request"),
            Self::new(402, "Payment Required"),
            Self::FORBIDDEN,
            Self::NOT_FOUND,
            Self::TIMEOUT,
            Self::GONE,
            Self::new(433, "Anonymity Disallowed"),
            Self::new(480, "Temporarily Unavailable"),
            Self::LOOP,
            Self::new(484, "Address Incomplete"),
            Self::new(486, "Busy Here"),
            Self::new(488, "Not Acceptable Here"),
            Self::SERVER_ERROR,
            Self::new(501, "Not Implemented"),
            Self::BAD_GATEWAY,
            Self::UNAVAILABLE,
            Self::new(504, "Server Time-out"),
            Self::new(600, "Busy Everywhere"),
            Self::new(603, "Decline"),
            Self::new(604, "Does Not Exist Anywhere"),
            Self::new(606, "Not Acceptable"),
            Self::new(607, "Unwanted"),
            Self::new(608, "Rejected"),
        ];
        named.into_iter().find(|status| status.code == code).unwrap_or(Self::new(code, "Refused"))
    }
}

impl From<Fault> for Status {
    fn from(fault: Fault) -> Self {
        Self::new(if fault == Fault::Version { 505 } else { 400 }, fault.reason())
    }
}

/// Where a request came from: what its top Via claims, and what the packet shows.
#[derive(Clone, Copy, Debug)]
pub struct Origin<'a> {
    pub via: &'a Via<'a>,
    pub source: SocketAddr,
    /// Answer to the source port, because the Via or the peer's settings ask for it.
    pub rport: bool,
}

impl Origin<'_> {
    /// Always the source's own address. `maddr` is ignored, since it would make us a reflector.
    pub fn reply_to(&self) -> SocketAddr {
        let mut address = self.source;
        if !self.rport {
            address.set_port(self.via.port.unwrap_or(DEFAULT_PORT));
        }
        address
    }

    /// Writes the first Via row with `received` and `rport` as we saw them.
    #[inline(always)]
    pub fn write_via_row(&self, out: &mut Out, message: &Message, feedback: Feedback) {
        let via = self.via;
        let needs_received = self.rport || via.has_received || !spells_address(via.host, self.source.ip());
        if needs_received || via.has_oc && feedback != Feedback::Keep {
            let seen_from =
                needs_received.then(|| (self.source.ip(), self.rport.then(|| self.source.port())));
            via.write_row(out, message.folded, feedback, seen_from);
        } else {
            out.put("Via: ").put_value(message.via_row, message.folded).put("\r\n");
        }
    }
}

/// Writes the status line and the headers that every response copies. `to_tag` is added to To.
pub fn begin_response(
    out: &mut Out,
    status: Status,
    request: &Message,
    origin: &Origin,
    to_tag: Option<u64>,
    feedback: Feedback,
) {
    let folded = request.folded;
    if status.code == Status::MOVED_TEMPORARILY.code {
        out.put("SIP/2.0 302 Moved Temporarily\r\n");
    } else {
        out.put("SIP/2.0 ").put_decimal(status.code).put(" ").put_short(status.reason).put("\r\n");
    }
    origin.write_via_row(out, request, feedback);
    if request.later_vias.len() != request.plain_via_bytes || folded {
        write_later_vias(out, request);
    } else if !request.later_vias.is_empty() {
        out.put(request.later_vias);
    }
    if folded || request.fault.is_some() {
        return write_unusual_identity(out, request, to_tag);
    }
    out.put("From: ").put(request.from).put("\r\nTo: ").put(request.to);
    if let Some(tag) = to_tag {
        out.put(";tag=").put_hex(tag);
    }
    out.put("\r\nCall-ID: ").put(request.call_id).put("\r\nCSeq: ").put_short(request.cseq).put("\r\n");
}

/// The rows that identify a request which is folded, or faulty and so may lack some.
#[cold]
fn write_unusual_identity(out: &mut Out, request: &Message, to_tag: Option<u64>) {
    let Message { from, to, call_id, cseq, .. } = *request;
    for (name, value, tag) in
        [("From", from, None), ("To", to, to_tag), ("Call-ID", call_id, None), ("CSeq", cseq, None)]
    {
        if !value.is_empty() {
            out.put(name).put(": ").put_value(value, request.folded);
            if let Some(tag) = tag {
                out.put(";tag=").put_hex(tag);
            }
            out.put("\r\n");
        }
    }
}

#[inline(never)]
fn write_later_vias(out: &mut Out, request: &Message) {
    for via in Headers::new(request.later_vias).filter(|header| header.kind == HeaderKind::Via) {
        out.put("Via: ").put_value(via.value(), request.folded).put("\r\n");
    }
}

pub fn end_response(out: &mut Out) {
    out.put("Content-Length: 0\r\n\r\n");
}
