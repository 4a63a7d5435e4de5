//! The SIP messages of a generated call, and the reading of what comes back. Written
//! apart from Portway's own SIP code, so that the two cannot share a mistake.

use std::net::SocketAddr;

use memchr::memmem::Finder;

const CALL_MARK: &str = "cccccccccccc";
const NUMBER_MARK: &str = "nnnnnnnnnnnn";
const FIELD_DIGITS: usize = 12;

/// A message with fixed-width places for the call's serial number and the dialled number.
#[derive(Debug)]
pub struct Form {
    text: Vec<u8>,
    calls: Vec<usize>,
    numbers: Vec<usize>,
}

impl Form {
    pub fn new(text: &str) -> Self {
        let text = text.replace("{call}", CALL_MARK).replace("{number}", NUMBER_MARK).replace('\n', "\r\n");
        let places = |mark| text.match_indices(mark).map(|(at, _)| at).collect();
        Self { calls: places(CALL_MARK), numbers: places(NUMBER_MARK), text: text.into_bytes() }
    }

    pub fn append(&self, call: u64, number: u64, output: &mut Vec<u8>) {
        let start = output.len();
        output.extend_from_slice(&self.text);
        for (places, value) in [(&self.calls, call), (&self.numbers, number)] {
            let digits = fixed_digits(value);
            places.iter().for_each(|at| output[start + at..][..FIELD_DIGITS].copy_from_slice(&digits));
        }
    }
}

fn fixed_digits(mut value: u64) -> [u8; FIELD_DIGITS] {
    let mut digits = [b'0'; FIELD_DIGITS];
    for digit in digits.iter_mut().rev() {
        *digit += (value % 10) as u8;
        value /= 10;
    }
    digits
}

pub fn leading_number(text: &[u8]) -> Option<(u64, &[u8])> {
    let (digits, rest) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count().min(18));
    (!digits.is_empty())
        .then(|| (digits.iter().fold(0, |value, digit| value * 10 + u64::from(digit - b'0')), rest))
}

/// The number and RN of a user part that has been dipped, from after its `+`, and what follows them.
pub fn dip_in(user: &[u8]) -> Option<(u64, Option<u64>, &[u8])> {
    let (number, rest) = leading_number(user)?;
    let rest = rest.strip_prefix(b";npdi")?;
    match rest.strip_prefix(b";rn=+") {
        Some(digits) => leading_number(digits).map(|(rn, rest)| (number, Some(rn), rest)),
        None => Some((number, None, rest)),
    }
}

#[derive(Debug)]
pub struct Messages {
    pub invite: Form,
    /// All but its To header and the empty line.
    ack: Form,
    contact_tail: Vec<u8>,
    branch: Finder<'static>,
    to: Finder<'static>,
    contact: Finder<'static>,
}

impl Messages {
    pub fn new(transport: &str, client: SocketAddr, server: SocketAddr) -> Self {
        let (family, ip) = (if client.is_ipv4() { "IP4" } else { "IP6" }, client.ip());
        let sdp = format!(
            "v=0\no=- 53655765 2353687637 IN {family} {ip}\ns=-\nc=IN {family} {ip}\nt=0 0\nm=audio 16384 RTP/AVP 8 0 101\n\
             a=rtpmap:8 PCMA/8000\na=rtpmap:0 PCMU/8000\na=rtpmap:101 telephone-event/8000\na=ptime:20\n"
        );
        let common = format!(
            "sip:+{{number}}@{server};user=phone SIP/2.0\n\
             Via: SIP/2.0/{transport} {client};branch=z9hG4bK-{{call}}\n\
             Max-Forwards: 70\n\
             From: <sip:+441632960001@{client};user=phone>;tag={{call}}\n\
             Call-ID: {{call}}-load@{ip}\n"
        );
        let invite = format!(
            "INVITE {common}To: <sip:+{{number}}@{server};user=phone>\n\
             CSeq: 1 INVITE\n\
             Contact: <sip:+441632960001@{client}>\n\
             Allow: INVITE, ACK, CANCEL, BYE, OPTIONS, PRACK, UPDATE\n\
             Content-Type: application/sdp\n\
             Content-Length: {}\n\n{sdp}",
            sdp.len() + sdp.lines().count()
        );
        Self {
            invite: Form::new(&invite),
            ack: Form::new(&format!("ACK {common}CSeq: 1 ACK\nContent-Length: 0")),
            contact_tail: format!("@{server};user=phone>\r\n").into_bytes(),
            branch: Finder::new(";branch=z9hG4bK-"),
            to: Finder::new("\r\nTo: "),
            contact: Finder::new("\r\nContact: <sip:+"),
        }
    }

    /// The serial number of the call that a message belongs to.
    pub fn call_of(&self, message: &[u8]) -> Option<u64> {
        Some(leading_number(&message[self.branch.find(message)? + self.branch.needle().len()..])?.0)
    }

    /// The RN that a well-formed 302 for `number` gives, if any; `None` for every other answer.
    pub fn rn_in(&self, answer: &[u8], number: u64) -> Option<Option<u64>> {
        let answer = answer.strip_prefix(b"SIP/2.0 302 ").filter(|answer| answer.ends_with(b"\r\n\r\n"))?;
        let (named, rn, rest) = dip_in(&answer[self.contact.find(answer)? + self.contact.needle().len()..])?;
        (named == number && rest.starts_with(&self.contact_tail)).then_some(rn)
    }

    /// The ACK repeats the answer's To header, with its tag.
    pub fn append_ack(&self, call: u64, number: u64, answer: &[u8], output: &mut Vec<u8>) {
        self.ack.append(call, number, output);
        if let Some(to) = self.to.find(answer).map(|at| &answer[at..]) {
            output.extend_from_slice(&to[..memchr::memchr(b'\r', &to[2..]).map_or(to.len(), |end| end + 2)]);
        }
        output.extend_from_slice(b"\r\n\r\n");
    }
}
