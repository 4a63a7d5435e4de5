//! The HTTP interface: lookups, deltas, and who may use them.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::support::router::Router;
use crate::support::web::{Api, DESCRIPTION, HOUSE_TOKEN, READ_TOKEN, WRITE_TOKEN, http_table, serve};
use crate::support::{Ran, SAMPLE, Site, project_file, wait_for};

const DELTA: &str = "number,rn\n+447700900123,+447993000\n";

#[test]
fn every_operation_is_served_as_it_is_described() {
    let site = Site::with_table(SAMPLE);
    let (_router, api) =
        serve(&site, "[network]\nrn = ['+447991']\n[clearing_house]\nurl = 'http://127.0.0.1:1/'");
    for path in ["/healthz", "/v1/status", "/v1/numbers/1", "/v1/route?uri=1", "/v1/history", "/v1/pending"] {
        api.get(path).ok();
    }
    wait_for("a sample", || api.get("/v1/samples").ok()["samples"].get(0).cloned());
    assert_eq!((api.get("/metrics").status, api.get("/openapi.json").ok()), (200, DESCRIPTION.clone()));
    let due = jiff::Timestamp::now().to_string();
    let order =
        api.post(WRITE_TOKEN, "/v1/port-ins", json!({"number": "+4411", "rn": "+447991", "due": due})).ok();
    let order = format!("/v1/orders/{}", order["id"].as_str().unwrap());
    for (path, body) in [
        ("/v1/lookups", json!({"numbers": ["+447700900123"]})),
        ("/v1/deltas", json!({"rows": [{"number": "+4412"}]})),
        ("/v1/rollback", json!({})),
        ("/v1/port-outs", json!({"number": "+4413", "rn": "1"})),
        (&format!("{order}/confirm"), json!({})),
    ] {
        api.post(WRITE_TOKEN, path, body).ok();
    }
    api.get(&order).ok();
    api.get("/v1/orders").ok();

    let paths = DESCRIPTION["paths"].as_object().unwrap();
    let operations = paths.values().flat_map(|item| item.as_object().unwrap().values());
    let described =
        operations.map(|operation| operation["operationId"].as_str().unwrap().to_owned()).collect();
    assert_eq!(*api.used.borrow(), described);
    let routes = std::fs::read_to_string(project_file("src/http/routes.rs")).unwrap();
    assert_eq!(routes.matches(".route(\"").count(), paths.len());
    api.get("/v1/nothing").refused(404, &["no_such_path"]);
    api.get("/v1/deltas").refused(405, &["wrong_method"]);
}

#[test]
fn lookups_and_routes_agree_with_the_commands() {
    let site =
        Site::with_table(&std::fs::read_to_string(project_file("tests/fixtures/every-column.csv")).unwrap());
    site.apply("number,rn,tenant,caller,valid_from\n+4420,1,t,,\n+4420,2,,+4416,\n+4420,3,,,2099-01-01\n");
    let (_router, api) = serve(
        &site,
        "[network]\ncountry = 'GB'\n[[peer]]\nname = 'a b'\nfrom = ['127.0.0.1']\ntrusted = true",
    );
    let command =
        |arguments: &[&str]| site.run(&[arguments, &["--json", "--config", "portway.toml"]].concat()).json();

    let numbers = ["+447700900123", "07700900124", "+447818012345", "+441632960255", "+33123456789"];
    let expected = command(&[&["lookup"], &numbers[..]].concat());
    assert_eq!(numbers.map(|number| api.get(&format!("/v1/numbers/{number}")).ok()), expected[..]);
    assert_eq!(api.get("/v1/numbers/%2B447700900123").ok(), expected[0]);
    let bulk = api.curl("/v1/lookups", &[], Some(json!({"numbers": numbers}).to_string().as_bytes())).ok();
    assert_eq!(bulk, json!({"generation": 2, "results": expected}));
    for (query, rn) in
        [("tenant=t", "1"), ("caller=+441632", "2"), ("caller=%2B441632", "2"), ("at=2099-01-02", "3")]
    {
        assert_eq!(api.get(&format!("/v1/numbers/+4420?{query}")).ok()["rn"], rn);
    }
    assert_eq!(api.get("/v1/numbers/0123456789?country=FR").ok()["number"], "+33123456789");

    let uri = "sip:+447700900124;npdi;rn=+447995@h";
    assert_eq!(
        api.get(&format!("/v1/route?peer=a+b&uri={uri}")).ok(),
        command(&["route", uri, "--peer", "a b"])[0]
    );
    assert_eq!(api.get("/v1/route?uri=+447700900123").ok(), command(&["route", "+447700900123"])[0]);

    let mixed = api.post(READ_TOKEN, "/v1/lookups", json!({"numbers": ["x", "+447700900123"]})).ok();
    assert_eq!((mixed["results"][0]["error"].is_string(), &mixed["results"][1]), (true, &expected[0]));
    for (path, needle) in [
        ("/v1/numbers/bob", "not a number"),
        ("/v1/numbers/%ff", "UTF-8"),
        ("/v1/numbers/1?at=2001-01-01", "past"),
        ("/v1/numbers/1?tennant=t", "tennant"),
        ("/v1/numbers/1?country=UK", "GB"),
        ("/v1/route", "uri"),
        ("/v1/route?uri=1&peer=c", "no [[peer]]"),
        ("/v1/history?limit=1001", "limit"),
    ] {
        api.get(path).refused(400, &[needle]);
    }
}

