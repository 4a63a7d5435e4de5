//! Whole calls through a proxy: INVITE, 100, 180, 200, ACK, BYE, 200. One thread plays both
//! ends, and the callee checks every Request-URI.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::load::{LOST_AFTER, Pace};
use super::messages::{MessageTemplate, Messages, Shape, dip_in};
use super::table::Generated;
use super::wire::{Queue, Wire};

#[derive(Debug, Default)]
pub struct CallReport {
    pub started: u64,
    /// The BYE was answered, and the callee had its ACK.
    pub completed: u64,
    pub refused: u64,
    pub wrong: u64,
    pub elapsed: Duration,
}

pub const NO_BODY: &[u8] = b"Content-Length: 0\r\n\r\n";

/// What the two ends of a call send.
pub struct DialogMessages {
    pub messages: Messages,
    pub ack: MessageTemplate,
    pub bye: MessageTemplate,
    /// The callee's Contact and SDP, to end a 200 with.
    pub acceptance: Vec<u8>,
}

impl DialogMessages {
    pub fn new(client: SocketAddr, proxy: SocketAddr, callee: SocketAddr) -> Self {
        let in_dialog = |method: &str, cseq: u32| {
            MessageTemplate::new(&format!(
                "{method} sip:callee@{callee} SIP/2.0\nVia: SIP/2.0/UDP {client};branch=z9hG4bK-{{call}}{method}\nMax-Forwards: 70\nCSeq: {cseq} {method}\n"
            ))
        };
        let sdp = format!(
            "v=0\r\no=- 1 1 IN IP4 {0}\r\ns=-\r\nc=IN IP4 {0}\r\nt=0 0\r\nm=audio 16386 RTP/AVP 8\r\na=rtpmap:8 PCMA/8000\r\n",
            callee.ip()
        );
        Self {
            messages: Messages::new("UDP", client, proxy, &Shape::default()),
            ack: in_dialog("ACK", 1),
            bye: in_dialog("BYE", 2),
            acceptance: format!("Contact: <sip:callee@{callee}>\r\nContent-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{sdp}", sdp.len()).into(),
            }
    }
}

pub struct Calls {
    caller: Wire,
    callee: Wire,
    dialog: DialogMessages,
    table: Generated,
}

impl Calls {
    /// `callee` is the proxy's next hop.
    pub fn new(proxy: SocketAddr, callee: SocketAddr, table: Generated) -> io::Result<Self> {
        let caller = Wire::udp(None, proxy)?;
        let client = caller.sources()?[0];
        Ok(Self {
            dialog: DialogMessages::new(client, proxy, callee),
            callee: Wire::udp(Some(callee), proxy)?,
            caller,
            table,
        })
    }

    /// With `is_answered` false the callee only rings, and a call counts as completed once the caller hears that.
    pub fn run(
        &mut self,
        pace: Pace,
        is_answered: bool,
        is_over: impl Fn(Duration, u64) -> bool,
    ) -> io::Result<CallReport> {
        let Self { caller, callee, dialog: DialogMessages { messages, ack, bye, acceptance }, table } = self;
        let first_call = fastrand::u64(..90_000) * 10_000_000;
        let (mut report, mut ended, mut acknowledged) = (CallReport::default(), 0, 0);
        let [mut invites, mut acks, mut byes, mut ringing, mut accepted, mut released] =
            std::array::from_fn(|_| Queue::default());
        let (clock, mut last_heard) = (Instant::now(), Duration::ZERO);
        loop {
            let now = clock.elapsed();
            let is_starting = !is_over(now, report.started);
            let due = if is_starting { pace.calls_due(now, ended + report.refused) } else { 0 };
            for call in (report.started..due.min(report.started + 64)).map(|index| first_call + index) {
                invites.push(|output| messages.invite.append(call, table.dialled(call), output));
                report.started += 1;
            }
            caller.send(&mut invites)?;

            let mut heard = callee.receive(|request| {
                if let Some(uri) = request.strip_prefix(b"INVITE sip:+") {
                    let number = messages.call_of(request).map(|call| table.dialled(call));
                    let is_right = dip_in(uri).is_some_and(|(dialled, rn, _)| {
                        Some(dialled) == number && rn == table.rn_of(dialled)
                    });
                    report.wrong += u64::from(!is_right);
                    ringing.push(|output| respond(b"180 Ringing", request, NO_BODY, output));
                    if is_answered {
                        accepted.push(|output| respond(b"200 OK", request, acceptance, output));
                    }
                } else if request.starts_with(b"BYE ") {
                    released.push(|output| respond(b"200 OK", request, NO_BODY, output));
                } else {
                    acknowledged += u64::from(request.starts_with(b"ACK "));
                }
            })?;
            [&mut ringing, &mut accepted, &mut released]
                .into_iter()
                .try_for_each(|queue| callee.send(queue))?;

            heard += caller.receive(|response| {
                let call = messages.call_of(response).unwrap_or_default();
                match response.get(8..11).unwrap_or_default() {
                    b"180" => ended += u64::from(!is_answered),
                    b"100" => {}
                    b"200" if response.ends_with(b"\r\n\r\n") => ended += 1,
                    b"200" => {
                        for (queue, form) in [(&mut acks, &*ack), (&mut byes, &*bye)] {
                            queue.push(|output| continue_dialog(form, call, response, output));
                        }
                    }
                    b"503" => {
                        report.refused += 1;
                        acks.push(|output| messages.append_ack(call, table.dialled(call), response, output));
                    }
                    _ => report.wrong += 1,
                }
            })?;
            [&mut acks, &mut byes].into_iter().try_for_each(|queue| caller.send(queue))?;

            last_heard = if heard > 0 { now } else { last_heard };
            if !is_starting && ended + report.refused >= report.started || now > last_heard + LOST_AFTER {
                report.completed = if is_answered { ended.min(acknowledged) } else { ended };
                return Ok(CallReport { elapsed: last_heard, ..report });
            }
        }
    }
}

/// Each header row of a message, with its line end.
fn rows(message: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', message)
        .map(move |end| &message[std::mem::replace(&mut start, end + 1)..=end])
        .skip(1)
        .take_while(|row| row.len() > 2)
}

pub fn respond(status: &[u8], request: &[u8], ending: &[u8], output: &mut Vec<u8>) {
    [b"SIP/2.0 ", status, b"\r\n"].iter().for_each(|part| output.extend_from_slice(part));
    for row in rows(request) {
        if row.starts_with(b"To:") && request.starts_with(b"INVITE") {
            output.extend_from_slice(row.trim_ascii_end());
            output.extend_from_slice(b";tag=callee\r\n");
        } else if [&b"Via:"[..], b"From:", b"To:", b"Call-ID:", b"CSeq:", b"Record-Route:"]
            .iter()
            .any(|name| row.starts_with(name))
        {
            output.extend_from_slice(row);
        }
    }
    output.extend_from_slice(ending);
}

pub fn continue_dialog(form: &MessageTemplate, call: u64, acceptance: &[u8], output: &mut Vec<u8>) {
    form.append(call, 0, output);
    for row in rows(acceptance) {
        if [&b"From:"[..], b"To:", b"Call-ID:", b"Record-Route:"].iter().any(|name| row.starts_with(name)) {
            output.extend_from_slice(row.strip_prefix(b"Record-").unwrap_or(row));
        }
    }
    output.extend_from_slice(b"Content-Length: 0\r\n\r\n");
}
