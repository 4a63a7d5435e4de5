//! Whose a number is, from rows, our codes, ranges and remote dips; and the routes and rows that refuse or translate.

use portway::engine::{Counter, Task};
use portway::number::Number;
use portway::route::{Knowledge, RemoteAnswer};

use crate::enum_answers::gist;
use crate::support::calls::{A, B, expect, from_caller};
use crate::support::engine::{CALLER, Node, ported_to};
use crate::support::routes::{TRUSTED, check, routes, senders};
use crate::support::sip::request;
use crate::support::web::{WebServer, http};
use crate::support::{SAMPLE, Site};

const NETWORK: &str = "[network]\ncountry = 'GB'\nrn = ['512345']\ncic = ['0110']\nranges = ['+441632960']\n";

fn node(rest: &str, table: &str) -> Node {
    let all = routes(&[("own = true", "core"), ("default = true", "transit")]);
    Node::new(&format!("{NETWORK}{}{all}{rest}", senders("")), table)
}

fn remote(keys: &str) -> String {
    format!("[[dip]]\nprefixes = ['+44', '+388']\n{keys}\n[[dip.source]]\nenum = '127.0.0.9'\n")
}

/// The user part and host for a trusted call that has to wait for `answer`.
#[track_caller]
fn after_asking(node: &mut Node, user: &str, answer: impl FnOnce(Number) -> Option<RemoteAnswer>) -> String {
    assert_eq!(node.handle(TRUSTED, request("INVITE", &format!("sip:{user}@h"), TRUSTED)), [], "{user}");
    let gist = node.reply(answer).remove(0).0.gist();
    gist.replace("<sip:", "").replace(";rn-context=+44", "").replace(";user=phone>", "")
}

#[test]
fn rows_codes_and_ranges_say_whose_it_is() {
    let table = "number,rn,cic,hosted\n+441632960123,5999000,,\n+441632960124,,,no\n+441632960125,,0288,\n+441632960126,5123457,,\n\
                 +448081570001,,0110,\n+442079460001,5123457,,\n+442079460002,5123450,,no\n+441632960990,,,no\n";
    let more = routes(&[
        ("rn = '5123457'", "node7"),
        ("rn = '5'", "others"),
        ("cic = '0288'", "cic"),
        ("number = '+44163296099'", "reseller"),
        ("number = '+441632'", "area"),
    ]);
    let mut node = node(&more, table);
    check(
        &mut node,
        TRUSTED,
        &[
            ("+441632960123;npdi", "+441632960123;npdi;rn=5999000;rn-context=+44@others"),
            ("+441632960125;npdi", "+441632960125;cic=0288;cic-context=+44;npdi@cic"),
            ("+441632960100;npdi", "+441632960100;npdi@core"),
            ("+441632960124", "404"),
            ("+441632960124;npdi", "404"),
            ("+441632960990", "+441632960990;npdi@reseller"),
            ("+441632960126;npdi", "+441632960126;npdi@node7"),
            ("+442079460001", "+442079460001;npdi;rn=5123457;rn-context=+44@node7"),
            ("+442079460001;npdi;rn=+445123457", "+442079460001;npdi;rn=+445123457@node7"),
            ("+442079460001;npdi;rn=+445123450", "+442079460001;npdi;rn=+445123450@core"),
            ("+442079460002", "404"),
            ("+448081570001", "+448081570001;npdi@core"),
            ("+448081570001;npdi;cic=+440110", "+448081570001;npdi@core"),
            ("+448081570001;cic=0110;cic-context=+33", "+448081570001;cic=0110;cic-context=+33@transit"),
        ],
    );
}

