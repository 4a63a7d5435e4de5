//! A fleet over one real NATS server: publishing, joining, and what a node refuses.

use serde_json::{Value, json};

use crate::support::nats::{Nats, Node};
use crate::support::web::{Api, WRITE_TOKEN, http_table};
use crate::support::{PORTWAY, Ran, SAMPLE, Site, project_file, wait_for};

const NUMBER: &str = "+447700900123";

pub fn port(rn: u64) -> String {
    format!("number,rn\n{NUMBER},{rn}\n")
}

#[test]
fn deltas_tables_and_rollbacks_reach_every_node_once() {
    let nats = Nats::start(1);
    let [a, b] = ["a", "b"].map(|name| Node::new(&nats.table(name, "")));
    let routers = [a.serve(), b.serve()];
    let answers =
        || routers.each_ref().map(|router| router.phone().dip(NUMBER).rn().unwrap_or("none").to_owned());
    wait_for("both nodes", || (a.run("fleet status --json", "").stdout.lines().count() == 2).then_some(()));

    assert_eq!(a.publish("--full -", SAMPLE)["live_on"], json!(["a", "b"]));
    assert_eq!(answers(), ["+447992000"; 2]);
    let first = a.wait_until_level(2, 1);
    for is_replay in [false, true] {
        let published = b.publish("-", &port(1));
        assert_eq!(
            json!([published["generation"], published["changed"], published["replayed"]]),
            json!([2, 1, is_replay])
        );
    }
    assert_eq!(answers(), ["1"; 2]);
    assert_ne!(a.wait_until_level(2, 2), first);

    a.publish("--key k -", &port(2));
    assert_eq!(a.publish("-", &port(1))["generation"], 4);
    assert_eq!(b.publish("--key k -", &port(2))["generation"], 3);
    b.run("fleet publish --key k -", &port(3)).refused(&["belongs to generation 3"]);
    b.run("fleet publish -", "number,rn\nx,1\n").refused(&["line 2"]);
    b.run("fleet publish --full -", "number\n").refused(&["under half"]);
    assert!(b.run("fleet publish --dry-run -", &port(9)).ok().contains("dry run: 0 added, 1 changed"));
    assert_eq!((answers(), &nats.log()["state"]["messages"]), (["1", "1"].map(str::to_owned), &4.into()));

    assert_eq!(b.publish("--rollback", "")["undid"], json!([4]));
    assert_eq!(a.publish("--rollback", "")["undid"], json!([3]));
    assert_eq!(a.publish("--rollback 1", "")["generation"], 7);
    assert_eq!(
        (a.wait_until_level(2, 7), answers()),
        (first, ["+447992000", "+447992000"].map(str::to_owned))
    );
    assert_eq!(a.run("history", "").ok(), b.run("history", "").ok());
    assert!(a.run("fleet status", "").ok().contains("the latest generation is 7"));
}

#[test]
fn every_write_on_a_node_goes_through_the_log_or_is_refused() {
    let nats = Nats::start(1);
    let [a, b] = ["a", "b"].map(|name| Node::new(&nats.table(name, "")));
    a.configure(&(nats.table("a", "") + &http_table(&a.site, "") + "[network]\nranges = ['+4477009']"));
    let (router, other) = (a.serve(), b.serve());
    let api = Api::of(&a.site, &router, 0);
    for command in ["apply -", "build -", "rollback"] {
        a.run(command, SAMPLE).refused(&["follows a fleet", "portway fleet publish"]);
        a.site.feed(&command.split(' ').collect::<Vec<_>>(), SAMPLE).refused(&["follows a fleet"]);
    }

    a.publish("--full -", "number\n");

    // Several at once, from both nodes, and none may be lost to another.
    std::thread::scope(|scope| {
        for n in 0..4 {
            let (a, b, router) = (&a, &b, &router);
            scope.spawn(move || b.publish("-", &format!("number,rn\n+44201{n},1\n")));
            scope.spawn(move || {
                Api::of(&a.site, router, 0)
                    .post(WRITE_TOKEN, "/v1/deltas", json!({"rows": [{"number": format!("+44202{n}")}]}))
                    .ok()
            });
        }
    });
    api.post(WRITE_TOKEN, "/v1/port-outs", json!({"number": "+447700900500", "rn": "5"})).ok();
    a.site.write("data/delta.csv", port(6));
    std::fs::rename(a.site.path("data/delta.csv"), a.site.path("data/incoming/delta.csv")).unwrap();
    a.wait_until_level(2, 11);
    assert_eq!((b.site.rows().len(), other.phone().dip("+447700900500").rn()), (10, Some("5")));
    assert_eq!(api.post(WRITE_TOKEN, "/v1/rollback", json!({})).ok()["undid"], json!([11]));
    a.wait_until_level(2, 12);
    assert_eq!(api.get("/v1/status").ok()["fleet"]["position"], 12);
    assert!(api.get("/metrics").text.contains("\nportway_fleet_lag_seconds "));

    drop(other);
    b.configure("");
    let _alone = b.serve();
    assert_eq!(b.site.apply(SAMPLE)["generation"], 13);
}

