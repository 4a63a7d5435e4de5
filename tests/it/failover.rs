//! When a proxied call moves on to another next hop, on a clock that the test moves.

use portway::engine::Counter;

use crate::support::SAMPLE;
use crate::support::calls::{A, B, call, config, expect, expect_later, from_caller, node};
use crate::support::engine::{CALLER, Node};
use crate::support::sip::Answer;

/// Places another call, which must go to `hop` first.
#[track_caller]
fn call_number(node: &mut Node, serial: u32, hop: &str) -> Answer {
    let invite = from_caller("INVITE").replace("call-1", &format!("call-{serial}"));
    expect(node.handle(CALLER, invite), &format!("100 caller, INVITE {hop}"))
}

fn only_a(keys: &str) -> Node {
    Node::new(&config("", "", keys).replace("['a', 'b']", "['a']"), SAMPLE)
}

#[test]
fn the_listed_codes_fail_over_and_the_last_hop_speaks_for_itself() {
    let listed = "failover_codes = [408, 500, 502, 503, 504]";
    for code in [408, 500, 502, 504] {
        let mut node = Node::new(&config(listed, "", ""), SAMPLE);
        let first = call(&mut node);
        let second = expect(node.handle(A, first.respond(code, "")), "ACK a, INVITE b");
        let last = expect(
            node.handle(B, second.respond(code, "Reason: Q.850;cause=41\r\n")),
            &format!("ACK b, {code} caller"),
        );
        assert_eq!(last.header("Reason"), "Q.850;cause=41");
    }
    for (sip, a, code, expected) in [
        ("", "", 500, "ACK a, 500 caller"),
        (listed, "", 486, "ACK a, 486 caller"),
        (listed, "failover_codes = [404]", 500, "ACK a, 500 caller"),
        (listed, "failover_codes = [404]", 404, "ACK a, INVITE b"),
        (listed, "failover_codes = []", 503, "ACK a, 500 caller"),
    ] {
        let mut node = Node::new(&config(sip, "", a), SAMPLE);
        let first = call(&mut node);
        expect(node.handle(A, first.respond(code, "")), expected);
    }
    let mut node = Node::new(&config("failover_codes = [480, 503]", "", ""), SAMPLE);
    let first = call(&mut node);
    let second = expect(node.handle(A, first.respond(480, "")), "ACK a, INVITE b");
    expect(node.handle(B, second.respond(503, "")), "ACK b, 480 caller");
}

#[test]
fn a_6xx_is_relayed_as_it_is_even_when_it_comes_late() {
    let reason = "Reason: SIP;cause=603;text=\"v=analytics1;url=https://blocked.example\";location=LN\r\n";
    let mut node = node();
    let first = call(&mut node);
    expect_later(&mut node, 3000, "500 INVITE a, 1500 INVITE a, 3000 INVITE b");
    let blocked = first.respond(603, reason).replace("603 Reason", "603 Network Blocked");
    let relayed = expect(node.handle(A, &blocked), "ACK a, 603 caller");
    assert_eq!(relayed.0, blocked.replace(&format!("Via: {}\r\n", first.headers("Via")[0]), ""));
}

#[test]
fn a_hop_that_stays_at_100_is_cancelled_if_there_is_another() {
    let mut node = Node::new(&config("progress_timeout = '8s'", "", ""), SAMPLE);
    let first = call(&mut node);
    expect(node.handle(A, first.respond(100, "")), "");
    expect_later(&mut node, 7000, "");
    expect(node.handle(A, first.respond(100, "")), "");
    let second = expect_later(&mut node, 1000, "1000 CANCEL a, 1000 INVITE b");
    expect(node.handle(A, first.respond(487, "")), "ACK a");
    expect(node.handle(B, second.respond(100, "")), "");
    expect_later(&mut node, 100_000, "");
    assert_eq!(node.counters.get(Counter::ProgressTimedOut), 1);

    let ringing = call_number(&mut node, 2, "a");
    expect(node.handle(A, ringing.respond(100, "")), "");
    expect(node.handle(A, ringing.respond(183, "")), "183 caller");
    expect_later(&mut node, 60_000, "");
}

