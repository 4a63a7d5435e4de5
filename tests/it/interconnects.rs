//! What a carrier's interconnect asks of the messages: addresses, tech prefixes, headers, Routes and size.

use portway::engine::{Counter, Local};
use portway::route::Transport;

use crate::support::calls::{A, B, URI, call, config, expect, from_caller, in_dialog, node};
use crate::support::engine::{CALLER, Node};
use crate::support::sip::{Answer, request};
use crate::support::{SAMPLE, Site};

const ASSERTED: &str = "P-Asserted-Identity: <tel:+441632960001>\r\n";

fn with_rows(request: &str, rows: &str) -> String {
    request.replace("Content-Length", &format!("{rows}Content-Length"))
}

#[track_caller]
fn forwarded(config: &str, uri: &str, rows: &str, hop: &str) -> (Node, Answer) {
    let mut node = Node::new(config, SAMPLE);
    let invite = with_rows(&from_caller("INVITE").replacen(URI, uri, 1), rows);
    let sent = expect(node.handle(CALLER, invite), &format!("100 caller, INVITE {hop}"));
    (node, sent)
}

#[test]
fn advertise_and_send_from_settle_what_each_side_knows_us_as() {
    let sip = "listen = ['udp:127.0.0.1:5060', 'udp:127.0.0.9:5062']\n\
               advertise = { '127.0.0.9' = 'edge.example:15062', '127.0.0.1' = '203.0.113.5' }";
    let (mut node, invite) =
        forwarded(&config(sip, "", "send_from = '127.0.0.9'\ndomain = 'ims.example'"), URI, "", "a");
    assert_eq!(node.sent[1].envelope.local.listener, 1);
    assert!(
        invite.first_line().contains("@ims.example;")
            && invite.headers("Via")[0].contains(" edge.example:15062;rport;")
    );
    let hosts: Vec<&str> =
        invite.headers("Record-Route").iter().map(|route| route.split(';').next().unwrap()).collect();
    assert_eq!(hosts, ["<sip:edge.example:15062", "<sip:203.0.113.5:5060"]);
    expect(node.handle(CALLER, in_dialog(&invite, "BYE", &format!("sip:{A}"), true)), "BYE a");
    assert_eq!(node.sent[0].envelope.local.listener, 1);
    for (uri, expected) in [
        ("sip:ping@203.0.113.5", "200 caller"),
        ("sip:ping@any.example", "200 caller"),
        ("sip:alice@edge.example:15062", "200 caller"),
        ("sip:alice@elsewhere.invalid", "OPTIONS a"),
        ("sip:ping@ims.example", "OPTIONS a"),
        ("sip:+447700900123@any.example", "OPTIONS a"),
    ] {
        expect(
            node.handle(
                CALLER,
                request("OPTIONS", uri, &format!("{CALLER};branch=z9hG4bK{}", uri.replace([':', '@'], ""))),
            ),
            expected,
        );
    }

    let mut redirecting = Node::new(&format!("[sip]\n{sip}"), SAMPLE);
    assert!(redirecting.dip(URI).contains("@203.0.113.5:5060;"));
    assert!(redirecting.dip("sip:+447700900123@other.example").contains("@other.example;"));
}

#[test]
fn tech_prefixes_are_stripped_on_the_way_in_and_written_on_the_way_out() {
    let dialect =
        "[dialect.x]\nported = '88#{number};rn={rn}'\nnot_ported = '88#{number}'\nnumber_form = 'cc'";
    let config = config("", "strip_prefixes = ['7701', '7701*', '9#', '11']", "dialect = 'x'") + dialect;
    for user in
        ["7701*447700900123", "7701447700900123", "9%23+447700900123", "9#447700900123", "+447700900123"]
    {
        let (_, invite) = forwarded(&config, &format!("sip:{user}@127.0.0.1"), "", "a");
        assert_eq!(
            invite.first_line(),
            format!("INVITE sip:88#447700900123;rn=+447992000@{A};user=phone SIP/2.0")
        );
        let mut redirecting = Node::new(&config.replace("mode = 'proxy'", ""), SAMPLE);
        assert!(redirecting.dip(&format!("sip:{user}@127.0.0.1")).starts_with("<sip:88#447700900123;rn="));
    }
    assert!(forwarded(&config, "sip:112@127.0.0.1", "", "a").1.first_line().starts_with("INVITE sip:112@"));
}

