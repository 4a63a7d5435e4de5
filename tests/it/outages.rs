//! What an operator is told while calls fail, and while the configuration is wrong.

use nix::sys::signal::Signal;
use portway::engine::Counter;
use serde_json::{Value, json};

use crate::support::calls::{A, B, call, expect, node};
use crate::support::router::{Process, Router};
use crate::support::sip::Phone;
use crate::support::web::serve;
use crate::support::{Ran, SAMPLE, Site, own_address, project_file, wait_for};

#[test]
fn a_call_that_we_end_ourselves_is_refused_and_one_that_a_hop_ends_is_served() {
    let verdicts = |node: &crate::support::engine::Node| {
        [Counter::ProxiedServed, Counter::ProxiedRefused].map(|it| node.counters.get(it))
    };
    let endings = |node: &crate::support::engine::Node| {
        node.routing.hops.iter().map(|hop| hop.health.endings()).collect::<Vec<_>>()
    };
    let mut busy = node();
    let response = call(&mut busy).respond(486, "");
    assert_eq!(verdicts(&busy), [0, 0]);
    expect(busy.handle(A, &response), "ACK a, 486 caller");
    expect(busy.handle(A, &response), "ACK a");
    assert_eq!((verdicts(&busy), endings(&busy)[0]), ([1, 0], [0, 0, 1, 0, 0, 0]));

    let mut silent = node();
    call(&mut silent);
    assert!(silent.wait(40_000).iter().any(|sent| sent.1.kind() == "408"));
    assert_eq!((verdicts(&silent), endings(&silent)), ([0, 1], vec![[0, 0, 0, 0, 0, 1]; 2]));

    let mut refusing = node();
    let response = call(&mut refusing).respond(503, "");
    let response = expect(refusing.handle(A, response), "ACK a, INVITE b").respond(503, "");
    expect(refusing.handle(B, response), "ACK b, 500 caller");
    assert_eq!((verdicts(&refusing), endings(&refusing)), ([0, 1], vec![[0, 0, 0, 1, 0, 0]; 2]));
}

#[test]
fn a_dead_only_hop_is_logged_and_alerts_in_prometheus_until_it_is_back() {
    let (site, hop, web) = (Site::with_table(SAMPLE), own_address(), own_address());
    let (mut router, api) = serve(
        &site,
        &format!(
            "[[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']\nmode = 'proxy'\n[[peer]]\nname = 'only'\nto = ['udp:{hop}']\n\
             [[route]]\ndefault = true\nvia = ['only']"
        ),
    );
    let scraped = json!([{"job_name": "portway", "static_configs": [{"targets": [api.url.trim_start_matches("http://")]}]}]);
    let global = json!({"scrape_interval": "1s", "evaluation_interval": "1s"});
    let rules = [project_file("monitoring/alerts.yml")];
    site.write(
        "prometheus.yml",
        json!({"global": global, "rule_files": rules, "scrape_configs": scraped}).to_string(),
    );
    let flags =
        ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", &format!("--web.listen-address={web}")];
    let mut prometheus = Process::start(&site, site.tool("prometheus").args(flags));
    prometheus.wait_for_log("Server is ready");
    let state_of = |name: &str| -> Value {
        let url = format!("http://{web}/api/v1/alerts");
        let answer = Ran::of(site.tool("curl").args(["-qfsS", "--noproxy", "*", &url]), b"").json().remove(0);
        let mut alerts = answer["data"]["alerts"].as_array().unwrap().iter();
        alerts
            .find(|alert| alert["labels"]["alertname"] == name)
            .map_or(Value::Null, |alert| alert["state"].clone())
    };

    let mut placed = 0;
    wait_for("the alert for failed calls", || {
        let caller = router.phone();
        assert_eq!((caller.dip("+447700900123").code(), caller.receive().0.code()), (100, 500));
        placed += 1;
        state_of("PortwayFailsCalls").is_string().then_some(())
    });
    assert!(router.wait_for_alarm("route_down").contains("default"));
    router.process.wait_for_log(&format!("next hop udp:{hop} of peer \"only\" is down"));
    let status = router.status();
    assert_eq!(json!([status["peers"][0]["served"], status["peers"][0]["refused"]]), json!([0, placed]));
    assert_eq!(status["refusals"], json!({"no_next_hop": placed}));
    // The hop's rest ends meanwhile, and that is no sign of life.
    wait_for("the alert to fire", || (state_of("PortwayRouteIsDown") == "firing").then_some(()));

    let (callee, caller) = (Phone::at(&hop.to_string(), router.address()), router.phone());
    assert_eq!(caller.dip("+447700900123").code(), 100);
    callee.send(callee.receive().0.respond(200, ""));
    router.process.wait_for_log("is back");
    router.wait_for_no_alarm();
    assert_eq!(
        json!([
            router.status()["next_hops"][0]["calls"]["2xx"],
            router.status()["next_hops"][0]["calls"]["none"]
        ]),
        json!([1, placed])
    );
    assert!(site.run(&["status"]).ok().contains(&format!("% answered; 2xx 1, none {placed}")));
    wait_for("the alert to end", || state_of("PortwayRouteIsDown").is_null().then_some(()));
}

