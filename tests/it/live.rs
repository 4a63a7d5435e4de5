//! Changing the table and the configuration, with and without a running router.

use nix::sys::signal::Signal;
use portway::store::{MAX_OVERLAY_PATTERNS, MERGE_AT_PATTERNS};
use serde_json::json;

use crate::support::router::Router;
use crate::support::{Ran, SAMPLE, Site, wait_for};

const PORT: &str = "number,rn\n+447700900123,+447993000\n";

fn many_rows(count: u64) -> String {
    (0..count).fold("number,rn\n".to_owned(), |rows, n| rows + &format!("+4478{n:08},+447994000\n"))
}

#[test]
fn build_apply_and_rollback_are_live_when_they_return() {
    let site = Site::new();
    let routers = [Router::start(&site, &["--workers", "2"]), Router::start(&site, &[])];
    assert_eq!(routers[0].phone().dip("+447700900123").code(), 503);
    for (command, input, rn) in
        [("build", SAMPLE, "+447992000"), ("apply", PORT, "+447993000"), ("rollback", "", "+447992000")]
    {
        let arguments: &[&str] =
            if input.is_empty() { &[command, "--json"] } else { &[command, "--json", "-"] };
        assert_eq!(site.feed(arguments, input).json()[0]["live"], true);
        for router in &routers {
            assert_eq!(router.phone().dip("+447700900123").rn(), Some(rn));
        }
    }
    // Killed routers leave their sockets behind.
    drop(routers);
    assert_eq!(site.apply(PORT)["live"], false);
    assert_eq!(site.list("data/run"), [""; 0]);
}

#[test]
fn history_counts_each_change_and_names_its_file() {
    let site = Site::with_table("number,last,rn\n+4411,,1\n+4412,,2\n+4413,,3\n+4420,+4429,4\n");
    site.write(
        "delta.csv",
        "number,rn,action\n+4411,1,\n+4412,9,set\n+4413,,delete\n+4414,4,\n+4415,5,\n+4425,,delete\n",
    );
    site.run(&["apply", "delta.csv"]).ok();
    let mut event = site.run(&["history", "--json"]).json().remove(1);
    let time: jiff::Timestamp = event["time"].take().as_str().unwrap().parse().unwrap();
    assert!(jiff::Timestamp::now().duration_since(time).as_secs() < 600);
    assert!(event.as_object_mut().unwrap().remove("notes").unwrap().to_string().contains("impossible"));
    let sha256 = Ran::of(site.tool("sha256sum").arg("delta.csv"), b"").ok()[..64].to_owned();
    assert_eq!(
        event,
        json!({"generation": 2, "time": null, "kind": "apply", "files": [{"name": "delta.csv", "sha256": sha256}],
               "added": 2, "changed": 1, "removed": 1, "unchanged": 1, "absent": 1, "rows": 5, "kept": true})
    );
    assert!(site.run(&["history"]).ok().contains(&sha256));
    assert_eq!(site.lookup("+4425")["rn"], "4");
}

#[test]
fn rollbacks_undo_one_change_after_another() {
    let site = Site::with_table("number,rn\n+4411,1\n");
    site.apply("number,rn\n+4411,2\n");
    site.apply("number,rn\n+4411,3\n");
    let undo = |arguments: &[&str]| {
        let event = site.run(&[&["rollback", "--json"], arguments].concat()).json().remove(0);
        (event["generation"].clone(), event["undid"].clone(), site.lookup("+4411")["rn"].clone())
    };
    assert_eq!(undo(&[]), (json!(4), json!([3]), json!("2")));
    assert_eq!(undo(&[]), (json!(5), json!([2]), json!("1")));
    site.run(&["rollback"]).refused(&["no earlier change"]);
    assert_eq!(undo(&["3"]), (json!(6), json!(null), json!("3")));
    assert!(site.run(&["rollback", "1"]).ok().contains("undid generation 2: "));
    site.run(&["rollback", "99"]).refused(&["generation 99 is not kept"]);
}

#[test]
fn a_dry_run_says_what_would_change_and_changes_nothing() {
    let site = Site::with_table(SAMPLE);
    let delta = "number,rn,action\n+447700900123,+447993000,\n+441632960123,,delete\n+4478*,D1,\n";
    assert_eq!(
        site.feed(&["apply", "--dry-run", "-"], delta).ok(),
        "remove  +441632960123 rn=500456\nchange  +447700900123 rn=+447993000 (was +447700900123 rn=+447992000)\n\
         add     +4478* rn=D1\ndry run: 1 added, 1 changed, 1 removed; 2 rows\n"
    );
    assert_eq!((site.list("data/generations").len(), site.list("data/tables").len()), (1, 1));
}

