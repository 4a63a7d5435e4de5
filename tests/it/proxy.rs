//! The proxy, scenario by scenario, on a clock that the test moves.

use portway::engine::{Counter, Local};
use portway::route::Transport;

use crate::support::SAMPLE;
use crate::support::calls::{
    A, B, URI, call, config, expect, expect_drained, expect_later, from_caller, in_dialog, node,
};
use crate::support::engine::{CALLER, Node};
use crate::support::sip::{Answer, request};

#[test]
fn a_whole_call_passes_with_its_headers_and_body_untouched() {
    let mut node = node();
    let odd = "Identity: eyJ.x ;info=<https://a.invalid>\r\n\t;alg=ES256\r\nRoute: <sip:192.0.2.66;lr>\r\nx-ODD :\r\nl: 5\r\n\r\n\0\r\n\r\nsurplus";
    let invite = expect(
        node.handle(CALLER, from_caller("INVITE").replace("Content-Length: 0\r\n\r\n", odd)),
        "100 caller, INVITE a",
    );
    let (via, record_route) = (invite.headers("Via")[0], invite.header("Record-Route"));
    assert!(
        via.starts_with("SIP/2.0/UDP 127.0.0.1:5060;rport;")
            && via.contains(";branch=z9hG4bK")
            && record_route.starts_with("<sip:127.0.0.1:5060;lr;flow=")
    );
    assert_eq!(
        invite.0,
        format!(
            "INVITE sip:+447700900123;npdi;rn=+447992000@{A};user=phone SIP/2.0\r\nVia: {via}\r\nVia: SIP/2.0/UDP {CALLER};branch=z9hG4bK1\r\n\
             Record-Route: {record_route}\r\nMax-Forwards: 69\r\nFrom: <sip:+441632960001@caller.invalid>;tag=1\r\nTo: <{URI}>\r\nCall-ID: call-1\r\n\
             CSeq: 1 INVITE\r\nIdentity: eyJ.x ;info=<https://a.invalid>\r\n\t;alg=ES256\r\nx-ODD :\r\nl: 5\r\n\r\n\0\r\n\r\n"
        )
    );
    expect(node.handle(CALLER, from_caller("INVITE")), "100 caller");
    expect(node.handle(A, invite.respond(100, "")), "");
    let ringing = expect(node.handle(A, invite.respond(180, "X: y\r\n")), "180 caller");
    assert_eq!(ringing.0, invite.respond(180, "X: y\r\n").replace(&format!("Via: {via}\r\n"), ""));
    assert_eq!(expect(node.handle(CALLER, from_caller("INVITE")), "180 caller"), ringing);
    for _repeat in 0..2 {
        expect(
            node.handle(
                A,
                invite
                    .respond(200, "")
                    .replace("\r\nVia: SIP/2.0/UDP 127.0.0.1:5070", " , SIP/2.0/UDP 127.0.0.1:5070"),
            ),
            "200 caller",
        );
    }
    expect(node.handle(CALLER, from_caller("INVITE")), "");
    let ack = expect(node.handle(CALLER, in_dialog(&invite, "ACK", &format!("sip:{A}"), true)), "ACK a");
    assert_eq!(
        (ack.headers("Route").len(), ack.header("Max-Forwards"), ack.header("Content-Length")),
        (0, "70", "0")
    );
    expect_drained(&mut node);

    // A new engine with the same key stands for a restart.
    for method in ["PRACK", "UPDATE", "INVITE", "BYE"] {
        for (is_from_caller, from, from_name, to, to_name) in
            [(true, CALLER, "caller", A, "a"), (false, A, "a", CALLER, "caller")]
        {
            let mut restarted = self::node();
            let (request, trying) = (
                in_dialog(&invite, method, &format!("sip:x@{to}"), is_from_caller),
                if method == "INVITE" { format!("100 {from_name}, ") } else { String::new() },
            );
            let copy = expect(restarted.handle(from, &request), &format!("{trying}{method} {to_name}"));
            assert_eq!(
                (copy.first_line(), copy.headers("Record-Route").len()),
                (request.lines().next().unwrap(), 0)
            );
            expect(restarted.handle(to, copy.respond(200, "")), &format!("200 {from_name}"));
            expect(
                restarted.handle(from, &request),
                &if method == "INVITE" { String::new() } else { format!("200 {from_name}") },
            );
            expect_drained(&mut restarted);
        }
    }
}