#[test]
fn a_half_edited_configuration_stops_neither_status_nor_rotation_and_does_not_go_live() {
    let site = Site::with_table(SAMPLE);
    let text =
        "data = 'data' # here\ncall_records = 'calls.jsonl'\n[[peer]]\nname = 'near'\nfrom = ['127.0.0.1']\n";
    site.write("portway.toml", text);
    let mut router = Router::start(&site, &["--config", "portway.toml"]);
    site.write("portway.toml", text.replace("127.0.0.1", "127.0.0.9"));
    std::fs::rename(site.path("calls.jsonl"), site.path("calls.jsonl.1")).unwrap();
    assert!(
        std::fs::read_to_string(project_file("packaging/debian/portway.logrotate"))
            .unwrap()
            .contains("=USR1 ")
    );
    router.process.signal(Signal::SIGUSR1);
    router.process.wait_for_log("reopened");
    assert_eq!(router.phone().dip("+447700900123").code(), 302);
    wait_for("the record", || (site.path("calls.jsonl").metadata().ok()?.len() > 0).then_some(()));

    let stranger = Phone::at("127.0.0.9:0", router.address());
    stranger.send(stranger.request("INVITE", "1"));
    router.wait_for_count("drops", "unknown_source", 1);
    site.write("portway.toml", format!("workers = = 2\n{text}[[peer"));
    let ran = Ran::of(site.tool(crate::support::PORTWAY).args(["status", "--config", "portway.toml"]), b"");
    assert!(ran.stderr.contains("line 1"), "{ran:?}");
    assert!(ran.ok().contains(&format!("unknown source: {}", stranger.address())));
}

#[test]
fn check_warns_of_what_cannot_work() {
    let site = Site::with_table(SAMPLE);
    let warnings = |text: &str| {
        site.write("portway.toml", format!("{text}\n[[route]]\ndefault = true\nrefuse = 404"));
        site.run(&["check", "--json", "--config", "portway.toml"]).json().remove(0)["warnings"].to_string()
    };
    let peer = |listen: &str, to: &str| {
        format!("[sip]\nlisten = ['{listen}']\n[[peer]]\nname = 'p'\nfrom = ['127.0.0.1']\nto = ['{to}']")
    };
    for (text, warning) in [
        ("[sip]\nlisten = ['udp:0.0.0.0:5060']".to_owned(), "only loopback is served"),
        ("[sip]\nlisten = ['udp:192.0.2.2:5060']".to_owned(), "only loopback is served"),
        (peer("udp:192.0.2.2:5060", "udp:192.0.2.2"), "our own listener"),
        (peer("udp:0.0.0.0:5060", "udp:127.0.0.1:5060"), "our own listener"),
        ("floating = true".to_owned(), "`floating` can never act"),
        ("call_records = 'gone/calls.jsonl'".to_owned(), "gone of `call_records` does not exist"),
    ] {
        assert!(warnings(&text).contains(warning), "{text}: {}", warnings(&text));
    }
    for text in
        [peer("udp:0.0.0.0:5060", "udp:192.0.2.77:5060"), peer("udp:127.0.0.1:5060", "udp:127.0.0.1:5061")]
    {
        let told = warnings(&format!("call_records = 'calls.jsonl'\n{text}"));
        assert!(!told.contains("listen") && !told.contains("folder"), "{told}");
    }
}
