//! Writes the messages that the proxy sends on: a request's copy, the ACK and CANCEL that go
//! with it, and a response less our Via. Whatever it has no reason to touch passes byte for byte.

use super::header_edits::Screen;
use super::privacy;
use super::record_route::Dialog;
use super::stamp::Stamp;
use crate::engine::BranchId;
use crate::engine::Secret;
use crate::route::{Advertised, Flow, Transport};
use crate::sip::{Feedback, HeaderKind, Headers, Message, Origin, Out, StartLine, Via, list_items};

const DEFAULT_MAX_FORWARDS: u32 = 70;

/// Which of a request's Route values go on.
#[derive(Clone, Debug, Default)]
pub struct RouteEdit {
    /// Positions among all the values; empty drops them all.
    pub kept: std::ops::Range<usize>,
    /// Put last, for a strict router (RFC 3261 16.6, step 6).
    pub appended_uri: Option<Box<[u8]>>,
}

/// One copy of a request, as it goes to one next hop.
pub struct RequestCopy<'a> {
    pub request: &'a Message<'a>,
    pub uri: &'a [u8],
    pub routes: &'a RouteEdit,
    pub flow: &'a Flow,
    pub branch: BranchId,
    pub stamp: Stamp,
    pub advertised: &'a Advertised,
    pub screen: Option<&'a Screen<'a>>,
    pub withholds_caller: bool,
}

impl RequestCopy<'_> {
    /// `dialog` is set for a request that may start one, and gets our Record-Route.
    pub fn write(&self, out: &mut Out, origin: &Origin, dialog: Option<&Dialog>, secret: &Secret) {
        let request = self.request;
        let StartLine::Request { method_name, .. } = request.start else { return };
        self.write_start(out, method_name);
        origin.write_via_row(out, request, Feedback::Strip);
        // The rest of the Vias come next, wherever they stood, so that ours and theirs stay together.
        for via in Headers::new(request.later_vias).filter(|header| header.kind == HeaderKind::Via) {
            out.put(via.row);
        }
        if let Some(dialog) = dialog {
            dialog.write_record_route(out, secret, self.advertised, request);
        }
        self.write_routes(out);
        out.put("Max-Forwards: ").put_decimal(
            request.max_forwards.map_or(DEFAULT_MAX_FORWARDS, |hops| hops.min(256).saturating_sub(1)),
        );
        out.put("\r\n");
        write_rest(out, request, self.screen, |kind| {
            matches!(kind, HeaderKind::Via | HeaderKind::Route | HeaderKind::MaxForwards)
        });
    }

    /// The ACK for a failure response with this To (RFC 3261 17.1.1.3).
    pub fn write_ack(&self, out: &mut Out, to: &[u8]) {
        self.write_companion(out, b"ACK", to, &[]);
    }

    /// `reasons` is whole Reason rows from the CANCEL that caused this one.
    pub fn write_cancel(&self, out: &mut Out, reasons: &[u8]) {
        self.write_companion(out, b"CANCEL", self.request.to, reasons);
    }

    fn write_companion(&self, out: &mut Out, method: &[u8], to: &[u8], rows: &[u8]) {
        let request = self.request;
        self.write_start(out, method);
        self.write_routes(out);
        out.put("Max-Forwards: ").put_decimal(DEFAULT_MAX_FORWARDS).put("\r\n");
        if self.withholds_caller {
            privacy::write_anonymous_from(out, request);
        } else {
            out.put("From: ").put_value(request.from, true).put("\r\n");
        }
        out.put("To: ").put_value(to, true).put("\r\nCall-ID: ").put_value(request.call_id, true);
        out.put("\r\nCSeq: ").put_decimal(request.cseq_number).put(" ").put(method).put("\r\n");
        out.put(rows).put("Content-Length: 0\r\n\r\n");
    }

    fn write_start(&self, out: &mut Out, method: &[u8]) {
        out.put(method).put(" ").put(self.uri).put(" SIP/2.0\r\n");
        write_our_via(out, self.advertised, self.flow, self.branch, Some(self.stamp));
    }

    fn write_routes(&self, out: &mut Out) {
        if !self.routes.kept.is_empty() {
            for route in
                self.request.values(HeaderKind::Route).take(self.routes.kept.end).skip(self.routes.kept.start)
            {
                out.put("Route: ").put(route).put("\r\n");
            }
        }
        if let Some(uri) = &self.routes.appended_uri {
            out.put("Route: <").put(uri).put(">\r\n");
        }
    }
}

