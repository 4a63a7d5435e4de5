//! The porting window belongs to numbers that we hosted, however they left.

use std::collections::BTreeMap;

use portway::store::Options;

use crate::support::engine::{NOW, Node};
use crate::support::routes::{TRUSTED, routes, senders};
use crate::support::{Ran, Site, project_file};

const WINDOW: i64 = 3600;
const NUMBER: &str = "+442079460123";
const OUR_RANGE: &str = "+441632960123";
const HEADER: &str = "number,rn,hosted,valid_from,valid_until,action\n+44800,1,,,,\n";

fn config() -> String {
    let all = routes(&[
        ("own = true", "core"),
        ("rn = '5'", "recipient"),
        ("number = '+4420'", "holder"),
        ("default = true", "transit"),
    ]);
    format!(
        "[network]\ncountry = 'GB'\nrn = ['512345']\ncic = ['0110']\nranges = ['+441632960']\nporting_window = '1h'\n{}{all}",
        senders("")
    )
}

fn with_our_rn(node: &mut Node, number: &str) -> String {
    let gist = node.dip_from(TRUSTED, &format!("sip:{number};npdi;rn=+445123450@h"));
    gist.replace(&format!("<sip:{number}"), "").replace(";rn-context=+44", "").replace(";user=phone>", "")
}

fn time(second: i64) -> String {
    jiff::Timestamp::from_second(second).unwrap().to_string()
}

#[test]
fn a_number_that_we_hosted_is_sent_on_however_it_left_and_whatever_comes_after() {
    let (to_rn, by_range) = (";npdi;rn=5999000@recipient", ";npdi@holder");
    let (now, later) = (time(NOW + 10), time(NOW + 20));
    let ours = format!("{NUMBER},5123450,,,,\n");
    // The rows before, the rows that change them, whether those are a whole table, and where calls then go.
    for (number, before, change, is_build, expected) in [
        (NUMBER, &*ours, format!("{NUMBER},5999000,,,,\n"), false, to_rn),
        (NUMBER, &ours, format!("{NUMBER},5999000,,,,\n"), true, to_rn),
        (NUMBER, &ours, format!("{NUMBER},,,,,delete\n"), false, by_range),
        (NUMBER, &ours, format!("{NUMBER},,,,,\n"), false, by_range),
        (NUMBER, &ours, String::new(), true, by_range),
        (NUMBER, &ours, format!("{NUMBER},5999000,,{now},,\n"), true, to_rn),
        (NUMBER, &ours, format!("{NUMBER},5999000,,{later},,\n"), false, to_rn),
        (NUMBER, &ours, format!("{NUMBER},,,{later},,delete\n"), false, by_range),
        (NUMBER, &ours, format!("{NUMBER},5123450,,,{later},\n"), false, by_range),
        (NUMBER, "", format!("{ours}{NUMBER},5999000,,{now},,\n"), true, to_rn),
        (NUMBER, "+442079460123,,yes,,,\n", format!("{NUMBER},5999000,no,,,\n"), false, to_rn),
        (NUMBER, "+4420794601*,5123450,,,,\n", format!("{NUMBER},5999000,,,,\n"), false, to_rn),
        (NUMBER, "+4420794601*,5123450,,,,\n", "+4420794601*,,,,,delete\n".to_owned(), false, by_range),
        (NUMBER, &ours, "+4420794601*,5999000,,,,\n".to_owned(), true, to_rn),
        (OUR_RANGE, "", format!("{OUR_RANGE},5999000,,,,\n"), false, to_rn),
        (OUR_RANGE, "", format!("{OUR_RANGE},5999000,,,,\n"), true, to_rn),
        (OUR_RANGE, "", "+4416329601*,5999000,,,,\n".to_owned(), true, to_rn),
    ] {
        let mut node = Node::new(&config(), &format!("{HEADER}{before}"));
        node.now += 10;
        if is_build {
            node.build(&format!("{HEADER}{change}"))
        } else {
            node.apply(&format!("{HEADER}{change}"))
        }
        let left_at = if change.contains(&later) { NOW + 20 } else { NOW + 10 };
        node.now = left_at;
        assert_eq!(with_our_rn(&mut node, number), expected, "{before} then {change}");
        // A nightly build knows only where the number is now.
        let tonight = if expected == to_rn { format!("{number},5999000,,,,\n") } else { String::new() };
        for step in 0..4 {
            node.now += 600;
            match step {
                0 | 3 => node.merge(),
                1 => node.apply("number,rn\n+44801,1\n"),
                _ => node.build(&format!("{HEADER}{tonight}")),
            }
            assert_eq!(with_our_rn(&mut node, number), expected, "{before} then {change}, step {step}");
        }
        node.now = left_at + WINDOW - 1;
        assert_eq!(with_our_rn(&mut node, number), expected, "{before} then {change}");
        node.now += 1;
        assert_eq!(with_our_rn(&mut node, number), "404", "{before} then {change}");
    }
}

