//! Query policies, the wait for a remote dip, the check of the caller, and kept redirects, on the test's clock.

use portway::engine::{Counter, Task};
use portway::route::{Knowledge, RemoteAnswer};

use crate::support::SAMPLE;
use crate::support::calls::{A, B, expect, expect_drained, expect_later, from_caller};
use crate::support::engine::{CALLER, Node, ported_to};
use crate::support::sip::{Answer, request};

const REMOTE: &str = "[[dip]]\nprefixes = ['+44']\n{keys}\n[[dip.source]]\nenum = '127.0.0.9'\n";

/// The range's holder is a, and the ported number's RN leads to b.
fn proxy(network: &str, holder: &str, rest: &str) -> Node {
    let config = format!(
        "[network]\n{network}\n[sip]\nmode = 'proxy'\n[[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']\n[[peer]]\nname = 'a'\nto = ['udp:{A}']\n{holder}\n\
         [[peer]]\nname = 'b'\nto = ['udp:{B}']\n[[route]]\nrn = '+447992'\nvia = ['b']\n[[route]]\nnumber = '+44'\nvia = ['a']\n[[route]]\nown = true\nvia = ['a']\n{rest}"
    );
    Node::new(&config, SAMPLE)
}

fn remote(keys: &str) -> String {
    REMOTE.replace("{keys}", keys)
}

fn user(invite: &Answer) -> &str {
    invite.first_line().split([':', '@']).nth(1).unwrap()
}

#[test]
fn each_policy_dips_only_its_own_calls() {
    let table = "number,rn,hosted\n+447700900123,+447992000,\n+447700900125,,no\n+441632960123,+447992000,\n";
    let routes = "[[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']\nredirect_unchanged = true\n[[peer]]\nname = 'other'\nfrom = ['127.0.0.2']\nquery = 'always'";
    let (rn, npdi, plain) = (";npdi;rn=+447992000", ";npdi", "");
    // In our range: ported, hosted, and neither. Then a ported number of another's.
    for (network, expected) in [
        ("query = 'always'", [rn, npdi, "404", rn]),
        ("query = 'own_ranges'", [rn, npdi, "404", plain]),
        ("query = 'on_release'", [rn, plain, "404", plain]),
        ("query = 'never'", [plain, plain, "404", plain]),
        ("query = 'never'\nrelease_code = 380", ["380", plain, "380", plain]),
    ] {
        let mut node = Node::new(&format!("[network]\nranges = ['+4477009']\n{network}\n{routes}"), table);
        for (number, expected) in
            ["+447700900123", "+447700900124", "+447700900125", "+441632960123"].into_iter().zip(expected)
        {
            let expected =
                if expected.len() == 3 { expected.to_owned() } else { format!("<tel:{number}{expected}>") };
            assert_eq!(node.dip(&format!("tel:{number}")), expected, "{network}");
        }
        assert_eq!(node.dip_from("127.0.0.2:5060", "tel:+441632960123"), format!("<tel:+441632960123{rn}>"));
    }
}

#[test]
fn a_release_leads_to_one_dip() {
    for (network, code) in [("", 380), ("", 404), ("", 410), ("ranges = ['+4477']", 404)] {
        let mut node = proxy(&format!("query = 'on_release'\n{network}"), "", "");
        if !network.is_empty() {
            node.apply("number,rn,hosted\n+447700900123,+447992000,yes\n");
        }
        let first = expect(node.handle(CALLER, from_caller("INVITE")), "100 caller, INVITE a");
        let second = expect(node.handle(A, first.respond(code, "")), "ACK a, INVITE b");
        assert_eq!([user(&first), user(&second)], ["+447700900123", "+447700900123;npdi;rn=+447992000"]);
        expect(node.handle(A, first.respond(code, "")), "ACK a");
        expect(node.handle(B, second.respond(404, "")), "ACK b, 404 caller");
        assert_eq!(
            [Counter::AwaitingRelease, Counter::ReleaseFollowed, Counter::Ported]
                .map(|counter| node.counters.get(counter)),
            [1; 3]
        );
    }
    // A number that is not ported has nowhere else to go, and other failures are no release.
    for (number, code, expected) in [("124", 380, "404"), ("124", 410, "410"), ("123", 486, "486")] {
        let mut node = proxy("query = 'on_release'", "", "");
        let invite =
            expect(node.handle(CALLER, from_caller("INVITE").replace("123", number)), "100 caller, INVITE a");
        expect(node.handle(A, invite.respond(code, "")), &format!("ACK a, {expected} caller"));
    }
}

