//! Bytes to numbered lines of UTF-8, whatever the encoding and the line ends.

use std::collections::VecDeque;
use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::MAX_LINE_BYTES;
use super::faults::refusal;

/// Small enough to stay in the cache.
const BUFFER_BYTES: usize = 256 << 10;
/// Fewer distinct letters than this say too little about which code page they are from.
const ENOUGH_DISTINCT_BYTES: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Line {
    /// From 1.
    pub number: u64,
    pub text: Vec<u8>,
    /// False for a last line with no line end.
    pub is_ended: bool,
}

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
    read_ahead: VecDeque<Line>,
}

impl<'a> Lines<'a> {
    pub fn new(mut input: impl Read + 'a, declared: Option<&'static Encoding>) -> io::Result<Self> {
        let mut head = Vec::new();
        input.by_ref().take(64).read_to_end(&mut head)?;
        if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") {
            return Err(refusal("it is UTF-32; save it as UTF-8"));
        }
        let known =
            Encoding::for_bom(&head).map(|(encoding, _)| encoding).or(declared).or_else(|| bare_utf16(&head));
        let whole = io::Cursor::new(head).chain(input);
        let input: Box<dyn Read> = match known {
            Some(_) => Box::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(known)
                    .bom_override(true)
                    .strip_bom(true)
                    .build(whole),
            ),
            None => Box::new(whole),
        };
        Ok(Self {
            input,
            buffer: vec![0; BUFFER_BYTES],
            start: 0,
            end: 0,
            at_end_of_input: false,
            lines_read: 0,
            encoding: known.map(|_| UTF_8),
            read_ahead: VecDeque::new(),
        })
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

    pub fn skip(&mut self, peeked: usize) {
        self.read_ahead.drain(..peeked);
    }

    fn read(&mut self, line: &mut Line) -> io::Result<bool> {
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
        if length > MAX_LINE_BYTES {
            let number = self.lines_read;
            return Err(refusal(format!("line {number} is longer than the limit of {MAX_LINE_BYTES} bytes")));
        }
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
