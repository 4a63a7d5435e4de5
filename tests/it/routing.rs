//! The routing decision and the dialects, case by case, through the engine.

use portway::engine::Counter;

use crate::support::SAMPLE;
use crate::support::engine::{CALLER, Node};
use crate::support::routes::{TRUSTED, check, routes, senders};
use crate::support::sip::request;

#[test]
fn the_default_answers() {
    let mut node = Node::new("", SAMPLE);
    check(
        &mut node,
        CALLER,
        &[
            ("+447700900123", "+447700900123;npdi;rn=+447992000@h"),
            ("+441632960123", "+441632960123;npdi;rn=500456;rn-context=+44@h"),
            ("+447700900124", "+447700900124;npdi@h"),
            ("44-7700-900123", "447700900123;npdi;rn=+447992000@h"),
            ("07700900123;phone-context=+44", "+447700900123;npdi;rn=+447992000@h"),
            ("447700900124;phone-context=example.com", "447700900124;phone-context=example.com;npdi@h"),
            ("room-447700900123", "404"),
            ("+4477009001230000", "404"),
            ("+33123456789", "404"),
            ("+447700900123;rn=+447992000;npdi", "404"),
        ],
    );
    assert_eq!(node.dip("tel:+44-7700-900123"), "<tel:+447700900123;npdi;rn=+447992000>");
    assert_eq!(
        node.dip("sips:+447700900124@[2001:db8::2]:5061"),
        "<sips:+447700900124;npdi@[2001:db8::2]:5061;user=phone>"
    );
    let counts = [Counter::NotANumber, Counter::Unchanged, Counter::NotPorted, Counter::NotCovered]
        .map(|counter| node.counters.get(counter));
    assert_eq!(counts, [2, 2, 3, 1]);

    let mut empty = Node::new("", "");
    check(&mut empty, CALLER, &[("+447700900123", "503"), ("room", "404")]);
    assert_eq!(empty.counters.get(Counter::NoTable), 1);
    let mut permanent = Node::new("[sip]\nredirect_code = 301", SAMPLE);
    assert_eq!(permanent.ask(request("INVITE", "tel:+447700900123", CALLER)).code(), 301);
}

#[test]
fn a_country_stops_being_covered_when_its_last_row_goes() {
    let mut node = Node::new("", "number,rn\n+447700900123,+447992000\n+33123456780,10000\n");
    check(&mut node, CALLER, &[("+33123456789", "+33123456789;npdi@h")]);
    node.apply("number,action\n+33123456780,delete\n");
    check(&mut node, CALLER, &[("+33123456789", "404")]);
}

#[test]
fn dial_plans_belong_to_the_network_or_the_peer() {
    let table = "number,rn\n+19175550143,+12025550000\n+447700900123,+447992000\n";
    check(
        &mut Node::new("[network]\ncountry = 'US'", table),
        CALLER,
        &[
            ("9175550143", "+19175550143;npdi;rn=+12025550000@h"),
            ("011447700900123", "+447700900123;npdi;rn=+447992000@h"),
            ("011447700900124", "+447700900124@h"),
            ("911;phone-context=+1", "404"),
            ("5550143;phone-context=+44-20", "404"),
        ],
    );
    let mut node = Node::new(&format!("[network]\ncountry = 'US'\n{}", senders("country = 'GB'")), table);
    check(&mut node, CALLER, &[("07700900123", "+447700900123;npdi;rn=+447992000@h")]);
    let mut node = Node::new(&format!("[network]\ncountry = 'US'\n{}", senders("country = 'none'")), table);
    check(&mut node, CALLER, &[("19175550144", "19175550144;npdi@h")]);
}

