//! Stored data: each released format version still opens, and a bad file is refused by name.
//!
//! `fixtures/format-1` is `every-column.csv` built together with the dense rows below, and then
//! one delta. `fixtures/format-2` is [`FORMAT_2_ROWS`] and then [`FORMAT_2_DELTA`], both on 2026-12-24.
//! `fixtures/format-3` is a full feed's file of two rows, and then a delta that changes the second.
//! `fixtures/format-4`, with manifest format 2, is a table with an `x_` column, a list of routes, and a delta to that list.
//! They must never be made again; a new version gets a new directory.

use crate::feeds::{drop_in, wait_for_feed};
use crate::support::router::Router;
use crate::support::{Ran, SAMPLE, Site, project_file};

fn site_from(fixture: &str) -> Site {
    let site = Site::new();
    Ran::of(site.tool("cp").arg("-r").arg(project_file("tests/fixtures").join(fixture)).arg("data"), b"")
        .ok();
    site
}

#[test]
fn format_1_opens_whole_and_takes_further_changes() {
    let site = site_from("format-1");
    let dense: String = (0..5000).map(|n| format!("+4474{:08},,{}\n", 3 * n, n % 7)).collect();
    let expected = Site::with_table(
        &(std::fs::read_to_string(project_file("tests/fixtures/every-column.csv")).unwrap() + &dense),
    );
    assert_eq!(site.run(&["dump", "1"]).ok(), expected.run(&["dump"]).ok());
    expected.apply("number,last,rn,action\n+441632960123,,,delete\n+441632960250,+441632960259,500790,\n+33123456789,,10000,\n");
    assert_eq!(site.rows(), expected.rows());
    assert_eq!(site.run(&["verify", "--json"]).json().len(), 2);
    assert_eq!(site.run(&["history", "--json"]).json()[1]["removed"], 1);

    let router = Router::start(&site, &[]);
    assert_eq!(router.phone().dip("+441632960255").rn(), Some("500790"));
    site.run(&["rollback"]).ok();
    assert_eq!(router.phone().dip("+441632960255").rn(), Some("500789"));
    assert_eq!(site.apply(SAMPLE)["generation"], 4);
}

const FORMAT_2_ROWS: &str =
    "number,rn,target\n+3883*,,+4416329xxxxx\n+3884*,,!\n+38841,+4479,=\n+447700900123,+447991000,\n";
const FORMAT_2_DELTA: &str = "number,rn\n+447700900123,+447992000\n";

#[test]
fn format_2_opens_whole_and_is_written_only_where_it_is_needed() {
    let site = site_from("format-2");
    let expected = Site::with_table(FORMAT_2_ROWS);
    assert_eq!(site.run(&["dump", "1"]).ok(), expected.run(&["dump"]).ok());
    expected.apply(FORMAT_2_DELTA);
    assert_eq!(site.rows(), expected.rows());
    assert_eq!(site.run(&["verify", "--json"]).json().len(), 2);
    assert_eq!(site.lookup("+388312345")["target"], "+441632912345");

    let version_of = |name: &String| std::fs::read(expected.path(&format!("data/tables/{name}"))).unwrap()[8];
    let mut versions: Vec<u8> = expected.list("data/tables").iter().map(version_of).collect();
    versions.sort_unstable();
    assert_eq!(versions, [1, 2]);
}

#[test]
fn format_3_opens_whole_and_still_knows_whose_rows_are_whose() {
    let site = site_from("format-3");
    assert_eq!(site.rows(), ["+447700900001,,1", "+447700900002,,9"]);
    site.write("portway.toml", "[[feed]]\nname = 'ports'\nkind = 'full'");
    drop_in(&site, "ports/1.csv", "number,rn\n+447700900001,1\n+447700900002,2\n");
    drop_in(&site, "ports/2.csv", "number,rn\n+447700900002,2\n+447700900003,3\n+447700900004,4\n");
    wait_for_feed(&Router::start(&site, &["--config", "portway.toml"]), "ports", ("file", "2.csv"));
    assert_eq!(site.rows(), ["+447700900002,,9", "+447700900003,,3", "+447700900004,,4"]);
    assert_eq!(site.run(&["verify", "--json"]).json().len(), 3);
}

#[test]
fn format_4_opens_whole_with_its_list() {
    let site = site_from("format-4");
    let via = || site.run(&["lookup", "--list", "lcr", "+447700900123"]).json()[0]["via"].clone();
    assert_eq!((site.lookup("+447700900123")["x_spid"].as_str(), via().as_str()), (Some("A1"), Some("west")));
    assert_eq!(site.run(&["verify", "--json"]).json()[0]["lists"]["lcr"]["rows"], 2);
    site.run(&["rollback", "--list", "lcr"]).ok();
    assert_eq!(via(), "east west");
}

#[test]
fn a_damaged_cut_or_newer_file_is_refused_by_name() {
    let newer: fn(&mut Vec<u8>) = |bytes| {
        bytes[8] = 99;
        let checksum = twox_hash::XxHash3_64::oneshot(&bytes[..120]);
        bytes[120..128].copy_from_slice(&checksum.to_le_bytes());
    };
    for (directory, change, reason) in [
        ("data/tables", newer, "format version 99"),
        ("data/tables", |bytes| bytes[130] ^= 1, "checksum does not match"),
        ("data/tables", |bytes| bytes[8] = 2, "header's checksum"),
        ("data/tables", |bytes| bytes.truncate(200), "cut short"),
        ("data/tables", Vec::clear, "cut short"),
        ("data/tables", |bytes| bytes[0] = b'X', "not a Portway snapshot"),
        ("data/generations", |bytes| bytes[17] = b'9', "format version 9"),
        ("data/generations", |bytes| bytes.truncate(100), "checksum does not match"),
    ] {
        let site = Site::with_table(SAMPLE);
        let name = site.list(directory).remove(0);
        site.tamper(&format!("{directory}/{name}"), change);
        for command in [
            &["verify"][..],
            &["lookup", "+4411"],
            &["route", "+4411"],
            &["dump"],
            &["serve", "--listen", "udp:127.0.0.1:0"],
        ] {
            site.run(command).refused(&[&name, reason]);
        }
        // A build is the way out of damage, but must not bury a later release's data.
        assert_eq!(site.feed(&["build", "-"], SAMPLE).code, Some(i32::from(reason.contains("version"))));
    }
}