#[test]
fn a_remote_dip_says_whose_it_is_however_the_call_comes() {
    let mut node = node(&remote(""), "number,rn,hosted\n+442079460009,,yes\n+441632960009,5999000,\n");
    let (ours, theirs, down) = (Some(Some("5123450")), Some(Some("5999000")), None);
    for (user, answer, expected) in [
        ("+442079460001;npdi;rn=5123450", ours, "+442079460001;npdi;rn=5123450@core"),
        ("+442079460001;npdi;rn=5123450", theirs, "404"),
        ("+442079460001;npdi;rn=5123450", down, "503"),
        ("+441632960001;npdi", theirs, "+441632960001;npdi;rn=5999000@transit"),
        ("+441632960001;npdi", Some(None), "+441632960001;npdi@core"),
        ("+441632960001;npdi", down, "+441632960001;npdi@core"),
        // The range holder has nowhere else to send it.
        ("+441632960009", down, "+441632960009;npdi;rn=5999000@transit"),
    ] {
        assert_eq!(
            after_asking(&mut node, user, |number| ported_to(answer?)(number)),
            expected,
            "{user} {answer:?}"
        );
    }
    check(
        &mut node,
        TRUSTED,
        &[("+442079460009;npdi;rn=+445123450", "+442079460009;npdi;rn=+445123450@core")],
    );

    // The donor's only row was that it hosted the number.
    node.apply("number,action\n+442079460009,delete\n");
    let sent_on = after_asking(&mut node, "+442079460009;npdi;rn=5123450", ported_to(Some("5999000")));
    assert_eq!(sent_on, "+442079460009;npdi;rn=5999000@transit");
}

#[test]
fn a_failed_dip_can_fall_back_on_the_table() {
    let cached = "[sip]\nredirect_code = 301\nredirect_expires = '1h'\n";
    let mut node = node(&(remote("on_failure = 'table'") + cached), SAMPLE);
    assert_eq!(
        after_asking(&mut node, "+447700900123", |_| None),
        "+447700900123;npdi;rn=+447992000@transit"
    );
    assert_eq!(after_asking(&mut node, "+447700900124", |_| None), "+447700900124@transit");
    assert_eq!([Counter::FellBack, Counter::RemoteFailed].map(|counter| node.counters.get(counter)), [1, 1]);
    node.handle(CALLER, request("INVITE", "tel:+447700900123", CALLER));
    let answer = node.reply(|_| None).remove(0).0;
    assert_eq!((answer.code(), answer.headers("Expires").len()), (302, 0));
}

#[test]
fn a_row_that_is_never_marked_takes_off_a_bare_npdi() {
    check(
        &mut node("", "number,rn\n+1800*,!\n"),
        TRUSTED,
        &[
            ("+18005550123;npdi", "+18005550123@transit"),
            ("+18005550123;npdi;cic=+10288", "+18005550123;cic=+10288@transit"),
            ("+18005550123;npdi;rn=+1202", "+18005550123;npdi;rn=+1202@transit"),
        ],
    );
}

#[test]
fn a_route_can_refuse_and_can_take_any_other_rn() {
    let refusals = "[[route]]\nrn = '*'\nrefuse = 404\n[[route]]\nnumber = '+449'\nrefuse = 603\n[[route]]\nrn = '5123459'\nrefuse = 480\n";
    let table = "number,rn\n+447700900123,+447992000\n+447700900124,+447993000\n+447700900125,5123450\n+447700900126,5123459\n";
    let more = format!("{refusals}{}", routes(&[("rn = '+447992'", "direct")]));
    let mut node = node(&more, table);
    check(
        &mut node,
        CALLER,
        &[
            ("+447700900123", "+447700900123;npdi;rn=+447992000@direct"),
            ("+447700900124", "404"),
            ("+447700900125", "+447700900125;npdi;rn=5123450;rn-context=+44@core"),
            ("+447700900126", "480"),
            ("+447700900127", "+447700900127;npdi@transit"),
            ("+449098790123", "603"),
        ],
    );
    assert_eq!(gist(&mut node, "+447700900124").0, "no data");
    assert_eq!(node.counters.get(Counter::RefusedByRoute), 4);

    for mode in ["proxy", "redirect_ported"] {
        let mut node =
            Node::new(&format!("[sip]\nmode = '{mode}'\n[[route]]\ndefault = true\nrefuse = 488"), SAMPLE);
        expect(node.handle(CALLER, from_caller("INVITE")), "488 caller");
        expect(node.handle(CALLER, from_caller("INVITE").replace("+447700900123", "112")), "404 caller");
    }
}

