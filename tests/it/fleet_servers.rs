//! A fleet on NATS servers as others set them up: the manual's cluster, few permissions, and TLS first.

use serde_json::json;

use crate::fleet::port;
use crate::support::nats::{Nats, Node, server_program};
use crate::support::relay::Relay;
use crate::support::web::{Api, http_table};
use crate::support::{Ran, SAMPLE, Site, project_file, wait_for};

fn is_older_than_2_10() -> bool {
    Ran::of(Site::new().tool(&server_program()).arg("--version"), b"").ok().contains("v2.9.")
}

fn manuals_server() -> String {
    let manual = std::fs::read_to_string(project_file("docs/fleet.md")).unwrap();
    manual.split("```").find(|block| block.contains("server_name: london")).unwrap().to_owned()
}

#[test]
fn the_manuals_permissions_carry_a_large_table_and_a_refusal_is_logged() {
    let server = manuals_server();
    let users = &server[server.find("\nauthorization {").unwrap()..server.find("\ncluster {").unwrap()];
    let users = users.replace("$ROUTER_PASSWORD", "open-sesame");
    let node_on = |nats: &Nats, name| {
        let node = Node::new(&nats.table(name, "credentials_file = 'login'"));
        node.site.write("login", "router:open-sesame\n");
        node
    };
    let nats = Nats::with(Site::new(), 1, &users);
    let [a, b] = ["a", "b"].map(|name| node_on(&nats, name));
    let named = (0..40_000).map(|at| format!("+44207{at:07},{at:0>64x},{:a>64}\n", at * 31));
    a.publish("--full -", &("number,carrier,tenant\n".to_owned() + &named.collect::<String>()));
    let table = a.site.list("data/tables").remove(0);
    assert!(a.site.path(&format!("data/tables/{table}")).metadata().unwrap().len() > 5 << 20);
    let router = b.serve();
    b.wait_until_level(1, 1);
    (1..=2).for_each(|_| drop(a.publish("--current", "")));
    assert!(!router.process.log().contains("refuses"), "{}", router.process.log());

    let nats = Nats::with(Site::new(), 1, &users.replace("$JS.API.>", "$JS.API.INFO"));
    let denied = node_on(&nats, "a");
    denied.run("fleet status", "").refused(&["Permissions Violation", "$JS.API.STREAM"]);
    denied.serve().process.wait_for_log("NATS refuses");
}

#[test]
fn the_manuals_cluster_is_accepted_and_tls_may_come_first() {
    if is_older_than_2_10() {
        return eprintln!("this needs nats-server 2.10; tools/check-fleet has it");
    }
    let site = Site::new();
    site.make_certificates(&["nats"]);
    let here = site.path("").display().to_string();
    site.write("manual.conf", manuals_server().replace("/etc/nats/", &here));
    Ran::of(site.tool(&server_program()).env("ROUTER_PASSWORD", "x").args(["-t", "-c", "manual.conf"]), b"")
        .ok();
    let nats = Nats::with(site, 1, "tls { cert_file: nats.pem, key_file: nats.key, handshake_first: true }");
    let node = Node::new(&nats.table("a", &format!("ca = '{here}/ca.pem'")));
    assert_eq!(node.publish("--full -", SAMPLE)["rows"], 2);
}

#[test]
fn one_address_of_a_cluster_gets_three_replicas() {
    let nats = Nats::start(3);
    let node = Node::new(&format!("[fleet]\nservers = ['nats://{}']\nnode = 'a'", nats.addresses[0]));
    let router = node.serve();
    node.publish("--full -", SAMPLE);
    for stream in ["portway_log", "portway_nodes", "OBJ_portway_tables"] {
        assert_eq!(
            nats.request(&format!("$JS.API.STREAM.INFO.{stream}"), "")["config"]["num_replicas"],
            3,
            "{stream}"
        );
    }
    assert!(node.run("fleet status", "").ok().contains("3 replica(s)"));
    assert_eq!(router.status()["fleet"]["replicas"], 3);
}

#[test]
fn a_node_that_lags_fails_its_probes_and_still_answers_calls() {
    let mut nats = Nats::start(1);
    let relay = Relay::to(nats.addresses[0]);
    let [a, b] = ["a", "b"].map(|name| Node::new(&nats.table(name, "")));
    let keys = format!("servers = ['nats://{}']\nnode = 'b'\nunhealthy_after = '5s'", relay.address);
    b.configure(&format!("{}\n[fleet]\n{keys}", http_table(&b.site, "")));
    a.publish("--full -", &port(1));
    let (_router_a, router) = (a.serve(), b.serve());
    let api = Api::of(&b.site, &router, 0);
    b.wait_until_level(2, 1);
    let health = || {
        let phone = router.phone();
        json!([phone.ask(phone.request("OPTIONS", "ping")).code(), api.get("/healthz").status])
    };
    let wait_until =
        |code: u16| wait_for("its health to change", || (health() == json!([code, code])).then_some(()));
    wait_until(200);
    relay.set_cut(true);
    wait_until(503);
    assert_eq!(router.phone().dip("+447700900123").rn(), Some("1"));
    relay.set_cut(false);
    wait_until(200);

    // No node is better off, and each can hear that.
    nats.wipe();
    wait_for("the lag to pass the limit", || {
        (router.status()["fleet"]["lag_seconds"].as_f64() > Some(6.0)).then_some(())
    });
    wait_until(200);
}
