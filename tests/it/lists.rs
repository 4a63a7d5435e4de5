//! Named lists, through the commands, HTTP, feeds and a fleet.

use serde_json::json;

use crate::feeds::{drop_in, wait_for_feed};
use crate::support::nats::{Nats, Node};
use crate::support::router::Router;
use crate::support::web::{WRITE_TOKEN, serve};
use crate::support::{SAMPLE, Site, wait_for};

const CALLER: &str = "number\n+441632960001\n";
const RULE: &str = "[[rule]]\nname = 'dno'\ncaller_in = 'dno'\naction = 'refuse'\n";

fn rows_of(site: &Site, list: &str) -> Vec<String> {
    site.run(&["dump", "--list", list])
        .ok()
        .lines()
        .skip(1)
        .map(|row| row.trim_end_matches(',').to_owned())
        .collect()
}

#[test]
fn each_command_reads_or_changes_one_list_and_leaves_the_rest_alone() {
    let site = Site::with_table(SAMPLE);
    let (table, files) = (site.rows(), site.list("data/tables"));
    let built = site
        .feed(&["build", "--list", "dno", "--country", "GB", "-"], "01632960001\n01632960002\n01632960003\n")
        .ok();
    assert!(built.ends_with("3 added, 0 changed, 0 removed; 3 rows in list \"dno\"\n"), "{built}");
    site.feed(&["apply", "--list", "dno", "-"], "number,valid_from\n+441632960004,2099-01-01\n").ok();
    assert!(site.feed(&["apply", "--list", "other", "-"], CALLER).stderr.contains("held no list \"other\""));
    assert_eq!((site.rows(), site.list("data/tables").contains(&files[0])), (table, true));
    site.feed(&["build", "-"], "number,rn\n+447700900999,1\n").ok();

    assert_eq!(rows_of(&site, "dno").len(), 4);
    assert_eq!(
        [
            &site.run(&["lookup", "--list", "dno", "+441632960002"]).json()[0]["found"],
            &site.lookup("+441632960002")["found"]
        ],
        [true, false]
    );
    assert_eq!(
        [
            site.run(&["pending", "--list", "dno", "--json"]).json().len(),
            site.run(&["pending", "--json"]).json().len()
        ],
        [1, 0]
    );
    assert_eq!(site.run(&["diff", "--list", "dno", "--json"]).json()[0]["number"], "+441632960004");
    assert_eq!(site.run(&["diff", "--list", "dno", "--json", "1", "5"]).json().len(), 4);
    assert_eq!(site.run(&["history", "--list", "dno", "--json"]).json().len(), 2);
    assert_eq!(site.run(&["verify", "--json"]).json()[0]["lists"]["dno"]["rows"], 4);
    site.feed(&["build", "--list", "dno", "-"], CALLER).refused(&["the new list has 1 rows", "--force"]);
    for command in [&["dump"][..], &["lookup", "+4411"], &["pending"], &["diff"], &["rollback"]] {
        site.run(&[command, &["--list", "dn0"]].concat()).refused(&["there is no list \"dn0\""]);
    }
    assert_eq!(site.run(&["dump", "--list", "../x"]).code, Some(2));

    assert!(site.run(&["rollback", "--list", "dno", "--dry-run"]).ok().contains("remove  +441632960004"));
    assert_eq!(site.run(&["rollback", "--list", "dno", "--json"]).json()[0]["undid"], json!([3]));
    assert_eq!((rows_of(&site, "dno").len(), site.rows().len(), rows_of(&site, "other").len()), (3, 1, 1));
    assert!(site.run(&["rollback", "3"]).stderr.contains("it removes list \"other\""));
    assert_eq!((rows_of(&site, "dno").len(), site.rows().len()), (4, 2));
}

#[test]
fn lists_alone_are_no_table_and_calls_wait_for_one() {
    let site = Site::new();
    site.feed(&["build", "--list", "dno", "-"], CALLER).ok();
    let (router, api) = serve(&site, "network.country = 'GB'");
    assert_eq!(router.phone().dip("+447700900123").code(), 503);
    site.run(&["dump"]).refused(&["holds no table yet"]);
    assert_eq!(api.get("/v1/numbers/+441632960001?list=dno").ok()["found"], true);
    site.feed(&["build", "-"], SAMPLE).ok();
    site.run(&["rollback"]).refused(&["only lists and no table"]);
    site.run(&["history", "--list", "nope"]).refused(&["there is no list"]);
    assert_eq!(router.phone().dip("+447700900123").rn(), Some("+447992000"));
}

