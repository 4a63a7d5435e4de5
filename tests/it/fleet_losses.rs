//! A fleet after NATS has lost its data: what is refused, what a node keeps, and the ways back that the manual gives.

use serde_json::{Value, json};

use crate::fleet::port;
use crate::support::nats::{Nats, Node};
use crate::support::{PORTWAY, Ran, SAMPLE, wait_for};

const NUMBER: &str = "+447700900123";

fn rows(count: u64) -> String {
    (0..count).fold("number,rn\n".to_owned(), |csv, at| csv + &format!("+44207{:07},1\n", 7 * at))
}

/// Node a has generation 3, and b missed the last two deltas.
fn wiped_with_one_behind(keys: &str) -> (Nats, [Node; 3]) {
    let mut nats = Nats::start(1);
    let [a, b, blank] = ["a", "b", "blank"].map(|name| Node::new(&nats.table(name, keys)));
    b.publish("--full -", &rows(10));
    (1..=2).for_each(|rn| drop(a.publish("-", &port(rn))));
    nats.wipe();
    (nats, [a, b, blank])
}

#[test]
fn a_stale_or_blank_node_is_refused_and_the_furthest_begins_again() {
    let (_nats, [a, b, blank]) = wiped_with_one_behind("");
    let routers = [a.serve(), b.serve()];
    b.run("fleet publish --current", "").refused(&["node \"a\"", "2 change(s) further on", "--force"]);
    for table in [rows(1), rows(20)] {
        blank.run("fleet publish --full -", &table).refused(&["node \"a\", with 11 rows"]);
    }
    let result = a.publish("--current", "");
    assert_eq!(json!([result["loses"], result["live_on"]]), json!([null, ["a", "b"]]));
    routers.iter().for_each(|router| router.wait_for_no_alarm());
    assert_eq!(routers[1].phone().dip(NUMBER).rn(), Some("2"));
    assert!(!b.site.path("data/replaced").exists());
}

#[test]
fn a_forced_publish_says_what_the_fleet_loses_and_the_table_comes_back_from_replaced() {
    let (_nats, [a, _, blank]) = wiped_with_one_behind("");
    let router = a.serve();
    let result = blank.publish("--full --force -", &rows(1));
    assert_eq!(json!([result["added"], result["removed"]]), json!([0, 10]));
    assert_eq!(result["loses"], json!([{"node": "a", "generation": 3, "rows": 11, "changes": null}]));
    wait_for("the forced table", || router.phone().dip(NUMBER).rn().is_none().then_some(()));
    assert!(a.run("history", "").ok().contains("the fleet loses generation 3 of node \"a\""));

    let kept = a.site.list("data/replaced").remove(0);
    let told = a.run(&format!("fleet publish --current --force --data data/replaced/{kept}"), "").ok();
    assert!(told.contains("it undoes generation 1 of ") && told.contains("; 11 rows"), "{told}");
    a.wait_until_level(1, 4);
    assert_eq!(router.phone().dip(NUMBER).rn(), Some("2"));
}

#[test]
fn a_node_that_was_away_keeps_its_table_however_far_the_others_go() {
    let (mut nats, [a, b, _]) = wiped_with_one_behind("snapshot_every = 2");
    let _router_b = b.serve();
    b.publish("--current", "");
    nats.wipe();
    b.publish("--current", "");
    let mut rn = 10;
    while nats.log()["state"]["first_seq"].as_u64() <= Some(4) {
        rn += 1;
        assert!(b.publish("-", &port(rn))["generation"].as_u64() < Some(100));
    }
    let router = a.serve();
    assert!(router.wait_for_alarm("fleet_diverged").contains("keeps its generation 3"));
    assert_eq!(router.phone().dip(NUMBER).rn(), Some("2"));
    wait_for("its report", || (a.run("fleet status --json", "").json()[0]["node"] == "a").then_some(()));
    b.run("fleet publish --current", "").refused(&["node \"a\""]);

    a.run("fleet rejoin", "").ok();
    router.wait_for_no_alarm();
    assert_eq!(router.phone().dip(NUMBER).rn(), Some(&*rn.to_string()));
    assert_eq!(a.site.list("data/replaced").len(), 1);
}

