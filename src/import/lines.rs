//! Bytes to numbered lines of UTF-8, whatever the encoding and the line ends.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::MAX_LINE_BYTES;
use super::faults::refusal;
use super::spool::{Line, Spool, SpoolWriter, check_length};

/// Small enough to stay in the cache.
const BUFFER_BYTES: usize = 256 << 10;
/// Fewer distinct letters than this say too little about which code page they are from.
const ENOUGH_DISTINCT_BYTES: usize = 8;

pub struct Lines<'a> {
    input: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    /// The unread part of `buffer`.
    start: usize,
    end: usize,
    at_end_of_input: bool,
    lines_read: u64,
    /// Settled by the first line that is not ASCII, unless the start of the file or the user has said.
    encoding: Option<&'static Encoding>,
    /// What `input` is decoded from, if the start of the file or the user has said.
    known_encoding: Option<&'static Encoding>,
    read_ahead: VecDeque<Line>,
    /// Their lines come after `read_ahead`, the last one's first.
    spools: Vec<Spool>,
}

impl<'a> Lines<'a> {
    pub fn new(mut input: impl Read + 'a, declared: Option<&'static Encoding>) -> io::Result<Self> {
        let mut head = Vec::new();
        input.by_ref().take(64).read_to_end(&mut head)?;
        if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") {
            return Err(refusal("it is UTF-32; save it as UTF-8"));
        }
        let known = encoding_shown_by(&head, declared);
        let whole = io::Cursor::new(head).chain(input);
        Ok(Self {
            input: decoded(whole, known),
            buffer: vec![0; BUFFER_BYTES],
            start: 0,
            end: 0,
            at_end_of_input: false,
            lines_read: 0,
            encoding: known.map(|_| UTF_8),
            known_encoding: known,
            read_ahead: VecDeque::new(),
            spools: Vec::new(),
        })
    }

    pub fn of_spool(spool: Spool) -> io::Result<Self> {
        Ok(Self { spools: vec![spool], ..Self::new(io::empty(), None)? })
    }

    /// As far as the lines so far show.
    pub fn encoding(&self) -> &'static Encoding {
        self.known_encoding.or(self.encoding).unwrap_or(UTF_8)
    }

    /// The code page that was detected, if the text turned out to be in one.
    pub fn detected_code_page(&self) -> Option<&'static Encoding> {
        self.encoding.filter(|&encoding| encoding != UTF_8)
    }

    /// Reads the next line into `line`, reusing its memory. False at the end.
    #[inline]
    pub fn next(&mut self, line: &mut Line) -> io::Result<bool> {
        match self.read_ahead.pop_front() {
            Some(ahead) => *line = ahead,
            None => return self.read(line),
        }
        Ok(true)
    }

    /// Up to `count` of the lines that [`Self::next`] will give.
    pub fn peek(&mut self, count: usize) -> io::Result<&[Line]> {
        let mut line = Line::default();
        while self.read_ahead.len() < count && self.read(&mut line)? {
            self.read_ahead.push_back(std::mem::take(&mut line));
        }
        let ahead = self.read_ahead.make_contiguous();
        Ok(&ahead[..count.min(ahead.len())])
    }

    /// As [`Self::peek`], for as long as `wants_more` says of each line.
    pub fn peek_while(&mut self, mut wants_more: impl FnMut(&Line) -> bool) -> io::Result<&[Line]> {
        let mut count = 1;
        while self.peek(count)?.get(count - 1).is_some_and(&mut wants_more) {
            count += 1;
        }
        self.peek(count)
    }

    pub fn skip(&mut self, peeked: usize) {
        self.read_ahead.drain(..peeked);
    }

    /// Shows the lines to come until `is_enough`, however many that takes. [`Self::next`] still gives them all.
    pub fn look_ahead(
        &mut self,
        scratch_directory: &Path,
        mut is_enough: impl FnMut(&Line) -> bool,
    ) -> io::Result<()> {
        if self.read_ahead.iter().any(&mut is_enough) {
            return Ok(());
        }
        let (mut seen, mut line) = (SpoolWriter::new(scratch_directory)?, Line::default());
        while self.read(&mut line)? {
            seen.push(&line)?;
            if is_enough(&line) {
                break;
            }
        }
        self.spools.push(seen.finish()?);
        Ok(())
    }

    fn read(&mut self, line: &mut Line) -> io::Result<bool> {
        while let Some(spool) = self.spools.last_mut() {
            if spool.next(line)? {
                return Ok(true);
            }
            self.spools.pop();
        }
        // With a whole line and the byte after it in the buffer, a CRLF is never split.
        if self.end - self.start < MAX_LINE_BYTES + 2 && !self.at_end_of_input {
            self.refill()?;
        }
        let unread = &self.buffer[self.start..self.end];
        if unread.is_empty() {
            return Ok(false);
        }
        self.lines_read += 1;
        let length = memchr::memchr2(b'\n', b'\r', unread).unwrap_or(unread.len());
        check_length(self.lines_read, length)?;
        let (text, rest) = unread.split_at(length);
        line.text.clear();
        if text.is_ascii() {
            line.text.extend_from_slice(text);
        } else {
            let encoding = match self.encoding {
                Some(encoding) => encoding,
                None => *self.encoding.insert(detect(text, unread, self.lines_read)?),
            };
            // Files that were joined end to end have a byte-order mark at each seam.
            let decoded = encoding.decode_without_bom_handling(text).0;
            line.text.extend_from_slice(decoded.trim_start_matches('\u{feff}').as_bytes());
        }
        (line.number, line.is_ended) = (self.lines_read, !rest.is_empty());
        self.start += length + if rest.starts_with(b"\r\n") { 2 } else { rest.len().min(1) };
        Ok(true)
    }

    fn refill(&mut self) -> io::Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        while self.end < BUFFER_BYTES && !self.at_end_of_input {
            match self.input.read(&mut self.buffer[self.end..]) {
                Ok(length) => (self.end, self.at_end_of_input) = (self.end + length, length == 0),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// The encoding that the first bytes of a file show, or else the one that the user gave.
pub fn encoding_shown_by(head: &[u8], declared: Option<&'static Encoding>) -> Option<&'static Encoding> {
    Encoding::for_bom(head).map(|(encoding, _)| encoding).or(declared).or_else(|| bare_utf16(head))
}

/// As UTF-8 with no byte-order mark, or as it is if the encoding is not known.
pub fn decoded<'a>(input: impl Read + 'a, encoding: Option<&'static Encoding>) -> Box<dyn Read + 'a> {
    match encoding {
        Some(_) => Box::new(
            DecodeReaderBytesBuilder::new()
                .encoding(encoding)
                .bom_override(true)
                .strip_bom(true)
                .build(input),
        ),
        None => Box::new(input),
    }
}

/// UTF-16 with no byte-order mark shows as a zero in every other byte.
fn bare_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |offset| head.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (0, odd) if odd * 4 > head.len() => Some(UTF_16LE),
        (even, 0) if even * 4 > head.len() => Some(UTF_16BE),
        _ => None,
    }
}

/// Judges by the first line that is not ASCII, and the text from there on that is at hand.
fn detect(line: &[u8], onward: &[u8], line_number: u64) -> io::Result<&'static Encoding> {
    // A code page hardly ever spells valid UTF-8, so such lines show that this one is only a stray byte.
    let is_utf8 = |line: &[u8]| !line.is_ascii() && std::str::from_utf8(line).is_ok();
    let others = || onward.split(|&byte| byte == b'\n' || byte == b'\r').filter(|line| !line.is_ascii());
    if is_utf8(line) || 2 * others().filter(|line| is_utf8(line)).count() >= others().count() {
        return Ok(UTF_8);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(onward, false);
    let guess = detector.guess(None, Utf8Detection::Deny);
    let (guessed, has_errors) = guess.decode_without_bom_handling(onward);
    let (western, _) = WINDOWS_1252.decode_without_bom_handling(onward);
    let distinct = (0x80..=0xff).filter(|&byte| memchr::memchr(byte, onward).is_some()).count();
    if guessed == western || distinct >= ENOUGH_DISTINCT_BYTES && (!has_errors || !guess.is_single_byte()) {
        return Ok(guess);
    }
    Err(refusal(format!(
        "line {line_number} is not UTF-8, and its code page cannot be told (it may be {} or windows-1252); name it with --encoding",
        guess.name()
    )))
}