#[test]
fn silence_moves_on_to_the_next_hop_and_ends_in_408() {
    let mut node = Node::new(&config("response_timeout = '2s'", "", ""), SAMPLE);
    let first = call(&mut node);
    assert_eq!(expect_later(&mut node, 1500, "500 INVITE a, 1500 INVITE a"), first);
    let second = expect_later(&mut node, 500, "500 INVITE b");
    assert!(second.first_line().contains(B) && second.headers("Via")[0] != first.headers("Via")[0]);
    let timeout = expect_later(
        &mut node,
        32_000,
        "500 INVITE b, 1500 INVITE b, 3500 INVITE b, 7500 INVITE b, 15500 INVITE b, 31500 INVITE b, 32000 408 caller",
    );
    expect_later(
        &mut node,
        12_000,
        "500 408 caller, 1500 408 caller, 3500 408 caller, 7500 408 caller, 11500 408 caller",
    );
    expect(
        node.handle(
            CALLER,
            from_caller("ACK").replace(&format!("To: <{URI}>"), &format!("To: {}", timeout.header("To"))),
        ),
        "",
    );
    expect_drained(&mut node);
}

#[test]
fn a_hop_that_wakes_late_is_cancelled_or_if_it_answers_wins() {
    let mut node = node();
    let first = call(&mut node);
    let second = expect_later(&mut node, 3000, "500 INVITE a, 1500 INVITE a, 3000 INVITE b");
    expect(node.handle(B, second.respond(180, "")), "180 caller");
    let cancel = expect(node.handle(A, first.respond(180, "")), "CANCEL a");
    expect(node.handle(A, cancel.respond(200, "")), "");
    let cancel = expect(node.handle(A, first.respond(200, "")), "200 caller, CANCEL b");
    expect(node.handle(B, cancel.respond(200, "")), "");
    expect(node.handle(B, second.respond(487, "")), "ACK b");
    expect_drained(&mut node);
}

#[test]
fn a_503_or_a_transport_error_moves_on_and_retry_after_is_obeyed() {
    let mut node = node();
    let first = call(&mut node);
    let sent = node.handle(A, first.respond(503, "Retry-After: 60 (busy)\r\n"));
    let ack = sent[0].0.clone();
    expect(sent, "ACK a, INVITE b");
    assert_eq!((ack.header("Via"), ack.header("CSeq")), (first.headers("Via")[0], "1 ACK"));
    assert!(ack.header("To").ends_with(";tag=callee") && ack.first_line()[3..] == first.first_line()[6..]);
    expect(node.fail_delivery(), "500 caller");
    expect(node.handle(A, first.respond(503, "")), "ACK a");

    node.wait(59_000);
    let busy = expect(node.handle(CALLER, from_caller("MESSAGE")), "MESSAGE b");
    assert!(busy.first_line().contains(";npdi;rn=") && busy.headers("Record-Route").is_empty());
    expect(node.handle(B, busy.respond(486, "")), "486 caller");
    node.wait(1000);
    call(&mut node);
}

#[test]
fn a_cancel_follows_its_invite_though_the_number_ports_meanwhile() {
    let mut node = Node::new(&(config("", "", "") + "[[route]]\nrn = '+447993'\nvia = ['b']"), SAMPLE);
    let invite = call(&mut node);
    node.apply("number,rn\n+447700900123,+447993000\n");
    let hang_up = from_caller("CANCEL").replace("Max-", "Reason: Q.850;cause=16\r\nMax-");
    expect(node.handle(CALLER, &hang_up), "200 caller");
    let cancel = expect(node.handle(A, invite.respond(100, "")), "CANCEL a");
    assert_eq!(
        (&cancel.first_line()[6..], cancel.header("Via"), cancel.header("Reason")),
        (&invite.first_line()[6..], invite.headers("Via")[0], "Q.850;cause=16")
    );
    expect(node.handle(CALLER, &hang_up), "200 caller");
    expect_later(&mut node, 600, "500 CANCEL a");
    expect(node.handle(A, cancel.respond(200, "")), "");
    // With the CANCEL's one Via, as some phones send it.
    let terminated =
        expect(node.handle(A, cancel.respond(487, "").replace("1 CANCEL", "1 INVITE")), "ACK a, 487 caller");
    assert!(terminated.header("Via").contains(CALLER));
    expect(node.handle(CALLER, from_caller("ACK")), "");
    expect_drained(&mut node);
    let late = expect(node.handle(CALLER, &hang_up), "CANCEL b");
    expect(node.handle(B, late.respond(481, "")), "481 caller");
}

