//! The ENUM server's answers, through the engine, as another DNS library reads them.

use std::collections::BTreeSet;

use hickory_proto::op::{Edns, Message, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};
use portway::engine::Counter;
use portway::route::Transport;

use crate::support::SAMPLE;
use crate::support::engine::{CALLER, Node};

const SERVER: &str = "[enum]\nlisten = ['127.0.0.1:53']\n";

pub fn name_of(number: &str) -> String {
    number.chars().rev().filter(char::is_ascii_digit).flat_map(|digit| [digit, '.']).collect::<String>()
        + "e164.arpa."
}

fn query(name: &str, kind: RecordType) -> Message {
    let mut query = Message::query();
    query.add_query(Query::query(Name::from_ascii(name).unwrap(), kind));
    query
}

#[track_caller]
fn ask(node: &mut Node, query: &Message) -> Message {
    let answer =
        Message::from_vec(&node.query(CALLER, Transport::Udp, &query.to_vec().unwrap()).unwrap()).unwrap();
    assert_eq!(
        (answer.metadata.id, &answer.queries, answer.edns.is_some()),
        (query.metadata.id, &query.queries, query.edns.is_some())
    );
    answer
}

fn records(answer: &Message) -> Vec<String> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let spell = |data: &RData| match data {
        RData::NAPTR(naptr) => {
            assert!(naptr.order == 100 && *naptr.flags == *b"u" && naptr.replacement.is_root());
            format!("{} {} {}", naptr.preference, text(&naptr.services), text(&naptr.regexp))
        }
        other => other.to_string(),
    };
    answer.answers.iter().map(|record| spell(&record.data)).collect()
}

/// The first URI, or the kind of negative answer, with its TTL.
#[track_caller]
pub fn gist(node: &mut Node, number: &str) -> (String, u32) {
    let answer = ask(node, &query(&name_of(number), RecordType::NAPTR));
    assert!(answer.metadata.authoritative, "{answer}");
    match (answer.metadata.response_code, &answer.answers[..], &answer.authorities[..]) {
        (ResponseCode::NoError, [first, ..], []) => {
            (records(&answer)[0].split('!').nth(2).unwrap().to_owned(), first.ttl)
        }
        (code, [], [soa])
            if soa.name.to_ascii() == "e164.arpa."
                && matches!(&soa.data, RData::SOA(data) if data.minimum == soa.ttl) =>
        {
            (if code == ResponseCode::NXDomain { "NXDOMAIN" } else { "no data" }.to_owned(), soa.ttl)
        }
        _ => panic!("{answer}"),
    }
}

#[test]
fn whole_numbers_get_records_and_their_leading_digits_exist() {
    let table = "number,rn,target\n+447700900123,+447992000,\n+441632960123,500456,\n+4480*,!,\n+449*,,!\n+443001234567,,+447700900123\n+4477008*,+447993,\n";
    let mut node = Node::new(SERVER, table);
    assert_eq!(
        records(&ask(&mut node, &query(&name_of("+447700900123"), RecordType::NAPTR))),
        ["10 E2U+pstn:tel !^.*$!tel:+447700900123;npdi;rn=+447992000!"]
    );
    for (number, expected) in [
        ("+441632960123", "tel:+441632960123;npdi;rn=500456;rn-context=+44"),
        ("+447700900124", "tel:+447700900124;npdi"),
        ("+447700812345", "tel:+447700812345;npdi;rn=+447993"),
        ("+448081570000", "tel:+448081570000"),
        ("+443001234567", "tel:+447700900123;npdi;rn=+447992000"),
        ("+449098790123", "no data"),
        ("+44770081", "no data"),
        ("+44163296999", "no data"),
        ("+44169773456", "tel:+44169773456;npdi"),
        ("+33123456789", "NXDOMAIN"),
        ("+3", "NXDOMAIN"),
        ("+4477009001230000", "NXDOMAIN"),
    ] {
        assert_eq!(gist(&mut node, number), (expected.to_owned(), 60), "{number}");
    }
    for length in 2.."+447700900123".len() {
        assert_eq!(gist(&mut node, &"+447700900123"[..length]).0, "no data", "{length}");
    }
    assert_eq!(
        [Counter::Ported, Counter::NotPorted, Counter::Barred].map(|counter| node.counters.get(counter)),
        [4, 2, 1]
    );
}

