//! Writes the answer to a query. Every record is owned by the name that was asked or by the zone's apex,
//! both of which the question holds, so each owner is a pointer into that.

use wide::u8x16;

use super::{DomainName, HEADER_BYTES, MAX_UDP_BYTES, Query, kind};
use crate::short_copy::copy_short;

const AUTHORITATIVE: u16 = 0x0400;
const TRUNCATED: u16 = 0x0200;
/// The opcode, and the bits for recursion desired and checking disabled.
const ECHOED_FLAGS: u16 = 0x7910;
const OPT_BYTES: usize = 11;
const PLAIN_UDP_BYTES: u16 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    NoError = 0,
    FormatError = 1,
    ServerFailure = 2,
    NoSuchName = 3,
    NotImplemented = 4,
    Refused = 5,
    BadVersion = 16,
}

/// A terminal record that gives `uri` whatever the number (RFC 6116 5.1).
#[derive(Clone, Copy, Debug)]
pub struct Naptr<'a> {
    pub preference: u16,
    pub service: &'a str,
    pub uri: &'a [u8],
}

#[derive(Clone, Copy, Debug)]
pub struct Soa<'a> {
    pub zone: &'a DomainName,
    pub primary: &'a DomainName,
    pub serial: u32,
}

#[derive(Debug)]
pub struct Response<'a> {
    query: &'a Query<'a>,
    buffer: &'a mut [u8],
    /// As long as the answer may be, less the room for its OPT.
    limit: usize,
    length: usize,
    question_end: usize,
    /// Answers, and authority records.
    counts: [u16; 2],
    is_truncated: bool,
}

impl<'a> Response<'a> {
    /// `buffer` must have room for [`MAX_UDP_BYTES`]; a stream's answer may fill all of it.
    #[inline]
    pub fn new(query: &'a Query<'a>, buffer: &'a mut [u8], is_stream: bool) -> Self {
        let udp_bytes = query.edns.map_or(0, |edns| edns.udp_bytes).clamp(PLAIN_UDP_BYTES, MAX_UDP_BYTES);
        let limit =
            if is_stream { buffer.len() } else { udp_bytes.into() } - query.edns.map_or(0, |_| OPT_BYTES);
        let mut response = Self {
            query,
            buffer,
            limit,
            length: HEADER_BYTES,
            question_end: 0,
            counts: [0; 2],
            is_truncated: false,
        };
        if let Some(question) = &query.question {
            response.put(question.name).put_words([question.kind, question.class]);
        }
        response.question_end = response.length;
        response
    }

    pub fn answers(&self) -> u16 {
        self.counts[0]
    }

    /// Counting those that did not fit.
    pub fn has_records(&self) -> bool {
        self.counts[0] > 0 || self.is_truncated
    }

    /// False if the URI is too long for a record.
    #[inline]
    pub fn add_naptr(&mut self, ttl: u32, Naptr { preference, service, uri }: Naptr) -> bool {
        const ORDER: u16 = 100;
        const PATTERN: &[u8] = b"!^.*$!";
        let needs_escape = |byte: &u8| matches!(byte, b'!' | b'\\');
        let escapes = if has_escapes(uri) { uri.iter().filter(|byte| needs_escape(byte)).count() } else { 0 };
        let Ok(length) = u8::try_from(PATTERN.len() + uri.len() + escapes + 1) else { return false };
        // It has the order and preference, three texts with their lengths, and the root as its replacement.
        let data_bytes = 4 + 2 + 1 + service.len() + 1 + usize::from(length) + 1;
        let head = [
            0xc000 | HEADER_BYTES as u16,
            kind::NAPTR,
            kind::INTERNET,
            (ttl >> 16) as u16,
            ttl as u16,
            data_bytes as u16,
            ORDER,
            preference,
        ];
        let Some(room) = self.take_room(12 + data_bytes) else { return true };
        let room = fill(room, head.map(u16::to_be_bytes).as_flattened());
        let room = fill(fill(room, &[1, b'u', service.len() as u8]), service.as_bytes());
        let mut room = fill(fill(room, &[length]), PATTERN);
        if escapes == 0 {
            room = fill(room, uri);
        } else {
            for byte in uri {
                room = fill(room, &[b'\\', *byte][usize::from(!needs_escape(byte))..]);
            }
        }
        fill(room, b"!\0");
        self.counts[0] += 1;
        true
    }