#[test]
fn timer_c_ends_a_call_that_rings_for_ever() {
    let mut node = node();
    let invite = call(&mut node);
    expect(node.handle(A, invite.respond(180, "")), "180 caller");
    expect_later(&mut node, 100_000, "");
    expect(node.handle(A, invite.respond(183, "")), "183 caller");
    expect_later(&mut node, 181_000, "181000 CANCEL a, 181000 408 caller");
    expect(node.handle(A, invite.respond(487, "")), "ACK a");
    expect(node.handle(CALLER, from_caller("ACK")), "");
    expect_drained(&mut node);
}

#[test]
fn requests_that_cannot_go_on_are_refused_and_their_acks_absorbed() {
    let mut node = Node::new(&config("", "ignores_record_route = true", ""), "number,target\n+449*,!\n");
    for (from, to, code) in [
        ("Forwards: 70", "Forwards: 0", "483"),
        ("Max-", "Proxy-Require: x, y\r\nMax-", "420"),
        ("+4477", "+449", "403"),
        ("sip:+", "sips:+", "500"),
    ] {
        let refusal = node.handle(CALLER, from_caller("INVITE").replace(from, to)).pop().unwrap().0;
        assert_eq!(
            (refusal.kind(), refusal.headers("Unsupported").concat().len()),
            (code, if code == "420" { 4 } else { 0 })
        );
        expect(
            node.handle(
                CALLER,
                from_caller("ACK").replace(&format!("To: <{URI}>"), &format!("To: {}", refusal.header("To"))),
            ),
            "",
        );
    }
    expect(node.handle(CALLER, request("OPTIONS", "sip:ping@127.0.0.1", CALLER)), "200 caller");
    expect(node.handle(CALLER, from_caller("OPTIONS")), "OPTIONS a");
}

#[test]
fn a_request_that_returns_unchanged_is_a_loop_and_a_changed_one_a_spiral() {
    let mut node = Node::new(&config("", "", "from = ['127.0.0.2']"), SAMPLE);
    let bounce = |copy: &Answer, serial: u32| {
        copy.0.replacen("Via:", &format!("Via: SIP/2.0/UDP {A};branch=z9hG4bK{serial}\r\nVia:"), 1)
    };
    let first = call(&mut node);
    let second = expect(node.handle(A, bounce(&first, 1)), "100 a, INVITE a");
    expect(node.handle(A, bounce(&second, 2)), "482 a");
}

#[test]
fn loose_and_strict_routes_are_followed() {
    let mut node = node();
    let invite = call(&mut node);
    let (ours, bye) = (invite.header("Record-Route"), in_dialog(&invite, "BYE", "sip:x@192.0.2.7", true));
    for (serial, request, uri, routes, to) in [
        (
            "1",
            bye.replace(ours, &format!("{ours}, <sip:127.0.0.2:5070;lr>\r\nRoute: <sip:c;lr>")),
            "sip:x@192.0.2.7",
            "<sip:127.0.0.2:5070;lr><sip:c;lr>",
            "127.0.0.2:5070",
        ),
        (
            "2",
            bye.replace(ours, &format!("{ours}, <sip:127.0.0.2>, <sip:c>")),
            "sip:127.0.0.2",
            "<sip:c><sip:x@192.0.2.7>",
            "a",
        ),
        (
            "3",
            bye.replace(ours, "<sip:c;lr>, <sip:y@h>").replace("sip:x@192.0.2.7", &ours[1..ours.len() - 1]),
            "sip:y@h",
            "<sip:c;lr>",
            "a",
        ),
    ] {
        let mut node = Node::new(&config("", "", "from = ['127.0.0.2']"), SAMPLE);
        let copy = expect(
            node.handle(CALLER, request.replace("z9hG4bK", &format!("z9hG4bK{serial}"))),
            &format!("BYE {to}"),
        );
        assert_eq!(
            (copy.first_line(), &*copy.headers("Route").concat()),
            (&*format!("BYE {uri} SIP/2.0"), routes)
        );
    }
}

