//! The parsers of what comes off the network.

use std::net::SocketAddr;

use portway::engine::{Local, Protocol};
use portway::io::Datagram;
use portway::route::Transport;
use portway::sip::{self, Frame, Headers, Message};

use super::rig::{SOURCES, with_rig};

const SEPARATOR: u8 = 0xff;
/// In a message, it stands for the rows that a response to the last forwarded request must repeat.
const ECHO: u8 = 0xfe;

/// Messages between separators. The first byte of each picks its source, its transport and the time before it.
pub fn sip(input: &[u8]) {
    with_rig(|mut rig| {
        let mut echo = Vec::new();
        for (&choice, message) in
            input.split(|&byte| byte == SEPARATOR).filter_map(<[u8]>::split_first).take(12)
        {
            let mut sent = rig.wait([0, 600, 4000, 33_000][usize::from(choice >> 6)]);
            let source = SOURCES[usize::from(choice & 7) % SOURCES.len()];
            let local = match choice & 8 == 0 || source.starts_with('[') {
                true => Local { listener: source.starts_with('[').into(), ..Local::default() },
                false => Local { transport: Transport::Tcp, listener: 2, ..Local::default() },
            };
            let message = message.splitn(2, |&byte| byte == ECHO).collect::<Vec<_>>().join(&echo[..]);
            sent.extend(rig.handle(source, local, &message));
            for (destination, bytes) in sent {
                let is_a_peer =
                    |source: &&str| source.parse::<SocketAddr>().unwrap().ip() == destination.ip();
                assert!(SOURCES.iter().any(is_a_peer), "it was made to send to {destination}");
                let mut parsed = Message::EMPTY;
                assert!(parsed.read(&bytes), "it sent what is not SIP: {}", bytes.escape_ascii());
                let head = &bytes[..bytes.len() - parsed.body.len()];
                let is_bare_line_feed = |pair: &[u8]| pair[1] == b'\n' && pair[0] != b'\r';
                assert!(!head.windows(2).any(is_bare_line_feed), "a row was split: {}", bytes.escape_ascii());
                if !bytes.starts_with(b"SIP/") {
                    let is_repeated = |row: &&[u8]| {
                        [&b"Via"[..], b"Rec", b"Fro", b"Cal", b"CSe"].contains(&&row[..3.min(row.len())])
                    };
                    echo = Headers::new(parsed.headers)
                        .map(|header| header.row)
                        .filter(is_repeated)
                        .flatten()
                        .copied()
                        .collect();
                }
            }
        }
    });
}

fn request(method: &str, uri: &str, rows: &str) -> String {
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP h:5060;branch=z9hG4bK1;rport;oc;oc-algo=\"loss\"\r\nMax-Forwards: 9\r\n\
         From: \"A\" <sip:01632960001@h>;tag=1\r\nTo: <{uri}>\r\nCall-ID: c\r\nCSeq: 1 {method}\r\n{rows}Content-Length: 2\r\n\r\nhi"
    )
}

pub fn sip_seeds() -> Vec<Vec<u8>> {
    let step = |choice: u8, message: &[u8]| [&[choice], message, &[SEPARATOR]].concat();
    let answer = |code: &str, rows: &str| {
        let tail = format!("To: <sip:x@h>;tag=2\r\n{rows}Content-Length: 0\r\n\r\n");
        step(4, &[format!("SIP/2.0 {code} R\r\n").as_bytes(), &[ECHO], tail.as_bytes()].concat())
    };
    let uris = [
        "sip:+447700900123@h;user=phone",
        "tel:7700-900124;phone-context=+44;tgrp=%61",
        "sips:+441632960255;npdi;rn=500456;rn-context=+44;cic=0288@[2001:db8::1]:5061?x=y",
        "sip:50045601632960123@h",
        "sip:+448081570000@h",
        "urn:service:sos",
    ];
    let rows = "P-Asserted-Identity: <tel:+4416>, <sip:b@h>\r\nRoute: <sip:192.0.2.9;lr>,\r\n <sip:h>\r\nv: SIP/2.0/TCP i\r\n";
    let alone =
        uris.iter().flat_map(|uri| (0..4).map(|peer| step(peer, request("INVITE", uri, rows).as_bytes())));
    let invite = step(2, request("INVITE", "sip:+442079460000@h", "").as_bytes());
    let later =
        |method| step(2, request(method, "sip:+442079460000@h", "Reason: Q.850;cause=16\r\n").as_bytes());
    let calls = [
        [answer("180", ""), answer("200", "Contact: <sip:e@192.0.2.5>\r\n"), later("ACK")],
        [answer("100", ""), later("CANCEL"), answer("487", "")],
        [
            answer(
                "301",
                "Contact: <sip:+442079460000;npdi;rn=+447992@192.0.2.5>;q=0.5, <tel:+4>\r\nExpires: 5\r\n",
            ),
            answer("486", ""),
            later("ACK"),
        ],
        [answer("404", ""), answer("503", "Retry-After: 5\r\n"), later("OPTIONS")],
    ];
    alone.chain(calls.map(|steps| [invite.clone(), steps.concat()].concat())).collect()
}

