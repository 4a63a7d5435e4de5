//! Calls that one process begins and another finishes.

use nix::sys::signal::Signal;
use portway::engine::{Counter, Secret};

use crate::proxy_wire::sipp;
use crate::support::calls::{A, B, call, config, expect, from_caller, in_dialog, node};
use crate::support::engine::{CALLER, Node};
use crate::support::router::{Process, Router};
use crate::support::sip::{Answer, Phone};
use crate::support::{PORTWAY, Ran, SAMPLE, Site, own_address, wait_for};

fn ack_for(failure: &Answer) -> String {
    let ack = Answer(from_caller("ACK"));
    ack.0.replace(&format!("To: {}", ack.header("To")), &format!("To: {}", failure.header("To")))
}

/// The INVITE as hop b has it, after a refused.
fn failed_over(first: &mut Node) -> Answer {
    let refused = call(first).respond(503, "");
    expect(first.handle(A, refused), "ACK a, INVITE b")
}

#[test]
fn a_response_with_no_transaction_reaches_the_caller_as_it_would_have() {
    let outside = config("", "trust_domain = false", "");
    for via in [CALLER, "pbx.invalid:7;rport", "192.0.2.1:5070", "127.0.0.1:5070;received=192.0.2.9"] {
        for code in [180, 200, 302, 486] {
            let mut first = Node::new(&outside, SAMPLE);
            let invite = from_caller("INVITE").replace(&format!("UDP {CALLER}"), &format!("UDP {via}"));
            let invite = first.handle(CALLER, invite).pop().unwrap().0;
            let response = invite.respond(code, "P-Asserted-Identity: <tel:+1>\r\nPrivacy: id\r\n");
            let mut second = Node::new(&outside, SAMPLE);
            let relayed = second.handle(A, &response);
            assert_eq!(relayed, [first.handle(A, &response).pop().unwrap()], "{via}");
            assert!(!relayed[0].0.0.contains("P-Asserted"));
            assert_eq!(second.counters.get(Counter::Stateless), 1);
        }
    }
    let invite = call(&mut node());
    expect(node().handle(A, invite.respond(100, "")), "");
    expect(node().handle(A, invite.respond(503, "")), "500 caller");
    let bye = expect(node().handle(CALLER, in_dialog(&invite, "BYE", "sip:x@h", true)), "BYE a");
    expect(node().handle(A, bye.respond(200, "")), "200 caller");
    let bye = expect(node().handle(A, in_dialog(&invite, "BYE", "sip:x@h", false)), "BYE caller");
    expect(node().handle(CALLER, bye.respond(200, "")), "200 a");
}

#[test]
fn no_response_is_relayed_to_an_address_that_did_not_ask() {
    let invite =
        node().handle(CALLER, from_caller("INVITE").replace(";branch", ";rport;branch")).pop().unwrap().0;
    let (response, ours) = (invite.respond(200, ""), invite.headers("Via")[0]);
    expect(node().handle(A, &response), "200 caller");
    let mut forged = vec![
        response.replace("received=127.0.0.1", "received=127.0.0.3"),
        response.replace("rport=5070", "rport=5071"),
        response.replace("call-1", "call-2"),
        response.replace("1 INVITE", "1 BYE"),
        response.replace(&format!("Via: {}\r\n", invite.headers("Via")[1]), ""),
    ];
    // Each digit of the branch and of the seal. The loop mark's seven before them say nothing of the way back.
    let sealed = ours.find(";s=").unwrap() + 10;
    for at in (sealed..sealed + 9).chain(ours.len() - 16..ours.len()) {
        let other = if &ours[at..=at] == "0" { "1" } else { "0" };
        forged.push(response.replace(ours, &format!("{}{other}{}", &ours[..at], &ours[at + 1..])));
    }
    for text in forged {
        let mut second = node();
        expect(second.handle(A, &text), "");
        assert_eq!(second.counters.get(Counter::StrayResponse), 1, "{text}");
    }
    expect(node().handle(B, &response), "");
    expect(Node::with_secret(&config("", "", ""), SAMPLE, Secret([2; 16])).handle(A, &response), "");
}