#[test]
fn nothing_forged_or_unasked_for_is_relayed() {
    let mut node = Node::new(&config("", "", "from = ['127.0.0.2/31']"), SAMPLE);
    let invite = call(&mut node);
    let bye = in_dialog(&invite, "BYE", "sip:x@127.0.0.4:9", true);
    for forged in [
        bye.replace("flow=x8", "flow=x9"),
        bye.replace("call-1", "call-2"),
        bye.replace("tag=1", "tag=2"),
        bye.replace("tag=callee", "tag="),
        bye.replace("Route:", "X:"),
    ] {
        expect(node.handle(CALLER, &forged), "481 caller");
        expect(node.handle(CALLER, forged.replace("BYE", "ACK")), "");
    }
    expect(node.handle("127.0.0.9:5060", &bye), "");
    // A valid Route goes to the dialog's other side, whatever host the request names.
    expect(node.handle(CALLER, &bye), "BYE a");

    let ringing = invite.respond(180, "");
    let branch = invite.headers("Via")[0].rsplit_once('=').unwrap().1;
    for (source, response) in [
        (A, ringing.replace(branch, &format!("z9hG4bK{:021}", 0))),
        (A, ringing.replace(branch, &format!("{}2", &branch[..branch.len() - 1]))),
        (A, ringing.replace("1 INVITE", "1 BYE")),
        (CALLER, ringing.clone()),
        ("127.0.0.9:5060", ringing.clone()),
    ] {
        expect(node.handle(source, response), "");
    }
    expect(node.handle(A, ringing.replace(CALLER, "192.0.2.66")), "180 caller");

    // Neither a next hop nor a peer that we only redirect for can place a call through us.
    expect(self::node().handle(A, request("INVITE", URI, A)), "");
    let mut mixed = Node::new(&config("", "mode = 'redirect'", ""), SAMPLE);
    expect(
        mixed.handle(CALLER, from_caller("INVITE").replace("Max-", "Route: <sip:h;flow=00>\r\nMax-")),
        "302 caller",
    );
}

#[test]
fn a_peer_that_ignores_record_route_is_routed_on_its_number() {
    let mut node = Node::new(&config("", "ignores_record_route = true", ""), SAMPLE);
    for method in ["ACK", "BYE"] {
        let copy = expect(
            node.handle(CALLER, from_caller(method).replace(">\r\nCall-ID", ">;tag=callee\r\nCall-ID")),
            &format!("{method} a"),
        );
        assert!(copy.first_line().contains(";rn=+447992000@"));
    }
}

#[test]
fn a_trusted_peers_redirect_is_followed_within_a_bound() {
    let routes = "[[route]]\nrn = '+447995'\nvia = ['b']";
    for (contact, uri) in [
        (
            format!("<sip:x@192.0.2.66>;q=1, <sip:low@{B}>;q=0.1, <sip:high@{B}?X=y>;q=0.9"),
            format!("sip:high@{B}"),
        ),
        (
            format!("<sip:+447700900123;npdi;rn=+447995000@{A}>"),
            format!("sip:+447700900123;npdi;rn=+447995000@{B};user=phone"),
        ),
    ] {
        let mut node = Node::new(&(config("", "", "trusted = true") + routes), SAMPLE);
        let redirect = call(&mut node).respond(302, &format!("m: {contact}\r\n"));
        assert_eq!(
            expect(node.handle(A, &redirect), "ACK a, INVITE b").first_line(),
            format!("INVITE {uri} SIP/2.0")
        );
        let mut untrusting = self::node();
        call(&mut untrusting);
        expect(untrusting.handle(A, &redirect), "ACK a, 302 caller");
    }

    let mut node = Node::new(&config("", "", "trusted = true").replace("['a', 'b']", "['a']"), SAMPLE);
    let mut invite = call(&mut node);
    for hop in 0..4 {
        let redirect = invite.respond(302, &format!("Contact: <tel:+44770090050{hop}>\r\n"));
        invite =
            expect(node.handle(A, redirect), if hop < 3 { "ACK a, INVITE a" } else { "ACK a, 482 caller" });
    }
}