    pub fn add_name_server(&mut self, ttl: u32, server: &DomainName) {
        self.record(0, HEADER_BYTES, kind::NS, ttl, |this| _ = this.put(server.wire()));
    }

    /// In the authority section it says how long a negative answer may be kept (RFC 2308 3).
    pub fn add_soa(&mut self, is_answer: bool, ttl: u32, soa: Soa) {
        // Nothing transfers this zone, so these are only customary values.
        const REFRESH_RETRY_EXPIRE: [u32; 3] = [3600, 600, 604_800];
        let apex = self.question_end - 4 - soa.zone.wire().len();
        self.record(usize::from(!is_answer), apex, kind::SOA, ttl, |this| {
            this.put(soa.primary.wire()).put(b"\x06nobody\x07invalid\0").put(&soa.serial.to_be_bytes());
            this.put(REFRESH_RETRY_EXPIRE.map(u32::to_be_bytes).as_flattened()).put(&ttl.to_be_bytes());
        });
    }

    /// Returns its length, and whether its records did not fit and were left out.
    #[inline]
    pub fn finish(mut self, code: Code) -> (usize, bool) {
        let Query { header, question, edns, .. } = *self.query;
        let is_truncated = self.is_truncated;
        if is_truncated {
            (self.length, self.counts) = (self.question_end, [0; 2]);
        }
        if let Some(edns) = edns {
            self.limit += OPT_BYTES;
            self.put(&[0]).put_words([
                kind::OPT,
                MAX_UDP_BYTES,
                code as u16 >> 4 << 8,
                u16::from(edns.wants_dnssec) << 15,
                0,
            ]);
        }
        let flags = 0x8000
            | header.flags & ECHOED_FLAGS
            | if matches!(code, Code::NoError | Code::NoSuchName) { AUTHORITATIVE } else { 0 }
            | if is_truncated { TRUNCATED } else { 0 }
            | code as u16 & 15;
        let length = std::mem::take(&mut self.length);
        self.put_words([
            header.id,
            flags,
            question.is_some().into(),
            self.counts[0],
            self.counts[1],
            edns.is_some().into(),
        ]);
        (length, is_truncated)
    }

    #[inline]
    fn record(
        &mut self,
        section: usize,
        owner: usize,
        kind: u16,
        ttl: u32,
        write_data: impl FnOnce(&mut Self),
    ) {
        self.put_words([0xc000 | owner as u16, kind, kind::INTERNET, (ttl >> 16) as u16, ttl as u16, 0]);
        let start = self.length;
        write_data(self);
        if !self.is_truncated {
            self.buffer[start - 2..start].copy_from_slice(&((self.length - start) as u16).to_be_bytes());
            self.counts[section] += 1;
        }
    }

    #[inline(always)]
    fn put_words<const N: usize>(&mut self, words: [u16; N]) -> &mut Self {
        self.put(words.map(u16::to_be_bytes).as_flattened())
    }

    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        if let Some(room) = self.take_room(bytes.len()) {
            room.copy_from_slice(bytes);
        }
        self
    }

    #[inline(always)]
    fn take_room(&mut self, bytes: usize) -> Option<&mut [u8]> {
        let end = self.length + bytes;
        let room = self.buffer.get_mut(self.length..end).filter(|_| end <= self.limit);
        match room {
            Some(_) => self.length = end,
            None => self.is_truncated = true,
        }
        room
    }
}

/// Puts `bytes` at the start of room that was taken for them, and returns the rest of it.
#[inline(always)]
fn fill<'a>(room: &'a mut [u8], bytes: &[u8]) -> &'a mut [u8] {
    let (start, rest) = room.split_at_mut(bytes.len());
    copy_short(start, bytes);
    rest
}

/// False only if a URI has no `!` or backslash, which a NAPTR's expression must escape.
#[inline(always)]
fn has_escapes(uri: &[u8]) -> bool {
    let Some(last) = uri.last_chunk() else { return true };
    let found = |bytes: &[u8; 16]| {
        let bytes = u8x16::from_array(*bytes);
        (bytes.simd_eq(u8x16::splat(b'!')) | bytes.simd_eq(u8x16::splat(b'\\'))).any()
    };
    found(last) || uri.as_chunks().0.iter().any(found)
}
