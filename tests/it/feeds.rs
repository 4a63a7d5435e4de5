//! Feeds that take their files from `incoming/NAME/`.

use serde_json::{Value, json};

use crate::support::router::{Process, Router};
use crate::support::web::serve;
use crate::support::{PORTWAY, SAMPLE, Site, wait_for};

const FEEDS: &str = "[[feed]]\nname = 'ranges'\nkind = 'full'\nmap = ['number=+44{1}*', 'carrier={2}']\n\
                     [[feed]]\nname = 'ports'\ncountry = 'GB'\nmap = ['action={1}', 'number={2}', 'rn={3}']\n\
                     value = ['action:A=set', 'action:D=delete']\n";

pub fn drop_in(site: &Site, name: &str, bytes: impl AsRef<[u8]>) {
    let path = site.path(&format!("data/incoming/{name}"));
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::rename(site.write("data/part", bytes), path).unwrap();
}

#[track_caller]
pub fn wait_for_feed(router: &Router, name: &str, (key, value): (&str, &str)) -> Value {
    wait_for(&format!("{key} {value} of feed {name}"), || {
        let feeds = router.status()["feeds"].as_array()?.clone();
        feeds.into_iter().find(|feed| feed["name"] == name && feed[key] == value)
    })
}

/// The files in history, oldest first.
pub fn applied(site: &Site) -> Vec<String> {
    let events =
        site.run(&["history", "--json"]).json().into_iter().filter(|event| event["feed"].is_string());
    events.map(|event| event["files"][0]["name"].as_str().unwrap().to_owned()).collect()
}

fn ranges(count: u32, carrier: &str) -> String {
    (0..count).map(|n| format!("78{n:03},{carrier}\n")).collect()
}

#[test]
fn feeds_share_a_table_and_a_refused_file_holds_back_only_its_own() {
    let site = Site::with_table(SAMPLE);
    for (name, text) in [
        ("10.csv", "D,07700900001,\n"),
        ("9.csv", "A,07700900001,1\nA,07700900002,2\n"),
        ("11.csv", "X,07700900003,3\n"),
    ] {
        drop_in(&site, &format!("ports/{name}"), text);
    }
    drop_in(&site, "ports/12.csv", "A,07700900004,4\n");
    let (router, api) = serve(&site, FEEDS);
    let feed = wait_for_feed(&router, "ports", ("state", "refused"));
    assert_eq!([&feed["file"], &feed["waiting"]], [&json!("10.csv"), &json!(2)]);
    assert!(router.wait_for_alarm("feed_failing").contains("11.csv: line 1, column 1 (action)"));

    drop_in(&site, "ranges/blocks.csv", ranges(3, "A"));
    drop_in(&site, "plain.csv", "number,rn\n+447700900005,5\n");
    wait_for_feed(&router, "ranges", ("file", "blocks.csv"));
    wait_for("the plain delta", || (site.lookup("+447700900005")["rn"] == "5").then_some(()));
    assert!(api.get("/metrics").text.contains("portway_feed_state{feed=\"ports\",state=\"refused\"} 1\n"));
    assert!(site.run(&["status"]).ok().contains("feed ports: refused; 10.csv was applied"));
    assert_eq!(api.get("/v1/status").ok()["feeds"][0]["kind"], "full");

    drop_in(&site, "ports/11.csv", "A,07700900003,3\n");
    wait_for_feed(&router, "ports", ("file", "12.csv"));
    site.apply("number,carrier\n+4478001*,Ours\n");
    drop_in(&site, "ranges/blocks.csv", "78001,A\n78002,B\n78003,C\n");
    wait_for("both files", || (site.list("data/done/ranges").len() == 2).then_some(()));
    router.wait_for_no_alarm();
    let expected = "+441632960123,,500456 +447700900002,,2 +447700900003,,3 +447700900004,,4 +447700900005,,5 \
                    +447700900123,,+447992000 +4478001*,,,Ours +4478002*,,,B +4478003*,,,C";
    assert_eq!(site.rows().join(" "), expected);
    assert_eq!(router.phone().dip("+447700900004").rn(), Some("4"));

    // The same file again is no change, unless it has been rolled back.
    for (done, generations) in [(3, 6), (4, 7)] {
        drop_in(&site, "ranges/blocks.csv", "78001,A\n78002,B\n78003,C\n");
        wait_for("the file to go", || site.list("data/incoming/ranges").is_empty().then_some(()));
        assert!(site.list("data/done/ranges").len() <= done && applied(&site).len() == generations);
        site.run(&["rollback"]).ok();
    }
}