#[test]
fn uri_parameters_pass_except_those_about_our_hop_or_a_dip() {
    let uri =
        format!("{URI};transport=udp;cause=486;maddr=192.0.2.1;user=phone;%72n=1;npdi;target=sip:a%40b;lr");
    let (_, invite) = forwarded(&config("", "", ""), &uri, "", "a");
    assert!(
        invite.first_line().ends_with(&format!("@{A};user=phone;cause=486;target=sip:a%40b SIP/2.0")),
        "{}",
        invite.0
    );
}

#[test]
fn a_dialect_sets_and_removes_headers_and_no_text_breaks_out_of_one() {
    let dialect = "[dialect.x]\nremove_headers = ['X-Internal-*', 'Subject', 'C*']\n[dialect.x.headers]\n\
                   X-LRN = '{rn}'\nX-Cic = '{cic}'\nX-Name = '\"{carrier}\" <sip:x@h;c={carrier}>'";
    let table = "number,rn,carrier\n+447700900123,+447992000,\"A \"\"B\"\" >;\"\n";
    let mut node = Node::new(&(config("", "", "dialect = 'x'") + dialect), table);
    let rows = "x-lrn: forged\r\nX-Cic: forged\r\nX-INTERNAL-Cost: 1\r\n 2\r\ns: hello\r\nX-Kept: 1\r\n";
    let invite = expect(node.handle(CALLER, with_rows(&from_caller("INVITE"), rows)), "100 caller, INVITE a");
    let added = "X-LRN: +447992000\r\nX-Name: \"A \\\"B\\\" >;\" <sip:x@h;c=A%20%22B%22%20%3E%3B>\r\n";
    assert!(
        invite.0.ends_with(&format!("CSeq: 1 INVITE\r\nX-Kept: 1\r\nContent-Length: 0\r\n{added}\r\n")),
        "{}",
        invite.0
    );
    assert_eq!(node.counters.get(Counter::HeaderRemoved), 4);
    // The next hop has a dialect of its own.
    assert!(expect(node.handle(A, invite.respond(503, "")), "ACK a, INVITE b").0.contains(rows));
    let bye = expect(node.handle(CALLER, in_dialog(&invite, "BYE", "sip:x@h", true)), "BYE a");
    expect(node.handle(A, bye.respond(200, "")), "200 caller");
    let update = expect(node.handle(A, in_dialog(&invite, "UPDATE", "sip:x@h", false)), "UPDATE caller");
    assert!(
        !expect(node.handle(CALLER, update.respond(200, "X-Internal-Cost: 1\r\n")), "200 a")
            .0
            .contains("Internal")
    );

    let config = config("", "dialect = 'x'", "").replace("mode = 'proxy'", "") + dialect;
    assert!(Node::new(&config, table).ask(from_caller("INVITE")).0.contains(added));
}

#[test]
fn an_asserted_identity_stays_inside_the_trust_domain() {
    let (outside, private) = ("trust_domain = false", &*format!("{ASSERTED}Privacy: header; ID\r\n"));
    // The caller's keys, the callee's, the rows, and whether the request and the response keep the identity.
    for (caller, a, rows, expected) in [
        ("", "", private, [true, true]),
        (outside, "", ASSERTED, [false, true]),
        (outside, "", private, [false, false]),
        ("", outside, ASSERTED, [true, false]),
        ("", outside, private, [false, false]),
    ] {
        let (mut node, invite) = forwarded(&config("", caller, a), URI, rows, "a");
        for _retransmission in 0..2 {
            let accepted = expect(node.handle(A, invite.respond(200, rows)), "200 caller");
            assert_eq!(
                [&invite, &accepted].map(|message| message.0.contains(ASSERTED)),
                expected,
                "{caller} {a} {rows}"
            );
        }
        let ack = in_dialog(&invite, "ACK", "sip:x@h", true).replace("CSeq", &format!("{rows}CSeq"));
        assert_eq!(expect(node.handle(CALLER, ack), "ACK a").0.contains(ASSERTED), expected[0]);
    }
}