/// A resolver that believes an NXDOMAIN must lose nothing by it, and a name that leads to a row must exist.
#[test]
fn a_name_is_nxdomain_exactly_when_nothing_is_at_it_or_below_it() {
    let mut random = fastrand::Rng::with_seed(8);
    let mut digits = |length: usize| {
        "388".to_owned()
            + &(3..length).map(|_| random.choice(['0', '1', '6', '9']).unwrap()).collect::<String>()
    };
    let (mut rows, mut names) = (String::from("number,last,rn\n"), BTreeSet::new());
    let mut prefixes = Vec::new();
    for index in 0..90 {
        let first = digits(9 + index % 4);
        let span = if index % 3 == 0 { 30 } else { 0 };
        let last = (first.parse::<u64>().unwrap() + span).to_string();
        if index % 10 == 1 {
            rows += &format!("+{first}*,,+4499\n");
            prefixes.push(first.clone());
        } else {
            rows += &format!("+{first},+{last},+4499\n");
        }
        names
            .extend((first.parse::<u64>().unwrap()..=last.parse().unwrap()).map(|number| number.to_string()));
    }
    // Enough in one page for it to be a bitmap, with gaps.
    let dense: Vec<String> =
        (0..30_000u64).filter(|at| at / 700 % 2 == 0).map(|at| (388_550_000_000 + at).to_string()).collect();
    let mut node = Node::new(&format!("[network]\ncovers = []\n{SERVER}"), &rows);
    node.apply(
        &dense.iter().fold("number,rn\n".to_owned(), |rows, number| rows + &format!("+{number},+4499\n")),
    );
    names.extend(dense);

    let near_dense = (0..320)
        .map(|at| (3_885_500_000u64 + at).to_string())
        .chain((0..700).map(|at| (38_855_000_000u64 + at).to_string()));
    let mut found = [0; 2];
    for name in (0..4000).map(|index| digits(4 + index % 9)).chain(near_dense) {
        let leads_to_a_row = names.range(name.clone()..).next().is_some_and(|row| row.starts_with(&name));
        let exists = leads_to_a_row || prefixes.iter().any(|prefix| name.starts_with(prefix));
        assert_eq!(gist(&mut node, &name).0 != "NXDOMAIN", exists, "{name}");
        found[usize::from(exists)] += 1;
    }
    assert!(found.iter().all(|&count| count > 500), "{found:?}");
}

#[test]
fn no_ttl_or_expires_outlasts_a_scheduled_change() {
    let mut node = Node::new(&format!("[sip]\nredirect_expires = '1h'\n{SERVER}ttl = '1h'"), SAMPLE);
    node.apply(
        "number,rn,target,valid_from,valid_until,action\n+447700900123,+447993,,2030-01-01 00:01:40,,\n+44770090020*,+447993,,2030-01-01 00:03:20,,\n\
         +447700900300,+447993,,,2030-01-01 00:05:00,\n+441632960123,,,2030-01-01 00:06:40,,delete\n+443001234567,,+447700900123,,,\n\
         +33123456789,+3360,,2030-01-01 00:08:20,,\n",
    );
    for (number, changes_after) in [
        ("+447700900123", 100),
        ("+447700900201", 200),
        ("+447700900300", 300),
        ("+441632960123", 400),
        ("+443001234567", 100),
    ] {
        let invite = crate::support::sip::request("INVITE", &format!("tel:{number}"), CALLER);
        assert_eq!(node.ask(invite).header("Expires"), (changes_after - 1).to_string(), "{number}");
        let (before, ttl) = gist(&mut node, number);
        assert_eq!(ttl, changes_after - 1, "{number}");
        node.now += i64::from(ttl);
        assert_eq!(gist(&mut node, number), (before.clone(), 0));
        node.now += 1;
        assert_ne!(gist(&mut node, number).0, before);
        node.now -= i64::from(changes_after);
    }
    assert_eq!([gist(&mut node, "+447700900999").1, gist(&mut node, "+33123456789").1], [3600, 499]);
}