#[test]
fn weights_share_a_peers_calls() {
    let mut node = Node::new(
        &config("", "", "")
            .replace(&format!("['udp:{A}']"), &format!("['udp:{A};weight=3', 'udp:127.0.0.4:5060']")),
        SAMPLE,
    );
    let to_a = (0..2000)
        .filter(|call| {
            node.handle(CALLER, from_caller("INVITE").replace("call-1", &format!("call-{call}")))[1]
                .1
                .to_string()
                == A
        })
        .count();
    assert!((1400..1600).contains(&to_a), "{to_a}");
}

#[test]
fn probes_take_a_hop_out_and_put_it_back() {
    let mut node = Node::new(&config("", "", "probe_interval = '1s'"), SAMPLE);
    let probe = expect_later(&mut node, 2000, "0 OPTIONS a, 1000 OPTIONS a, 2000 OPTIONS a");
    expect(node.handle(CALLER, from_caller("MESSAGE")), "MESSAGE b");
    expect(node.handle(CALLER, request("INVITE", "urn:service:sos", CALLER)), "100 caller, INVITE a");
    expect(node.handle(A, probe.respond(404, "")), "");
    call(&mut node);
}

#[test]
fn a_large_request_moves_to_tcp_with_its_cancel_and_falls_back() {
    let large = |id: &str| {
        from_caller("INVITE")
            .replace("Max-", &format!("X: {}\r\nMax-", "x".repeat(1000)))
            .replace("call-1", id)
    };
    let mut node = node();
    let invite = expect(node.handle(CALLER, large("call-1")), "100 caller, INVITE a");
    assert!(
        node.last_transport() == Transport::Tcp
            && invite.headers("Via")[0].contains("/TCP ")
            && !invite.header("Record-Route").contains("tcp")
    );
    expect_later(&mut node, 1000, "");
    node.handle(A, invite.respond(100, ""));
    expect(node.handle(CALLER, from_caller("CANCEL")), "200 caller, CANCEL a");
    assert_eq!(node.last_transport(), Transport::Tcp);

    node.handle(CALLER, large("call-2"));
    assert!(expect(node.fail_delivery(), "INVITE a").headers("Via")[0].contains("/UDP "));
    for mut node in [node, Node::new(&config("", "", "large_over_udp = true"), SAMPLE)] {
        node.handle(CALLER, large("call-3"));
        assert_eq!(node.last_transport(), Transport::Udp);
    }
}

#[test]
fn sides_that_differ_get_a_record_route_each() {
    let mut node = Node::new(
        &config("listen = ['udp:127.0.0.1:5060', 'tls:[::1]:5061']", "", "")
            .replace("from = ['127.0.0.1']", "from = ['::1']"),
        SAMPLE,
    );
    let secure =
        Local { transport: Transport::Tls, listener: 1, address: "::1".parse().ok(), ..Local::default() };
    let invite = expect(
        node.handle_on(secure, "[::1]:40000", request("INVITE", URI, "[::1]:5071").as_bytes(), 0),
        "100 [::1]:40000, INVITE a",
    );
    let routes: Vec<&str> =
        invite.headers("Record-Route").iter().map(|route| route.split_once(";lr;").unwrap().0).collect();
    assert_eq!(routes, ["<sip:127.0.0.1:5060;transport=udp", "<sip:[::1]:5061;transport=tls"]);
    let bye = expect(node.handle(A, in_dialog(&invite, "BYE", "sip:x@h", false)), "BYE [::1]:40000");
    assert_eq!(
        (bye.headers("Route").len(), node.last_transport(), node.sent[0].envelope.listening_port),
        (0, Transport::Tls, 5071)
    );
}

