//! One pass over a message that keeps the start line and the few headers that
//! routing needs. A faulty request is parsed as far as possible, so that it can
//! still be told what is wrong with it.

use super::header::{Header, HeaderKind, Headers};
use super::row_index::RowIndex;
use super::scan::{self, spells};
use super::vector::split_before;
use super::{Address, Subscriber, Uri};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Invite,
    Ack,
    Cancel,
    Options,
    Other,
}

impl Method {
    #[inline(always)]
    fn of(name: &[u8]) -> Self {
        match name {
            b"INVITE" => Self::Invite,
            b"ACK" => Self::Ack,
            b"CANCEL" => Self::Cancel,
            b"OPTIONS" => Self::Options,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartLine<'a> {
    Request { method: Method, method_name: &'a [u8], uri: &'a [u8] },
    Response { code: u16 },
}

/// Why a message is malformed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    StartLine,
    Version,
    LineEnd,
    HeaderLine,
    MissingHeader,
    RepeatedHeader,
    Via,
    Address,
    CSeq,
    MaxForwards,
    ContentLength,
    Truncated,
    RequestUri,
}

impl Fault {
    /// The reason phrase, which RFC 3261 21.4.1 asks to name the problem.
    pub fn reason(self) -> &'static str {
        match self {
            Self::StartLine => "Malformed Request Line",
            Self::Version => "Version Not Supported",
            Self::LineEnd => "Lines Must End in CRLF",
            Self::HeaderLine => "Malformed Header Line",
            Self::MissingHeader => "Missing From, To, Call-ID or CSeq",
            Self::RepeatedHeader => "Single-Value Header Repeated",
            Self::Via => "Malformed Via",
            Self::Address => "Malformed From or To",
            Self::CSeq => "Malformed or Mismatched CSeq",
            Self::MaxForwards => "Malformed Max-Forwards",
            Self::ContentLength => "Malformed Content-Length",
            Self::Truncated => "Message Is Truncated",
            Self::RequestUri => "Malformed Request-URI",
        }
    }
}

/// Views into one received message. A header that is absent is empty.
#[derive(Clone, Debug)]
pub struct Message<'a> {
    pub start: StartLine<'a>,
    pub start_line: &'a [u8],
    /// Every row, without the empty line.
    pub headers: &'a [u8],
    /// Where in `headers` the last Via, Route or Max-Forwards row ends.
    pub routing_rows_end: usize,
    /// The first fault found.
    pub fault: Option<Fault>,
    /// The value of the first Via row, which may hold several Vias.
    pub via_row: &'a [u8],
    /// The rows after that one, up to the last Via row.
    pub later_vias: &'a [u8],
    /// How many bytes of those are in Via rows that are spelled as we would write them.
    pub(super) plain_via_bytes: usize,
    pub from: &'a [u8],
    pub to: &'a [u8],
    pub call_id: &'a [u8],
    pub cseq: &'a [u8],
    pub cseq_number: u32,
    pub max_forwards: Option<u32>,
    pub asserted_identity: &'a [u8],
    /// The value of the first Route row.
    pub route: &'a [u8],
    pub has_proxy_require: bool,
    pub has_content_length: bool,
    pub body: &'a [u8],
    /// Whether any value holds a fold.
    pub folded: bool,
}

/// What is remembered from one row to the next.
#[derive(Default)]
struct Progress<'a> {
    content_length: Option<u32>,
    after_first_via: &'a [u8],
}

impl<'a> Message<'a> {
    /// A message to [`Self::read`] into. It is large, so the caller owns it and it is never moved.
    pub const EMPTY: Self = Self {
        start: StartLine::Response { code: 0 },
        start_line: &[],
        headers: &[],
        routing_rows_end: 0,
        fault: None,
        via_row: &[],
        later_vias: &[],
        plain_via_bytes: 0,
        from: &[],
        to: &[],
        call_id: &[],
        cseq: &[],
        cseq_number: 0,
        max_forwards: None,
        asserted_identity: &[],
        route: &[],
        has_proxy_require: false,
        has_content_length: false,
        body: &[],
        folded: false,
    };

    /// Fills an empty message from one datagram. False means that it is not SIP at all.
    #[inline(never)]
    pub fn read(&mut self, bytes: &'a [u8]) -> bool {
        let mut headers = Headers::new(scan::take_while(bytes, |byte| matches!(byte, b'\r' | b'\n')).1);
        self.start_line = headers.take_line();
        let Some(start) = parse_start_line(self.start_line) else { return false };
        (self.start, self.fault) = start;
        self.headers = headers.rest;
        // A proxy writes its own rows in front, and this would continue the last of them.
        if matches!(self.headers.first(), Some(b' ' | b'\t')) {
            self.note(Fault::HeaderLine);
        }
        let content_length = self.read_headers(&mut headers);
        self.headers = &self.headers[..self.headers.len() - headers.rest.len()];
        self.has_content_length = content_length.is_some();
        self.folded = headers.folded;
        if headers.bad_line_end {
            self.note(Fault::LineEnd);
        }
        self.read_body(headers.rest, content_length);
        if self.from.is_empty() || self.to.is_empty() || self.call_id.is_empty() || self.cseq.is_empty() {
            self.note(Fault::MissingHeader);
        }
        self.read_cseq();
        true
    }