#[test]
fn the_most_specific_source_names_the_peer() {
    let peer =
        |name: &str, from: &str| format!("[[peer]]\nname = '{name}'\ntenant = '{name}'\nfrom = ['{from}']\n");
    let config = [
        ("1", "10.0.0.0/8"),
        ("2", "10.1.0.0/16"),
        ("3", "10.1.1.1"),
        ("4", "10.1.1.1:5070"),
        ("5", "2001:db8::/32"),
        ("6", "[2001:db8::1]:5070"),
        ("7", "10.2.0.0/16"),
    ]
    .map(|(name, from)| peer(name, from))
    .concat()
        + "disabled = true";
    let rows: String = (1..=7).map(|tenant| format!("+447700900123,{tenant},{tenant}\n")).collect();
    let mut node = Node::new(&config, &format!("number,rn,tenant\n{rows}"));
    for (source, tenant) in [
        ("10.9.9.9:1", 1),
        ("10.1.9.9:1", 2),
        ("10.1.1.1:1", 3),
        ("10.1.1.1:5070", 4),
        ("[2001:db8::1]:1", 5),
        ("[2001:db8::1]:5070", 6),
    ] {
        assert!(node.dip_from(source, "tel:+447700900123").contains(&format!("rn={tenant};")), "{source}");
    }
    for stranger in ["127.0.0.1:5060", "10.2.0.1:5060", "[::a01:101]:5070"] {
        assert_eq!(node.handle(stranger, request("INVITE", "tel:+447700900123", "h")), []);
    }
}

#[test]
fn marks_count_only_from_a_trusted_peer() {
    let config =
        format!("[network]\ncic = ['0110']\n{}{}", senders(""), routes(&[("default = true", "transit")]));
    let mut node = Node::new(&config, "number,rn\n+12025550143,+12025440000\n");
    check(
        &mut node,
        CALLER,
        &[
            ("+12025550143;cic=0288;tgrp=a", "+12025550143;npdi;rn=+12025440000;tgrp=a@transit"),
            ("+12025550144;npdi;rn=+19995550000", "+12025550144;npdi@transit"),
            ("+12025550143;zz=1;a=2;ext=3", "+12025550143;ext=3;npdi;rn=+12025440000;zz=1;a=2@transit"),
        ],
    );
    check(
        &mut node,
        TRUSTED,
        &[
            ("+12025550143;cic=0288;tgrp=a", "+12025550143;cic=0288;cic-context=+1;tgrp=a@transit"),
            ("+12025550143;cic=0110;cic-context=+1", "+12025550143;npdi;rn=+12025440000@transit"),
            ("+12025550143;rn=+1-999-555-0000;npdi=yes", "+12025550143;npdi;rn=+19995550000@transit"),
            (
                "+12025550143;rn=D7702;rn-context=example.com",
                "+12025550143;rn=D7702;rn-context=example.com@transit",
            ),
            ("+12025550143;npdi", "+12025550143;npdi@transit"),
            ("+12025550143;npdi;rn=*1", "+12025550143;npdi;rn=+12025440000@transit"),
            ("+12025550143;npdi;rn=1;rn=2", "+12025550143;npdi;rn=+12025440000@transit"),
        ],
    );
    let skips = [Counter::TrustedCic, Counter::TrustedRn, Counter::TrustedNpdi]
        .map(|counter| node.counters.get(counter));
    assert_eq!(skips, [1, 2, 1]);
}

#[test]
fn routes_are_chosen_by_cic_then_rn_then_carrier_then_number() {
    let config = routes(&[
        ("cic = '0288'", "cic"),
        ("rn = '+44799'", "any-mobile"),
        ("rn = '+447992'", "d"),
        ("rn = '447993'", "local"),
        ("carrier = 'Acme'", "acme"),
        ("number = '+4477'", "holder"),
        ("default = true", "last-resort"),
    ]);
    let table = "number,rn,carrier,cic\n+447700900001,+447992000,Acme,\n+447700900002,+447993000,,\n+447700900003,+441,,\n\
                 +447700900004,,Acme,\n+447700900005,,Other,\n+447700900006,+447992000,,0288\n+447818*,+447991xxxxxxxxx,,\n";
    check(
        &mut Node::new(&(senders("") + &config), table),
        CALLER,
        &[
            ("+447700900001", "+447700900001;npdi;rn=+447992000@d"),
            ("+447700900002", "+447700900002;npdi;rn=+447993000@any-mobile"),
            ("+447700900003", "+447700900003;npdi;rn=+441@last-resort"),
            ("+447700900004", "+447700900004;npdi@acme"),
            ("+447700900005", "+447700900005;npdi@holder"),
            ("+447700900006", "+447700900006;cic=0288;cic-context=+44;npdi;rn=+447992000@cic"),
            ("+447818012345", "+447818012345;npdi;rn=+447991818012345@any-mobile"),
            ("+33123456789", "+33123456789@last-resort"),
        ],
    );
    check(
        &mut Node::new(&(senders("") + &routes(&[("number = '+4477'", "holder")])), table),
        CALLER,
        &[("+447700900001", "404")],
    );
}