#[test]
fn a_rate_limit_refuses_new_calls_only() {
    for mode in ["proxy", "redirect"] {
        let mut node =
            Node::new(&config("", &format!("max_calls_per_second = 10\nmode = '{mode}'"), ""), SAMPLE);
        let mut calls = 0..;
        let mut admitted = |node: &mut Node, uri: &str| {
            let invite = |call| request("INVITE", uri, &format!("{CALLER};branch=z9hG4bK{call}"));
            calls
                .by_ref()
                .take(30)
                .filter(|call| node.handle(CALLER, invite(*call))[0].0.code() != 503)
                .count()
        };
        assert_eq!((admitted(&mut node, URI), admitted(&mut node, "tel:112")), (10, 30));
        node.wait(500);
        assert_eq!(admitted(&mut node, URI), 5);
    }
}

#[test]
fn a_full_table_refuses_new_calls_first_and_forgets_ended_ones_sooner() {
    let mut node = Node::new(&config("transaction_memory_mb = 1", "", ""), SAMPLE);
    let invite = |call: u32| from_caller("INVITE").replace("call-1", &format!("call-{call}"));
    for call in 2..10_000 {
        let copy = expect(node.handle(CALLER, invite(call)), "100 caller, INVITE a");
        node.handle(A, copy.respond(200, ""));
    }
    assert!(node.counters.get(Counter::ForgottenEarly) > 5000);
    let first = call(&mut node);
    let open = (10_000..).take_while(|&call| node.handle(CALLER, invite(call))[0].0.code() == 100).count();
    node.wait(0);
    assert!(open > 300 && node.counters.get(Counter::TransactionBytes) < (1 << 20) + 4096);
    expect(node.handle(CALLER, request("INVITE", "tel:112", CALLER)), "100 caller, INVITE a");
    expect(node.handle(CALLER, in_dialog(&first, "BYE", "sip:h", true)), "BYE a");
}

#[test]
fn a_standing_queue_sheds_new_calls_and_tells_clients_that_listen() {
    let mut node = node();
    let first = call(&mut node);
    let mut serial = 0;
    // The share of calls refused over a while in which every packet has waited this long.
    let mut refused = |node: &mut Node, milliseconds: u64, waited_ms: u64| {
        let is_refused = |_: &u64| {
            (serial, node.ticks_ms) = (serial + 1, node.ticks_ms + 1);
            let invite = from_caller("INVITE").replace("z9hG4bK1", &format!("z9hG4bK-{serial}"));
            node.handle_on(Local::default(), CALLER, invite.as_bytes(), waited_ms)[0].0.code() == 503
        };
        (0..milliseconds).filter(is_refused).count() as f64 / milliseconds as f64
    };
    assert_eq!(refused(&mut node, 150, 500), 0.0, "one stall is no overload");
    refused(&mut node, 300, 50);
    assert!(refused(&mut node, 100, 50) > 0.3);

    let offer = from_caller("INVITE").replace("z9hG4bK1", "z9hG4bK2;oc;oc-algo=\"A,loss\"");
    let sent = node.handle_on(Local::default(), CALLER, offer.as_bytes(), 50);
    let percent: u32 = sent[0].0.header("Via").split_once(";oc=").unwrap().1[..2].parse().unwrap();
    assert!(
        percent > 30
            && sent[0].0.header("Via").ends_with(";oc-algo=\"loss\";oc-validity=500;oc-seq=1893456000.000"),
        "{sent:?}"
    );
    let copy = expect(sent, "100 caller, INVITE a");
    assert!(!copy.0.contains(";oc"));
    let ringing = expect(
        node.handle(A, copy.respond(180, "").replace("z9hG4bK2", "z9hG4bK2;OC=100, SIP/2.0/UDP h;oc=100")),
        "180 caller",
    );
    assert!(ringing.0.contains(&format!(";oc={percent};")) && !ringing.0.contains("=100"));
    expect(node.handle(CALLER, in_dialog(&first, "BYE", "sip:h", true)), "BYE a");

    refused(&mut node, 2000, 0);
    assert_eq!(refused(&mut node, 100, 0), 0.0);
}