    /// A message that has been read before, and so is known to be SIP.
    pub fn of(bytes: &'a [u8]) -> Self {
        let mut message = Self::EMPTY;
        message.read(bytes);
        message
    }

    /// Each value of a list header, across its rows.
    pub fn values(&self, kind: HeaderKind) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let rows = if matches!(kind, HeaderKind::Via | HeaderKind::Route) {
            &self.headers[..self.routing_rows_end]
        } else {
            self.headers
        };
        Headers::new(rows)
            .filter(move |header| header.kind == kind)
            .flat_map(|header| scan::list_items(header.value()))
    }

    /// The rows of a header that is too rare to have a kind. `compact` is its short name, or empty.
    pub fn rows_named(
        &self,
        name: &'static str,
        compact: &'static str,
    ) -> impl Iterator<Item = Header<'a>> + use<'a> {
        let has_name = move |header: &Header| {
            [name, compact].iter().any(|name| header.name().eq_ignore_ascii_case(name.as_bytes()))
        };
        Headers::new(self.headers).filter(has_name)
    }

    pub fn values_named(
        &self,
        name: &'static str,
        compact: &'static str,
    ) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.rows_named(name, compact).flat_map(|header| scan::list_items(header.value()))
    }

    /// Whether it asks that its P-Asserted-Identity stay inside the trust domain (RFC 3325 7).
    pub fn asks_for_private_identity(&self) -> bool {
        self.privacy_values().any(|value| value.eq_ignore_ascii_case(b"id"))
    }

    pub fn privacy_values(&self) -> impl Iterator<Item = &'a [u8]> {
        self.values_named("privacy", "").flat_map(|value| value.split(|&byte| byte == b';')).map(scan::trim)
    }

    pub fn top_route(&self) -> Option<&'a [u8]> {
        (!self.route.is_empty()).then(|| scan::first_item(self.route).0)
    }

    pub fn cseq_method(&self) -> &'a [u8] {
        let after_number = scan::take_while(self.cseq, |byte| byte.is_ascii_digit()).1;
        scan::trim_start(after_number.strip_prefix(b" ").unwrap_or(after_number))
    }

    /// An unknown method may, so only those that are known not to are ruled out.
    pub fn may_start_a_dialog(&self) -> bool {
        !matches!(self.cseq_method(), b"MESSAGE" | b"OPTIONS" | b"REGISTER" | b"PUBLISH")
    }

    fn note(&mut self, fault: Fault) {
        self.fault.get_or_insert(fault);
    }

    /// Returns the Content-Length.
    #[inline(always)]
    fn read_headers(&mut self, headers: &mut Headers<'a>) -> Option<u32> {
        let (mut progress, mut index) = (Progress::default(), RowIndex::default());
        loop {
            let run = headers.rest;
            headers.rest = index.fill(run);
            for (header, rest) in index.rows(run) {
                self.read_row(header, rest, &mut progress);
            }
            if headers.rest.starts_with(b"\r") || !self.read_next_row(headers, &mut progress) {
                return progress.content_length;
            }
        }
    }

    /// Returns whether there was one.
    #[inline(never)]
    fn read_next_row(&mut self, headers: &mut Headers<'a>, progress: &mut Progress<'a>) -> bool {
        headers.next().map(|header| self.read_row(header, headers.rest, progress)).is_some()
    }

    /// `rest` is all that follows the row.
    #[inline(always)]
    fn read_row(&mut self, header: Header<'a>, rest: &'a [u8], progress: &mut Progress<'a>) {
        let (value, row_end) = (header.value(), self.headers.len() - rest.len());
        let mut set_once = |field: &mut &'a [u8]| {
            if field.is_empty() {
                *field = value
            } else {
                _ = self.fault.get_or_insert(Fault::RepeatedHeader)
            }
        };
        match header.kind {
            HeaderKind::From => set_once(&mut self.from),
            HeaderKind::To => set_once(&mut self.to),
            HeaderKind::CallId => set_once(&mut self.call_id),
            HeaderKind::CSeq => set_once(&mut self.cseq),
            HeaderKind::Via => {
                self.routing_rows_end = row_end;
                if value.is_empty() {
                    self.note(Fault::Via);
                } else if self.via_row.is_empty() {
                    (self.via_row, progress.after_first_via) = (value, rest);
                } else {
                    self.later_vias =
                        &progress.after_first_via[..progress.after_first_via.len() - rest.len()];
                    if header.row.len() == value.len() + 7
                        && header.row.starts_with(b"Via: ")
                        && header.row.ends_with(b"\r\n")
                    {
                        self.plain_via_bytes += header.row.len();
                    }
                }
            }
            HeaderKind::Route => {
                self.routing_rows_end = row_end;
                self.route = if self.route.is_empty() { value } else { self.route };
            }
            HeaderKind::MaxForwards => {
                self.routing_rows_end = row_end;
                let hops = scan::decimal(value);
                if hops.is_none() || std::mem::replace(&mut self.max_forwards, hops).is_some() {
                    self.note(Fault::MaxForwards);
                }
            }
            HeaderKind::ContentLength => {
                let length = scan::decimal(value);
                if length.is_none() || progress.content_length.is_some_and(|earlier| Some(earlier) != length)
                {
                    self.note(Fault::ContentLength);
                }
                progress.content_length = length;
            }
            // A name and a number may each have a row (RFC 3325 9.1).
            HeaderKind::AssertedIdentity
                if self.asserted_identity.is_empty() || !has_a_number(self.asserted_identity) =>
            {
                self.asserted_identity = value
            }
            HeaderKind::ProxyRequire => self.has_proxy_require |= !value.is_empty(),
            HeaderKind::Malformed => self.note(Fault::HeaderLine),
            HeaderKind::AssertedIdentity | HeaderKind::Other => {}
        }
    }

    #[inline(always)]
    fn read_body(&mut self, after_headers: &'a [u8], content_length: Option<u32>) {
        let Some(rest) = after_headers.strip_prefix(b"\r\n") else {
            return self.note(if after_headers.is_empty() { Fault::Truncated } else { Fault::LineEnd });
        };
        match rest.get(..content_length.map_or(rest.len(), |length| length as usize)) {
            Some(body) => self.body = body,
            None => self.note(Fault::Truncated),
        }
    }

    #[inline(always)]
    fn read_cseq(&mut self) {
        let method_fits = |rest: &[u8]| {
            let method = scan::trim_start(rest.strip_prefix(b" ").unwrap_or(rest));
            method.len() < rest.len()
                && match self.start {
                    StartLine::Request { method_name, .. } => scan::is_same(method, method_name),
                    StartLine::Response { .. } => true,
                }
        };
        match scan::leading_decimal(self.cseq) {
            Some((number, rest)) if method_fits(rest) => self.cseq_number = number,
            _ => self.note(Fault::CSeq),
        }
    }
}