#[test]
fn a_node_keeps_what_a_restored_log_has_lost_even_once_that_is_trimmed() {
    let mut nats = Nats::start(1);
    let [watching, away, b] = ["watching", "away", "b"].map(|name| Node::new(&nats.table(name, "")));
    b.publish("--full -", &rows(10));
    nats.restart_after("cp -a store-0 backup");
    away.publish("-", &port(1));
    watching.run("fleet rejoin", "").ok();
    nats.restart_after("rm -r store-0 && mv backup store-0");
    b.publish("-", &port(2));
    let router = watching.serve();
    router.wait_for_alarm("fleet_diverged");
    wait_for("its report", || b.run("fleet status", "").ok().contains("fleet_diverged").then_some(()));
    b.run("fleet publish --current", "").refused(&["node \"watching\""]);
    drop(router);
    nats.request("$JS.API.STREAM.PURGE.portway_nodes", "");
    (0..3).for_each(|_| drop(b.publish("--current", "")));
    assert!(nats.log()["state"]["first_seq"].as_u64() > Some(2));
    for node in [&watching, &away] {
        assert!(node.serve().wait_for_alarm("fleet_diverged").contains("keeps its generation 2"));
        assert_eq!(node.site.lookup(NUMBER)["rn"], "1");
    }
    away.publish("--current --force", "");
    let _routers = [watching.serve(), b.serve()];
    wait_for("the forced table", || (b.site.lookup(NUMBER)["rn"] == "1").then_some(()));
    watching.publish("-", &port(3));
}

#[test]
fn a_small_table_that_was_built_on_a_blank_node_does_not_follow_a_large_one() {
    let (nats, [a, _, blank]) = wiped_with_one_behind("");
    let outcomes = std::thread::scope(|scope| {
        let large = scope.spawn(|| a.run("fleet publish --current", ""));
        wait_for("the first to begin", || nats.log()["state"].is_object().then_some(()));
        [blank.run("fleet publish --full -", &rows(1)), large.join().unwrap()]
    });
    // Whichever comes first, the other is refused.
    assert_eq!(outcomes.iter().filter(|ran| ran.code == Some(0)).count(), 1, "{outcomes:?}");
    assert_eq!(a.site.rows().len(), 11);
}

#[test]
fn a_far_larger_table_from_before_the_fleet_is_kept() {
    let nats = Nats::start(1);
    let [a, blank] = ["a", "blank"].map(|name| Node::new(&nats.table(name, "")));
    a.site.apply(&rows(10));
    let router = a.serve();
    blank.run("fleet publish --full -", &rows(1)).refused(&["node \"a\", with 10 rows"]);
    drop(router);

    let nats = Nats::start(1);
    [(&a, "a"), (&blank, "blank")].iter().for_each(|(node, name)| node.configure(&nats.table(name, "")));
    blank.publish("--full -", &rows(1));
    let router = a.serve();
    assert!(router.wait_for_alarm("fleet_diverged").contains("with 10 rows"));
    assert_eq!(a.publish("--current --force", "")["rows"], 10);
    router.wait_for_no_alarm();
}

/// Changes the newest manifest, under a right checksum.
fn forge(node: &Node, change: impl FnOnce(&mut Value)) {
    let newest = format!("data/generations/{}", node.site.list("data/generations").pop().unwrap());
    node.site.tamper(&newest, |bytes| {
        let mut body: Value =
            serde_json::from_str(str::from_utf8(bytes).unwrap().split_once('\n').unwrap().1).unwrap();
        change(&mut body);
        let checksum = twox_hash::XxHash3_64::oneshot(body.to_string().as_bytes());
        *bytes = format!("portway-manifest 1 {checksum:016x}\n{body}").into()
    });
}