#[test]
fn a_new_or_late_node_starts_from_the_snapshot_and_its_own_table_is_kept() {
    let nats = Nats::with(Site::new(), 1, "max_payload: 16384");
    let [a, late, new] = ["a", "late", "new"].map(|name| Node::new(&nats.table(name, "snapshot_every = 3")));
    a.site.run(&["build", project_file("tests/fixtures/every-column.csv").to_str().unwrap()]).ok();
    (0..30).for_each(|rn| drop(new.site.apply(&port(rn))));
    let _router = a.serve();
    a.run("fleet publish -", &port(1)).refused(&["no table yet", "--current"]);
    assert_eq!(a.publish("--current", "")["generation"], 2);
    let lagging = late.serve();
    a.wait_until_level(2, 2);
    drop(lagging);

    // Too large for an entry, and then for an overlay.
    for count in [5000, 100_001] {
        let rows: String = (0..count).map(|n| format!("+4474{:08},{}\n", 7 * n, n % 3000)).collect();
        a.publish(&format!("--key {count} -"), &format!("number,rn\n{rows}"));
    }
    let mut generation = 4;
    wait_for("the log to be cut", || {
        generation = a.publish("-", &port(generation))["generation"].as_u64().unwrap();
        (nats.log()["state"]["first_seq"].as_u64() >= Some(4)).then_some(())
    });
    let routers = [late.serve(), new.serve()];
    a.wait_until_level(3, generation);
    for (node, router) in [&late, &new].into_iter().zip(&routers) {
        assert!(node.site.rows() == a.site.rows());
        assert_eq!(router.process.log().matches(" is live, ").count(), 2, "it must not go live on the way");
        node.run("verify", "").ok();
        node.run("fleet publish --key 5000 -", SAMPLE).refused(&["belongs to generation 3"]);
    }
    let kept = format!("data/replaced/{}", new.site.list("data/replaced")[0]);
    let mut lookup = new.site.tool(PORTWAY);
    assert_eq!(Ran::of(lookup.args(["lookup", NUMBER, "--data", &kept]), b"").json()[0]["rn"], "29");
    assert!(![&a, &late].iter().any(|node| node.site.path("data/replaced").exists()));
}

#[test]
fn a_node_routes_without_nats_and_a_lost_log_is_begun_again() {
    let mut nats = Nats::start(1);
    let [a, b] = ["a", "b"].map(|name| Node::new(&nats.table(name, "")));
    a.run("fleet publish -", SAMPLE).refused(&["no table yet"]);
    a.publish("--full -", SAMPLE);
    b.publish("-", &port(1));
    nats.servers[0] = None;
    let routers = [a.serve(), b.serve()];
    assert_eq!(
        routers.each_ref().map(|router| router.phone().dip(NUMBER).rn().unwrap().to_owned()),
        ["+447992000", "1"]
    );
    a.run("fleet status", "").refused(&["NATS: cannot connect"]);
    assert!(routers[0].wait_for_alarm("fleet_lag").contains("cannot connect"));

    nats.wipe();
    routers.iter().for_each(|router| assert!(router.wait_for_alarm("fleet_diverged").contains("--current")));
    a.run("fleet publish -", &port(2)).refused(&["does not lead on"]);
    assert_eq!(b.publish("--current", "")["generation"], 3);
    a.wait_until_level(2, 3);
    routers.iter().for_each(|router| router.wait_for_no_alarm());
    assert_eq!(routers[0].phone().dip(NUMBER).rn(), Some("1"));

    // An entry that no node can read stops them all, until a table follows it.
    nats.request("portway.portway.log.patch", "{\"format\": 99}\n");
    a.run("fleet publish -", &port(2)).refused(&["entry 2", "upgrade Portway"]);
    a.publish("--current --force", "");
    b.publish("-", &port(2));
    a.wait_until_level(2, 5);
}