#[test]
fn a_trusted_peers_routes_stay_and_lead_only_to_peers() {
    let back = "<sip:token@127.0.0.1:5070;lr>";
    for (caller, next, hop, is_kept) in [
        ("trusted = true", back, "caller", true),
        ("trusted = true", "<sip:127.0.0.3;lr>", "b", true),
        ("trusted = true", "<sip:192.0.2.66;lr>", "a", true),
        ("trusted = true", "<sip:127.0.0.3>", "a", false),
        ("", back, "a", false),
    ] {
        for ours in ["<sip:127.0.0.1:5060;lr>", "<sip:our.name.example;lr>"] {
            let (node, invite) =
                forwarded(&config("", caller, ""), URI, &format!("Route: {ours}, {next}\r\n"), hop);
            assert_eq!(invite.headers("Route"), [next][..usize::from(is_kept)]);
            assert!(invite.first_line().contains(";rn=+447992000@"));
            assert_eq!(node.counters.get(Counter::RouteFollowed), u64::from(hop != "a"));
        }
    }
}

#[test]
fn a_signing_service_can_be_a_hop() {
    let signed = "eyJ.x;info=<https://cert.example/a>;alg=ES256";
    let in_uri = "?Identity=eyJ.x%3Binfo%3D%3Chttps://cert.example/a%3E%3Balg%3DES256&Route=%3Csip:evil%3E&X-A=1%0d%0aVia:x&body=x";
    for (host, headers, row) in
        [(A, in_uri, ""), (B, in_uri, ""), ("any.example", "", &*format!("Identity: {signed}\r\n"))]
    {
        let mut node = Node::new(&config("", "", "trusted = true"), SAMPLE);
        let rows = format!(
            "Contact: <sip:+447700900123;npdi;rn=+447992000@{host}{headers}>\r\nExpires: 60\r\n{row}"
        );
        let first = call(&mut node);
        let second = expect(node.handle(A, first.respond(302, &rows)), "ACK a, INVITE b");
        assert_eq!(second.header("Identity"), signed);
        assert!(
            !second.first_line().contains('?') && !second.0.contains("evil") && !second.0.contains("X-A"),
            "{}",
            second.0
        );
        if host != B {
            expect(node.handle(B, second.respond(503, "")), "ACK b, 500 caller");
        }
        // A signature is for one call, so the redirect is not kept.
        expect(
            node.handle(CALLER, from_caller("INVITE").replace("call-1", "call-2")),
            "100 caller, INVITE a",
        );
    }
}

#[test]
fn a_dialog_follows_a_contact_on_any_host_of_the_same_peer() {
    let mut node = Node::new(&config("", "", "from = ['127.0.0.2', '127.0.1.0/24', '10.0.0.0/8']"), SAMPLE);
    let invite = call(&mut node);
    for (serial, (host, expected)) in
        [("127.0.1.7:5080", "127.0.1.7:5080"), ("127.0.2.7", "a"), (B, "a"), ("10.0.0.7", "a")]
            .into_iter()
            .enumerate()
    {
        let bye = in_dialog(&invite, "BYE", &format!("sip:x@{host}"), true)
            .replace("CSeq: 2", &format!("CSeq: 2{serial}"));
        expect(node.handle(CALLER, bye), &format!("BYE {expected}"));
    }
}

#[test]
fn only_a_sips_call_gets_a_sips_record_route() {
    let sip = "listen = ['udp:127.0.0.1:5060', 'tls:127.0.0.1:5061']";
    let config = config(sip, "", "").replace(&format!("udp:{A}"), &format!("tls:{A}"))
        + "[tls]\ncertificate = 'c'\nkey = 'k'\nca = 'a'";
    for (uri, expected) in
        [(URI, "<sip:127.0.0.1:5061;transport=tls;lr;"), ("sips:+447700900123@h", "<sips:127.0.0.1:5061;lr;")]
    {
        let local = Local { transport: Transport::Tls, listener: 1, ..Local::default() };
        let sent = Node::new(&config, SAMPLE).handle_on(
            local,
            CALLER,
            from_caller("INVITE").replacen(URI, uri, 1).as_bytes(),
            0,
        );
        assert!(expect(sent, "100 caller, INVITE a").header("Record-Route").starts_with(expected));
    }
}

