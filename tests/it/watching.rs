//! Status, metrics, health and the status page.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::support::router::{Process, Router};
use crate::support::sip::Phone;
use crate::support::web::{Api, WRITE_TOKEN, serve};
use crate::support::{Ran, SAMPLE, Site, own_address, project_file, wait_for};

const ODD_NAME: &str = r#"<img src=x onerror="document.title='run'"> \ b"#;

/// A redirected peer, a proxied one, and a next hop that is down.
fn peers() -> String {
    format!(
        "[[peer]]\nname = {ODD_NAME:?}\nfrom = ['127.0.0.1']\n[[peer]]\nname = 'proxied'\nfrom = ['127.0.0.2']\nmode = 'proxy'\n\
         [[peer]]\nname = 'dead'\nto = ['udp:{}']\nprobe_interval = '100ms'\n[[route]]\ndefault = true\nvia = ['dead']\n",
        own_address()
    )
}

fn scrape(site: &Site, api: &Api) -> BTreeMap<String, f64> {
    let text = api.get("/metrics").text;
    let judged = Ran::of(site.tool("promtool").args(["check", "metrics"]), text.as_bytes());
    assert_eq!((judged.code, &*judged.stderr), (Some(0), ""), "{text}");
    let series =
        text.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit_once(' ').unwrap());
    series.map(|(name, value)| (name.to_owned(), value.parse().unwrap())).collect()
}