#[test]
fn bare_numbers_stay_under_three_bytes_each_when_the_list_is_replaced() {
    let site = Site::with_table(SAMPLE);
    for seed in [1, 2] {
        let mut random = fastrand::Rng::with_seed(seed);
        let rows: String =
            (0..20_000).map(|_| format!("+{}\n", random.u64(12_020_000_000..12_030_000_000))).collect();
        site.feed(&["build", "--list", "dno", "-"], rows).ok();
    }
    site.run(&["rollback", "--list", "dno"]).ok();
    for generation in &site.run(&["verify", "--json"]).json()[..3] {
        let [rows, bytes] = ["rows", "bytes"].map(|key| generation["lists"]["dno"][key].as_u64().unwrap());
        assert!(rows > 19_000 && bytes <= 3 * rows, "{generation}");
    }
}

#[test]
fn a_damaged_list_is_missing_and_takes_nothing_else_with_it() {
    let site = Site::with_table(SAMPLE);
    let before = site.list("data/tables");
    site.feed(&["build", "--list", "dno", "-"], CALLER).ok();
    let file = site.list("data/tables").into_iter().find(|name| !before.contains(name)).unwrap();
    site.tamper(&format!("data/tables/{file}"), |bytes| bytes[129] ^= 1);
    site.apply("number,rn\n+447700900123,1\n");
    let (router, _) = serve(&site, RULE);
    assert!(router.wait_for_alarm("list_missing").contains(&file));
    assert_eq!(router.phone().dip("+447700900123").rn(), Some("1"));
    site.run(&["verify"]).refused(&[&file]);
    site.feed(&["apply", "--list", "dno", "-"], CALLER).refused(&[&file, "--list"]);
    site.feed(&["build", "--list", "dno", "-"], format!("{CALLER}+441632960002\n")).ok();
    assert_eq!(
        (router.phone().dip("+447700900123").code(), site.lookup("+447700900123")["rn"].as_str()),
        (403, Some("1"))
    );
    router.wait_for_no_alarm();

    // Each undoes one change, and the earlier generations' damaged list stays out.
    assert!(site.run(&["rollback"]).stderr.contains("list \"dno\" stays as it is"));
    assert_eq!(site.lookup("+447700900123")["rn"], "1");
    site.run(&["rollback"]).ok();
    assert_eq!(
        (rows_of(&site, "dno").len(), site.lookup("+447700900123")["rn"].as_str()),
        (2, Some("+447992000"))
    );

    site.tamper("data/generations/000000000006.manifest", |bytes| bytes.truncate(100));
    site.feed(&["build", "--list", "dno", "--force", "-"], CALLER)
        .refused(&["000000000006.manifest", "damaged"]);
    assert!(site.feed(&["build", "-"], SAMPLE).stderr.contains("the lists are those of generation 5"));
}

#[test]
fn http_takes_a_list_wherever_it_reads_or_changes_rows() {
    let site = Site::with_table(SAMPLE);
    let (router, api) = serve(&site, RULE);
    api.get("/v1/numbers/+441632960001?list=dno").refused(404, &["no_such_list"]);
    api.get("/v1/pending?list=a%20b").refused(400, &["a list's name"]);
    let rows = "number,valid_from\n+441632960001,\n+441632960002,2099-01-01\n";
    let send = |path| api.send(WRITE_TOKEN, path, &["-H", "Idempotency-Key: k"], rows);
    assert_eq!(send("/v1/deltas?list=dno&dry_run=true").ok()["list"], "dno");
    assert_eq!(
        [&send("/v1/deltas?list=dno").ok()["replayed"], &send("/v1/deltas?list=dno").ok()["replayed"]],
        [false, true]
    );
    send("/v1/deltas").refused(422, &["key_reused"]);
    assert_eq!(router.phone().dip("+447700900123").code(), 403);
    assert_eq!(
        api.post(WRITE_TOKEN, "/v1/lookups?list=dno", json!({"numbers": ["+441632960001"]})).ok()["results"]
            [0]["found"],
        true
    );
    assert_eq!(
        [
            &api.get("/v1/pending?list=dno").ok()["pending"][0]["number"],
            &api.get("/v1/pending").ok()["pending"]
        ],
        [&json!("+441632960002"), &json!([])]
    );
    site.apply("number,rn\n+447700900123,1\n");
    assert_eq!(api.get("/v1/history?list=dno").ok()["history"].as_array().unwrap().len(), 1);
    assert_eq!(api.post(WRITE_TOKEN, "/v1/rollback?list=dno", json!({})).ok()["removed"], 2);
    assert_eq!(router.phone().dip("+447700900123").rn(), Some("1"));
}

