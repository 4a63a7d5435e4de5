//! `[network] override`: a list whose rows beat the table's.

use serde_json::json;

use crate::support::engine::{CALLER, NOW, Node};
use crate::support::routes::{TRUSTED, check, routes, senders};
use crate::support::web::serve;
use crate::support::{SAMPLE, Site};

fn node(more: &str, table: &str) -> Node {
    let routes = routes(&[("own = true", "core"), ("default = true", "out")]);
    Node::new(
        &format!(
            "[network]\ncountry = 'GB'\nrn = ['+447991']\noverride = 'local'\n{}{routes}{more}",
            senders("")
        ),
        table,
    )
}

#[test]
fn any_correction_beats_any_row_but_only_a_target_lifts_a_bar() {
    let node = &mut node(
        "",
        "number,rn,target\n+447700900123,+447992,\n+447700900200,+447992,\n+449*,,!\n+448081570000,,+447700900123\n",
    );
    check(node, CALLER, &[("07700900123", "+447700900123;npdi;rn=+447992@out")]);
    node.apply_to("local", "number,rn,target\n+4477009001*,+447993,\n+447700900200,,\n+449098790001,+447993,\n+449098790002,,=\n+447700900300,,!\n");
    node.build("number,rn,target\n+447700900123,+447994,\n+447700900200,+447992,\n+449*,,!\n+448081570000,,+447700900123\n");
    check(
        node,
        CALLER,
        &[
            ("07700900123", "+447700900123;npdi;rn=+447993@out"),
            ("08081570000", "+447700900123;npdi;rn=+447993@out"),
            ("07700900200", "+447700900200;npdi@out"),
            ("09098790001", "403"),
            ("09098790002", "+449098790002;npdi@out"),
            ("07700900300", "403"),
        ],
    );
}

#[test]
fn a_correction_needs_no_remote_dip() {
    let node = &mut node("[[dip]]\nprefixes = ['+447']\nsource = [{ enum = '127.0.0.9' }]", SAMPLE);
    node.apply_to("local", "number,rn\n+447700900123,+447993\n");
    check(node, CALLER, &[("07700900123", "+447700900123;npdi;rn=+447993@out")]);
    assert!(
        node.handle(CALLER, crate::rules::invite_from("a", "07700900124", "")).is_empty()
            && node.tasks.len() == 1
    );
}

#[test]
fn a_correction_that_moves_a_number_away_opens_the_porting_window() {
    let node =
        &mut node("", "number,rn\n+447700900123,+447991\n+447700900124,+447992\n+447700900125,+447992\n");
    node.apply_to("local", "number,rn\n+447700900124,+447991\n");
    node.now = NOW + 100;
    node.apply_to(
        "local",
        "number,rn,action\n+447700900123,+447993,\n+447700900124,,delete\n+447700900125,+447993,\n",
    );
    let calls = ["123", "124", "125"].map(|end| format!("+447700900{end};npdi;rn=+447991"));
    check(
        node,
        TRUSTED,
        &[
            (&calls[0], "+447700900123;npdi;rn=+447993@out"),
            (&calls[1], "+447700900124;npdi;rn=+447992@out"),
            (&calls[2], "404"),
        ],
    );
    node.now = NOW + 2 * 86_400;
    check(node, TRUSTED, &[(&calls[0], "404"), (&calls[1], "404")]);
}

#[test]
fn lookups_and_enum_give_the_correction_and_no_feed_may_write_it() {
    let site = Site::with_table(SAMPLE);
    site.feed(
        &["build", "--list", "local", "-"],
        "number,rn\n+447700900123,+447993\n+33199000001,+3360\n+4477009001241,1\n",
    )
    .ok();
    let (router, api) = serve(&site, "network.override = 'local'");
    let expected = json!({"number": "+447700900123", "found": true, "rn": "+447993", "override": "local"});
    assert_eq!(api.get("/v1/numbers/+447700900123").ok(), expected);
    assert_eq!(site.run(&["lookup", "--config", "portway.toml", "+447700900123"]).json(), [expected]);
    assert_eq!(site.lookup("+447700900123")["rn"], "+447992000");
    assert_eq!(router.phone().dip("+33199000001").rn(), Some("+3360"));
    router.wait_for_count("list_events", "overridden", 1);
    drop(router);

    let address = crate::support::own_address();
    site.write("portway.toml", format!("network.override = 'local'\nenum.listen = ['{address}']"));
    let _router = crate::support::router::Router::start(&site, &["--config", "portway.toml"]);
    let ask = |name: &str| {
        let arguments = [&format!("@{}", address.ip()), "-p", &address.port().to_string(), "NAPTR", name];
        crate::support::Ran::of(site.tool("kdig").args(arguments), b"").ok()
    };
    assert!(ask("1.0.0.0.0.0.9.9.1.3.3.e164.arpa").contains("rn=+3360"));
    // As under a longer number of the table, these digits are only a start.
    assert!(ask("5.2.1.0.0.9.0.0.7.7.4.4.e164.arpa").contains("npdi"));
    assert!(!ask("4.2.1.0.0.9.0.0.7.7.4.4.e164.arpa").contains("npdi"));
    assert!(ask("9.1.3.3.e164.arpa").contains("NOERROR") && ask("9.2.3.3.e164.arpa").contains("NXDOMAIN"));

    site.write("portway.toml", "network.override = 'local'\n[[feed]]\nname = 'f'\nlist = 'local'");
    site.run(&["check", "--config", "portway.toml"]).refused(&["line 4", "no feed may write"]);
}