#[test]
fn a_diff_is_the_delta_between_two_generations() {
    let first = "number,rn,valid_from,tenant,action\n+4411,1,,,\n+4411,2,2090-01-01,,\n+4412,1,,a,\n+4412,1,,b,\n+4413,1,,,\n+4414,1,,,\n";
    let second = "number,rn,valid_from,tenant,action\n+4411,1,,,\n+4412,2,,b,\n+4413,3,2090-01-01,,\n+4414,1,,,\n+4414,,2090-01-01,,delete\n+44*,5,,,\n";
    let site = Site::with_table(first);
    site.feed(&["build", "-"], second).ok();
    for (from, to, arguments) in [(first, second, &["diff"][..]), (second, first, &["diff", "2", "1"])] {
        let copy = Site::with_table(from);
        copy.apply(&site.run(arguments).ok());
        assert_eq!(copy.rows(), Site::with_table(to).rows());
    }
    assert_eq!(
        site.run(&["diff", "--json"]).json().pop().unwrap(),
        json!({"change": "added", "number": "+44*", "before": [], "after": [{"number": "+44*", "rn": "5"}]})
    );
}

#[test]
fn a_scheduled_port_needs_no_further_change_and_can_be_cancelled() {
    let site = Site::with_table(SAMPLE);
    let router = Router::start(&site, &[]);
    let phone = router.phone();
    let due = jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + 2).unwrap();
    site.apply(&format!(
        "number,rn,valid_from\n+447700900123,+447993000,{due}\n+447700900123,+447994000,2090-01-01\n"
    ));
    wait_for("the port", || {
        let (asked, has_ported) =
            (jiff::Timestamp::now(), phone.dip("+447700900123").rn() == Some("+447993000"));
        assert!(if has_ported { jiff::Timestamp::now() >= due } else { asked < due });
        has_ported.then_some(())
    });
    let in_2090 = || site.run(&["lookup", "+447700900123", "--at", "2090-01-01"]).json()[0]["rn"].clone();
    assert_eq!(in_2090(), "+447994000");
    site.apply("number,action\n+447700900123,cancel\n");
    assert_eq!(in_2090(), "+447993000");
}

#[test]
fn later_files_of_one_change_follow_earlier_ones_and_a_bad_one_stops_all() {
    let site = Site::with_table(SAMPLE);
    site.write("a.csv", "number,rn,valid_from\n+4411,2,2002-01-01\n+4411,1,2001-01-01\n+4412,1,2002-01-01\n");
    site.write("b.csv", "number,rn\n+4412,2\n+4413,1\n+4413,2\n");
    site.write("c.csv", "number,rn\n+4414,?\n");
    site.run(&["apply", "a.csv", "b.csv", "c.csv"]).refused(&["c.csv: line 2"]);
    assert_eq!(site.rows().len(), 2);
    site.run(&["apply", "a.csv", "b.csv"]).ok();
    assert_eq!(site.rows()[..3], ["+4411,,2", "+4412,,2", "+4413,,2"]);
}

#[test]
fn writers_at_once_are_applied_one_after_the_other() {
    let site = Site::with_table(SAMPLE);
    std::thread::scope(|scope| {
        for writer in 0..8 {
            let site = &site;
            scope.spawn(move || site.apply(&format!("number,rn\n+441{writer},{writer}\n+442{writer},{writer}\n+4430,{writer}\n+4431,{writer}\n")));
        }
    });
    assert_eq!((site.rows().len(), site.list("data/generations").len()), (20, 9));
    assert_eq!(site.lookup("+4430")["rn"], site.lookup("+4431")["rn"]);
}

#[test]
fn a_table_that_has_shrunk_by_half_needs_force() {
    let site = Site::with_table(&many_rows(10));
    site.feed(&["build", "-"], many_rows(4)).refused(&["4 rows", "--force"]);
    site.feed(&["build", "--force", "-"], "").refused(&["empty"]);
    assert_eq!(site.feed(&["build", "--json", "-"], many_rows(5)).json()[0]["removed"], 5);
    site.feed(&["build", "--force", "-"], many_rows(0)).ok();
    assert_eq!(site.rows().len(), 0);
}

#[test]
fn old_generations_are_removed_and_their_history_stays() {
    let site = Site::new();
    site.write("portway.toml", "keep_generations = 3");
    site.feed(&["build", "--config", "portway.toml", "-"], SAMPLE).ok();
    (0..6).for_each(|rn| drop(site.apply(&format!("number,rn\n+4411,{rn}\n"))));
    assert_eq!((site.list("data/generations").len(), site.list("data/tables").len()), (3, 4));
    let kept: Vec<bool> =
        site.run(&["history", "--json"]).json().iter().map(|event| event["kept"] == true).collect();
    assert_eq!(kept, [false, false, false, false, true, true, true]);
    site.run(&["rollback", "4"]).refused(&["not kept"]);
}

