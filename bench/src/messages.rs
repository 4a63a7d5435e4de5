//! The SIP messages of a generated call, and the reading of what comes back. Written
//! apart from Portway's own SIP code, so that the two cannot share a mistake.

use std::net::SocketAddr;

use memchr::memmem::Finder;

const CALL_MARK: &str = "cccccccccccc";
const NUMBER_MARK: &str = "nnnnnnnnnnnn";
const USUAL_CALLER: &str = "441632960001";
const FIELD_DIGITS: usize = 12;

/// A message with fixed-width places for the call's serial number and the dialled number.
#[derive(Debug)]
pub struct MessageTemplate {
    text: Vec<u8>,
    calls: Vec<usize>,
    numbers: Vec<usize>,
    callers: Vec<usize>,
}

impl MessageTemplate {
    pub fn new(text: &str) -> Self {
        let text = text.replace("{call}", CALL_MARK).replace("{number}", NUMBER_MARK).replace('\n', "\r\n");
        let places = |mark| text.match_indices(mark).map(|(at, _)| at).collect();
        Self {
            calls: places(CALL_MARK),
            numbers: places(NUMBER_MARK),
            callers: places(USUAL_CALLER),
            text: text.into_bytes(),
        }
    }

    pub fn append(&self, call: u64, number: u64, output: &mut Vec<u8>) {
        let start = output.len();
        output.extend_from_slice(&self.text);
        for (places, value) in [(&self.calls, call), (&self.numbers, number)] {
            let digits = fixed_digits(value);
            places.iter().for_each(|at| output[start + at..][..FIELD_DIGITS].copy_from_slice(&digits));
        }
    }

    /// Gives the message that was appended last another caller.
    pub fn set_caller(&self, caller: u64, output: &mut [u8]) {
        let (start, digits) = (output.len() - self.text.len(), fixed_digits(caller));
        self.callers.iter().for_each(|at| output[start + at..][..FIELD_DIGITS].copy_from_slice(&digits));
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    /// Every INVITE has one length, so answers have two.
    Uniform,
    /// As a carrier sees it: 750 to 1,400 bytes, one to three Vias, and many sources where the wire has them.
    Mixed,
}

impl Traffic {
    pub const BOTH: [Self; 2] = [Self::Mixed, Self::Uniform];
}

impl std::fmt::Display for Traffic {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(if *self == Self::Uniform { "uniform traffic" } else { "mixed traffic" })
    }
}

/// What one kind of caller adds to the plainest INVITE.
#[derive(Debug, Default)]
pub struct Shape {
    display_name: String,
    id_suffix: String,
    via_params: &'static str,
    earlier_vias: String,
    headers: String,
    media: String,
}

impl Shape {
    fn random(random: &mut fastrand::Rng) -> Self {
        const VIAS: [&str; 2] = [
            "Via: SIP/2.0/UDP 192.0.2.40:5060;received=192.0.2.40;rport=5060;branch=z9hG4bK5d1e.a31c07f2.0\n",
            "Via: SIP/2.0/UDP caller.invalid;branch=z9hG4bK77ef4c2312983\n",
        ];
        const HEADERS: [&str; 9] = [
            "Record-Route: <sip:192.0.2.40;lr;ftag=1b7c>\n",
            "P-Asserted-Identity: <sip:+441632960001@caller.invalid;user=phone>\n",
            "Privacy: none\n",
            "Supported: 100rel, timer, replaces\n",
            "Session-Expires: 1800;refresher=uac\n",
            "Min-SE: 90\n",
            "Accept: application/sdp, application/isup\n",
            "User-Agent: Example SBC 9.2\n",
            "P-Charging-Vector: icid-value=5f3a9c0e71d24b68;orig-ioi=caller.invalid\n",
        ];
        const MEDIA: [&str; 4] = [
            "a=fmtp:101 0-15\n",
            "a=sendrecv\n",
            "a=rtcp:16385\na=maxptime:40\n",
            "a=rtpmap:18 G729/8000\na=fmtp:18 annexb=no\n",
        ];
        let [name, id] =
            [24, 32].map(|most| (0..random.usize(..most)).map(|_| random.lowercase()).collect::<String>());
        // Some callers add next to nothing, and some nearly everything.
        let share = random.f32();
        Self {
            display_name: format!("\"{name}\" "),
            id_suffix: id,
            via_params: if random.bool() { ";rport" } else { "" },
            earlier_vias: VIAS[random.usize(..=2)..].concat(),
            headers: HEADERS.into_iter().filter(|_| random.f32() < share).collect(),
            media: MEDIA.into_iter().filter(|_| random.f32() < share).collect(),
        }
    }
}