fn while_dipping<T>(router: &Router, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (phone, is_over) = (router.phone(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for user in ["+447700900123", "+447700900124", "bob"]
                .iter()
                .cycle()
                .take_while(|_| !is_over.load(Ordering::Relaxed))
            {
                phone.dip(user);
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        let _stop = Stop(&is_over);
        work()
    })
}

#[test]
fn metrics_pass_promtool_and_traffic_adds_no_series() {
    let site = Site::with_table(SAMPLE);
    let config = peers()
        + "[[dip]]\nprefixes = ['+1']\nsource = [{ enum = '127.0.0.1:1' }, { enum = '127.0.0.1:1' }]\n"
        + "[[feed]]\nname = 'ports'\n[[rule]]\nname = 'tried'\nnumber_not_in = 'known'\naction = 'report'\n";
    let (router, api) = serve(&site, &config);
    scrape(&site, &api);
    let before = scrape(&site, &api);
    let phone = router.phone();
    (0..200).for_each(|n| drop(phone.dip(&format!("+447700900{n:03}"))));
    phone.dip("bob");
    Phone::at("127.0.0.3:0", router.address()).send("stranger");
    router.wait_for_count("drops", "unknown_source", 1);
    wait_for("the probes", || (router.status()["next_hops"][0]["in_service"] == false).then_some(()));

    // A peer keeps its counts when the ones before it change.
    let text = std::fs::read_to_string(site.path("portway.toml")).unwrap();
    site.write("portway.toml", format!("[[peer]]\nname = 'new'\n{text}"));
    site.run(&["reload"]).ok();
    site.write("data/bad.csv", "nonsense");
    std::fs::rename(site.path("data/bad.csv"), site.path("data/incoming/bad.csv")).unwrap();
    router.wait_for_alarm("refused_delta");

    let after = scrape(&site, &api);
    assert!(after.keys().filter(|name| !name.contains("\"new\"")).eq(before.keys()));
    for (series, expected) in [
        ("outcomes_total{outcome=\"redirected\"}", 200),
        ("dips_total{result=\"ported\"}", 1),
        ("drops_total{reason=\"unknown_source\"}", 1),
        (&format!("peer_requests_total{{peer={ODD_NAME:?},result=\"served\"}}"), 200),
        (&format!("peer_requests_total{{peer={ODD_NAME:?},result=\"refused\"}}"), 1),
        ("peer_requests_total{peer=\"new\",result=\"served\"}", 0),
        ("worker_packets_total{worker=\"0\"}", 201),
        ("latency_seconds_bucket{le=\"+Inf\"}", 201),
        ("latency_seconds_count", 201),
        ("alarm{alarm=\"refused_delta\"}", 1),
        ("alarm{alarm=\"merge_failed\"}", 0),
        ("alarm{alarm=\"list_missing\"}", 1),
        ("list_rows{list=\"known\"}", 0),
        ("generation", 1),
        ("table_rows", 2),
    ] {
        assert_eq!(
            after.get(&format!("portway_{series}")),
            Some(&f64::from(expected)),
            "{series} in {after:#?}"
        );
    }
    assert!(
        after
            .iter()
            .any(|(name, value)| name.starts_with("portway_next_hop_up{peer=\"dead\"") && *value == 0.0)
    );

    for file in ["monitoring/alerts.yml", "monitoring/grafana.json", "docs/monitoring.md"] {
        let text = std::fs::read_to_string(project_file(file)).unwrap();
        for (at, _) in text.match_indices("portway_") {
            let name = text[at..].split(|c: char| !c.is_ascii_lowercase() && c != '_').next().unwrap();
            assert!(
                after.keys().any(|series| series.starts_with(name)) || name == "portway_fleet_lag_seconds",
                "{file} names {name}"
            );
        }
    }
}

#[test]
fn the_alerts_fire_and_the_dashboards_queries_are_sound() {
    let site = Site::new();
    Ran::of(
        site.tool("promtool").args(["test", "rules"]).arg(project_file("tests/fixtures/alerts-test.yml")),
        b"",
    )
    .ok();
    let dashboard: Value =
        serde_json::from_slice(&std::fs::read(project_file("monitoring/grafana.json")).unwrap()).unwrap();
    let targets =
        dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules = targets.zip(0..).map(|(target, n)| {
        json!({"record": format!("r{n}"), "expr": target["expr"].as_str().unwrap().replace("$__rate_interval", "1m")})
    });
    site.write(
        "rules.yml",
        json!({"groups": [{"name": "panels", "rules": rules.collect::<Value>()}]}).to_string(),
    );
    Ran::of(site.tool("promtool").args(["check", "rules", "rules.yml"]), b"").ok();
}

#[test]
fn health_needs_a_table_and_ends_with_the_first_sigterm() {
    let site = Site::new();
    let (router, api) = serve(&site, &peers().replace("probe_interval = '100ms'", ""));
    api.get("/healthz").refused(503, &["no table"]);
    api.get("/v1/numbers/1").refused(503, &["no table"]);
    assert_eq!(scrape(&site, &api)["portway_generation"], 0.0);
    site.apply(SAMPLE);
    api.get("/healthz").ok();
    assert_eq!(Phone::at("127.0.0.2:0", router.address()).dip("+447700900123").code(), 100);
    router.wait_for_count("gauges", "open_transactions", 1);
    router.process.signal(nix::sys::signal::SIGTERM);
    wait_for("the drain", || Some(api.get("/healthz")).filter(|reply| reply.status != 200))
        .refused(503, &["stopping"]);
}

#[test]
fn status_shows_the_last_seconds_rates_by_outcome_worker_and_peer() {
    let site = Site::with_table(SAMPLE);
    let (router, _) = serve(&site, &peers());
    while_dipping(&router, || {
        let status = wait_for("a busy second", || {
            Some(router.status()).filter(|status| status["last_second"]["refused"].as_f64() > Some(5.0))
        });
        let (recent, figure) = (&status["last_second"], |value: &Value| value.as_f64().unwrap());
        assert_eq!(
            (&recent["served"], &recent["refused"]),
            (&recent["outcomes"]["redirected"], &recent["outcomes"]["not_a_number"])
        );
        let all = figure(&recent["served"]) + figure(&recent["refused"]);
        assert!((figure(&status["workers"][0]["packets_per_second"]) - all).abs() < 0.3, "{status}");
        assert!((figure(&status["peers"][0]["requests_per_second"]) - all).abs() < 5.0, "{status}");
        assert!(
            figure(&recent["latency_us"]["p50"]) > 0.0
                && status["generation_age_seconds"].as_u64() < Some(600)
        );

        let mut watching = Process::start(&site, &mut site.command(&["status", "--watch"]));
        wait_for("two screens", || (watching.log().matches("answers a second").count() > 1).then_some(()));
        for line in [
            "generation age: ",
            "last second's latency: p50",
            "worker 0: core",
            "peer dead: 0 a second; 0 served, 0 refused; 0 of 1 address",
        ] {
            watching.wait_for_log(line);
        }
    });
    wait_for("a quiet second", || (router.status()["last_second"]["answers"] == 0.0).then_some(()));
}

/// Headless Chromium, through its WebDriver.
struct Browser<'a> {
    site: &'a Site,
    url: String,
    _driver: Process,
}

