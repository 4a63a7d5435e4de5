//! One RN in several spellings, and reading what a dialect writes.

use crate::support::engine::{CALLER, Node};
use crate::support::router::Router;
use crate::support::routes::{TRUSTED, check, routes, senders};
use crate::support::sip::request;
use crate::support::{SAMPLE, Site};

/// Where a trusted call with these parameters goes.
fn host_for(node: &mut Node, user: &str) -> String {
    let gist = node.dip_from(TRUSTED, &format!("sip:{user}@h"));
    gist.split_once('@').map_or(&*gist, |(_, host)| host.split(';').next().unwrap()).to_owned()
}

#[test]
fn every_spelling_matches_every_other_and_passes_on_as_it_came() {
    let british = [
        "+445123456",
        "5123456",
        "5123456;rn-context=+44",
        "512-3456;rn-context=%2B44",
        "123456;rn-context=+44-5",
    ];
    let american = ["+12025559000", "2025559000", "12025559000", "2025559000;rn-context=+1"];
    for (country, number, prefixes, spellings, foreign) in [
        (
            "GB",
            "+441632960999",
            &["+44512345", "512345"][..],
            &british[..],
            ["5123456;rn-context=+33", "+335123456"],
        ),
        (
            "US",
            "+12025550123",
            &["+1202555", "202555", "1202555"],
            &american,
            ["2025559000;rn-context=+44", "+2025559000"],
        ),
    ] {
        for (prefix, network) in prefixes
            .iter()
            .flat_map(|prefix| [(prefix, format!("country = '{country}'")), (prefix, String::new())])
        {
            let table = format!("number,hosted\n{number},yes\n");
            let all = routes(&[
                (&format!("rn = '{prefix}'"), "direct"),
                ("own = true", "core"),
                ("default = true", "transit"),
            ]);
            let mut transit = Node::new(&format!("[network]\n{network}\n{}{all}", senders("")), SAMPLE);
            let mut owner =
                Node::new(&format!("[network]\n{network}\nrn = ['{prefix}']\n{}{all}", senders("")), &table);
            for (rn, via, is_ours) in spellings
                .iter()
                .map(|rn| (rn, "direct", true))
                .chain(foreign.iter().map(|rn| (rn, "transit", false)))
            {
                assert_eq!(
                    host_for(&mut transit, &format!("{number};npdi;rn={rn}")),
                    via,
                    "{rn} by {prefix}"
                );
                let for_a_stranger =
                    host_for(&mut owner, &format!("{}0;npdi;rn={rn}", &number[..number.len() - 1]));
                assert_eq!(for_a_stranger, if is_ours { "404" } else { "transit" }, "{rn} by {prefix}");
            }
        }
    }
    let config =
        format!("[network]\ncountry = 'US'\n{}{}", senders(""), routes(&[("rn = '+1202555'", "direct")]));
    let (sent, passed) =
        ("2025550123;rn=2025559000;npdi=yes", "+12025550123;npdi;rn=2025559000;rn-context=+1@direct");
    check(&mut Node::new(&config, SAMPLE), TRUSTED, &[(sent, passed)]);
}

#[test]
fn the_longest_prefix_wins_across_spellings_and_a_row_takes_its_numbers_country() {
    let all = routes(&[
        ("rn = '+445'", "wide"),
        ("rn = '512'", "narrow"),
        ("rn = '+445123'", "narrowest"),
        ("rn = '10'", "french"),
        ("cic = '+440288'", "cic"),
        ("own = true", "core"),
        ("default = true", "transit"),
    ]);
    let table = "number,rn,cic\n+441632960001,5000,\n+441632960002,+445120,\n+441632960003,5123,\n+33123456789,10000,\n+33123456780,777000,\n+441632960004,+44777000,\n+441632960005,,0288\n";
    let mut node =
        Node::new(&format!("[network]\ncountry = 'GB'\nrn = ['777']\n{}{all}", senders("")), table);
    let numbers = [
        "+441632960001",
        "+441632960002",
        "+441632960003",
        "+33123456789",
        "+33123456780",
        "+441632960004",
        "+441632960005",
    ];
    assert_eq!(
        numbers.map(|number| host_for(&mut node, number)),
        ["wide", "narrow", "narrowest", "french", "transit", "core", "cic"]
    );
}