#[test]
fn a_cancel_and_its_ack_reach_the_hop_that_rings_after_a_failover() {
    let (invite, mut second) = (failed_over(&mut node()), node());
    let sent = second.handle(CALLER, from_caller("CANCEL"));
    let (at_a, at_b) = (sent[0].0.clone(), expect(sent, "CANCEL a, CANCEL b"));
    assert_eq!(at_b.first_line().replace("CANCEL", "INVITE"), invite.first_line());
    assert_eq!(at_b.headers("Via"), invite.headers("Via"));
    expect(second.handle(A, at_a.respond(481, "")), "");
    expect(second.handle(B, at_b.respond(200, "")), "200 caller");
    expect(second.handle(B, at_b.respond(200, "")), "");
    let terminated = expect(second.handle(B, invite.respond(487, "")), "487 caller");
    assert_eq!(
        expect(second.handle(CALLER, ack_for(&terminated)), "ACK b").headers("Via"),
        invite.headers("Via")
    );

    // Under anycast each message may meet another router.
    expect(node().handle(A, at_a.respond(481, "")), "");
    expect(node().handle(B, at_b.respond(200, "")), "200 caller");
    assert_eq!(
        expect(node().handle(CALLER, ack_for(&terminated)), "ACK a, ACK b").headers("Via"),
        invite.headers("Via")
    );
    assert_eq!(second.counters.get(Counter::Ported), 0);
}

#[test]
fn a_cancel_that_no_hop_knows_gets_one_481() {
    let mut node = node();
    let sent = node.handle(CALLER, from_caller("CANCEL"));
    expect(node.handle(B, sent[1].0.respond(481, "")), "");
    expect(node.handle(A, sent[0].0.respond(481, "")), "481 caller");
    expect(node.handle(A, from_caller("CANCEL").replace(CALLER, A)), "481 a");
}

#[test]
fn a_silent_hop_does_not_keep_the_481_from_the_caller() {
    let mut node = node();
    for expected in ["", "", "", "481 caller"] {
        let at_b = expect(node.handle(CALLER, from_caller("CANCEL")), "CANCEL a, CANCEL b");
        expect(node.handle(B, at_b.respond(481, "")), expected);
    }
}

#[test]
fn a_cancel_that_every_hop_sends_back_dies_out() {
    let mut node = Node::new(
        &config("", "", "").replace("to = [", "from = ['127.0.0.0/24']\nto = [").replacen("/24", "/25", 1),
        SAMPLE,
    );
    let (mut on_their_way, mut sent) = (node.handle(CALLER, from_caller("CANCEL")), 0);
    while let Some((message, hop)) = on_their_way.pop() {
        sent += 1;
        assert!(sent < 20);
        if message.kind() == "CANCEL" {
            let returned = message.0.replacen(
                "Via: ",
                &format!("Via: SIP/2.0/UDP {hop};branch=z9hG4bK{sent}\r\nVia: "),
                1,
            );
            on_their_way.extend(node.handle(&hop.to_string(), returned));
        }
    }
    assert!(sent > 2);
}

#[test]
fn a_retransmitted_invite_does_not_hide_the_hop_that_rings() {
    let (invite, mut second) = (failed_over(&mut node()), node());
    call(&mut second);
    expect(second.handle(B, invite.respond(200, "")), "200 caller");
}

#[test]
fn a_caller_is_screened_as_the_peer_that_called() {
    let outbound = format!("[[peer]]\nname = 'out'\nto = ['udp:{CALLER}']\n");
    let by_port = config("", "trust_domain = false", "").replace("'127.0.0.1'", "'127.0.0.1:7000'");
    for (config, source) in
        [(config("", "trust_domain = false", "") + &outbound, CALLER), (by_port, "127.0.0.1:7000")]
    {
        let invite = Node::new(&config, SAMPLE).handle(source, from_caller("INVITE")).pop().unwrap().0;
        let response = invite.respond(200, "P-Asserted-Identity: <tel:+1>\r\nPrivacy: id\r\n");
        assert!(
            !expect(Node::new(&config, SAMPLE).handle(A, response), "200 caller").0.contains("P-Asserted")
        );
    }
}