pub fn write_our_via(
    out: &mut Out,
    advertised: &Advertised,
    flow: &Flow,
    branch: BranchId,
    stamp: Option<Stamp>,
) {
    out.put(match flow.transport {
        Transport::Udp => "Via: SIP/2.0/UDP ",
        Transport::Tcp => "Via: SIP/2.0/TCP ",
        Transport::Tls => "Via: SIP/2.0/TLS ",
    });
    // With `rport`, responses come back through any NAT that the request crossed (RFC 3581).
    advertised.write(out, flow.local).put(if flow.transport.is_stream() { "" } else { ";rport" });
    stamp.inspect(|stamp| stamp.write(out));
    branch.write(out.put(";branch="));
    out.put("\r\n");
}

/// Whether a message has a Via below its `top` one.
pub fn has_second_via(message: &Message, top: &Via) -> bool {
    top.rest_of_row.is_some() || !message.later_vias.is_empty()
}

pub fn second_via<'a>(message: &Message<'a>, top: &Via<'a>) -> Option<Via<'a>> {
    let later = || Headers::new(message.later_vias).find(|header| header.kind == HeaderKind::Via);
    Via::parse(top.rest_of_row.or_else(|| Some(later()?.value()))?)
}

/// Writes a response without `ours`, its top Via.
pub fn write_response(
    out: &mut Out,
    response: &Message,
    ours: &Via,
    feedback: Feedback,
    screen: Option<&Screen>,
) {
    out.put(response.start_line).put("\r\n");
    let later = Headers::new(response.later_vias).filter(|header| header.kind == HeaderKind::Via);
    for (index, row) in ours.rest_of_row.into_iter().chain(later.map(|header| header.value())).enumerate() {
        let feedback = if index == 0 && feedback != Feedback::Keep { feedback } else { Feedback::Strip };
        if feedback == Feedback::Strip && !mentions_overload(row) {
            out.put("Via: ").put(row).put("\r\n");
            continue;
        }
        // A later hop may have put overload parameters (RFC 7339) in an earlier Via; only ours may reach the client.
        for (position, value) in list_items(row).enumerate() {
            match Via::parse(value) {
                Some(via) => {
                    via.write_row(out, true, if position == 0 { feedback } else { Feedback::Strip }, None)
                }
                None => drop(out.put("Via: ").put(value).put("\r\n")),
            }
        }
    }
    write_rest(out, response, screen, |kind| kind == HeaderKind::Via);
}

fn mentions_overload(via_row: &[u8]) -> bool {
    memchr::memchr2_iter(b'o', b'O', via_row)
        .any(|at| via_row.get(at + 1).is_some_and(|next| next | 0x20 == b'c'))
}

/// The rows that have not been written already, a Content-Length if there was none, and the body.
#[inline]
fn write_rest(
    out: &mut Out,
    message: &Message,
    screen: Option<&Screen>,
    is_written: impl Fn(HeaderKind) -> bool,
) {
    // Only the part that can hold rows to leave out is read again; neighbouring rows are copied as one.
    let (mut copied, mut read) = (0, 0);
    for header in Headers::new(if screen.is_some() {
        message.headers
    } else {
        &message.headers[..message.routing_rows_end]
    }) {
        if is_written(header.kind)
            || screen.is_some_and(|screen| screen.drops(&header) || screen.rewrites(&header))
        {
            out.put(&message.headers[copied..read]);
            copied = read + header.row.len();
        }
        read += header.row.len();
    }
    out.put(&message.headers[copied..]);
    if let Some(screen) = screen {
        screen.write_added(out, message);
    }
    if !message.has_content_length {
        out.put("Content-Length: ").put_decimal(message.body.len()).put("\r\n");
    }
    out.put("\r\n").put(message.body);
}