/// However a stream is cut into reads, it must give the same messages. The first byte is the length of a read.
pub fn framing(input: &[u8]) {
    let Some((&length, stream)) = input.split_first() else { return };
    let as_sip = |length: usize| {
        let (mut framer, mut frames) = (sip::Framer::default(), Vec::new());
        for read in stream.chunks(length) {
            framer.buffer.push(read);
            loop {
                match framer.next_frame() {
                    Ok(Some(Frame::Message(message))) => frames.push(Ok(message.to_vec())),
                    Ok(Some(Frame::Ping)) => frames.push(Ok(Vec::new())),
                    Ok(None) => break,
                    Err(_) => return [frames, vec![Err(())]].concat(),
                }
            }
        }
        frames
    };
    let as_dns = |length: usize| {
        let (mut framer, mut messages) = (portway::dns::Framer::default(), Vec::new());
        for read in stream.chunks(length) {
            framer.buffer.push(read);
            messages.extend(std::iter::from_fn(|| framer.next_message().map(<[u8]>::to_vec)));
        }
        messages
    };
    let (cut, whole) = (usize::from(length) + 1, stream.len() + 1);
    assert_eq!((as_sip(cut), as_dns(cut)), (as_sip(whole), as_dns(whole)));
}

pub fn framing_seeds() -> Vec<Vec<u8>> {
    let invite = request("INVITE", "tel:+4", "l : 2\r\n");
    vec![format!("\x03\r\n\r\n{invite}\r\n{invite}").into_bytes(), b"\x01\0\x02ab\0\0\0\x01c".to_vec()]
}

/// Another implementation must be able to read every answer. The first byte picks the source and the transport.
pub fn dns(input: &[u8]) {
    let Some((&choice, query)) = input.split_first() else { return };
    with_rig(|mut rig| {
        let transport = if choice & 8 == 0 { Transport::Udp } else { Transport::Tcp };
        let local = Local { protocol: Protocol::Enum, transport, ..Local::default() };
        for (_, answer) in rig.handle(SOURCES[usize::from(choice & 1)], local, query) {
            let answer = &answer[if transport.is_stream() { 2 } else { 0 }..];
            assert!(transport.is_stream() || answer.len() <= portway::dns::MAX_UDP_BYTES.into());
            let read = hickory_proto::op::Message::from_vec(answer);
            assert!(read.is_ok() && answer[..2] == query[..2], "{read:?}: {}", answer.escape_ascii());
        }
    });
}

pub fn dns_seeds() -> Vec<Vec<u8>> {
    let query = |(digits, kind): (&str, u8)| {
        let name: Vec<u8> = digits.bytes().rev().flat_map(|digit| [1, digit]).collect();
        let opt = b"\0\0\x29\x04\xd0\0\0\0\0\0\x04\0\x0a\0\0";
        [b"\0\x12\x34\x01\0\0\x01\0\0\0\0\0\x01", &name[..], b"\x04e164\x04arpa\0\0", &[kind], b"\0\x01", opt]
            .concat()
    };
    [("447700900123", 35), ("448081570000", 255), ("44", 35), ("", 6), ("", 2)].map(query).to_vec()
}

/// A frame that is taken must be written and read back as the same datagram.
pub fn frame(input: &[u8]) {
    let mut frame = input.to_vec();
    // A fuzzer would seldom guess the checksums, so it is also tried with a true one for IPv4 and none for UDP.
    if let Some(header) = frame.get_mut(14..42) {
        header[10..12].fill(0);
        header[26..].fill(0);
        let sum: u32 =
            header[..20].as_chunks().0.iter().map(|word| u32::from(u16::from_be_bytes(*word))).sum();
        let folded = (sum & 0xffff) + (sum >> 16);
        header[10..12].copy_from_slice(&(!((folded & 0xffff) + (folded >> 16)) as u16).to_be_bytes());
    }
    for datagram in [input, &frame].into_iter().filter_map(Datagram::read) {
        assert!(!datagram.source.ip().is_loopback());
        let mut room = vec![0; input.len() + 64];
        let length = datagram.write(&[2; 12], &mut room).unwrap();
        assert_eq!(Datagram::read(&room[..length]), Some(datagram));
    }
}

pub fn frame_seeds() -> Vec<Vec<u8>> {
    let links: [&[u8]; 2] = [&[2; 12], b"dddddd222222\x88\xa8\0\x01\x81\0\0\x02"];
    let frames = links.into_iter().flat_map(|link| {
        [SOURCES[0], SOURCES[3]].map(|address| {
            let (address, mut room) = (address.parse().unwrap(), vec![0; 128]);
            let length =
                Datagram { source: address, destination: address, payload: b"INVITE" }.write(link, &mut room);
            room[..length.unwrap()].to_vec()
        })
    });
    frames.collect()
}