#[inline(always)]
fn parse_start_line(line: &[u8]) -> Option<(StartLine<'_>, Option<Fault>)> {
    let is_version = |word: &[u8]| word.get(..4).is_some_and(|name| spells(name, b"sip/"));
    let is_ours = |version: &[u8]| spells(version, b"sip/2.0");
    if let Some(uri) = line.strip_prefix(b"INVITE ").and_then(|rest| rest.strip_suffix(b" SIP/2.0")) {
        return Some((StartLine::Request { method: Method::Invite, method_name: &line[..6], uri }, None));
    }
    let (first_word, rest) = split_before(line, |block| block.is(b' '));
    if is_version(first_word) {
        let code = rest.get(1..4).and_then(scan::decimal).filter(|code| (100..700).contains(code));
        let sound = code.is_some() && is_ours(first_word) && matches!(rest.get(4), None | Some(b' '));
        return Some((
            StartLine::Response { code: code.unwrap_or(0) as u16 },
            (!sound).then_some(Fault::StartLine),
        ));
    }

    let method = Method::of(first_word);
    if method == Method::Other && (first_word.is_empty() || !first_word.iter().copied().all(scan::is_token)) {
        return None;
    }
    let (uri, fault) = match rest.get(1..)?.split_last_chunk::<8>() {
        Some((uri, [b' ', version @ ..])) if is_ours(version) => (uri, None),
        _ if rest.rsplit(|&byte| byte == b' ').next().is_some_and(is_version) => (rest, Some(Fault::Version)),
        _ => (rest, Some(Fault::StartLine)),
    };
    Some((StartLine::Request { method, method_name: first_word, uri }, fault))
}

#[cold]
fn has_a_number(addresses: &[u8]) -> bool {
    let uris =
        scan::list_items(addresses).filter_map(|address| Uri::parse(Address::parse(address)?.uri).ok());
    uris.filter_map(|uri| Subscriber::new(uri.user).dialled())
        .any(|dialled| dialled.digits.iter().all(u8::is_ascii_digit))
}
