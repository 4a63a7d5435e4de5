//! Short codes go on as dialled, and rows and routes that name them still match.

use portway::engine::Counter;

use crate::support::calls::{config, expect, from_caller};
use crate::support::engine::{CALLER, Node};
use crate::support::routes::{TRUSTED, check, routes, senders};
use crate::support::{SAMPLE, Site};

fn node(network: &str, rest: &str, table: &str) -> Node {
    let routes = routes(&[("own = true", "core"), ("default = true", "transit")]);
    Node::new(&format!("[network]\n{network}\n{}{routes}{rest}", senders("")), table)
}

#[test]
fn a_short_code_is_never_dipped_or_given_a_country_code() {
    let remote = "[[dip]]\nprefixes = ['+1', '+3', '+4']\n[[dip.source]]\nenum = '127.0.0.9'\n";
    for (country, codes) in [
        ("country = 'US'", "988 411 0 741741"),
        ("country = 'GB'", "111 116123 118118 1571 1-0-1"),
        ("country = 'DE'", "115 116117"),
        ("country = 'FR'", "3310"),
        ("country = 'GB'\nquery = 'never'\nrelease_code = 380\nranges = ['+44116']", "116123"),
        ("", "411 111 116123"),
    ] {
        let mut node = node(country, remote, "number,rn\n+4411*,500456\n+41*,1\n+1*,2\n");
        for code in codes.split(' ') {
            [CALLER, TRUSTED]
                .into_iter()
                .for_each(|from| check(&mut node, from, &[(code, &format!("{code}@transit"))]));
        }
        assert_eq!(node.counters.get(Counter::ShortCode), 2 * codes.split(' ').count() as u64);
        assert!(node.tasks.is_empty());
    }
    let mut node = node("country = 'US'", "", SAMPLE);
    check(&mut node, CALLER, &[("111;phone-context=+44;npdi;rn=+1", "111;phone-context=+44@transit")]);
}

#[test]
fn no_dialect_respells_it_in_a_proxy() {
    let dialect = "[network]\ncountry = 'GB'\n[dialect.d]\nnumber_form = 'national'\nnot_ported = '{number};npdi;rn={number}'\n";
    let mut node = Node::new(&format!("{dialect}{}", config("", "", "dialect = 'd'")), SAMPLE);
    let invite = expect(
        node.handle(CALLER, from_caller("INVITE").replace("+447700900123", "111")),
        "100 caller, INVITE a",
    );
    assert_eq!(invite.first_line(), "INVITE sip:111@127.0.0.2:5060;user=phone SIP/2.0");
}

#[test]
fn rows_and_routes_that_name_it_match() {
    let named =
        routes(&[("number = '+44111'", "health"), ("rn = '5'", "ported"), ("carrier = 'Acme'", "acme")]);
    let table = "number,target,rn,carrier,hosted\n+44101,+441632960101,,,\n+44118*,!,,,\n+44150,,,,yes\n+44123,,500456,,\n+44195,,,Acme,\n";
    check(
        &mut node("country = 'GB'\nranges = ['+441571']", &named, table),
        CALLER,
        &[
            ("111", "111@health"),
            ("101", "+441632960101;npdi@transit"),
            ("118118", "403"),
            ("150", "150@core"),
            ("1571", "1571@core"),
            ("123", "123;npdi;rn=500456;rn-context=+44@ported"),
            ("195", "195@acme"),
        ],
    );
}

#[test]
fn route_says_so() {
    let site = Site::with_table(SAMPLE);
    site.write(
        "portway.toml",
        format!("[network]\ncountry = 'US'\n{}", routes(&[("default = true", "transit")])),
    );
    let told = site.run(&["route", "--config", "portway.toml", "--json", "988"]).json().remove(0);
    assert_eq!((&told["dip"], &told["uri"]), (&"short_code".into(), &"sip:988@transit;user=phone".into()));
}