#[test]
fn several_targets_share_one_contact_header_best_first() {
    let config = senders("")
        + "[[peer]]\nname = 'a'\nto = ['udp:192.0.2.1:5060', 'tcp:[2001:db8::1]:5060']\n[[peer]]\nname = 'off'\nto = ['udp:off']\ndisabled = true\n\
           [[peer]]\nname = 'b'\nto = ['udp:b.example']\n[[route]]\ndefault = true\nvia = ['a', 'off', 'b']\n[[route]]\nnumber = '+4477'\nvia = ['off']";
    assert_eq!(
        Node::new(&config, SAMPLE).dip("tel:+447700900124"),
        "<sip:+447700900124;npdi@192.0.2.1:5060;user=phone>;q=1.0, <sip:+447700900124;npdi@[2001:db8::1]:5060;transport=tcp;user=phone>;q=1.0, \
         <sip:+447700900124;npdi@b.example;user=phone>;q=0.9"
    );
}

#[test]
fn our_own_numbers_take_the_own_route_and_never_circle() {
    let network = "[network]\nrn = ['+447991']\nranges = ['+4477009']\nporting_window = '1h'\n[sip]\nredirect_code = 301\n";
    let table = "number,rn,hosted\n+447800000001,+447991000,\n+447800000002,,yes\n+447700900003,,no\n+447700900004,+447992000,\n";
    let all_routes = routes(&[("own = true", "core"), ("default = true", "transit")]);
    let mut node = Node::new(&format!("{network}{}{all_routes}", senders("")), table);
    check(
        &mut node,
        CALLER,
        &[
            ("+447700900000", "+447700900000;npdi@core"),
            ("+447800000001", "+447800000001;npdi;rn=+447991000@core"),
            ("+447800000002", "+447800000002;npdi@core"),
            ("+447700900003", "404"),
        ],
    );
    check(
        &mut node,
        TRUSTED,
        &[
            ("+447800000001;npdi;rn=+447991000", "+447800000001;npdi;rn=+447991000@core"),
            ("+447800000009;npdi;rn=+447991000", "404"),
            // Our copy is the stale one, so the call goes on to the network that it names.
            ("+447800000001;npdi;rn=+447992000", "+447800000001;npdi;rn=+447992000@transit"),
        ],
    );

    node.now += 86_400;
    node.apply("number,rn\n+447800000001,+447992000\n");
    let stale = "sip:+447800000001;npdi;rn=+447991000@h";
    node.now += 3599;
    node.apply("number,rn,carrier\n+447800000001,+447992000,Renamed\n");
    let sent_on = node.handle(TRUSTED, request("INVITE", stale, TRUSTED)).remove(0).0;
    assert_eq!(
        (sent_on.code(), &*sent_on.gist()),
        (301, "<sip:+447800000001;npdi;rn=+447992000@transit;user=phone>")
    );
    node.now += 1;
    assert_eq!(node.dip_from(TRUSTED, stale), "404");

    let no_own_route = format!("{network}{}{}", senders(""), routes(&[("default = true", "transit")]));
    check(&mut Node::new(&no_own_route, table), CALLER, &[("+447700900000", "404")]);
}