#[test]
fn a_caller_check_takes_any_spelling() {
    for (configured, stored) in [("512345", "+445123450"), ("+44512345", "5123450")] {
        let check = format!("caller_check = {{ rn = ['{configured}'], refuse = true }}");
        let config = format!("[network]\ncountry = 'GB'\n{}", senders(&check));
        let mut node =
            Node::new(&config, &format!("number,rn\n+441632960001,{stored}\n+33123456789,5123450\n"));
        let invite = request("INVITE", "tel:+447700900123", CALLER);
        assert_eq!(
            [node.ask(&invite).code(), node.ask(invite.replace("+441632960001", "+33123456789")).code()],
            [302, 403]
        );
    }
}

#[test]
fn an_rn_that_is_a_number_takes_that_numbers_route() {
    let all = routes(&[
        ("number = '+1206555'", "lrn"),
        ("number = '+1202'", "holder"),
        ("number = '+4792'", "netcom"),
        ("rn = '+1415'", "direct"),
        ("number = '+1415'", "never"),
        ("own = true", "core"),
        ("default = true", "transit"),
    ]);
    let table = "number,rn\n+12025550001,2065559080\n+12025550002,12065559080\n+12025550003,+12065559080\n+12025550004,4155550000\n+12025550005,3035550000\n+4791555123,4792\n";
    let numbers =
        ["+12025550001", "+12025550002", "+12025550003", "+12025550004", "+12025550005", "+4791555123"];
    for (keys, expected) in [
        ("", ["transit", "transit", "transit", "direct", "transit", "transit"]),
        ("rn_is_number = true", ["lrn", "lrn", "lrn", "direct", "core", "netcom"]),
        ("rn_is_number = true\ncountry = 'US'", ["lrn", "lrn", "lrn", "direct", "core", "netcom"]),
    ] {
        let mut node =
            Node::new(&format!("[network]\nranges = ['+1303555']\n{keys}\n{}{all}", senders("")), table);
        assert_eq!(numbers.map(|number| host_for(&mut node, number)), expected, "{keys}");
    }
}

#[test]
fn an_rn_equal_to_the_number_means_not_ported() {
    let all = routes(&[
        ("number = '+4416'", "holder"),
        ("rn = '+4420'", "lrn"),
        ("own = true", "core"),
        ("default = true", "transit"),
    ]);
    let mut node = Node::new(&format!("[network]\nranges = ['+4477009']\n{}{all}", senders("")), SAMPLE);
    let numbers = ["+441632960999", "+442079460000", "+447700900124"];
    assert_eq!(
        numbers.map(|number| host_for(&mut node, &format!("{number};npdi;rn={number}"))),
        ["holder", "lrn", "core"]
    );
}

#[test]
fn a_mobile_rn_in_place_of_the_number_is_read_as_we_would_write_it() {
    let peers =
        senders("").replace("from =", "rn_prefixes = ['+44799xxxxxxxxxx=+447xxxxxxxxx', '5xxxxx']\nfrom =");
    let all = routes(&[("own = true", "core"), ("default = true", "transit")]);
    let mut node = Node::new(
        &format!("[network]\ncountry = 'GB'\nrn = ['+447991']\n{peers}{all}"),
        "number,rn\n+447818012345,+447991xxxxxxxxx\n",
    );
    let ours = "+447818012345;npdi;rn=+447991818012345@core";
    check(
        &mut node,
        TRUSTED,
        &[
            ("07991818012345", ours),
            ("+447991818012345", ours),
            ("447991818012345", ours),
            ("07992818012345", "+447818012345;npdi;rn=+447992818012345@transit"),
            ("07991818012", "+447991818012;npdi@transit"),
        ],
    );
    check(&mut node, CALLER, &[("07992818012345", ours)]);
}

const TABLE: &str = "number,rn,cic,carrier\n+447700900123,+447992000,,A;B\n+441632960123,500456,,\n+441632960124,500456,0288,\n";
const NUMBERS: [&str; 4] = ["+447700900123", "+441632960123", "+441632960124", "+447700900124"];