/// The callers of a run, each with the position of its source.
#[derive(Debug)]
pub struct Callers(Vec<(usize, Messages)>);

impl Callers {
    pub fn new(traffic: Traffic, transport: &str, sources: &[SocketAddr], server: SocketAddr) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let mut caller = |(at, &source): (usize, &SocketAddr)| loop {
            let shape = if traffic == Traffic::Mixed { Shape::random(&mut random) } else { Shape::default() };
            let messages = Messages::new(transport, source, server, &shape);
            if traffic == Traffic::Uniform || (750..=1400).contains(&messages.invite.text.len()) {
                break (at, messages);
            }
        };
        let count = if traffic == Traffic::Mixed { 256 } else { 1 };
        Self(sources.iter().enumerate().cycle().take(count).map(&mut caller).collect())
    }

    pub fn of(&self, call: u64) -> &(usize, Messages) {
        &self.0[super::table::mix(call) as usize % self.0.len()]
    }

    pub fn expect_contacts_at(&mut self, next_hop: SocketAddr) {
        self.0[0].1.contact_tail = contact_tail(next_hop);
    }

    /// Answers are read the same way for all.
    pub fn any(&self) -> &Messages {
        &self.0[0].1
    }
}

fn contact_tail(host: SocketAddr) -> Vec<u8> {
    format!("@{host};user=phone>\r\n").into_bytes()
}

#[derive(Debug)]
pub struct Messages {
    pub invite: MessageTemplate,
    /// All but its To header and the empty line.
    ack: MessageTemplate,
    contact_tail: Vec<u8>,
    branch: Finder<'static>,
    to: Finder<'static>,
    contact: Finder<'static>,
}

impl Messages {
    pub fn new(transport: &str, client: SocketAddr, server: SocketAddr, shape: &Shape) -> Self {
        let Shape { display_name, id_suffix, via_params, earlier_vias, headers, media } = shape;
        let (family, ip) = (if client.is_ipv4() { "IP4" } else { "IP6" }, client.ip());
        let sdp = format!(
            "v=0\no=- 53655765 2353687637 IN {family} {ip}\ns=-\nc=IN {family} {ip}\nt=0 0\nm=audio 16384 RTP/AVP 8 0 101\n\
             a=rtpmap:8 PCMA/8000\na=rtpmap:0 PCMU/8000\na=rtpmap:101 telephone-event/8000\na=ptime:20\n{media}"
        );
        let common = format!(
            "sip:+{{number}}@{server};user=phone SIP/2.0\n\
             Via: SIP/2.0/{transport} {client};branch=z9hG4bK-{{call}}{via_params}\n\
             {earlier_vias}Max-Forwards: 70\n\
             From: {display_name}<sip:+441632960001@{client};user=phone>;tag={{call}}\n\
             Call-ID: {{call}}-load{id_suffix}@{ip}\n"
        );
        let invite = format!(
            "INVITE {common}To: <sip:+{{number}}@{server};user=phone>\n\
             CSeq: 1 INVITE\n\
             Contact: <sip:+441632960001@{client}>\n\
             Allow: INVITE, ACK, CANCEL, BYE, OPTIONS, PRACK, UPDATE\n\
             {headers}Content-Type: application/sdp\n\
             Content-Length: {}\n\n{sdp}",
            sdp.len() + sdp.lines().count()
        );
        Self {
            invite: MessageTemplate::new(&invite),
            ack: MessageTemplate::new(&format!(
                "ACK {}CSeq: 1 ACK\nContent-Length: 0",
                common.replace(earlier_vias, "")
            )),
            contact_tail: contact_tail(server),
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

    /// A 302 from its first Contact on.
    pub fn contacts_in<'a>(&self, answer: &'a [u8]) -> Option<&'a [u8]> {
        let answer = answer.strip_prefix(b"SIP/2.0 302 ")?;
        answer.get(self.contact.find(answer)? + "\r\nContact: ".len()..)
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
