//! Routes from a list.

use portway::engine::Counter;

use crate::support::Site;
use crate::support::calls::{self, expect};
use crate::support::engine::{CALLER, NOW, Node};
use crate::support::router::Router;
use crate::support::routes::{TRUSTED, check, routes, senders};

const TABLE: &str = "number,rn,carrier\n+12025550143,+12065550100,\n+12025550144,3125550100,\n+12025550145,+33199,\n+12025550146,,acme\n";
const PEERS: &str = "[[peer]]\nname = 'a'\nto = ['udp:a']\n[[peer]]\nname = 'b'\nto = ['udp:b']\n[[peer]]\nname = 'off'\nto = ['udp:off']\ndisabled = true\n";

fn node(network: &str, others: &[(&str, &str)], list: &str) -> Node {
    let config = format!(
        "[network]\ncountry = 'US'\n{network}\n{}{PEERS}{}[[route]]\nlist = 'lcr'",
        senders("tenant = 't'"),
        routes(others)
    );
    let mut node = Node::new(&config, TABLE);
    node.apply_to("lcr", list);
    node
}

#[test]
fn a_ported_number_goes_by_its_rn_and_never_by_its_own_digits() {
    let (list, default) = ("number,via\n+1202*,a\n+1206*,b\n+1312*,b\n", [("default = true", "last")]);
    check(
        &mut node("rn_is_number = true", &default, list),
        CALLER,
        &[
            ("2025550100", "+12025550100;npdi@a"),
            ("2025550143", "+12025550143;npdi;rn=+12065550100@b"),
            ("2025550144", "+12025550144;npdi;rn=3125550100;rn-context=+1@b"),
            ("2025550145", "+12025550145;npdi;rn=+33199@last"),
            ("4155550100", "+14155550100;npdi@last"),
        ],
    );
    let node = &mut node("", &default, list);
    check(
        node,
        CALLER,
        &[("2025550100", "+12025550100;npdi@a"), ("2025550143", "+12025550143;npdi;rn=+12065550100@last")],
    );
    check(node, TRUSTED, &[("+12025550100;cic=+10288", "+12025550100;cic=+10288@last")]);
}

#[test]
fn the_most_specific_of_a_row_and_a_route_wins() {
    let others = [
        ("number = '+1202'", "area"),
        ("number = '+120255501'", "block"),
        ("rn = '+12'", "direct"),
        ("rn = '*'", "any"),
        ("carrier = 'acme'", "acme"),
        ("own = true", "core"),
    ];
    let list =
        "number,last,via\n+1*,,a\n+1202*,,a\n+1202555*,,b\n+12025550190,+12025550195,b\n+12025550146,,b\n";
    let node = &mut node("rn_is_number = true\nranges = ['+1415555']", &others, list);
    node.apply("number,hosted\n+14155550101,no\n");
    check(
        node,
        CALLER,
        &[
            ("2024440100", "+12024440100;npdi@area"),
            ("2025550200", "+12025550200;npdi@b"),
            ("2025550100", "+12025550100;npdi@block"),
            ("2025550191", "+12025550191;npdi@b"),
            ("2025550143", "+12025550143;npdi;rn=+12065550100@direct"),
            ("2025550144", "+12025550144;npdi;rn=3125550100;rn-context=+1@a"),
            ("2025550145", "+12025550145;npdi;rn=+33199@any"),
            ("2025550146", "+12025550146;npdi@acme"),
            ("4155550100", "+14155550100;npdi@core"),
            ("4155550101", "404"),
            ("911", "404"),
            ("+33199000001", "404"),
        ],
    );
}

#[test]
fn rows_give_routes_by_customer_origin_and_date() {
    let list = "number,via,tenant,caller,valid_from\n+1*,a,,,\n+1202*,a,,,\n+1202*,b,t,,\n+1206*,b,,+44,\n+1312*,b,,+33,\n+1*,b,,,2030-01-02\n";
    let node = &mut node("", &[], list);
    check(
        node,
        CALLER,
        &[
            ("2025550100", "+12025550100;npdi@b"),
            ("2065550100", "+12065550100;npdi@b"),
            ("3125550100", "+13125550100;npdi@a"),
        ],
    );
    check(node, TRUSTED, &[("2025550100", "+12025550100;npdi@a")]);
    node.now = NOW + 86_400;
    check(node, CALLER, &[("3125550100", "+13125550100;npdi@b")]);
}

#[test]
fn a_peer_that_cannot_take_the_call_is_skipped_and_counted() {
    let list = "number,via\n+1202*,gone  b off caller a b\n+1206*,gone\n+1312*,\n";
    let node = &mut node("", &[("default = true", "last")], list);
    assert_eq!(
        node.dip("sip:+12025550100@h"),
        "<sip:+12025550100;npdi@b;user=phone>;q=1.0, <sip:+12025550100;npdi@a;user=phone>;q=0.9"
    );
    check(
        node,
        CALLER,
        &[("2065550100", "+12065550100;npdi@last"), ("3125550100", "+13125550100;npdi@last")],
    );
    assert_eq!(
        [Counter::UnknownPeer, Counter::RoutedByList].map(|counter| node.counters.get(counter)),
        [3, 1]
    );
}

#[test]
fn a_proxied_call_fails_over_in_the_order_of_its_row() {
    let node = &mut Node::new(&(calls::config("", "", "") + "[[route]]\nlist = 'lcr'"), "number\n+331\n");
    node.apply_to("lcr", "number,via\n+447*,b a\n");
    let invite = expect(node.handle(CALLER, calls::from_caller("INVITE")), "100 caller, INVITE b");
    expect(node.handle(calls::B, invite.respond(503, "")), "ACK b, INVITE a");
}

#[test]
fn an_unknown_peer_is_warned_of_by_every_command_that_can_know() {
    let site = Site::with_table(TABLE);
    site.write("portway.toml", format!("{}{PEERS}[[route]]\nlist = 'lcr'", senders("")));
    let run = |arguments: &[&str], input: &str| {
        site.feed(&[arguments, &["--config", "portway.toml"]].concat(), input)
    };
    let mut router = Router::start(&site, &["--config", "portway.toml"]);
    assert!(
        run(&["build", "--list", "lcr", "-"], "number,via\n+1*,a\n+1202*,gone b\n")
            .stderr
            .contains("calls skip them (1 row(s): line 3")
    );
    router.process.wait_for_log("1 row(s) of list \"lcr\" name peers that the configuration lacks");
    assert!(run(&["check"], "").stderr.contains("calls skip those: \"gone\""));
    let steps = run(&["route", "+12025550100"], "").ok();
    assert!(
        steps.contains("is named \"gone\"") && steps.contains("list = \"lcr\", row +1202*, via b"),
        "{steps}"
    );
    run(&["apply", "--list", "lcr", "-"], "number,via\n+1202*,b\n").ok();
    assert!(!run(&["check"], "").stderr.contains("gone"));

    assert!(run(&["apply", "-"], "number,via\n+1202*,b\n").stderr.contains("only from a list"));
    run(&["apply", "--list", "lcr", "-"], "number,via\n+1*,1 2 3 4 5 6 7 8 9 10 11\n")
        .refused(&["line 2", "limit of 10 peers"]);
}
