//! A caller that a rule withholds stays hidden through a whole proxied call, however that goes.

use crate::support::SAMPLE;
use crate::support::calls::{A, B, config, expect, from_caller, in_dialog};
use crate::support::engine::{CALLER, Node};
use crate::support::sip::Answer;

const ANONYMOUS: &str = "\"Anonymous\" <sip:anonymous@anonymous.invalid>;tag=1";
const ORIGINAL: &str = "<sip:+441632960001@caller.invalid>;tag=1";

fn node(a: &str) -> Node {
    Node::new(&(config("", "trusted = true", a) + "[[rule]]\nname = 'w'\naction = 'withhold'"), SAMPLE)
}

fn call(node: &mut Node) -> Answer {
    let rows = "P-Asserted-Identity: <tel:+441632960001>\r\nPrivacy: none\r\nprivacy: header\r\ny: signed.441632960001\r\n\
                Remote-Party-ID: <sip:441632960001@x>\r\ns: from 441632960001\r\nCall-ID";
    expect(
        node.handle(CALLER, from_caller("INVITE").replace("Call-ID", rows).replace("From:", "f:")),
        "100 caller, INVITE a",
    )
}

#[track_caller]
fn assert_hidden(message: &Answer) {
    assert_eq!(message.header("From"), ANONYMOUS);
    assert!(!message.0.contains("1632960001"), "{}", message.0);
}

#[test]
fn the_asserted_identity_stays_inside_the_trust_domain_and_the_caller_gets_its_own_from_back() {
    let node = &mut node("trust_domain = false");
    let outside = call(node);
    assert_hidden(&outside);
    assert_eq!(outside.header("Privacy"), "id;header");

    let sent = node.handle(A, outside.respond(503, ""));
    assert_hidden(&sent[0].0);
    let inside = expect(sent, "ACK a, INVITE b");
    assert_eq!(
        [inside.header("From"), inside.header("P-Asserted-Identity")],
        [ANONYMOUS, "<tel:+441632960001>"]
    );
    assert_eq!(inside.0.matches("1632960001").count(), 2);
    for code in [180, 200, 200] {
        let response = expect(node.handle(B, inside.respond(code, "")), &format!("{code} caller"));
        assert_eq!(response.header("From"), ORIGINAL);
    }
}

#[test]
fn later_requests_of_the_dialog_hide_it_too_even_after_a_restart() {
    let invite = call(&mut node("trust_domain = false"));
    // The rule has gone meanwhile.
    let node = &mut Node::new(&config("", "", "trust_domain = false"), SAMPLE);
    let as_the_caller_knows_it = Answer(invite.0.replace(ANONYMOUS, ORIGINAL));
    for method in ["ACK", "UPDATE"] {
        let request = in_dialog(&as_the_caller_knows_it, method, &format!("sip:b@{A}"), true)
            .replace("Call-ID", "P-Asserted-Identity: <tel:+441632960001>\r\nCall-ID");
        let sent = expect(node.handle(CALLER, request), &format!("{method} a"));
        assert_hidden(&sent);
        if method == "UPDATE" {
            assert_eq!(expect(node.handle(A, sent.respond(200, "")), "200 caller").header("From"), ORIGINAL);
        }
    }
    let bye =
        expect(node.handle(A, in_dialog(&invite, "BYE", &format!("sip:a@{CALLER}"), false)), "BYE caller");
    assert!(bye.header("From").contains("+447700900123") && bye.headers("Privacy").is_empty());
    let answer = bye.respond(200, "P-Asserted-Identity: <tel:+441632960001>\r\n");
    assert!(!expect(node.handle(CALLER, answer), "200 a").0.contains("1632960001"));
}

#[test]
fn a_peer_that_ignores_record_route_stays_hidden() {
    let node = &mut Node::new(
        &(config("", "ignores_record_route = true", "") + "[[rule]]\nname = 'w'\naction = 'withhold'"),
        SAMPLE,
    );
    let bye = from_caller("BYE").replace(">\r\nCall-ID", ">;tag=callee\r\nCall-ID");
    assert_hidden(&expect(node.handle(CALLER, bye), "BYE a"));
    assert_eq!(node.counters.get_for_rule(&node.routing.policy.rules[0]), 0);
}

#[test]
fn a_cancel_and_a_followed_redirect_hide_it() {
    let ringing = &mut node("");
    let invite = call(ringing);
    ringing.handle(A, invite.respond(180, ""));
    assert_hidden(&expect(ringing.handle(CALLER, from_caller("CANCEL")), "200 caller, CANCEL a"));
    let restarted = node("").handle(CALLER, from_caller("CANCEL"));
    restarted.iter().for_each(|(cancel, _)| assert_hidden(cancel));
    expect(restarted, "CANCEL a, CANCEL b");

    let node = &mut node("trusted = true");
    let moved = call(node).respond(302, &format!("Contact: <sip:+447700900123@{B}?Privacy=none>\r\n"));
    let invite = expect(node.handle(A, moved), "ACK a, INVITE b");
    assert_eq!([invite.header("From"), invite.header("Privacy")], [ANONYMOUS, "id;header"]);
}

#[test]
fn a_redirect_asks_for_privacy_and_a_proxy_that_follows_it_obeys() {
    let rules = format!(
        "rule = [{{ name = 'w', action = 'withhold' }}]\nroute = [{{ default = true, via = ['b'] }}]\npeer = [{{ name = 'b', from = ['127.0.0.1'], to = ['udp:{B}'] }}]"
    );
    let redirect = Node::new(&rules, SAMPLE).ask(from_caller("INVITE"));
    assert_eq!(redirect.header("Privacy"), "id");

    let node = &mut Node::new(
        &config("", "", "trusted = true").replace("name = 'b'", "name = 'b'\ntrust_domain = false"),
        SAMPLE,
    );
    let asserted =
        from_caller("INVITE").replace("Call-ID", "P-Asserted-Identity: <tel:+441632960001>\r\nCall-ID");
    let moved = expect(node.handle(CALLER, asserted), "100 caller, INVITE a")
        .respond(302, &format!("Contact: {}\r\n", redirect.header("Contact")));
    let invite = expect(node.handle(A, moved), "ACK a, INVITE b");
    assert_eq!((invite.header("Privacy"), invite.headers("P-Asserted-Identity").len()), ("id", 0));
}