#[test]
fn emergency_calls_go_on_unchanged_with_no_table_and_past_any_bar() {
    let config = format!(
        "[network]\ncountry = 'GB'\n{}{}",
        senders(""),
        routes(&[("emergency = true", "psap"), ("default = true", "transit")])
    );
    for table in ["", "number,target\n+44*,!\n"] {
        let mut node = Node::new(&config, table);
        check(
            &mut node,
            CALLER,
            &[("999;npdi;rn=+441", "999@psap"), ("112;phone-context=+44", "112;phone-context=+44@psap")],
        );
        assert_eq!(node.dip("urn:service:sos.fire"), "<sip:sos.fire@psap>");
    }
}

#[test]
fn bars_translations_and_callers() {
    let table = "number,target,rn,caller,tenant\n+3881*,!,,,\n+38811,,+4411,,\n+38812,+447700900123,,,\n+447700900123,,+447992000,,\n\
                 +3883000,+38819,,,\n+3884*,!,,,\n+3884*,+441632960000,,+44,\n+3884*,+33100000000,,+33,\n+38819,+447700900124,,,serving\n";
    let mut node =
        Node::new(&senders("").replace("trusted = true", "trusted = true\ntenant = 'serving'"), table);
    check(
        &mut node,
        CALLER,
        &[
            ("+38819", "403"),
            ("+38811", "403"),
            ("+38812", "+447700900123;npdi;rn=+447992000@h"),
            ("+3883000", "+38819;npdi@h"),
            ("+3884000", "+441632960000;npdi@h"),
        ],
    );
    check(&mut node, TRUSTED, &[("+38819;npdi;rn=+3880", "+447700900124;npdi@h")]);

    let from_abroad = request("INVITE", "tel:+3884000", "h").replace("+441632960001", "+12025550143");
    let asserted =
        from_abroad.replace("Max-", "P-Asserted-Identity: <sip:anonymous@h>, <tel:+33123456789>\r\nMax-");
    assert_eq!(node.ask(&from_abroad).code(), 403);
    assert_eq!(node.ask(&asserted).code(), 403);
    assert_eq!(node.handle(TRUSTED, &asserted)[0].0.gist(), "<tel:+33100000000>");
}

fn speaking(dialect: &str, table: &str) -> Node {
    Node::new(
        &format!("[network]\ncountry = 'GB'\n[dialect.theirs]\n{dialect}\n{}", senders("dialect = 'theirs'")),
        table,
    )
}

#[test]
fn dialects() {
    let table = "number,rn,carrier,rate_code\n+447700900123,+447992000,A;B <é>,7\n+441632960123,500456,,\n";
    for (dialect, ported, local, not_ported) in [
        (
            "ported = '{number};rn={rn};npdi=yes'\nnot_ported = '{number};npdi=yes'",
            "+447700900123;rn=+447992000;npdi=yes",
            "+441632960123;rn=500456;npdi=yes",
            "+447700900124;npdi=yes@h",
        ),
        (
            "number_form = 'cc'\nrn_form = 'cc'",
            "447700900123;npdi;rn=447992000",
            "441632960123;npdi;rn=500456;rn-context=+44",
            "447700900124;npdi@h",
        ),
        (
            "ported = '{rn}{number}'\nnot_ported = '{number}'\nnumber_form = 'national'\nrn_form = 'national'",
            "0799200007700900123",
            "50045601632960123",
            "07700900124@h",
        ),
        ("ported = '{rn}'\nnot_ported = '404'", "+447992000", "500456", "404"),
        (
            "not_ported = '{number};npdi;rn={number}'",
            "+447700900123;npdi;rn=+447992000",
            "+441632960123;npdi;rn=500456;rn-context=+44",
            "+447700900124;npdi;rn=+447700900124@h",
        ),
        ("ported = '{number};npdi'", "+447700900123", "+441632960123", "+447700900124;npdi@h"),
        (
            "ported = '{number};npdi;ocn={carrier};rate=r{rate_code};rn={rn}'",
            "+447700900123;npdi;ocn=A%3BB%20%3C%C3%A9%3E;rate=r7;rn=+447992000",
            "+441632960123;npdi;rn=500456",
            "+447700900124;npdi@h",
        ),
    ] {
        let (ported, local) = (format!("{ported}@h"), format!("{local}@h"));
        check(
            &mut speaking(dialect, table),
            CALLER,
            &[("00447700900123", &ported), ("01632960123", &local), ("00447700900124", not_ported)],
        );
    }
    assert_eq!(speaking("scheme = 'tel'", table).dip("sip:07700900124@h"), "<tel:+447700900124;npdi>");
    check(
        &mut speaking("not_ported = '{number}'\nkeep_params = false", table),
        CALLER,
        &[("+447700900124;tgrp=a", "+447700900124@h")],
    );
    check(
        &mut speaking("not_ported = '{number};npdi;rn={number}'", table),
        CALLER,
        &[("0033123456789", "+33123456789@h")],
    );
    check(
        &mut Node::new(&senders("redirect_unchanged = true"), table),
        CALLER,
        &[("+33123456789", "+33123456789@h")],
    );
}