#[test]
fn a_delta_is_live_when_it_is_answered_and_a_key_makes_it_happen_once() {
    let site = Site::with_table(SAMPLE);
    let (router, api) = serve(&site, "keep_generations = 2");
    let keyed = |api: &Api, path: &str, key: &str, body: &str| {
        api.send(WRITE_TOKEN, path, &["-H", &format!("Idempotency-Key: {key}")], body)
    };
    let rehearsed = keyed(&api, "/v1/deltas?dry_run=true", "k", DELTA).ok();
    assert_eq!((&rehearsed["changed"], &router.status()["generation"]), (&1.into(), &1.into()));

    let replies = std::thread::scope(|scope| {
        let send = || keyed(&Api::of(&site, &router, 0), "/v1/deltas?name=monday", "k", DELTA).ok();
        [(); 4].map(|()| scope.spawn(send)).map(|thread| thread.join().unwrap())
    });
    assert!(replies.iter().all(|reply| reply["generation"] == 2 && reply["files"][0]["name"] == "monday"));
    assert_eq!(replies.iter().filter(|reply| reply["replayed"] == false).count(), 1);
    assert_eq!(router.phone().dip("+447700900123").rn(), Some("+447993000"));
    keyed(&api, "/v1/deltas", "k", SAMPLE).refused(422, &["key_reused", "generation 2"]);

    // Repeated without a key, this would go further back.
    for _ in 0..2 {
        let undone = keyed(&api, "/v1/rollback", "r", "").ok();
        assert_eq!((&undone["generation"], &undone["undid"]), (&3.into(), &json!([2])));
    }
    site.apply("number\n+4411\n");
    site.apply("number\n+4412\n");
    drop(router);
    let (router, api) = serve(&site, "");
    assert_eq!(keyed(&api, "/v1/deltas", "k", DELTA).ok()["generation"], 2);
    assert_eq!(router.phone().dip("+447700900123").rn(), Some("+447992000"));

    api.post(WRITE_TOKEN, "/v1/rollback", json!({"generation": 1})).refused(409, &["not kept"]);
    api.post(WRITE_TOKEN, "/v1/rollback?generation=4", json!({})).refused(400, &["generation"]);
    assert_eq!(api.post(WRITE_TOKEN, "/v1/rollback", json!({"generation": 4})).ok()["restored"], 4);
    let mut history = site.run(&["history", "--json"]).json();
    history.reverse();
    assert_eq!(api.get("/v1/history").ok()["history"], json!(history));
    assert_eq!(api.get("/v1/history?before=5&limit=2").ok()["history"], json!(history[2..4]));
}