#[test]
fn a_number_that_moves_between_other_networks_has_no_window_here() {
    for (number, before) in
        [(NUMBER, ""), (NUMBER, "+442079460123,5888000,,,,\n"), (OUR_RANGE, "+441632960123,5888000,,,,\n")]
    {
        for date in [String::new(), time(NOW - 5), time(NOW + 5)] {
            for change in [Node::apply, Node::build] {
                let mut node = Node::new(&config(), &format!("{HEADER}{before}"));
                assert_eq!(with_our_rn(&mut node, number), "404");
                let until_then = if date == time(NOW + 5) { before } else { "" };
                change(&mut node, &format!("{HEADER}{until_then}{number},5999000,,{date},,\n"));
                node.now += 10;
                assert_eq!(with_our_rn(&mut node, number), "404", "{before} then {date}");
            }
        }
    }
    let mut node = Node::new(&config(), &format!("{HEADER}{NUMBER},5123450,,,,\n"));
    node.apply(&format!("{HEADER}{NUMBER},5999000,,{},,\n", time(NOW - 2 * WINDOW)));
    assert_eq!(with_our_rn(&mut node, NUMBER), "404");
}

#[test]
fn a_rollback_opens_a_window_and_a_cic_has_one_too() {
    let mut node = Node::new(&config(), HEADER);
    node.apply(&format!("number,rn\n{NUMBER},5123450\n"));
    node.change(|store, now| drop(store.rollback(None, now, Options::default()).unwrap()));
    assert_eq!(with_our_rn(&mut node, NUMBER), ";npdi@holder");

    let mut node = Node::new(&config(), &format!("number,cic\n{NUMBER},0110\n"));
    node.apply(&format!("number,cic\n{NUMBER},0288\n"));
    let gist = node.dip_from(TRUSTED, &format!("sip:{NUMBER};npdi;cic=0110@h"));
    assert_eq!(gist, format!("<sip:{NUMBER};cic=0288;cic-context=+44;npdi@transit;user=phone>"));
}

#[test]
fn a_window_that_a_released_version_opened_stays_open() {
    // Its delta gave this number an RN, and kept no past.
    let (number, network) = ("+33123456789", "[network]\nrn = ['+445123']\n");
    let site = Site::new();
    Ran::of(site.tool("cp").arg("-r").arg(project_file("tests/fixtures/format-1")).arg("data"), b"").ok();
    let applied: jiff::Timestamp =
        site.run(&["history", "--json"]).json()[1]["time"].as_str().unwrap().parse().unwrap();
    let mut node = Node::new(&format!("{network}{}", senders("")), "");
    node.now = applied.as_second() + 60;
    node.change(|store, _| drop(Ran::of(site.tool("cp").args(["-rT", "data"]).arg(store.root()), b"").ok()));
    let sent_on = ";npdi;rn=10000;rn-context=+33@h";
    assert_eq!(with_our_rn(&mut node, number), sent_on);
    node.build(&format!("number,rn\n{number},10000\n"));
    assert_eq!(with_our_rn(&mut node, number), sent_on);
    node.now += 86_400;
    assert_eq!(with_our_rn(&mut node, number), "404");
}

#[test]
fn random_changes_agree_with_a_plain_record_of_when_we_last_hosted() {
    let keys = ["+442079460123", "+442079460124", "+441632960123", "+44207946012*", "+4416329601*"];
    for seed in 0..20 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut node = Node::new(&config(), HEADER);
        let (mut rows, mut hosted_until) = (BTreeMap::<&str, &str>::new(), [i64::MIN; 3]);
        let hosts = |rows: &BTreeMap<&str, &str>, number: &str| {
            let wider = || {
                rows.iter()
                    .find(|(key, _)| key.strip_suffix('*').is_some_and(|start| number.starts_with(start)))
            };
            match rows.get(number).or_else(|| wider().map(|(_, rn)| rn)) {
                None | Some(&"") => number == OUR_RANGE,
                Some(rn) => *rn == "5123450",
            }
        };
        for _ in 0..25 {
            node.now += random.i64(1..WINDOW);
            for (number, until) in keys.iter().zip(&mut hosted_until) {
                *until = if hosts(&rows, number) { node.now } else { *until };
            }
            let (key, rn) = (
                random.choice(keys).unwrap(),
                random.choice([None, Some(""), Some("5123450"), Some("5888000"), Some("5999000")]).unwrap(),
            );
            match rn {
                Some(rn) => rows.insert(key, rn),
                None => rows.remove(key),
            };
            match (random.bool(), rn) {
                (true, _) => node.build(
                    &rows.iter().fold(HEADER.to_owned(), |csv, (key, rn)| csv + &format!("{key},{rn},,,,\n")),
                ),
                (false, Some(rn)) => node.apply(&format!("number,rn\n{key},{rn}\n")),
                (false, None) => node.apply(&format!("number,action\n{key},delete\n")),
            }
            if random.u8(..4) == 0 {
                node.merge();
            }
            for (number, until) in keys.iter().zip(hosted_until) {
                let is_refused = !hosts(&rows, number) && until <= node.now - WINDOW;
                assert_eq!(
                    with_our_rn(&mut node, number) == "404",
                    is_refused,
                    "seed {seed}: {number} in {rows:?}"
                );
            }
        }
    }
}