#[test]
fn sip_records_name_the_routes_peers_and_are_truncated_when_they_do_not_fit() {
    let to: Vec<String> = (0..8).map(|host| format!("udp:sbc{host}.example.net")).collect();
    let config = format!(
        "{SERVER}services = ['pstn:sip', 'pstn:tel']\n[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\nto = ['tcp:gw.example.net:5070']\n\
         [[peer]]\nname = 'many'\nto = {to:?}\n[[route]]\nrn = '+447992'\nvia = ['a']\n[[route]]\nrn = '500'\nvia = ['many']"
    );
    let mut node = Node::new(&config, SAMPLE);
    let mut ask_for = |number: &str, udp_bytes: Option<u16>| {
        let mut query = query(&name_of(number), RecordType::NAPTR);
        udp_bytes.into_iter().for_each(|bytes| _ = query.edns.insert(Edns::new()).set_max_payload(bytes));
        let answer = ask(&mut node, &query);
        (records(&answer), answer.metadata.truncation)
    };
    assert_eq!(
        ask_for("+447700900123", None).0,
        [
            "10 E2U+pstn:sip !^.*$!sip:+447700900123;npdi;rn=+447992000@gw.example.net:5070;transport=tcp;user=phone!",
            "11 E2U+pstn:tel !^.*$!tel:+447700900123;npdi;rn=+447992000!"
        ]
    );
    assert_eq!(ask_for("+447700900124", None).0, ["10 E2U+pstn:tel !^.*$!tel:+447700900124;npdi!"]);
    assert_eq!(
        [None, Some(900), Some(4096)]
            .map(|bytes| ask_for("+441632960123", bytes))
            .map(|(records, cut)| (records.len(), cut)),
        [(0, true), (0, true), (9, false)]
    );
    let over_tcp = node
        .query(CALLER, Transport::Tcp, &query(&name_of("+441632960123"), RecordType::NAPTR).to_vec().unwrap())
        .unwrap();
    assert_eq!(
        (
            usize::from(u16::from_be_bytes([over_tcp[0], over_tcp[1]])),
            Message::from_vec(&over_tcp[2..]).unwrap().answers.len()
        ),
        (over_tcp.len() - 2, 9)
    );

    let dialect = "[dialect.d]\nported = '{number};rn={rn};x=a!b;c={carrier}'\n[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\ndialect = 'd'";
    let table =
        format!("number,rn,carrier\n+447700900123,+4479,A!\n+447700900124,+4479,{}\n", "!".repeat(90));
    let mut node =
        Node::new(&format!("{SERVER}services = ['sip']\nsip_host = 'gw.example.net'\n{dialect}"), &table);
    assert_eq!(
        records(&ask(&mut node, &query(&name_of("+447700900123"), RecordType::ANY))),
        [r"10 E2U+sip !^.*$!sip:+447700900123;rn=+4479;x=a\!b;c=A%21@gw.example.net;user=phone!"]
    );
    assert_eq!(
        ask(&mut node, &query(&name_of("+447700900124"), RecordType::NAPTR)).metadata.response_code,
        ResponseCode::ServFail
    );
}

#[test]
fn the_apex_other_types_and_other_zones() {
    let mut node = Node::new(
        &format!("{SERVER}zone = 'np.Example.net'\nname_servers = ['ns1.example.net', 'ns2.example.net']"),
        SAMPLE,
    );
    let soa = "ns1.example.net. nobody.invalid. 1 3600 600 604800 60";
    let number = name_of("+447700900123").replace("e164.arpa", "NP.example.NET");
    for (name, kind, code, answers, authorities) in [
        ("np.example.net.", RecordType::SOA, ResponseCode::NoError, &[soa][..], 0),
        (
            "np.example.net.",
            RecordType::NS,
            ResponseCode::NoError,
            &["ns1.example.net.", "ns2.example.net."],
            0,
        ),
        ("np.example.net.", RecordType::NAPTR, ResponseCode::NoError, &[], 1),
        (&number, RecordType::A, ResponseCode::NoError, &[], 1),
        ("www.np.example.net.", RecordType::A, ResponseCode::NXDomain, &[], 1),
        ("np.example.net.", RecordType::AXFR, ResponseCode::Refused, &[], 0),
        (&name_of("+447700900123"), RecordType::NAPTR, ResponseCode::Refused, &[], 0),
        (".", RecordType::NS, ResponseCode::Refused, &[], 0),
    ] {
        let answer = ask(&mut node, &query(name, kind));
        assert_eq!(
            (answer.metadata.response_code, answer.authorities.len()),
            (code, authorities),
            "{name} {kind}"
        );
        assert_eq!(
            (records(&answer), answer.queries[0].name.to_ascii()),
            (answers.iter().map(|text| text.to_string()).collect(), name.to_owned())
        );
    }
    let question = query(&name_of("+447700900123"), RecordType::NAPTR);
    assert_eq!(ask(&mut Node::new(SERVER, ""), &question).metadata.response_code, ResponseCode::ServFail);
    assert_eq!(
        (
            node.query("192.0.2.1:53", Transport::Udp, &question.to_vec().unwrap()),
            node.counters.get(Counter::UnknownSource)
        ),
        (None, 1)
    );
}