#[test]
fn other_content_at_one_position_raises_an_alarm_and_damage_mends_itself() {
    let nats = Nats::start(1);
    let [a, b, c] = ["a", "b", "c"].map(|name| Node::new(&nats.table(name, "")));
    a.publish("--full -", SAMPLE);
    let manifest =
        |site: &Site| std::fs::read_to_string(site.path("data/generations/000000000001.manifest")).unwrap();
    let body = |text: String| serde_json::from_str::<Value>(text.split_once('\n').unwrap().1).unwrap();
    // What a faulty node would have: sound files with other rows, under the fleet's position.
    c.site.apply(&port(666));
    let mut forged = body(manifest(&a.site));
    forged["base"] = body(manifest(&c.site))["base"].take();
    let checksum = twox_hash::XxHash3_64::oneshot(forged.to_string().as_bytes());
    c.site.tamper("data/generations/000000000001.manifest", |bytes| {
        *bytes = format!("portway-manifest 1 {checksum:016x}\n{forged}").into()
    });

    let routers = [a.serve(), b.serve(), c.serve()];
    assert!(routers[0].wait_for_alarm("fleet_diverged").contains("node \"c\" has other content"));
    routers[2].wait_for_alarm("fleet_diverged");
    let states = || {
        a.run("fleet status --json", "").json().iter().map(|node| node["state"].clone()).collect::<Vec<_>>()
    };
    wait_for("the odd one out", || (states() == ["level", "level", "diverged"]).then_some(()));
    a.publish("--current", "");
    a.wait_until_level(3, 2);
    routers.iter().for_each(|router| router.wait_for_no_alarm());

    a.publish("-", &port(1));
    let newest = b.site.list("data/generations").pop().unwrap();
    let overlay = body(std::fs::read_to_string(b.site.path(&format!("data/generations/{newest}"))).unwrap())
        ["overlay"]
        .as_u64();
    b.site.tamper(&format!("data/tables/{:016x}.snapshot", overlay.unwrap()), |bytes| bytes[130] ^= 1);
    a.publish("-", &port(2));
    a.wait_until_level(3, 4);
    b.run("verify", "").ok();
}

#[test]
fn a_log_that_loses_its_tail_and_grows_as_long_again_is_noticed() {
    let mut nats = Nats::start(1);
    let [a, b] = ["a", "b"].map(|name| Node::new(&nats.table(name, "")));
    a.publish("--full -", &port(1));
    nats.restart_after("cp -a store-0 earlier");
    let router = b.serve();
    a.publish("-", &port(2));
    b.wait_until_level(1, 2);
    nats.restart_after("rm -r store-0 && mv earlier store-0");
    assert!(router.wait_for_alarm("fleet_diverged").contains("--force"));
    a.publish("--full --force -", &port(3));
    b.wait_until_level(1, 3);
    assert_eq!(router.phone().dip(NUMBER).rn(), Some("3"));
}

#[test]
fn old_tables_leave_nats_and_a_lost_one_is_replaced() {
    let nats = Nats::start(1);
    let [a, b] = ["a", "b"].map(|name| Node::new(&nats.table(name, "")));
    let objects = || nats.request("$JS.API.STREAM.INFO.OBJ_portway_tables", "")["state"].take();
    for rn in 1..=5 {
        a.publish("--full -", &port(rn));
    }
    // Two tables are left, each as a chunk and its description.
    assert_eq!(json!([nats.log()["state"]["messages"], objects()["messages"]]), json!([2, 4]));

    nats.request("$JS.API.STREAM.PURGE.OBJ_portway_tables", "");
    b.run("fleet publish --full -", &port(6)).refused(&["generation 5", "no object"]);
    assert_eq!(b.publish("--full --force -", &port(6))["generation"], 6);
    a.publish("-", &port(7));
    assert_eq!(a.site.lookup(NUMBER)["rn"], "7");
}

#[test]
fn a_table_that_is_part_of_the_way_through_the_log_does_not_go_live() {
    let nats = Nats::start(1);
    let [a, b] = ["a", "b"].map(|name| Node::new(&nats.table(name, "")));
    (10..15).for_each(|rn| drop(b.site.apply(&port(rn))));
    a.publish("--full -", &port(1));
    nats.request("portway.portway.log.patch", "not an entry");
    let router = b.serve();
    assert!(router.wait_for_alarm("fleet_lag").contains("entry 2"));
    b.run("reload", "").ok();
    assert_eq!((&b.site.lookup(NUMBER)["rn"], router.phone().dip(NUMBER).rn()), (&json!("1"), Some("14")));

    a.publish("--full --force -", &port(2));
    b.wait_until_level(1, 2);
    assert_eq!(router.phone().dip(NUMBER).rn(), Some("2"));
}