#[test]
fn rows_as_json_stay_text_and_a_bad_delta_says_where() {
    let site = Site::with_table(SAMPLE);
    let (_router, api) = serve(&site, "[network]\ncountry = 'GB'");
    let rows = |rows| api.post(WRITE_TOKEN, "/v1/deltas", json!({"rows": rows}));
    let carriers = ["=1+1", "'a", "a,\"b\";c|d", "<b>Ü</b>"];
    let named = carriers
        .iter()
        .zip(0..)
        .map(|(name, n)| json!({"number": format!("0770090020{n}"), "carrier": name}));
    assert_eq!(rows(named.collect()).ok()["added"], 4);
    assert_eq!([0, 1, 2, 3].map(|n| site.lookup(&format!("+44770090020{n}"))["carrier"].clone()), carriers);
    Ran::of(site.tool("sh").args(["-c", "gzip >delta.gz"]), DELTA.as_bytes()).ok();
    api.send(WRITE_TOKEN, "/v1/deltas", &[], std::fs::read(site.path("delta.gz")).unwrap()).ok();

    let before = site.rows();
    for (bad, needle) in [
        (json!({"number": "+4412", "rn": "xyz"}), "routing number"),
        (json!({"number": "+4412", "carrier": "a\n+4413,,1"}), "control character"),
        (json!({"number": "+4412", "rn": "1,2"}), "routing number"),
        (json!({"number": "+4412", "lrn": "1"}), "no column"),
        (json!({"number": "#4412"}), "not a number"),
        (json!({"rn": "1"}), "not a number"),
    ] {
        assert_eq!(
            rows(json!([{"number": "+4411"}, bad])).refused(422, &["bad_rows", needle])["faults"][0]["row"],
            2
        );
    }
    let refusal = api.send(WRITE_TOKEN, "/v1/deltas", &[], "number,rn\n+4411,1\nx,1\n").refused(422, &[]);
    assert_eq!(refusal["faults"][0]["line"], 3);
    api.send(WRITE_TOKEN, "/v1/deltas", &[], "number,lrn\n+4411,1\n").refused(422, &["bad_delta", "lrn"]);
    // As `curl -d @FILE` sends it, with the line ends stripped.
    api.send(WRITE_TOKEN, "/v1/deltas", &[], "number,rn+4411,1").refused(422, &["--data-binary"]);
    api.send(WRITE_TOKEN, "/v1/deltas", &[], "").refused(422, &["bad_delta"]);
    rows(json!([{"number": 4411}])).refused(400, &["string"]);
    api.post(WRITE_TOKEN, "/v1/rollback", json!([1])).refused(400, &["object"]);
    assert_eq!(site.rows(), before);
}

#[test]
fn a_write_needs_a_token_and_away_from_loopback_so_does_a_read() {
    let site = Site::with_table(SAMPLE);
    site.make_certificates(&["router"]);
    let tls = "[tls]\ncertificate = 'router.pem'\nkey = 'router.key'\nca = 'ca.pem'\nrequire_client_certificate = true";
    site.write(
        "portway.toml",
        format!("{tls}\n{}", http_table(&site, "listen = ['127.0.0.1:0', 'tls:0.0.0.0:0']")),
    );
    let router = Router::start(&site, &["--config", "portway.toml"]);
    let (near, far) = (Api::of(&site, &router, 0), Api::of(&site, &router, 1));
    let status = |api: &Api, path, arguments: &[&str], body: Option<&str>| {
        api.curl(path, &[&["--cacert", "ca.pem"], arguments].concat(), body.map(str::as_bytes)).status
    };
    let password = |token| format!("anybody:{token}");

    for path in ["/", "/metrics", "/healthz", "/v1/numbers/1"] {
        assert_eq!([&near, &far].map(|api| status(api, path, &[], None)), [200, 401]);
        assert_eq!(status(&far, path, &["--oauth2-bearer", READ_TOKEN], None), 200);
        assert_eq!(status(&far, path, &["-u", &password(READ_TOKEN)], None), 200);
        assert_eq!(status(&far, path, &["--oauth2-bearer", HOUSE_TOKEN], None), 403);
        assert_eq!(status(&near, path, &["-H", "Host: rebound.invalid"], None), 401);
    }
    assert_eq!(status(&near, "/v1/route?uri=1", &["-H", "Sec-Fetch-Site: cross-site"], None), 403);
    for (arguments, expected) in [
        (&[][..], 401),
        (&["--oauth2-bearer", &WRITE_TOKEN[1..]], 401),
        (&["-u", &password(WRITE_TOKEN)], 401),
        (&["--oauth2-bearer", READ_TOKEN], 403),
        (&["--oauth2-bearer", HOUSE_TOKEN], 403),
        (&["--oauth2-bearer", WRITE_TOKEN], 200),
    ] {
        assert_eq!([&near, &far].map(|api| status(api, "/v1/deltas", arguments, Some(DELTA))), [expected; 2]);
    }
    assert_eq!(router.status()["generation"], 3);

    site.write("write.token", "short");
    site.run(&["check", "--config", "portway.toml"]).refused(&["write.token", "at least 16"]);
    site.run(&["reload"]).refused(&["write.token"]);
    near.send(WRITE_TOKEN, "/v1/deltas", &[], DELTA).ok();
    site.write("write.token", "\u{feff}another-0123456789abcdef\r\n");
    site.run(&["reload"]).ok();
    near.send(WRITE_TOKEN, "/v1/deltas", &[], DELTA).refused(401, &["not known"]);
    near.send("another-0123456789abcdef", "/v1/deltas", &[], DELTA).ok();
    assert!(!router.process.log().contains("0123456789abcdef"));
}