#[test]
fn a_call_is_still_found_after_a_reload_a_port_or_a_release() {
    let invite = failed_over(&mut node());
    let branch = |message: &Answer| message.headers("Via")[0].split(";branch=").nth(1).unwrap().to_owned();
    let reordered = config("", "trusted = true", "").replace("['a', 'b']", "['b', 'a']");
    assert_eq!(
        branch(&Node::new(&reordered, SAMPLE).handle(CALLER, from_caller("CANCEL"))[0].0),
        branch(&invite)
    );

    // No route leads there any more, but the hop has been heard from.
    let mut moved = Node::new(&config("", "", "").replace("['a', 'b']", "['a']"), SAMPLE);
    expect(moved.handle(B, invite.respond(183, "")), "183 caller");
    let sent = moved.handle(CALLER, from_caller("CANCEL"));
    assert_eq!(branch(&sent[0].0), branch(&invite));
    expect(sent, "CANCEL b, CANCEL a");

    let on_release = config("", "query = 'on_release'", "").replace("['a', 'b']", "['a']")
        + "[[route]]\nrn = '*'\nvia = ['b']";
    let mut first = Node::new(&on_release, SAMPLE);
    let released = call(&mut first).respond(404, "");
    let invite = expect(first.handle(A, released), "ACK a, INVITE b");
    let cancel =
        expect(Node::new(&on_release, SAMPLE).handle(CALLER, from_caller("CANCEL")), "CANCEL a, CANCEL b");
    assert_eq!(branch(&cancel), branch(&invite));
}

#[test]
fn a_re_invite_is_cancelled_and_its_failure_acknowledged() {
    let invite = call(&mut node());
    let request = |method| in_dialog(&invite, method, "sip:x@h", true).replace(&format!("bK{method}"), "bK2");
    let again = expect(node().handle(CALLER, request("INVITE")), "100 caller, INVITE a");
    for method in ["CANCEL", "ACK"] {
        assert_eq!(
            expect(node().handle(CALLER, request(method)), &format!("{method} a")).headers("Via"),
            again.headers("Via")
        );
    }
}

/// A proxy whose first hop is closed, so that every call fails over.
fn start_proxy<'a>(site: &'a Site, name: &str, listen: &[String], next: &str) -> Router<'a> {
    let tls = "[tls]\ncertificate = 'router.pem'\nkey = 'router.key'\nca = 'ca.pem'";
    let file = format!("{name}.toml");
    if !site.path(&file).exists() {
        site.write(
            &file,
            format!(
                "data = '{name}'\nworkers = 2\n{tls}\n[sip]\nmode = 'proxy'\nlisten = {listen:?}\n\
                 [[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']\n[[peer]]\nname = 'closed'\nto = ['udp:{}']\n\
                 [[peer]]\nname = 'next'\nto = ['{next}']\n[[route]]\ndefault = true\nvia = ['closed', 'next']",
                own_address()
            ),
        );
        Ran::of(site.tool(PORTWAY).args(["build", "--data", name, "-"]), SAMPLE.as_bytes()).ok();
    }
    Router::from_command(site, site.tool(PORTWAY).args(["serve", "--config", &file]))
}