#[test]
fn a_proxied_call_waits_for_its_remote_dip_and_can_be_cancelled_meanwhile() {
    let mut node = proxy("", "", &remote(""));
    expect(node.handle(CALLER, from_caller("INVITE")), "100 caller");
    expect(node.handle(CALLER, from_caller("INVITE")), "100 caller");
    // The source overrules our own row.
    assert_eq!(user(&expect(node.reply(ported_to(None)), "INVITE a")), "+447700900123;npdi");
    assert!(node.tasks.is_empty());

    let mut node = proxy("", "", &remote(""));
    expect(node.handle(CALLER, from_caller("INVITE")), "100 caller");
    expect(node.handle(CALLER, from_caller("CANCEL")), "200 caller, 487 caller");
    expect(node.reply(ported_to(Some("+447992000"))), "");
    expect(node.handle(CALLER, from_caller("ACK")), "");
    expect_drained(&mut node);
}

#[test]
fn a_dip_that_fails_or_is_never_answered_adds_no_npdi_or_refuses() {
    for (keys, outcome) in [("", "INVITE a"), ("on_failure = 'refuse'", "503 caller")] {
        for is_lost in [false, true] {
            let mut node = proxy("", "", &remote(keys));
            expect(node.handle(CALLER, from_caller("INVITE")), "100 caller");
            let sent = if is_lost {
                expect_later(&mut node, 1900, &format!("1500 {outcome}"))
            } else {
                expect(node.reply(|_| None), outcome)
            };
            assert!(!sent.0.contains("npdi") && node.counters.get(Counter::RemoteFailed) == 1);
        }
    }
    // A redirect must let the call go on, though its Contact says nothing new; and must not be kept.
    let mut node =
        Node::new(&format!("[sip]\nredirect_code = 301\nredirect_expires = '1h'\n{}", remote("")), SAMPLE);
    let invite = request("INVITE", "tel:+447700900123", CALLER);
    expect(node.handle(CALLER, &invite), "");
    let answer = expect(node.reply(|_| None), "302 caller");
    assert_eq!((answer.header("Contact"), answer.headers("Expires").len()), ("<tel:+447700900123>", 0));
    expect(node.handle(CALLER, &invite), "");
    assert_eq!(expect(node.reply(ported_to(Some("+4479"))), "301 caller").header("Expires"), "29");
}

#[test]
fn a_release_can_lead_to_a_remote_dip_and_an_answer_counts_only_for_its_own_number() {
    let mut node = proxy("query = 'on_release'", "", &remote(""));
    let invite = expect(node.handle(CALLER, from_caller("INVITE")), "100 caller, INVITE a");
    expect(node.handle(A, invite.respond(380, "")), "ACK a");
    node.apply("number,target\n+447700900123,+447700900999\n");
    expect(node.reply(ported_to(Some("+447992111"))), "");
    assert_eq!(
        user(&expect(node.reply(ported_to(Some("+447992222"))), "INVITE b")),
        "+447700900999;npdi;rn=+447992222"
    );
}