#[test]
fn a_target_can_keep_the_last_digits_or_only_lift_a_bar() {
    let table = "number,last,target,rn,caller\n+3883*,,+44 20 7946 0xxx,,\n+3885000,+3885099,+3312345XX,,\n+3884*,,!,,\n+38841*,,=,+4479,+44\n+442079460123,,,5999000,\n";
    let mut node = node("", table);
    check(
        &mut node,
        CALLER,
        &[
            ("+3883999123", "+442079460123;npdi;rn=5999000;rn-context=+44@transit"),
            ("+3883999124", "+442079460124;npdi@transit"),
            ("+3885042", "+331234542@transit"),
            ("+38841000", "+38841000;npdi;rn=+4479@transit"),
            ("+38842000", "403"),
        ],
    );
    assert_eq!(
        node.ask(request("INVITE", "tel:+38841000", CALLER).replace("+441632960001", "+12025550143")).code(),
        403
    );

    let site = Site::with_table(table);
    assert_eq!(Site::with_table(&site.run(&["dump"]).ok()).rows(), site.rows());
    site.feed(&["apply", "--country", "GB", "-"], "number,target\n+3886*,020 7946 0xxx\n").ok();
    assert_eq!(site.lookup("+3886777")["target"], "+442079460777");
    for (target, reason) in [
        ("+44x1", "digit after an x"),
        ("+4xxxx", "country code"),
        ("xxxx", "country code"),
        ("+44xxxxxxxxxxxxxx", "15 digits"),
    ] {
        site.feed(&["apply", "-"], format!("number,target\n+3887*,{target}\n")).refused(&[reason]);
    }
}