/// Half of the calls are answered and half cancelled, all after the router has been killed and started again.
fn ring_through_a_kill(inward: &str, calls: u32) {
    let (site, [callee, own, front]) = (Site::new(), [(); 3].map(|()| own_address()));
    site.make_certificates(&["router"]);
    let both = |address, other: &str| {
        Vec::from_iter(
            std::collections::BTreeSet::from(["udp", other]).iter().map(|it| format!("{it}:{address}")),
        )
    };
    let start = || start_proxy(&site, "data", &both(own, inward), &format!("udp:{callee}"));
    let mut router = start();
    // SIPp has no TLS, so another proxy stands before this one.
    let before =
        (inward == "tls").then(|| start_proxy(&site, "front", &both(front, "tls"), &format!("tls:{own}")));
    let (transport, entrance) = if before.is_some() { ("udp", front) } else { (inward, own) };

    let mut ringer =
        Process::start(&site, sipp(&site, "ringer", "udp", calls).args(["-p", &callee.port().to_string()]));
    crate::proxy_wire::wait_until_listening("udp", callee);
    let mut callers = ["caller", "canceller"].map(|scenario| {
        let mut caller = sipp(&site, scenario, transport, calls / 2);
        caller.args([
            "-l",
            "1000",
            "-max_reconnect",
            "50",
            "-reconnect_close",
            "false",
            "-reconnect_sleep",
            "1000",
        ]);
        Process::start(&site, caller.args(["-p", &own_address().port().to_string(), &entrance.to_string()]))
    });
    router.wait_for_count("outcomes", "relayed", calls.into());
    assert_eq!(router.status()["proxy"]["served"], 0);
    router.process.signal(Signal::SIGKILL);
    router.process.wait();
    let router = start();
    for caller in &mut callers {
        caller.wait();
        let log = caller.log();
        let line = log.lines().rfind(|line| line.contains("Successful call")).unwrap();
        // SIPp fails the call by which it finds that its connection has closed.
        let expected = calls / 2 - u32::from(inward == "tcp");
        assert!(line.rsplit('|').next().unwrap().trim().parse::<u32>().unwrap() >= expected, "{line}");
    }
    assert!(inward == "tcp" || ringer.wait().success());
    assert!(router.status()["proxy"]["stateless"].as_u64() >= Some(calls.into()));
}

#[test]
fn a_thousand_calls_ring_through_a_kill() {
    ring_through_a_kill("udp", 1000);
}

#[test]
fn callers_that_listen_on_tcp_are_reached_again() {
    ring_through_a_kill("tcp", 100);
}

#[test]
fn callers_that_listen_on_tls_are_reached_again() {
    ring_through_a_kill("tls", 100);
}

#[test]
fn sigquit_stops_at_once_and_the_next_process_finishes_the_call() {
    let (site, own) = (Site::with_table(SAMPLE), own_address());
    let callee = Phone::new(own);
    let start = || {
        let listen = format!("udp:{own}");
        crate::proxy_wire::proxy(
            &site,
            "drain_timeout = '5m'",
            "",
            &[format!("udp:{}", callee.address())],
            &["--listen", &listen],
        )
    };
    let mut router = start();
    let caller = router.phone();
    assert_eq!(caller.dip("+447700900123").code(), 100);
    let invite = callee.receive().0;
    router.process.signal(Signal::SIGQUIT);
    assert!(router.process.wait().success());
    let _router = start();
    callee.send(invite.respond(200, ""));
    assert_eq!(caller.receive().0.code(), 200);
}

#[test]
fn a_floating_address_may_be_elsewhere_and_its_hops_are_not_blamed() {
    let site = Site::with_table(SAMPLE);
    let rest = format!(
        "[sip]\nlisten = ['udp:192.0.2.77:0', 'tcp:192.0.2.77:0', 'udp:[2001:db8::77]:0']\n[enum]\nlisten = ['192.0.2.77:0']\n\
         [[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\nto = ['udp:{}']\nprobe_interval = '100ms'\n[[route]]\ndefault = true\nvia = ['a']",
        own_address()
    );
    site.write("portway.toml", &rest);
    site.run(&["serve", "--config", "portway.toml"]).refused(&["192.0.2.77", "floating = true"]);
    site.write("portway.toml", format!("floating = true\n{rest}"));
    let router = Router::from_command(&site, &mut site.command(&["serve", "--config", "portway.toml"]));
    let first = router.status()["last_second"]["time"].clone();
    let status = wait_for("a second to pass", || {
        Some(router.status()).filter(|it| it["last_second"]["time"] != first)
    });
    assert!(status["proxy"]["probes"] == 0 && status["alarms"] == serde_json::json!({}), "{status}");
    site.write("portway.toml", rest);
    site.run(&["reload"]).refused(&["`floating` has changed"]);
}