#[test]
fn bodies_bulk_sizes_connections_and_rates_have_limits() {
    let site = Site::with_table(SAMPLE);
    let (router, api) = serve(&site, "");
    let numbers = |count| json!({"numbers": vec!["+447700900123"; count]});
    assert_eq!(api.post(READ_TOKEN, "/v1/lookups", numbers(10_000)).ok()["results"][9999]["found"], true);
    api.post(READ_TOKEN, "/v1/lookups", numbers(10_001)).refused(413, &["10000"]);
    let padded = |bytes: usize| DELTA.to_owned() + &"\n".repeat(bytes - DELTA.len());
    api.send(WRITE_TOKEN, "/v1/deltas", &[], padded(16 << 20)).ok();
    api.send(WRITE_TOKEN, "/v1/deltas", &[], padded((16 << 20) + 1)).refused(413, &["16 MiB"]);
    api.send(READ_TOKEN, "/v1/lookups", &["-H", "Transfer-Encoding: chunked"], padded((1 << 20) + 1))
        .refused(413, &["1 MiB"]);
    api.send(WRITE_TOKEN, "/v1/deltas", &["-H", &format!("Idempotency-Key: {}", "k".repeat(256))], DELTA)
        .refused(400, &["255"]);

    let ask = |head: &str| {
        let (mut stream, mut start) = (TcpStream::connect(&api.url["http://".len()..]).unwrap(), [0; 12]);
        let asked = stream.write_all(head.as_bytes()).and_then(|()| stream.read_exact(&mut start));
        asked.ok().map(|()| (String::from_utf8_lossy(&start[9..]).into_owned(), stream))
    };
    let plain = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n";
    assert_eq!(
        ask(&plain.replace("Host", &format!("X: {}\r\nHost", "x".repeat(33 << 10)))).unwrap().0,
        "431"
    );
    let held: Vec<_> = (0..128).map(|_| wait_for("a connection", || ask(plain))).collect();
    assert!(ask(plain).is_none());
    assert_eq!(router.phone().dip("+447700900123").code(), 302);
    drop(held);
    wait_for("a connection", || ask(plain));

    site.write("portway.toml", http_table(&site, "max_requests_per_second = 1"));
    site.run(&["reload"]).ok();
    let refused = wait_for("the limit", || Some(api.get("/healthz")).filter(|reply| reply.status != 200));
    assert_eq!(refused.headers["retry-after"][0], "1");
    refused.refused(429, &["max_requests_per_second"]);
    api.curl("/healthz", &["--interface", "127.0.0.9"], None).ok();
}

#[test]
fn one_portway_dips_another_and_a_wrong_url_is_no_answer() {
    let (site, asker) = (Site::with_table(SAMPLE), Site::with_table("number\n+1\n"));
    let (_router, api) = serve(&site, "");
    for (path, dip) in [("numbers", "ported"), ("number", "failed")] {
        asker.write(
            "portway.toml",
            format!(
                "[[dip]]\nprefixes = ['+44']\nsource = [{{ http = '{}/v1/{path}/{{number}}' }}]",
                api.url
            ),
        );
        assert_eq!(
            asker.run(&["route", "+447700900123", "--json", "--config", "portway.toml"]).json()[0]["dip"],
            dip
        );
    }
}