#[test]
fn a_feed_keeps_a_list_and_a_large_overlay_is_merged() {
    let site = Site::with_table(SAMPLE);
    let feed = |list: &str| {
        format!("[[feed]]\nname = 'f'\nkind = 'full'\nmax_removed_percent = 100\nlist = '{list}'\n{RULE}")
    };
    site.write("portway.toml", feed("dno"));
    let mut router = Router::start(&site, &["--config", "portway.toml"]);
    for (name, rows, code) in [("1.csv", CALLER, 403), ("2.csv", "number\n+441632960002\n", 302)] {
        drop_in(&site, &format!("f/{name}"), rows);
        wait_for_feed(&router, "f", ("file", name));
        assert_eq!(
            (router.phone().dip("+447700900123").code(), rows_of(&site, "dno").len(), site.rows().len()),
            (code, 1, 2)
        );
    }
    // A file that one list has had is new to another.
    site.write("portway.toml", feed("other"));
    site.run(&["reload"]).ok();
    wait_for("the feed to start afresh", || router.status()["feeds"][0]["file"].is_null().then_some(()));
    drop_in(&site, "f/2.csv", "number\n+441632960002\n");
    wait_for_feed(&router, "f", ("file", "2.csv"));
    assert_eq!(rows_of(&site, "other").len(), 1);

    let many: String = (0..50_000).map(|n| format!("+4416329{:05}\n", 20_000 + n)).collect();
    site.feed(&["apply", "--list", "dno", "-"], many).ok();
    router.process.wait_for_log("merged into a new base");
    assert_eq!(
        (router.phone().dip("+447700900123").code(), &router.status()["lists"][0]["rows"]),
        (403, &json!(50_000))
    );
}

#[test]
fn a_fleet_shares_its_lists_and_a_new_node_gets_them_with_the_table() {
    let nats = Nats::start(1);
    let [a, b, c] = ["a", "b", "c"].map(|name| Node::new(&(nats.table(name, "") + "\n" + RULE)));
    let routers = [a.serve(), b.serve()];
    let codes = || routers.each_ref().map(|router| router.phone().dip("+447700900123").code());
    wait_for("both nodes", || (a.run("fleet status --json", "").stdout.lines().count() == 2).then_some(()));
    a.run("fleet publish --full --list dno -", CALLER).refused(&["no table yet"]);
    a.publish("--full -", SAMPLE);
    let plain = a.wait_until_level(2, 1);
    assert_eq!((&b.publish("--full --list dno -", CALLER)["list"], codes()), (&json!("dno"), [403; 2]));
    assert_ne!(a.wait_until_level(2, 2), plain);
    // The same file for another list is no repeat.
    assert_eq!(b.publish("--full --list other -", CALLER)["generation"], 3);
    std::thread::scope(|scope| {
        scope.spawn(|| a.publish("--full -", &format!("{SAMPLE}+447700900124,1\n")));
        scope.spawn(|| b.publish("--list dno -", "number\n+441632960002\n"));
        scope.spawn(|| b.publish("--full --list other -", "number\n+441632960003\n"));
    });
    let late = c.serve();
    a.wait_until_level(3, 6);
    assert_eq!(
        (rows_of(&c.site, "dno").len(), rows_of(&c.site, "other"), c.site.rows().len()),
        (2, vec!["+441632960003".to_owned()], 3)
    );
    assert_eq!(late.phone().dip("+447700900123").code(), 403);

    a.publish("--list dno --rollback", "");
    assert_eq!((rows_of(&b.site, "dno").len(), b.site.rows().len()), (1, 3));
    c.publish("--current", "");
    assert_eq!(codes(), [403; 2]);
    a.publish("--rollback 1", "");
    assert_eq!((a.wait_until_level(3, 9), codes()), (plain, [302; 2]));
}
