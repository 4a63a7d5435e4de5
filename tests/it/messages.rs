//! SIP as it arrives: odd but legal forms, faults, and mutated messages.

use portway::engine::Counter;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::SAMPLE;
use crate::support::engine::{CALLER, Node};
use crate::support::sip::request;

const URI: &str = "sip:+447700900123@192.0.2.2:5060;user=phone";
const VIA: &str = "127.0.0.1:5070;branch=z9hG4bK1";

fn invite() -> String {
    request("INVITE", URI, VIA)
}

#[test]
fn the_answer_is_exactly_this() {
    let answer = Node::new("", SAMPLE).ask(invite());
    let tag = answer.header("To").rsplit_once("tag=").unwrap().1;
    assert_eq!(tag.len(), 16);
    assert_eq!(
        answer.0,
        format!(
            "SIP/2.0 302 Moved Temporarily\r\nVia: SIP/2.0/UDP {VIA}\r\nFrom: <sip:+441632960001@caller.invalid>;tag=1\r\n\
             To: <{URI}>;tag={tag}\r\nCall-ID: call-1\r\nCSeq: 1 INVITE\r\n\
             Contact: <sip:+447700900123;npdi;rn=+447992000@192.0.2.2:5060;user=phone>\r\nContent-Length: 0\r\n\r\n"
        )
    );
}

#[test]
fn a_repeat_gets_the_same_answer_and_another_call_another_tag() {
    let mut node = Node::new("", SAMPLE);
    let first = node.ask(invite());
    assert_eq!(node.ask(invite()), first);
    assert_ne!(node.ask(invite().replace("call-1", "call-2")).header("To"), first.header("To"));
    let tagged = invite().replace(">\r\nCall-ID", "> ; TAG = theirs\r\nCall-ID");
    assert_eq!(node.ask(tagged).header("To"), format!("<{URI}> ; TAG = theirs"));
}