#[test]
fn an_ordinary_invite_stays_on_udp_with_two_record_routes() {
    let sip = "listen = ['udp:127.100.100.101:5060', 'udp:127.100.100.102:5060']";
    let padding = format!("X: {}\r\n", "x".repeat(919 - 5 - from_caller("INVITE").len()));
    let (node, invite) = forwarded(&config(sip, "", "send_from = '127.100.100.102'"), URI, &padding, "a");
    assert_eq!(
        (invite.headers("Record-Route").len(), node.last_transport()),
        (2, Transport::Udp),
        "{}",
        invite.0.len()
    );
}

#[test]
fn a_record_route_in_hexadecimal_still_ends_its_call() {
    // As commit a2a7d58 wrote it for the call that `call` places, with this node's secret.
    let earlier = "<sip:127.0.0.1:5060;lr;flow=0013ce7f00000113ce7f00000113c40013c47f00000213c47f00000113c400000b97ff2b48a6a335>";
    let invite = call(&mut node());
    let invite = Answer(invite.0.replace(invite.header("Record-Route"), earlier));
    expect(node().handle(CALLER, in_dialog(&invite, "BYE", "sip:x@h", true)), "BYE a");
    expect(node().handle(A, in_dialog(&invite, "BYE", "sip:x@h", false)), "BYE caller");
}

#[test]
fn route_and_check_know_each_setting() {
    let site = Site::with_table(SAMPLE);
    let sip =
        "advertise = { '127.0.0.1' = '203.0.113.5' }\nfailover_codes = [500, 503]\nprogress_timeout = '8s'";
    let a = "dialect = 'x'\nsend_from = '127.0.0.1'\ndomain = 'a.example'\ntrust_domain = false";
    let dialect = "[dialect.x]\nheaders = { X-LRN = '{rn}' }\nremove_headers = ['X-*']";
    site.write("portway.toml", config(sip, "strip_prefixes = ['7701*']", a) + dialect);
    let arguments = ["route", "--config", "portway.toml", "--peer", "caller", "sip:7701*+447700900123@h"];
    let told = site.run(&arguments).ok();
    for line in [
        "prefix    the tech prefix 7701* is stripped",
        "advertise Via and Record-Route say 203.0.113.5 for 127.0.0.1",
        "hop       a: is called from 127.0.0.1",
        "hop       b: is left for the next hop on 500, 503",
        "hop       a: is left for the next hop 8000 ms after a 100 with no progress",
        "hop       a: is not sent X-*",
        "hop       a: is not sent P-Asserted-Identity under Privacy: id",
        "header    a gets X-LRN: +447992000",
        "sip:+447700900123;npdi;rn=+447992000@a.example;user=phone",
    ] {
        assert!(told.lines().any(|told| told == line), "{line}\n{told}");
    }
    assert_eq!(
        site.run(&[&arguments[..], &["--json"]].concat()).json()[0]["headers"][0],
        "X-LRN: +447992000"
    );

    for (config, reason) in [
        (config("failover_codes = [603]", "", ""), "always relayed"),
        (config("dscp = 64", "", ""), "dscp"),
        (config("", "", "send_from = '127.0.0.77'"), "send_from"),
        (config("", "", "domain = 'a b'"), "host name"),
        ("[dialect.x]\nremove_headers = ['v']".to_owned(), "SIP needs"),
        ("[dialect.x]\nheaders = { X = \"a\\r\\nb\" }".to_owned(), "cannot stand"),
    ] {
        site.write("portway.toml", config);
        site.run(&["check", "--config", "portway.toml"]).refused(&[reason]);
    }
}