#[test]
fn a_small_delta_leaves_the_base_alone_and_a_grown_overlay_is_merged() {
    let site = Site::with_table(SAMPLE);
    let router = Router::start(&site, &[]);
    site.apply(&many_rows(MERGE_AT_PATTERNS - 1));
    assert_eq!(router.status()["overlay_entries"], MERGE_AT_PATTERNS - 1);
    site.apply(PORT);
    wait_for("the merge", || (router.status()["overlay_entries"] == 0).then_some(()));
    assert_eq!(
        (&router.status()["generation"], &router.status()["rows"]),
        (&json!(3), &json!(MERGE_AT_PATTERNS + 1))
    );
    assert_eq!(router.phone().dip("+447700900123").rn(), Some("+447993000"));
    site.run(&["rollback"]).ok();
    assert_eq!(router.phone().dip("+447700900123").rn(), Some("+447992000"));

    site.apply(&many_rows(MAX_OVERLAY_PATTERNS + 1));
    assert_eq!(router.status()["overlay_entries"], 0);
    assert_eq!(router.phone().dip(&format!("+4478{MAX_OVERLAY_PATTERNS:08}")).rn(), Some("+447994000"));
}

#[test]
fn incoming_files_are_applied_in_order_and_a_refused_one_holds_back_the_rest() {
    let site = Site::with_table(SAMPLE);
    site.write("portway.toml", "[network]\ncountry = 'GB'");
    let router = Router::start(&site, &["--config", "portway.toml"]);
    let deliver = |name: &str, text: &str| {
        std::fs::rename(site.write("data/incoming/.part", text), site.path("data/incoming").join(name))
            .unwrap()
    };
    let alarm = || router.status()["alarms"]["refused_delta"].as_str().map(str::to_owned);

    deliver("1.csv", "number,rn\n07700900123,+4479");
    assert!(wait_for("the alarm", alarm).contains("no line end"));
    deliver("3.csv", "number,rn\n07700900123,+447993003\n");
    deliver("2.csv", "number,rn\n07700900123,+447993002\n");
    deliver(".hidden", "not a table");
    deliver("1.csv", "number,rn\n07700900123,bad\n+,1\n");
    wait_for("the second refusal", || alarm().filter(|alarm| alarm.contains("1.csv: line 3")));
    assert_eq!(router.status()["generation"], 1);

    deliver("1.csv", "number,rn\n07700900123,+447993001\n");
    wait_for("all three", || (site.list("data/incoming") == [".hidden"]).then_some(()));
    assert_eq!((router.phone().dip("+447700900123").rn(), alarm()), (Some("+447993003"), None));

    // The same file, delivered again, is a new change.
    std::fs::copy(site.path("data/done/1.csv"), site.path("again")).unwrap();
    std::fs::rename(site.path("again"), site.path("data/incoming/1.csv")).unwrap();
    wait_for("the repeat", || {
        (site.list("data/done") == ["1.csv", "1.csv.5", "2.csv", "3.csv"]).then_some(())
    });
    assert_eq!(router.phone().dip("+447700900123").rn(), Some("+447993001"));
}

#[test]
fn the_configuration_is_reloaded_whole_or_not_at_all() {
    let site = Site::with_table(SAMPLE);
    let configure = |top: &str, first_hop: &str| {
        let peers = "[[peer]]\nname = 'sbc'\nfrom = ['127.0.0.1']\n[[peer]]\nname = 'b'\nto = ['udp:b']\n[[peer]]\nname = 'a'\nto = ['udp:a']";
        site.write(
            "portway.toml",
            format!("{top}\n{peers}\n{first_hop}\n[[route]]\ndefault = true\nvia = ['a', 'b']"),
        );
    };
    configure("", "");
    let mut router = Router::start(&site, &["--config", "portway.toml"]);
    let phone = router.phone();
    let hops = || phone.dip("+447700900123").gist().matches('@').count();
    assert_eq!(hops(), 2);

    configure("", "disabled = true");
    site.run(&["reload"]).ok();
    assert_eq!(hops(), 1);
    configure("", "disabeld = false");
    site.run(&["reload"]).refused(&["portway.toml: line 11", "disabeld", "old configuration stays"]);
    configure("io = 'socket'", "");
    router.process.signal(Signal::SIGHUP);
    router.process.wait_for_log("`io` has changed, and that needs a restart");
    assert_eq!((hops(), router.status()["alarms"]["refused_config"].is_string()), (1, true));

    configure("", "");
    router.process.signal(Signal::SIGHUP);
    wait_for("the reload", || (hops() == 2).then_some(()));
    assert_eq!(router.status()["alarms"], json!({}));
    drop(router);
    site.run(&["reload"]).refused(&["no router is running"]);
}

#[test]
fn a_data_directory_can_be_moved_and_its_path_can_be_long() {
    let site = Site::with_table(SAMPLE);
    site.apply(PORT);
    let far = site.path(&"long-".repeat(40));
    std::fs::rename(site.path("data"), &far).unwrap();
    let at_far = |arguments: &[&str]| {
        let mut command = site.tool(crate::support::PORTWAY);
        command.args(arguments).arg("--data").arg(&far);
        command
    };
    let router = Router::from_command(&site, &mut at_far(&["serve", "--listen", "udp:127.0.0.1:0"]));
    assert_eq!(router.phone().dip("+447700900123").rn(), Some("+447993000"));
    assert_eq!(Ran::of(&mut at_far(&["rollback", "--json"]), b"").json()[0]["live"], true);
}