#[test]
fn compact_folded_and_scattered_headers_are_read() {
    let answer = Node::new("", SAMPLE).ask(
        "\r\nINVITE SIP:%2B44-7700-(900).123@h sip/2.0\r\nv :\r\n SIP / 2.0 / UDP 127.0.0.1 : 5070\r\n\t;branch=z9hG4bK1 , SIP/2.0/TCP b\r\n\
         F: \"A, \\\"B\\\" <c>\"\r\n <sip:a@h>;tag=1\r\nX-Other: v: no\r\nt:sip:b@h\r\nVIA: SIP/2.0/UDP c\r\ni: id\r\ncseq: 007\r\n INVITE\r\nl: 2\r\n\r\nhi, and more",
    );
    assert_eq!(answer.gist(), "<sip:+447700900123;npdi;rn=+447992000@h;user=phone>");
    assert_eq!(
        answer.headers("Via"),
        ["SIP / 2.0 / UDP 127.0.0.1 : 5070\t;branch=z9hG4bK1 , SIP/2.0/TCP b", "SIP/2.0/UDP c"]
    );
    assert_eq!(answer.header("From"), r#""A, \"B\" <c>" <sip:a@h>;tag=1"#);
    assert_eq!((answer.header("Call-ID"), answer.header("CSeq")), ("id", "007 INVITE"));
}

#[test]
fn answers_go_where_rfc_3581_says_and_never_to_a_third_party() {
    let forced = "[[peer]]\nname = 'nat'\nfrom = ['127.0.0.1']\nforce_rport = true";
    for (config, source, via, written, destination) in [
        ("", "127.0.0.1:9", "127.0.0.1:5070", "127.0.0.1:5070", "127.0.0.1:5070"),
        ("", "127.0.0.1:9", "127.0.0.1", "127.0.0.1", "127.0.0.1:5060"),
        ("", "127.0.0.1:9", "127.0.0.10", "127.0.0.10;received=127.0.0.1", "127.0.0.1:5060"),
        ("", "127.0.0.1:9", "h:5070;rport;x", "h:5070;x;received=127.0.0.1;rport=9", "127.0.0.1:9"),
        ("", "127.0.0.1:9", "127.0.0.1;received=192.0.2.9", "127.0.0.1;received=127.0.0.1", "127.0.0.1:5060"),
        ("", "127.0.0.1:9", "127.0.0.1;maddr=192.0.2.9", "127.0.0.1;maddr=192.0.2.9", "127.0.0.1:5060"),
        (
            "",
            "127.0.0.1:9",
            "h, SIP/2.0/UDP i;rport",
            "h;received=127.0.0.1, SIP/2.0/UDP i;rport",
            "127.0.0.1:5060",
        ),
        ("", "[::1]:9", "[0::1]:5070", "[0::1]:5070", "[::1]:5070"),
        ("", "[::1]:9", "[2001:db8::1];rport", "[2001:db8::1];received=::1;rport=9", "[::1]:9"),
        (forced, "127.0.0.1:9", "127.0.0.1:5070", "127.0.0.1:5070;received=127.0.0.1;rport=9", "127.0.0.1:9"),
    ] {
        let (answer, sent_to) =
            Node::new(config, SAMPLE).handle(source, request("INVITE", URI, via)).remove(0);
        assert_eq!(answer.header("Via"), format!("SIP/2.0/UDP {written}"));
        assert_eq!(sent_to.to_string(), destination, "{via}");
    }
}

#[test]
fn each_method_is_answered_or_absorbed() {
    let mut node = Node::new("", SAMPLE);
    for (method, code) in [("OPTIONS", 200), ("MESSAGE", 302), ("NOVEL", 302)] {
        assert_eq!(node.ask(request(method, URI, VIA)).code(), code);
    }
    for (method, counter) in [("ACK", Counter::Ack), ("CANCEL", Counter::Cancel)] {
        assert_eq!(node.handle(CALLER, request(method, URI, VIA)), []);
        assert_eq!(node.handle(CALLER, request(method, "junk", VIA).replace("CSeq: 1", "CSeq: x")), []);
        assert_eq!(node.counters.get(counter), 2);
    }
    assert_eq!(Node::new("", "").ask(request("OPTIONS", "sip:h", VIA)).code(), 503);
}

#[test]
fn a_malformed_request_is_told_its_fault() {
    let mut node = Node::new("", SAMPLE);
    for (from, to, status) in [
        ("Call-ID: call-1\r\n", "", "400 Missing From, To, Call-ID or CSeq"),
        ("CSeq: 1 INVITE", "CSeq: 1 BYE", "400 Malformed or Mismatched CSeq"),
        ("CSeq: 1 ", "CSeq: 4294967296 ", "400 Malformed or Mismatched CSeq"),
        ("Length: 0", "Length: 1", "400 Message Is Truncated"),
        ("Length: 0", "Length: -1", "400 Malformed Content-Length"),
        ("Length: 0\r\n\r\n", "Length: 0\r\n", "400 Message Is Truncated"),
        ("Max-Forwards: 70", "Max-Forwards: many", "400 Malformed Max-Forwards"),
        ("Length:", "Length\0:", "400 Malformed Header Line"),
        ("\r\nVia:", "\r\n ;x=\":\"\r\nVia:", "400 Malformed Header Line"),
        ("Max-Forwards: 70", "no colon", "400 Malformed Header Line"),
        ("Max-Forwards: 70", "t: <sip:b@h>", "400 Single-Value Header Repeated"),
        ("From: <", "From: \"<", "400 Malformed From or To"),
        ("z9hG4bK1", "z9hG4bK1;;", "400 Malformed Via"),
        ("\r\n", "\n", "400 Lines Must End in CRLF"),
        ("INVITE sip:+", "INVITE sip:>+", "400 Malformed Request-URI"),
        (" SIP/2.0\r\nVia", "\r\nVia", "400 Malformed Request Line"),
        (" SIP/2.0\r\nVia", " SIP/3.0\r\nVia", "505 Version Not Supported"),
        ("INVITE sip:", "INVITE mailto:", "416 Unsupported URI Scheme"),
    ] {
        assert_eq!(
            node.ask(invite().replace(from, to)).0.lines().next().unwrap(),
            format!("SIP/2.0 {status}")
        );
    }
}

#[test]
fn what_cannot_be_answered_is_dropped_under_its_reason() {
    let mut node = Node::new("", SAMPLE);
    let swollen = invite().replace("Max-Forwards", &("v:a\r\n".repeat(12_000) + "Max-Forwards"));
    for (source, bytes, counter) in [
        ("192.0.2.1:5060", invite(), Counter::UnknownSource),
        (CALLER, "\r\n\r\n".to_owned(), Counter::KeepAlive),
        (CALLER, "\x01\x02\x03".to_owned(), Counter::NotSip),
        (CALLER, invite().replace("Via:", "X:"), Counter::NoReturnAddress),
        (
            CALLER,
            invite().replace(&format!("INVITE {URI} SIP/2.0"), "SIP/2.0 200 OK"),
            Counter::StrayResponse,
        ),
        (CALLER, swollen, Counter::AnswerTooLarge),
    ] {
        assert_eq!(node.handle(source, bytes), []);
        assert_eq!(node.counters.get(counter), 1, "{counter:?}");
    }
}

#[test]
fn escapes_and_uri_headers_add_nothing_to_the_answer() {
    let mut node = Node::new("", SAMPLE);
    let answer = node.ask(request(
        "INVITE",
        "sip:+447700900123;x=%0d%0aEvil:1@h;transport=udp;maddr=i?Route=%3Csip:j%3E",
        VIA,
    ));
    assert_eq!(
        answer.gist(),
        "<sip:+447700900123;npdi;rn=+447992000;x=%0d%0aEvil@h;transport=udp;user=phone>"
    );
    assert_eq!(node.dip("sip:+447700900124;%72n=+1;NPDI@h"), "<sip:+447700900124;npdi@h;user=phone>");
}

const PIECES: &[&[u8]] = &[
    b"\r",
    b"\n",
    b"\r\n",
    b"\r\n ",
    b"\rEvil: 1",
    b"\nEvil: 1\r\n",
    b"\0",
    b" ",
    b"\"",
    b"\\",
    b"<",
    b">",
    b";",
    b",",
    b":",
    b"@",
    b"%",
    b"%0d%0a",
    b"[",
    b"]",
    b"=",
    b"?",
    b"+",
    b"99999999999999999999",
    b";rn=",
    b";cic=",
    b";npdi",
    b";rn-context=",
    b";phone-context=+1",
    b";rport",
    b"\xff",
];

proptest! {
    #![proptest_config(ProptestConfig { cases: 30, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_mutated_message_gets_a_sound_answer_or_none(seed: u64) {
        let config = "[network]\ncountry = 'GB'\n[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\ntrusted = true\nrn_prefixes = ['5xxxxx']";
        let mut node = Node::new(config, "number,rn,caller\n+447700900123,+447992000,\n+44*,D1,+4416\n");
        let mut random = fastrand::Rng::with_seed(seed);
        let original = request("INVITE", "sip:07700900123;isub=1;tgrp=a@[::1]:5060;transport=udp", "h:5070;branch=z9hG4bK1;rport, SIP/2.0/UDP i")
            .replace("Max-", "v: SIP/2.0/UDP j\r\nP-Asserted-Identity: \"x\" <tel:+4416>, <sip:1@h>\r\nMax-");
        let mut answered = 0;
        for _ in 0..3000 {
            let mut bytes = original.clone().into_bytes();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..=bytes.len());
                let end = bytes.len().min(at + [0, 0, 1, 1, 8, 400][random.usize(..6)]);
                let any_byte = [random.u8(..)];
                bytes.splice(at..end, random.choice(PIECES).filter(|_| random.u8(..4) > 0).map_or(&any_byte[..], |piece| piece).iter().copied());
            }
            for (answer, destination) in node.handle(CALLER, &bytes) {
                answered += 1;
                let context = format!("{}\n{}", bytes.escape_ascii(), answer.0);
                prop_assert_eq!(destination.ip().to_string(), "127.0.0.1");
                let head = answer.0.strip_suffix("\r\n\r\n").unwrap();
                for line in head.split("\r\n").skip(1) {
                    let name = line.split_once(": ").map(|parts| parts.0);
                    prop_assert!(matches!(name, Some("Via" | "From" | "To" | "Call-ID" | "CSeq" | "Contact" | "Content-Length")), "{context}");
                    prop_assert!(!line.contains(['\r', '\n']), "{context}");
                }
                prop_assert_eq!(answer.headers("Contact").len(), usize::from(answer.code() == 302), "{}", context);
                for contact in answer.headers("Contact") {
                    prop_assert!(portway::sip::Uri::parse(&contact.as_bytes()[1..contact.len() - 1]).is_ok(), "{context}");
                }
            }
        }
        prop_assert!(answered > 1500);
    }
}