#[test]
fn a_full_file_that_removes_too_much_is_held_until_it_is_accepted() {
    let site = Site::with_table(SAMPLE);
    let (router, _) = serve(&site, FEEDS);
    site.run(&["feed", "accept", "ranges"]).refused(&["holds no file"]);
    for (name, count) in [("1.csv", 200), ("2.csv", 180), ("3.csv", 100), ("4.csv", 101)] {
        drop_in(&site, &format!("ranges/{name}"), ranges(count, "A"));
    }
    let error = wait_for_feed(&router, "ranges", ("state", "held"))["error"].to_string();
    assert!(
        error.contains("remove 80 of the feed's 180 rows") && error.contains("portway feed accept ranges"),
        "{error}"
    );
    drop(router);
    let (router, _) = serve(&site, FEEDS);
    wait_for_feed(&router, "ranges", ("state", "held"));
    assert_eq!(site.rows().len(), 182);

    let accepted = site.run(&["feed", "accept", "ranges", "--json"]).json().remove(0);
    assert_eq!([&accepted["removed"], &accepted["live"]], [&json!(80), &json!(true)]);
    wait_for_feed(&router, "ranges", ("file", "4.csv"));
    // One word accepts one file.
    drop_in(&site, "ranges/5.csv", ranges(5, "A"));
    wait_for_feed(&router, "ranges", ("state", "held"));
    std::fs::remove_file(site.path("data/incoming/ranges/5.csv")).unwrap();
    router.wait_for_no_alarm();
    assert_eq!(site.rows().len(), 103);
}

#[test]
fn a_feed_goes_stale_and_a_reload_adds_mends_and_removes_feeds() {
    let site = Site::with_table(SAMPLE);
    let (router, _) = serve(&site, "");
    let reload = |feeds: &str| {
        let http = crate::support::web::http_table(&site, "");
        site.write("portway.toml", format!("{feeds}\n{http}"));
        site.run(&["reload"]).ok();
    };
    reload("[[feed]]\nname = 'ports'\nstale_after = '1s'");
    assert!(router.wait_for_alarm("feed_stale").contains("\"ports\""));
    drop_in(&site, "ports/1.csv", "number,rn\n07700900001,1\nbad,+4479\n");
    wait_for_feed(&router, "ports", ("state", "refused"));
    reload("[[feed]]\nname = 'ports'\nstale_after = '1h'\ncountry = 'GB'\nskip_bad = true");
    router.wait_for_no_alarm();
    assert_eq!(
        (site.lookup("+447700900001")["rn"].clone(), site.list("data/rejects").len()),
        (json!("1"), 1)
    );
    reload("");
    wait_for("the feed to go", || (router.status()["feeds"] == json!([])).then_some(()));
}

#[test]
fn a_feed_s_files_are_applied_once_and_in_order_whenever_the_router_dies() {
    for nth in 1.. {
        let site = Site::with_table(SAMPLE);
        site.write("portway.toml", FEEDS);
        drop(Router::start(&site, &[]));
        drop_in(&site, "ranges/1.csv", ranges(2, "A"));
        drop_in(&site, "ranges/2.csv", ranges(3, "B"));
        let mut strace = site.tool("strace");
        strace.args([
            "-f",
            "-qq",
            "-o",
            "trace",
            "-e",
            "trace=rename",
            "-e",
            &format!("inject=rename:signal=KILL:when={nth}"),
        ]);
        let serve = "serve --data data --config portway.toml --listen udp:127.0.0.1:0 --workers 1";
        let mut traced = Process::start(&site, strace.arg(PORTWAY).args(serve.split(' ')));
        let is_done = || site.path("data/done/ranges/2.csv").exists();
        if !wait_for("the end", || (traced.has_ended() || is_done()).then(|| traced.has_ended())) {
            assert!(nth > 6);
            break;
        }
        let _router = Router::start(&site, &["--config", "portway.toml"]);
        wait_for("both files", || is_done().then_some(()));
        assert_eq!(
            (applied(&site), site.rows().len()),
            (vec!["1.csv".to_owned(), "2.csv".to_owned()], 5),
            "{nth}"
        );
    }
}

#[test]
fn check_refuses_a_feed_that_cannot_work() {
    let site = Site::new();
    for (keys, reason) in [
        ("url = 'ftp://host.test/a'", "line 3: write the URL"),
        ("url = 'sftp://me:secret@host.test/a'", "password_file"),
        ("url = 'sftp://host.test/*/a'", "only the last part"),
        ("url = 'https://host.test/a'\nkey_file = 'k'", "`key_file` needs an sftp"),
        ("url = 'sftp://host.test/a'\nknown_hosts = 'nowhere'", "nowhere: cannot read"),
        ("every = '1m'", "`every` needs a `url`"),
        ("max_removed_percent = 5", "kind = \"full\""),
        ("map = ['numbr={1}']", "\"numbr\" is not a field"),
        ("time_zone = 'Mars/Olympus'", "time_zone"),
        ("[[feed]]\nname = 'a'", "two feeds"),
    ] {
        site.write("portway.toml", format!("[[feed]]\nname = 'a'\n{keys}"));
        assert!(!site.run(&["check", "--config", "portway.toml"]).refused(&[reason]).contains("secret"));
    }
    site.write("portway.toml", "[[feed]]\nname = 'a'\nurl = 'http://host.test/a'");
    assert!(
        site.run(&["check", "--json", "--config", "portway.toml"]).json()[0]["warnings"]
            .to_string()
            .contains("without TLS")
    );
}