#[test]
fn the_next_hops_dialect_beats_the_askers() {
    let dialects = "[dialect.asker]\nnumber_form = 'cc'\n[dialect.legacy]\nported = '{rn}{number}'\nnumber_form = 'national'\n";
    let hops = routes(&[("default = true", "plain"), ("rn = '5'", "legacy")])
        .replace("name = 'legacy'", "name = 'legacy'\ndialect = 'legacy'");
    check(
        &mut Node::new(&format!("{dialects}{}{hops}", senders("dialect = 'asker'")), SAMPLE),
        CALLER,
        &[("+441632960123", "50045601632960123@legacy"), ("+447700900124", "447700900124;npdi@plain")],
    );
}

#[test]
fn a_legacy_peers_porting_prefix_is_read_as_an_rn() {
    let config = format!(
        "[network]\ncountry = 'GB'\n{}",
        senders("").replace("from =", "rn_prefixes = ['5xxxxx']\nfrom =")
    );
    let mut node = Node::new(&config, SAMPLE);
    check(&mut node, TRUSTED, &[("50099901632960123", "+441632960123;npdi;rn=500999;rn-context=+44@h")]);
    check(&mut node, CALLER, &[("50099901632960123", "+441632960123;npdi;rn=500456;rn-context=+44@h")]);
}

#[test]
fn portabillings_worked_example() {
    let config = "[network]\ncovers = []\n[dialect.porta]\nported = '{number};rn={rn};npdi=yes'\nnot_ported = '{number};npdi=yes'\n".to_owned()
        + &senders("dialect = 'porta'\nredirect_unchanged = true");
    let table = "number,rn\n18295557777*,18097262222\n1809*,=\n1829*,=\n1849*,=\n1809200*,!\n";
    check(
        &mut Node::new(&config, table),
        CALLER,
        &[
            ("18295557777", "18295557777;rn=18097262222;npdi=yes@h"),
            ("18092555000", "18092555000;npdi=yes@h"),
            ("18092005550", "18092005550@h"),
            ("12025550143", "12025550143@h"),
        ],
    );
}

#[test]
fn scheduled_ports_and_expiries_take_effect_on_their_second() {
    let mut node = Node::new(
        "",
        "number,rn,valid_from,valid_until\n+447700900123,1,,\n+447700900123,2,2030-01-01T01:00:10+01:00,2030-01-01T00:00:20\n",
    );
    let start = node.now;
    for (second, rn) in
        [(9, ";rn=1;rn-context=+44"), (10, ";rn=2;rn-context=+44"), (19, ";rn=2;rn-context=+44"), (20, "")]
    {
        node.now = start + second;
        assert_eq!(node.dip("tel:+447700900123"), format!("<tel:+447700900123;npdi{rn}>"));
    }
}