#[test]
fn calls_that_need_no_dip_ask_nobody() {
    let peers = "[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\ntrusted = true\nredirect_unchanged = true";
    let mut node = Node::new(
        &format!("{peers}\n{}", remote("except = ['+4416']")),
        "number,rn,target\n+4480*,!,\n+449*,,!\n+441632960123,+4479,\n",
    );
    for (uri, expected) in [
        ("tel:+448081570000", "<tel:+448081570000>"),
        ("tel:+449098790123", "403"),
        ("tel:+447700900123;npdi", "<tel:+447700900123;npdi>"),
        ("tel:+441632960123", "<tel:+441632960123;npdi;rn=+4479>"),
        ("tel:112", "<tel:112>"),
    ] {
        assert_eq!(node.dip(uri), expected);
    }
    assert!(node.tasks.is_empty());
}

#[test]
fn the_callers_number_is_checked_against_what_the_peer_serves() {
    let table = "number,rn,carrier\n+447700900001,+447995,\n+447700900002,,Ours\n+442079460002,+447992,\n+442079460003,,Theirs\n";
    for refuse in [false, true] {
        let check = format!(
            "caller_check = {{ rn = ['+447995'], carriers = ['Ours'], ranges = ['+442079460'], refuse = {refuse} }}"
        );
        let mut node = Node::new(
            &format!(
                "[network]\ncountry = 'GB'\n[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\nredirect_unchanged = true\n{check}"
            ),
            table,
        );
        let mut code = |caller: &str, called: &str| {
            node.ask(request("INVITE", called, CALLER).replace("+441632960001", caller)).code()
        };
        for caller in ["+447700900001", "+447700900002", "02079460001", "anonymous"] {
            assert_eq!(code(caller, "tel:+447700900123"), 302, "{caller}");
        }
        for caller in ["+442079460002", "+442079460003", "+12025550143"] {
            assert_eq!(
                [code(caller, "tel:+447700900123"), code(caller, "tel:999")],
                [if refuse { 403 } else { 302 }, 302],
                "{caller}"
            );
        }
        assert_eq!(
            [Counter::CallerServed, Counter::CallerAnonymous, Counter::CallerForeign]
                .map(|counter| node.counters.get(counter)),
            [3, 1, 3]
        );
    }
}

/// Has peer a redirect a call, and returns where the next call to that number goes first.
fn redirected(node: &mut Node, code: u16, rows: &str, later_ms: u64) -> String {
    let call = |branch: &str| from_caller("INVITE").replace("123", "124").replace("z9hG4bK1", branch);
    let invite = expect(node.handle(CALLER, call("z9hG4bK1")), "100 caller, INVITE a");
    node.handle(A, invite.respond(code, rows));
    node.wait(later_ms);
    node.handle(CALLER, call("z9hG4bK2"))[1].1.to_string()
}

#[test]
fn a_redirect_is_kept_only_as_long_as_it_says() {
    const CONTACT: &str = "Contact: <tel:+447700900124;npdi;rn=+447992000>";
    for (holder, code, rest, later_ms, goes_to) in [
        ("trusted = true", 302, "", 0, A),
        ("trusted = true", 301, "", 0, A),
        ("trusted = true", 302, "\r\nExpires: 10", 9_999, B),
        ("trusted = true", 302, "\r\nExpires: 10", 10_000, A),
        ("trusted = true", 302, ";expires=0\r\nExpires: 10", 0, A),
        ("trusted = true", 302, "\r\nExpires: 4000000000", 86_400_000, A),
        ("trusted = true\nlearn = true", 302, "", 0, A),
        ("", 302, "\r\nExpires: 10", 0, A),
    ] {
        let mut node = proxy("", holder, "");
        assert_eq!(
            redirected(&mut node, code, &format!("{CONTACT}{rest}\r\n"), later_ms),
            goes_to,
            "{holder} {code} {rest}"
        );
        assert!(node.tasks.is_empty());
    }
}