#[test]
fn a_silent_hop_is_rested_and_then_tried_by_one_call() {
    let mut node = node();
    for serial in 1..=2 {
        call_number(&mut node, serial, "a");
        let second = expect_later(&mut node, 3000, "500 INVITE a, 1500 INVITE a, 3000 INVITE b");
        expect(node.handle(B, second.respond(200, "")), "200 caller");
    }
    let straight = call_number(&mut node, 3, "b");
    expect(node.handle(B, straight.respond(200, "")), "200 caller");
    expect_later(&mut node, 10_000, "");
    let trial = call_number(&mut node, 4, "a");
    call_number(&mut node, 5, "b");
    expect(node.handle(A, trial.respond(100, "")), "");
    call_number(&mut node, 6, "a");
    assert_eq!(node.counters.get(Counter::HopRested), 1);
}

#[test]
fn a_hop_that_is_out_of_service_is_the_last_resort() {
    let mut alone = only_a("");
    let first = call(&mut alone);
    expect(alone.handle(A, first.respond(503, "Retry-After: 300\r\n")), "ACK a, 500 caller");
    let again = call_number(&mut alone, 2, "a");
    expect(alone.handle(A, again.respond(200, "")), "200 caller");

    let mut node = node();
    let first = call(&mut node);
    expect(node.handle(A, first.respond(503, "Retry-After: 300\r\n")), "ACK a, INVITE b");
    let second = call_number(&mut node, 2, "b");
    expect(node.handle(B, second.respond(503, "")), "ACK b, INVITE a");
    assert_eq!([&alone, &node].map(|node| node.counters.get(Counter::LastResort)), [1, 1]);
}

#[test]
fn an_icmp_error_moves_a_call_on_but_gives_the_only_hop_time_to_restart() {
    let mut node = node();
    let first = call(&mut node);
    expect(node.quote_in_icmp_error(&first), "INVITE b");
    expect(node.quote_in_icmp_error(&first), "");

    let mut alone = only_a("");
    let first = call(&mut alone);
    expect(alone.quote_in_icmp_error(&first), "");
    expect_later(&mut alone, 3000, "500 INVITE a, 1500 INVITE a, 3000 500 caller");
}

#[test]
fn a_hop_may_answer_from_another_port_of_its_host() {
    let mut node = node();
    let invite = call(&mut node);
    expect(node.handle("127.0.0.3:6000", invite.respond(180, "")), "");
    expect(node.handle("127.0.0.2:6000", invite.respond(180, "")), "180 caller");
    expect_later(&mut node, 60_000, "");
    expect(node.handle("127.0.0.2:6000", from_caller("MESSAGE")), "");
}

#[test]
fn probes_order_the_contacts_of_a_router_that_only_redirects() {
    let mut node = Node::new(
        &config("", "", "probe_interval = '1s'\ndomain = 'a.example'").replace("mode = 'proxy'", ""),
        SAMPLE,
    );
    let hosts = |node: &mut Node| {
        let contacts = node.dip("tel:+447700900123");
        contacts
            .split('@')
            .skip(1)
            .map(|rest| rest.split(", ").next().unwrap().replace(";user=phone>", ""))
            .collect::<Vec<_>>()
    };
    assert_eq!(hosts(&mut node), ["a.example;q=1.0".to_owned(), format!("{B};q=0.9")]);
    let probe = expect_later(&mut node, 2000, "0 OPTIONS a, 1000 OPTIONS a, 2000 OPTIONS a");
    assert_eq!(
        (probe.first_line(), probe.header("Contact")),
        ("OPTIONS sip:a.example SIP/2.0", "<sip:portway@127.0.0.1:5060>")
    );
    assert_eq!(hosts(&mut node), [format!("{B};q=1.0"), "a.example;q=0.9".to_owned()]);
    // Being probed gives it no right to dip.
    expect(node.handle(A, from_caller("INVITE")), "");
    expect(node.handle(A, probe.respond(200, "")), "");
    assert_eq!(hosts(&mut node)[0], "a.example;q=1.0");
}