impl<'a> Browser<'a> {
    fn open(site: &'a Site, page: &str) -> Self {
        let port = own_address().port();
        let mut driver = Process::start(
            site,
            site.tool("chromedriver").env("HOME", site.path("")).arg(format!("--port={port}")),
        );
        driver.wait_for_log("started successfully");
        let mut browser = Self { site, url: format!("http://127.0.0.1:{port}/session"), _driver: driver };
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --no-proxy-server";
        let mut flags: Vec<String> = flags.split(' ').map(str::to_owned).collect();
        flags.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".to_owned());
        flags.push(format!("--user-data-dir={}", site.path("profile").display()));
        flags.extend(nix::unistd::Uid::effective().is_root().then(|| "--no-sandbox".to_owned()));
        let wanted = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = browser.ask("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.url += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.ask("/url", json!({"url": page}));
        browser
    }

    fn ask(&self, command: &str, body: Value) -> Value {
        let mut curl = self.site.tool("curl");
        curl.args([
            "-qsS",
            "--fail-with-body",
            "--noproxy",
            "*",
            "-m",
            "120",
            "-d",
            "@-",
            &format!("{}{command}", self.url),
        ]);
        Ran::of(&mut curl, body.to_string().as_bytes()).json().remove(0)["value"].take()
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.ask("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    #[track_caller]
    fn wait_for_text(&self, id: &str, needle: &str) {
        let text = || self.evaluate(&format!("document.getElementById('{id}').textContent"));
        wait_for(needle, || text().as_str().unwrap().contains(needle).then_some(()));
    }

    /// Into the field, in place of what it holds, and then Enter.
    fn submit(&self, text: &str) {
        let field = self.ask("/element", json!({"using": "css selector", "value": "input"}));
        let field =
            format!("/element/{}", field.as_object().unwrap().values().next().unwrap().as_str().unwrap());
        self.ask(&format!("{field}/clear"), json!({}));
        self.ask(&format!("{field}/value"), json!({"text": format!("{text}\u{e007}")}));
    }
}

#[test]
fn the_status_page_follows_the_router_and_shows_names_as_text() {
    let site = Site::with_table(SAMPLE);
    let rule = format!("[[rule]]\nname = {ODD_NAME:?}\ncaller_in = 'dno'\naction = 'refuse'");
    let (router, api) = serve(
        &site,
        &format!("{}\n[network]\nranges = ['+4416329605']\n[[feed]]\nname = 'ports'\n{rule}", peers()),
    );
    let browser = Browser::open(&site, &api.url);
    browser.wait_for_text("peers", ODD_NAME);
    browser.wait_for_text("peers", " down");
    browser.wait_for_text("health", "needs attention");
    assert_eq!(browser.evaluate("document.getElementById('health').className"), "badge bad");
    browser.wait_for_text("alarms", "no next hop is up");
    browser.wait_for_text("hops", "it fails its probes");
    browser.wait_for_text("router", router.status()["node"].as_str().unwrap());
    let stranger = Phone::at("127.0.0.9:0", router.address());
    stranger.send(stranger.request("INVITE", "1"));
    browser.wait_for_text("strangers", &stranger.address().to_string());
    browser.wait_for_text("reasons", "droppedunknown source1");
    while_dipping(&router, || {
        for chart in ["rate", "latency"] {
            let height = format!("document.querySelector('#{chart} path.first').getBBox().height");
            wait_for(chart, || (browser.evaluate(&height).as_f64() > Some(0.0)).then_some(()));
        }
    });

    site.write(ODD_NAME, format!("number,carrier\n+447700900125,\"{}\"\n", ODD_NAME.replace('"', "\"\"")));
    site.run(&["apply", ODD_NAME]).ok();
    browser.wait_for_text("history", ODD_NAME);
    site.apply("number,rn,valid_from\n+447700900126,D012,2090-01-01\n");
    browser.wait_for_text("pending", "2090-01-01T00:00:00Zset+447700900126D012");
    let due = (jiff::Timestamp::now() + jiff::SignedDuration::from_hours(48))
        .strftime("%F 09:00 Asia/Tokyo")
        .to_string();
    let order = api
        .post(WRITE_TOKEN, "/v1/port-outs", json!({"number": "+441632960500", "rn": "1", "due": due}))
        .ok();
    assert!(order["due"].as_str().unwrap().ends_with("T00:00:00Z"), "{order}");
    browser.wait_for_text("orders", "T00:00:00Zport-out+441632960500confirmed");
    crate::feeds::drop_in(&site, &format!("ports/{ODD_NAME}"), "number,rn\n+447700900127,1\n");
    browser.wait_for_text("feeds", &format!("portsdeltaok{ODD_NAME}"));
    browser.wait_for_text("rules", &format!("{ODD_NAME}refuse0"));
    browser.wait_for_text("lists", "dnonot loaded0");
    assert_eq!(browser.evaluate("document.querySelectorAll('section[hidden]').length"), 0);
    browser.submit("+447700900125");
    browser.wait_for_text("steps", &format!("carrier={ODD_NAME}"));
    browser.evaluate("document.querySelector('select').value = 'proxied'");
    browser.submit("+44 7700 900123");
    browser.wait_for_text("steps", "proxied to each of these in turntosip:+447700900123;npdi;rn=+447992000@");
    browser.wait_for_text("reasons", "refusednot a number");
    site.apply("number,rn,caller,valid_from\n+447700900126,D013,+4416,2090-01-01\n");
    for (caller, rn) in [("+442079460001", "rn=D012"), ("+441632960001", "rn=D013")] {
        browser.evaluate(&format!("(explain.caller.value = '{caller}', explain.at.value = '2091-01-01')"));
        browser.submit("+447700900126");
        browser.wait_for_text("steps", rn);
    }
    assert_eq!(browser.ask("/se/log", json!({"type": "browser"})), json!([]));
    browser.submit(ODD_NAME);
    browser.wait_for_text("steps", "cannot route \"<img");
    std::fs::write(site.path("data/incoming").join(ODD_NAME), "nonsense").unwrap();
    browser.wait_for_text("alarms", "<img src=x");

    assert_eq!(browser.evaluate("[document.title, document.images.length]"), json!(["Portway", 0]));
    let foreign =
        "performance.getEntriesByType('resource').filter((entry) => !entry.name.startsWith(location.origin))";
    assert_eq!(browser.evaluate(foreign), json!([]));
    drop(router);
    browser.wait_for_text("health", "no answer");
}

#[test]
fn the_status_page_shows_the_fleet() {
    let (site, nats) = (Site::with_table(SAMPLE), crate::support::nats::Nats::start(1));
    let (_router, api) = serve(&site, &nats.table("leeds-1", "name = 'north'"));
    let browser = Browser::open(&site, &api.url);
    browser.wait_for_text("router", "leeds-1");
    browser.wait_for_text("figures", "Fleetnorthlevel, 1 replica(s)");
    browser.wait_for_text("health", "routing");
    drop(nats);
    browser.wait_for_text("figures", "behind for");
}