#[test]
fn a_remote_source_can_translate() {
    let mut node =
        node(&remote("translates = true\nexcept = ['+4420']"), "number,rn\n+442079460123,5999000\n");
    let to = |target: &str, knowledge, rn| {
        let target = Number::from_global(target);
        move |number| Some(RemoteAnswer { target, knowledge, ..ported_to(rn)(number)? })
    };
    for (user, target, knowledge, rn, expected) in [
        ("+3883000", "+442079460123", Knowledge::Unmarked, None, "+442079460123;npdi;rn=5999000@transit"),
        ("+3883000", "+447700900123", Knowledge::Unmarked, None, "+447700900123@transit"),
        (
            "+3883000",
            "+447700900123",
            Knowledge::Dipped,
            Some("5888000"),
            "+447700900123;npdi;rn=5888000@transit",
        ),
        ("+3883000", "+441632960001", Knowledge::Unmarked, None, "+441632960001@core"),
        ("+3883000;npdi;rn=+445123450", "+33123456789", Knowledge::Unmarked, None, "+33123456789@transit"),
    ] {
        assert_eq!(after_asking(&mut node, user, to(target, knowledge, rn)), expected);
    }

    let (site, server) =
        (Site::with_table(SAMPLE), WebServer::start(|_| http("200 OK", r#"{"number": "07700900123"}"#)));
    for (translates, uri) in [(true, "tel:+447700900123;npdi;rn=+447992000"), (false, "tel:+3883000")] {
        let source = format!("http = 'http://{}/{{number}}'\ncountry = 'GB'", server.address);
        site.write("portway.toml", format!("[[dip]]\nprefixes = ['+388']\ntimeout = '10s'\ntranslates = {translates}\n[[dip.source]]\n{source}"));
        assert_eq!(
            site.run(&["route", "--config", "portway.toml", "--json", "+3883000"]).json()[0]["uri"],
            uri
        );
    }
}

fn proxy(network: &str, a: &str) -> Node {
    let peers = format!(
        "[[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']\ntrusted = true\n[[peer]]\nname = 'a'\nto = ['udp:{A}']\n{a}\n[[peer]]\nname = 'b'\nto = ['udp:{B}']\n"
    );
    let routes = "[[route]]\nown = true\nvia = ['a']\n[[route]]\nrn = '+447992'\nvia = ['a']\n[[route]]\ndefault = true\nvia = ['b']";
    Node::new(&format!("[network]\n{network}\n[sip]\nmode = 'proxy'\n{peers}{routes}"), SAMPLE)
}

#[test]
fn our_cores_404_becomes_the_release_code_unless_the_call_has_been_dipped() {
    for (marks, from_core, expected) in [("", 404, 380), ("", 410, 380), ("", 486, 486), (";npdi", 404, 404)]
    {
        let mut node = proxy("ranges = ['+4477009']\nquery = 'never'\nrelease_code = 380", "");
        let call = from_caller("INVITE").replacen("123", &format!("124{marks}"), 1);
        let invite = expect(node.handle(CALLER, call), "100 caller, INVITE a");
        expect(node.handle(A, invite.respond(from_core, "")), &format!("ACK a, {expected} caller"));
    }
}

#[test]
fn a_learned_number_that_moves_again_is_learned_again() {
    for (change, learned) in
        [("+447700900123,+447993000,\n", "Some(+447993000)"), ("+447700900123,,delete\n", "None")]
    {
        let donor = "[network]\nrn = ['+447992']\ncovers = ['+44']\n[sip]\nredirect_code = 301\nmode = 'redirect_ported'\n[[peer]]\nname = 'origin'\nfrom = ['127.0.0.1']\ntrusted = true\n";
        let (mut origin, mut donor) = (proxy("", "trusted = true\nlearn = true"), Node::new(donor, SAMPLE));
        donor.apply(&format!("number,rn,action\n{change}"));
        let invite = expect(origin.handle(CALLER, from_caller("INVITE")), "100 caller, INVITE a");
        let redirect = donor.handle("127.0.0.1:5060", &invite.0).remove(0).0;
        assert_eq!(redirect.code(), 301);
        expect(origin.handle(A, &redirect.0), "ACK a, INVITE b");
        assert!(matches!(&origin.tasks[..], [Task::Learn(port)] if format!("{:?}", port.rn) == learned));
    }
}

#[test]
fn a_301_is_learned_through_a_tech_prefix() {
    let mut origin = proxy("", "trusted = true\nlearn = true\nstrip_prefixes = ['77#']");
    let invite = expect(origin.handle(CALLER, from_caller("INVITE")), "100 caller, INVITE a");
    let moved = invite.respond(301, "Contact: <sip:77%23+447700900123;npdi;rn=+447993000@h.invalid>\r\n");
    expect(origin.handle(A, moved), "ACK a, INVITE b");
    assert!(
        matches!(&origin.tasks[..], [Task::Learn(port)] if format!("{:?}", port.rn) == "Some(+447993000)")
    );
}

#[test]
fn check_warns_of_what_can_never_act() {
    let (site, caller) = (Site::new(), "[[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']\n");
    let route = |selector: &str| routes(&[(selector, "hop")]);
    let teacher = |keys: &str| {
        format!("[[peer]]\nname = 'donor'\nto = ['udp:127.0.0.3']\ntrusted = true\nlearn = true\n{keys}\n")
    };
    let (proxied, to_donor) = ("[sip]\nmode = 'proxy'\n", "[[route]]\ndefault = true\nvia = ['donor']\n");
    for (network, rest, warning) in [
        ("cic = ['0110']\ncountry = 'GB'", route("cic = '+440110'"), "our own cic"),
        ("ranges = ['+4477']", route("number = '+44770'"), "lies in our `ranges`"),
        ("query = 'never'", route("rn = '5'"), "no peer is trusted"),
        ("query = 'never'", route("carrier = 'Acme'"), "dips no call"),
        ("rn_is_number = true", route("rn = '*'"), "takes it first"),
        ("", route("default = true").replace("to =", "disabled = true\nto ="), "all its peers are disabled"),
        ("", teacher("") + to_donor, "no peer's calls are proxied"),
        ("", teacher(proxied), "no route leads to it"),
        ("", "[http]\nlisten = []\n[clearing_house]\nurl = 'http://127.0.0.1:1/'".into(), "no order moves"),
        (
            "",
            teacher(proxied) + &to_donor.replace("default = true", "number = '+44'"),
            "no route takes an RN",
        ),
        ("query = 'never'", teacher(proxied) + to_donor, "never read"),
        ("country = 'GB'", teacher(proxied) + to_donor + &remote(""), "a [[dip]] answers"),
        (
            "rn = ['5']",
            teacher(proxied)
                + to_donor
                + "[[route]]\nrn = '51'\nvia = ['donor']\n[[route]]\nown = true\nvia = ['donor']",
            "",
        ),
    ] {
        site.write("portway.toml", format!("[network]\n{network}\n{caller}{rest}"));
        let checked = site.run(&["check", "--config", "portway.toml"]);
        let is_as_expected =
            checked.stderr.contains(warning) && checked.stderr.contains("never") != warning.is_empty();
        assert!(checked.code == Some(0) && is_as_expected, "{warning}: {checked:?}");
    }
}