#[test]
fn a_301_teaches_only_about_the_number_that_was_called() {
    for (contact, is_learned) in [
        ("+447700900124;npdi;rn=+447992000", true),
        ("+447700900999;npdi;rn=+447992000", false),
        ("+447700900124;npdi;rn=+447992000;rn=+4479921", false),
        ("+447700900124;npdi", false),
        ("+447700900124;npdi;rn=+447999>, <tel:+447700900124;npdi;rn=+447992000", false),
        ("+447700900124;npdi;rn=+447992000>;expires=0;x=<", false),
    ] {
        let mut node = proxy("", "trusted = true\nlearn = true", "");
        assert_eq!(
            redirected(&mut node, 301, &format!("Contact: <tel:{contact}>\r\n"), 0),
            if is_learned { B } else { A }
        );
        let taught = |task: &Task| matches!(task, Task::Learn(port) if format!("{} {:?}", port.number, port.rn) == "+447700900124 Some(+447992000)");
        assert_eq!(
            node.tasks.iter().map(taught).collect::<Vec<_>>(),
            &[true][..is_learned.into()],
            "{contact}"
        );
    }
}

#[test]
fn a_redirect_that_may_soon_be_wrong_or_is_for_one_caller_is_not_permanent() {
    let table = "number,rn,caller,valid_until\n+447700900123,+4479,,\n+447700900124,+4479,,2030-01-01 00:01:00\n+447700900125,+4479,+33,\n";
    let mut node = Node::new("[sip]\nredirect_code = 301\nredirect_expires = '1h'", table);
    for (last, code, expires) in [(3, 301, &["3600"][..]), (4, 302, &["59"]), (5, 302, &[])] {
        let answer = node.ask(request("INVITE", &format!("tel:+44770090012{last}"), CALLER));
        assert_eq!((answer.code(), &answer.headers("Expires")[..]), (code, expires));
    }
}

#[test]
fn a_source_that_fails_or_lacks_the_number_never_says_that_it_is_gone() {
    // Its row has our RN, so it must take the `own` route, and not the one for its number.
    let mut node =
        proxy("rn = ['+4479920']", "", &format!("[[route]]\nnumber = '+4477'\nvia = ['b']\n{}", remote("")));
    expect(node.handle(CALLER, from_caller("INVITE")), "100 caller");
    let lacking = |number| Some(RemoteAnswer { knowledge: Knowledge::NoRecord, ..ported_to(None)(number)? });
    assert_eq!(user(&expect(node.reply(lacking), "INVITE a")), "+447700900123;npdi");

    let mut node = proxy("query = 'on_release'", "", &remote(""));
    let invite = expect(node.handle(CALLER, from_caller("INVITE")), "100 caller, INVITE a");
    node.handle(A, invite.respond(380, ""));
    expect(node.reply(|_| None), "503 caller");
}

#[test]
fn a_followed_contact_is_dipped_and_refused_as_a_call_to_it_would_be() {
    let redirected = |contact: &str| {
        let dip = remote("").replace("+44", "+4416");
        let mut node = proxy("rn = ['+447991']", "trusted = true", &dip);
        let invite = expect(
            node.handle(CALLER, request("INVITE", "tel:+442079460001", CALLER)),
            "100 caller, INVITE a",
        );
        let sent = node.handle(A, invite.respond(302, &format!("Contact: <tel:{contact}>\r\n")));
        (node, sent)
    };
    let (mut node, sent) = redirected("+441632960001");
    expect(sent, "ACK a");
    let invite = expect(node.reply(ported_to(Some("+447992000"))), "INVITE b");
    assert_eq!(user(&invite), "+441632960001;npdi;rn=+447992000");

    let (mut node, _) = redirected("+441632960001;npdi;rn=+447991000");
    expect(node.reply(ported_to(None)), "404 caller");
    // The 302 would only bring the caller back here.
    expect(redirected("+442079460001;npdi;rn=+447991000").1, "ACK a, 404 caller");
    expect(redirected("+33123456789").1, "ACK a, 302 caller");
}