#[test]
fn malformed_queries_get_formerr_or_a_counted_drop() {
    let mut node = Node::new(SERVER, SAMPLE);
    let plain = query(&name_of("+447700900123"), RecordType::NAPTR).to_vec().unwrap();
    let with = |count_at: usize, count: u8, tail: &[u8]| {
        let mut bytes = [&plain, tail].concat();
        bytes[count_at] = count;
        bytes
    };
    let (opt, here) = (b"\0\0\x29\x04\xd0\0\0\0\0\0\0", plain.len() as u8);
    let record = |name: &[u8]| [name, b"\0\x01\0\x01\0\0\0\0\0\0"].concat();
    // The code, and whether an OPT comes back.
    for (what, bytes, expected) in [
        ("short", plain[..11].to_vec(), None),
        ("a response", with(2, 0x80, b""), None),
        ("an update", with(2, 5 << 3, b""), Some((4, 0))),
        ("no question", with(5, 0, b"")[..12].to_vec(), Some((1, 0))),
        ("two questions", with(5, 2, &plain[12..]), Some((1, 0))),
        ("a cut question", plain[..plain.len() - 1].to_vec(), Some((1, 0))),
        ("a question that points at itself", [&plain[..12], b"\xc0\x0c\0\x23\0\x01"].concat(), Some((1, 0))),
        (
            "a name of 256 bytes",
            [&plain[..12], &b"\x011".repeat(128), b"\0\0\x23\0\x01"].concat(),
            Some((1, 0)),
        ),
        ("trailing bytes", with(11, 0, b"x"), Some((1, 0))),
        ("a record that points at itself", with(11, 1, &record(&[0xc0, here])), Some((1, 0))),
        ("a loop through a label", with(11, 1, &record(&[1, b'a', 0xc0, here])), Some((1, 0))),
        ("a record that points at the question", with(11, 1, &record(b"\xc0\x0c")), Some((0, 0))),
        ("two OPTs", with(11, 2, &opt.repeat(2)), Some((1, 1))),
        ("an OPT among the answers", with(7, 1, opt), Some((1, 1))),
        ("an OPT with a name", with(11, 1, &[b"\x01a", &opt[..]].concat()), Some((1, 1))),
        ("a cut option", with(11, 1, &[&opt[..10], b"\x05\0\x0a\0\x08x"].concat()), Some((1, 1))),
        ("an unknown option", with(11, 1, &[&opt[..10], b"\x05\xff\x0a\0\x01x"].concat()), Some((0, 1))),
    ] {
        let answer = node.query(CALLER, Transport::Udp, &bytes);
        assert_eq!(answer.as_ref().map(|answer| (answer[3] & 15, answer[11])), expected, "{what}");
        assert!(
            answer.is_none_or(|answer| answer[..2] == bytes[..2] && Message::from_vec(&answer).is_ok()),
            "{what}"
        );
    }
    let mut newer = query(&name_of("+447700900123"), RecordType::NAPTR);
    newer.edns.insert(Edns::new()).set_version(1);
    let answer = ask(&mut node, &newer);
    assert_eq!(
        (u16::from(answer.metadata.response_code), answer.version(), answer.answers.len()),
        (16, 0, 0)
    );

    // Whatever is done to a query, it is counted once, and any answer is DNS that is no query.
    let (mut random, whole) =
        (fastrand::Rng::with_seed(9), with(11, 2, &[&record(b"\xc0\x0c"), &opt[..]].concat()));
    for _ in 0..30_000 {
        let mut bytes = whole[..whole.len() - random.usize(..8) / 7 * random.usize(..whole.len())].to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            bytes[at] = [0, 1, 0xc0, random.u8(..)][random.usize(..4)];
        }
        if let Some(answer) = node.query(CALLER, Transport::Udp, &bytes) {
            assert!(
                answer[2] & 0x80 != 0
                    && (Message::from_vec(&answer).is_ok() || Message::from_vec(&bytes).is_err()),
                "{bytes:x?}"
            );
        }
    }
}