/// Each dialect, with the shapes by which a peer's RNs are told from its numbers.
const DIALECTS: [(&str, &str); 12] = [
    ("ported = '{number};rn={rn};npdi=yes'\nnot_ported = '{number};npdi=yes'", ""),
    ("number_form = 'cc'\nrn_form = 'cc'", ""),
    ("ported = '{number};npdi;rn={rn}'\nnumber_form = 'national'\nrn_form = 'national'", ""),
    ("ported = '{number};npdi;rn={rn}'\nrn_form = 'cc'\nnot_ported = '{number};npdi;rn={number}'", ""),
    ("ported = '{number};lrn={rn};ocn={carrier};pic=c{cic}'\nnot_ported = '{number};lrn={number}'", ""),
    ("ported = '{rn}{number}'\nnot_ported = '{number}'", ""),
    ("ported = '{rn}*{number}'\nnot_ported = '{number}'\nnumber_form = 'cc'\nrn_form = 'cc'", ""),
    (
        "ported = '{rn}{number}'\nnot_ported = '{number}'\nnumber_form = 'national'\nrn_form = 'national'",
        "'5xxxxx', '0799xxxx'",
    ),
    ("ported = '{number}{rn}'\nnot_ported = '{number}'\nnumber_form = 'cc'", "'500xxx'"),
    ("ported = '7701{number};npdi;rn={rn}'\nnot_ported = '7701{number};npdi'\nnumber_form = 'cc'", ""),
    ("ported = '{rn};dn={number}'\nnot_ported = '{number};npdi'", ""),
    ("ported = '{rn}'\nnot_ported = '{number}'", "'5xxxxx', '+44799xxxx'"),
];

/// The number and RN in an RFC 4694 URI.
fn number_and_rn(uri: &str) -> (String, Option<String>) {
    let user = uri.trim_matches(['<', '>']).split_once(':').unwrap().1.split('@').next().unwrap();
    assert!(!user.contains("lrn") && !user.contains("dn="), "{uri}");
    (
        user.split(';').next().unwrap().to_owned(),
        user.split(';').find_map(|param| param.strip_prefix("rn=")).map(str::to_owned),
    )
}

fn expected_for(number: &str) -> (String, Option<String>) {
    let row = TABLE.lines().find(|row| row.starts_with(number));
    (number.to_owned(), row.map(|row| row.split(',').nth(1).unwrap().to_owned()))
}

#[test]
fn a_peer_is_read_in_any_dialect_that_we_can_write() {
    for (dialect, shapes) in DIALECTS {
        let config = |keys: &str| {
            format!(
                "[network]\ncountry = 'GB'\n[dialect.d]\n{dialect}\n[[peer]]\nname = 'p'\nfrom = ['127.0.0.1']\nredirect_unchanged = true\n{keys}"
            )
        };
        let mut writer = Node::new(&config("dialect = 'd'"), TABLE);
        let [mut trusting, mut wary] = [true, false].map(|trusted| {
            Node::new(
                &config(&format!("reads = 'd'\nrn_prefixes = [{shapes}]\ntrusted = {trusted}")),
                "number,rn\n+441,1\n",
            )
        });
        for number in NUMBERS {
            let written = writer.dip(&format!("sip:{number}@h"));
            let invite = request("INVITE", &format!("sip:{number}@h"), CALLER).replacen(
                &format!("sip:{number}@h"),
                written.trim_matches(['<', '>']),
                1,
            );
            assert_eq!(
                number_and_rn(&trusting.ask(&invite).gist()),
                expected_for(number),
                "{written} in\n{dialect}"
            );
            assert_eq!(
                number_and_rn(&wary.ask(&invite).gist()),
                (number.to_owned(), None),
                "{written} in\n{dialect}"
            );
        }
    }
}

#[test]
fn a_remote_dip_is_read_in_any_dialect_that_we_can_write() {
    let (service, client) = (Site::with_table(TABLE), Site::with_table("number,rn\n+441,1\n"));
    let peers = DIALECTS.iter().zip(2..).map(|((dialect, _), at)| {
        format!("[dialect.d{at}]\n{dialect}\n[[peer]]\nname = 'p{at}'\nfrom = ['127.0.0.{at}']\nredirect_unchanged = true\ndialect = 'd{at}'\n")
    });
    let probe = "[network]\ncountry = 'GB'\n[[peer]]\nname = 'test'\nfrom = ['127.0.0.1']\n".to_owned();
    service.write("portway.toml", probe + &peers.collect::<String>());
    let router = Router::start(&service, &["--config", "portway.toml"]);
    for ((dialect, _), at) in DIALECTS.iter().zip(2..) {
        let source = format!("sip = 'udp:{}'\nfrom = '127.0.0.{at}'\nreads = 'd'", router.address());
        client.write("portway.toml", format!("[dialect.d]\n{dialect}\n[[dip]]\nprefixes = ['+44']\ntimeout = '10s'\non_failure = 'refuse'\n[[dip.source]]\n{source}"));
        for number in NUMBERS {
            let told = client.run(&["route", "--config", "portway.toml", "--json", number]).json().remove(0);
            let uri = told["uri"].as_str().unwrap_or_else(|| panic!("{told} in\n{dialect}"));
            assert!(
                uri.contains("npdi") && number_and_rn(uri) == expected_for(number),
                "{uri} in\n{dialect}"
            );
        }
    }
}