#[test]
fn a_table_dated_far_ahead_strands_no_node() {
    let nats = Nats::start(1);
    let [a, b] = ["a", "b"].map(|name| Node::new(&nats.table(name, "")));
    b.publish("--full -", &port(1));
    forge(&b, |manifest| manifest["event"]["time"] = "2090-01-01T00:00:00Z".into());
    (2..=5).for_each(|rn| drop(a.publish("--full -", &port(rn))));
    let router = b.serve();
    b.wait_until_level(1, 5);
    assert_eq!(router.phone().dip(NUMBER).rn(), Some("5"));
}

#[test]
fn divergence_is_found_while_deltas_flow() {
    let nats = Nats::start(1);
    let [a, b, c, other] = ["a", "b", "c", "other"].map(|name| Node::new(&nats.table(name, "")));
    a.publish("--full -", SAMPLE);
    c.run("fleet rejoin", "").ok();
    other.site.apply(&SAMPLE.replace("500456", "666"));
    let table = other.site.list("data/tables").remove(0);
    std::fs::copy(
        other.site.path(&format!("data/tables/{table}")),
        c.site.path(&format!("data/tables/{table}")),
    )
    .unwrap();
    forge(&c, |manifest| manifest["base"] = u64::from_str_radix(&table[..16], 16).unwrap().into());
    let is_over = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        let flowing = (1..2000).take_while(|_| !is_over.load(std::sync::atomic::Ordering::Relaxed));
        scope.spawn(|| flowing.for_each(|rn| drop(a.publish("-", &port(rn)))));
        let routers = [a.serve(), b.serve(), c.serve()];
        assert!(routers[0].wait_for_alarm("fleet_diverged").contains("\"c\""));
        wait_for("the odd one out, with its digest", || {
            let nodes = a.run("fleet status --json", "").json();
            let is_found =
                nodes.len() == 3 && nodes[2]["state"] == "diverged" && nodes[2]["digest"].is_string();
            (is_found && nodes[0]["state"] != "diverged").then_some(())
        });
        is_over.store(true, std::sync::atomic::Ordering::Relaxed);
    });
}

#[test]
fn a_snapshot_never_names_an_object_that_has_lost_a_chunk() {
    let nats = Nats::start(1);
    let [a, b] = ["a", "b"].map(|name| Node::new(&nats.table(name, "snapshot_every = 2")));
    a.publish("--full -", SAMPLE);
    assert_eq!(
        nats.request("$JS.API.STREAM.MSG.DELETE.OBJ_portway_tables", r#"{"seq": 1}"#)["success"],
        true
    );
    let mut router = a.serve();
    (1..=2).for_each(|rn| drop(a.publish("-", &port(rn))));
    router.process.wait_for_log("stored as the fleet's snapshot");
    b.run("fleet rejoin", "").ok();
    assert_eq!(b.site.rows(), a.site.rows());
}

#[test]
fn routers_trim_the_log_and_a_publish_leaves_it_to_them() {
    let nats = Nats::start(1);
    let [a, b] = ["a", "b"].map(|name| Node::new(&nats.table(name, "")));
    a.publish("--full -", SAMPLE);
    (0..40).for_each(|rn| drop(a.publish("-", &port(rn))));
    a.publish("--current", "");
    let _router = b.serve();
    b.wait_until_level(1, 42);
    let traced = a.site.path("calls");
    let mut strace = a.site.tool("strace");
    strace.args(["-f", "-s", "4096", "-e", "trace=write,writev,sendto", "-o"]).arg(&traced);
    Ran::of(strace.args([PORTWAY, "fleet", "publish", "--current", "--config", "node.toml"]), b"").ok();
    let sent = std::fs::read_to_string(traced).unwrap();
    assert!(sent.contains("log.whole") && !sent.contains("MSG.DELETE"));
    wait_for("the trim", || (nats.log()["state"]["messages"] == 2).then_some(()));
}