#[test]
fn credentials_and_certificates_come_from_files() {
    let site = Site::new();
    site.make_certificates(&["nats", "node"]);
    let here = site.path("").display().to_string();
    let tls = "tls { cert_file: nats.pem, key_file: nats.key, ca_file: ca.pem, verify: true }";
    let nats =
        Nats::with(site, 1, &format!("{tls}\nauthorization {{ user: router, password: open-sesame }}"));
    let [ca, identity] = [
        format!("ca = '{here}/ca.pem'\n"),
        format!("certificate = '{here}/node.pem'\nkey = '{here}/node.key'\n"),
    ];
    let node = Node::new(&nats.table("a", &format!("{ca}{identity}credentials_file = 'login'")));
    node.run("check", "").refused(&["login", "credentials"]);
    node.site.write("login", "router:wrong\n");
    assert!(!node.run("fleet status", "").refused(&["authorization"]).contains("wrong"));
    let mut router = node.serve();
    router.process.wait_for_log("authorization");
    node.site.write("login", "router:open-sesame\n");
    node.publish("--full -", SAMPLE);
    node.wait_until_level(1, 1);
    for keys in [ca, identity] {
        node.configure(&nats.table("a", &format!("{keys}credentials_file = 'login'")));
        node.run("fleet status", "").refused(&["cannot connect"]);
    }
}

#[test]
fn an_nkey_signs_in_alone_or_from_a_creds_file_however_that_was_saved() {
    let [user, stranger] = [(); 2].map(|()| nkeys::KeyPair::new_user());
    let users = format!("authorization {{ users: [{{ nkey: {} }}] }}", user.public_key());
    let nats = Nats::with(Site::new(), 1, &users);
    let node = Node::new(&nats.table("a", "credentials_file = 'login'"));
    node.site.write("login", stranger.seed().unwrap());
    node.run("fleet status", "").refused(&["authorization"]);
    node.site.write("login", user.seed().unwrap());
    node.publish("--full -", SAMPLE);

    let creds = format!(
        "-----BEGIN NATS USER JWT-----\na.b.c\n------END NATS USER JWT------\n\n\
         -----BEGIN USER NKEY SEED-----\n{}\n------END USER NKEY SEED------",
        user.seed().unwrap()
    );
    let utf16 = format!("\u{feff}{creds}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [creds.clone().into_bytes(), creds.replace('\n', " \r\n").into_bytes(), utf16] {
        node.site.write("login", saved);
        node.run("check", "").ok();
    }
    node.site.write("login", creds.replace("\nSU", "\nSX"));
    node.run("check", "").refused(&["login", "cannot read credentials"]);
}

/// `fixtures/log-1` holds a table's entry, the object that it names, and a delta's entry. `fixtures/log-2` goes on from
/// there, with a list and a delta to it. They must never be made again.
#[test]
fn a_log_of_each_format_is_still_followed() {
    let (nats, fixture) = (Nats::start(1), project_file("tests/fixtures/log-1"));
    let node = Node::new(&nats.table("a", ""));
    let router = node.serve();
    // A file that the node has already is not fetched.
    Ran::of(node.site.tool("cp").arg("-r").arg(fixture.join("tables")).arg("data"), b"").ok();
    wait_for("the log", || nats.log().get("state").cloned());
    for kind in ["whole", "patch"] {
        nats.request(&format!("portway.portway.log.{kind}"), std::fs::read(fixture.join(kind)).unwrap());
    }
    assert_eq!(node.wait_until_level(1, 2), "fd50ad45c306596d");
    assert_eq!(router.phone().dip(NUMBER).rn(), Some("1"));

    for entry in ["list", "list-patch"] {
        let entry = std::fs::read(project_file("tests/fixtures/log-2").join(entry)).unwrap();
        nats.request("portway.portway.log.patch", entry);
    }
    assert_eq!(node.wait_until_level(1, 4), "ebc52a296fd813d7");
    assert_eq!(node.run("lookup --list lcr +441632960123", "").json()[0]["via"], "east west");
}
