//! Port-in and port-out orders, with a clearing house that the test plays.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::web::{Api, DESCRIPTION, HOUSE_TOKEN, WRITE_TOKEN, WebServer, check, http, serve};
use crate::support::{Ran, SAMPLE, Site, project_file, wait_for};

const NETWORK: &str = "[network]\ncountry = 'GB'\nrn = ['+447991']\nranges = ['+4477009']\n";
const THEIRS: &str = "+447818012345";
const OURS: &str = "+447700900500";

struct ClearingHouse {
    server: WebServer,
    answer: Arc<Mutex<String>>,
}

impl ClearingHouse {
    fn start(status: &str, body: Value) -> Self {
        let answer = Arc::new(Mutex::new(http(status, &body.to_string())));
        let shared = Arc::clone(&answer);
        Self { server: WebServer::start(move |_| shared.lock().unwrap().clone()), answer }
    }

    fn answer(&self, status: &str, body: Value) {
        *self.answer.lock().unwrap() = http(status, &body.to_string());
    }

    fn config(&self, site: &Site) -> String {
        site.write("ours.token", "our-token");
        format!(
            "{NETWORK}[clearing_house]\nurl = 'http://{}/orders'\ntoken_file = 'ours.token'",
            self.server.address
        )
    }

    /// The next message, with its key.
    fn hear(&self) -> (Value, String) {
        let request = self.server.requests.recv_timeout(Duration::from_secs(60)).unwrap();
        assert!(
            request.starts_with("POST /orders ") && request.contains("authorization: Bearer our-token\n"),
            "{request}"
        );
        let message = serde_json::from_str(request.lines().last().unwrap()).unwrap();
        check(
            &DESCRIPTION["webhooks"]["clearingHouse"]["post"]["requestBody"]["content"]["application/json"]["schema"],
            &message,
        );
        (message, request.lines().find_map(|line| line.strip_prefix("idempotency-key: ")).unwrap().to_owned())
    }
}

fn in_hours(hours: i64) -> String {
    jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + 3600 * hours).unwrap().to_string()
}

fn port_in(api: &Api, number: &str, due: &str) -> String {
    let request = json!({"number": number, "rn": "+447991xxxxxxxxx", "due": due, "account": "A-1", "pin": "secret-pin"});
    path_of(&api.post(WRITE_TOKEN, "/v1/port-ins", request).ok())
}

fn path_of(order: &Value) -> String {
    format!("/v1/orders/{}", order["id"].as_str().unwrap())
}

fn wait_until(api: &Api, order: &str, field: &str, test: impl Fn(&Value) -> bool) -> Value {
    wait_for(field, || Some(api.get(order).ok()).filter(|order| test(&order[field])))
}

/// An order as it is stored, for a test to alter.
pub fn stored_case() -> Value {
    let fixture = project_file("tests/fixtures/orders-1/0663a1f0c0ffee0123abcd.json");
    serde_json::from_slice(&std::fs::read(fixture).unwrap()).unwrap()
}

fn stored(site: &Site) -> String {
    site.list("data/orders")
        .iter()
        .map(|name| std::fs::read_to_string(site.path(&format!("data/orders/{name}"))).unwrap())
        .collect()
}

#[test]
fn a_port_in_is_sent_until_it_is_taken_and_once_confirmed_moves_on_its_date() {
    let (site, house, due) =
        (Site::with_table(SAMPLE), ClearingHouse::start("503 Busy", json!({})), in_hours(48));
    let (router, api) = serve(&site, &house.config(&site));
    let order = port_in(&api, "07818 012345", &due);
    let first = house.hear();
    assert_eq!(
        first.0,
        json!({"action": "port_in", "id": order.rsplit('/').next(), "number": THEIRS, "due": due,
            "rn": "+447991818012345", "account": "A-1", "pin": "secret-pin"})
    );
    assert!(router.wait_for_alarm("order_stuck").contains("503"));
    assert!(api.get(&order).ok()["error"].as_str().unwrap().contains("503"));
    assert!(api.get("/metrics").text.contains("portway_pending_orders 1\n"));

    // Killed, it must take up the order again.
    drop(router);
    house.answer("202 Accepted", json!({"reference": "NP-7"}));
    let (router, api) = serve(&site, &house.config(&site));
    let sent = wait_until(&api, &order, "sent", Value::is_string);
    assert_eq!(
        (&sent["state"], &sent["reference"], &sent["error"]),
        (&"pending".into(), &"NP-7".into(), &Value::Null)
    );
    assert_eq!(house.hear(), first);
    assert!(!stored(&site).contains("secret-pin") && !router.process.log().contains("secret-pin"));
    assert_eq!(router.status()["generation"], 1);

    let firm = in_hours(72);
    for _ in 0..2 {
        let confirmed = api.post(HOUSE_TOKEN, &format!("{order}/confirm"), json!({"due": firm})).ok();
        assert_eq!((&confirmed["state"], &confirmed["generation"]), (&"confirmed".into(), &2.into()));
    }
    let at = |time: &str| api.get(&format!("/v1/numbers/{THEIRS}?at={time}")).ok();
    assert_eq!(at(&due)["found"], false);
    assert_eq!(
        at(&firm),
        json!({"number": THEIRS, "found": true, "rn": "+447991818012345", "hosted": "yes", "valid_from": firm})
    );
    api.post(HOUSE_TOKEN, &format!("{order}/confirm"), json!({"due": due})).refused(409, &["cancel it"]);
    api.post(HOUSE_TOKEN, &format!("{order}/reject"), json!({})).refused(409, &["is confirmed"]);

    house.server.requests.try_iter().for_each(drop);
    assert_eq!(
        api.post(WRITE_TOKEN, &format!("{order}/cancel"), json!({"reason": "changed mind"})).ok()["generation"],
        3
    );
    assert_eq!(at(&firm)["found"], false);
    let (message, key) = house.hear();
    assert_eq!(
        (&message["action"], &message["reference"], key != first.1),
        (&"cancel".into(), &"NP-7".into(), true)
    );
    wait_for("the order to close", || stored(&site).contains("\"steps\": []").then_some(()));
    port_in(&api, THEIRS, &due);
}

#[test]
fn the_clearing_house_may_rule_in_its_answer() {
    let (site, house) =
        (Site::with_table(SAMPLE), ClearingHouse::start("200 OK", json!({"state": "confirmed"})));
    let (router, api) = serve(&site, &house.config(&site));
    let order = port_in(&api, THEIRS, &in_hours(-1));
    wait_until(&api, &order, "generation", Value::is_u64);
    assert_eq!(router.phone().dip(THEIRS).rn(), Some("+447991818012345"));
    api.post(WRITE_TOKEN, &format!("{order}/cancel"), json!({})).refused(409, &["taken effect"]);

    for (status, body) in [
        ("200 OK", json!({"state": "rejected", "reason": "wrong\nPIN"})),
        ("422 No", json!({"reason": "wrong PIN"})),
    ] {
        house.answer(status, body);
        let order = port_in(&api, "+447818012346", &in_hours(1));
        assert_eq!(wait_until(&api, &order, "state", |state| state == "rejected")["reason"], "wrong PIN");
    }
    // A port on a guessed date would misroute.
    house.answer("200 OK", json!({"state": "confirmed", "due": "next week"}));
    let order = port_in(&api, "+447818012347", &in_hours(1));
    assert_eq!(wait_until(&api, &order, "sent", Value::is_string)["state"], "pending");
    // It may be about our token, so the order stands.
    house.answer("401 Who", json!({"state": "rejected"}));
    let order = port_in(&api, "+447818012346", &in_hours(1));
    assert_eq!(wait_until(&api, &order, "error", Value::is_string)["state"], "pending");
    assert_eq!(router.status()["generation"], 2);

    let listed =
        |query: &str| api.get(&format!("/v1/orders?{query}")).ok()["orders"].as_array().unwrap().clone();
    assert_eq!(
        ["", "state=rejected", "kind=port_out", "number=+447818012345", "limit=3"]
            .map(|query| listed(query).len()),
        [5, 2, 0, 1, 3]
    );
    assert_eq!(listed(&format!("before={}", listed("")[1]["id"].as_str().unwrap())), listed("")[2..]);
}

#[test]
fn a_port_out_is_granted_at_once_if_the_number_is_hosted_here() {
    let site = Site::with_table(&format!("{SAMPLE}{THEIRS},+447991000\n"));
    let (router, api) = serve(&site, NETWORK);
    let ask = |key: &str, request: Value| {
        api.send(
            HOUSE_TOKEN,
            "/v1/port-outs",
            &["-H", &format!("Idempotency-Key: {key}")],
            request.to_string(),
        )
    };
    let request = json!({"number": OURS, "rn": "+447992000", "carrier": "Recipient, \"Ltd\""});
    let (granted, again) = (ask("a", request.clone()), ask("a", request.clone()));
    assert_eq!((granted.status, again.status, &granted.text), (201, 200, &again.text));
    assert_eq!(granted.ok()["state"], "confirmed");
    assert_eq!(router.phone().dip(OURS).rn(), Some("+447992000"));
    assert_eq!(site.lookup(OURS)["carrier"], request["carrier"]);
    ask("a", json!({"number": THEIRS})).refused(422, &["key_reused"]);
    assert_eq!(ask("b", request).ok()["reason"], "the number is not hosted here");

    let too_long = ask("long", json!({"number": "+447700900500123", "rn": "+447992000"})).ok();
    assert_eq!(too_long["reason"], "its country has no numbers of that length");

    // Back to its range holder, tomorrow.
    let due = in_hours(24);
    let home = ask("c", json!({"number": THEIRS, "due": due})).ok();
    assert_eq!(router.phone().dip(THEIRS).rn(), Some("+447991000"));
    let then = api.get(&format!("/v1/numbers/{THEIRS}?at={due}")).ok();
    assert_eq!((&then["rn"], &then["hosted"]), (&Value::Null, &"no".into()));
    ask("d", json!({"number": THEIRS})).refused(409, &[home["id"].as_str().unwrap()]);
    api.post(HOUSE_TOKEN, &format!("{}/cancel", path_of(&home)), json!({})).ok();
    assert_eq!(api.get(&format!("/v1/numbers/{THEIRS}?at={due}")).ok()["rn"], "+447991000");
    assert_eq!(router.status()["generation"], 4);
    // With no clearing house there is nobody to tell, so no order is left waiting to.
    api.post(
        WRITE_TOKEN,
        &format!("{}/cancel", path_of(&ask("e", json!({"number": THEIRS, "due": due})).ok())),
        json!({}),
    )
    .ok();
    assert!(!stored(&site).contains("send_cancel"));
}

#[test]
fn a_port_out_asks_the_remote_dip_that_a_call_would() {
    let service = WebServer::start(|head| match head.contains(&THEIRS[1..]) {
        true => http("200 OK", r#"{"rn": "7991000"}"#),
        false if head.contains(&OURS[1..]) => http("200 OK", r#"{"rn": "+447993000"}"#),
        false => http("500 Down", "{}"),
    });
    let dip = format!(
        "[[dip]]\nprefixes = ['+44']\ntimeout = '10s'\n[[dip.source]]\nhttp = 'http://{}/{{number}}'",
        service.address
    );
    let site = Site::with_table(SAMPLE);
    let (_router, api) = serve(&site, &format!("{NETWORK}{dip}"));
    let ask =
        |number: &str| api.post(HOUSE_TOKEN, "/v1/port-outs", json!({"number": number, "rn": "+447992000"}));
    assert_eq!([THEIRS, OURS].map(|number| ask(number).ok()["state"].clone()), ["confirmed", "rejected"]);
    ask("+447700900501").refused(503, &["try again"]);
}

#[test]
fn a_withdrawal_that_comes_too_late_says_so() {
    let site = Site::with_table(&format!("{SAMPLE}{THEIRS},+447991000\n"));
    let name = "0663a1f0c0ffee0123abcd";
    // It was cancelled in time, but the router was down until after its date.
    let mut case = stored_case();
    (case["order"]["state"], case["order"]["generation"]) = ("cancelled".into(), 1.into());
    (case["order"]["due"], case["steps"]) = (in_hours(-1).into(), json!(["withdraw_row"]));
    std::fs::create_dir(site.path("data/orders")).unwrap();
    site.write(&format!("data/orders/{name}.json"), case.to_string());
    let (router, api) = serve(&site, NETWORK);
    let order = wait_until(&api, &format!("/v1/orders/{name}"), "reason", Value::is_string);
    assert!(order["reason"].as_str().unwrap().contains("it takes a new order"), "{order}");
    assert_eq!(router.phone().dip(THEIRS).rn(), Some("+447991000"));
}

#[test]
fn an_order_that_could_not_be_carried_out_is_refused_at_once() {
    let (site, due) = (Site::with_table(SAMPLE), in_hours(1));
    let (_router, api) = serve(&site, NETWORK);
    for (path, request, status, needle) in [
        ("ins", json!({"number": THEIRS, "rn": "+447991"}), 422, "needs `due`"),
        ("ins", json!({"number": THEIRS, "due": due}), 422, "needs an `rn`"),
        ("ins", json!({"number": THEIRS, "rn": "+447992", "due": due}), 422, "not one of our"),
        ("ins", json!({"number": THEIRS, "rn": "+447991", "due": "2099-01-01"}), 422, "366 days"),
        ("ins", json!({"number": "+4478*", "rn": "+447991", "due": due}), 422, "not a number"),
        ("ins", json!({"number": OURS, "due": due}), 409, "hosted here already"),
        ("ins", json!({"number": THEIRS, "rn": "+447991", "due": due}), 409, "[clearing_house]"),
        ("outs", json!({"number": OURS}), 422, "needs an `rn`"),
        ("outs", json!({"number": OURS, "rn": "+4479910"}), 422, "our own"),
        ("outs", json!({"number": OURS, "rn": "1", "carrier": "c".repeat(256)}), 422, "255"),
        ("outs", json!({"number": OURS, "lrn": "1"}), 400, "lrn"),
    ] {
        api.post(WRITE_TOKEN, &format!("/v1/port-{path}"), request).refused(status, &[needle]);
    }
    api.post(HOUSE_TOKEN, "/v1/port-ins", json!({})).refused(403, &[]);
    api.post(HOUSE_TOKEN, "/v1/orders/..%2Fsecret/confirm", json!({})).refused(404, &["no_such_order"]);
    assert_eq!(api.get("/v1/orders").ok()["orders"], json!([]));
}

/// `fixtures/orders-1` holds an order that was confirmed just before a crash. It must never be made again.
#[test]
fn a_stored_order_is_finished_once_and_a_damaged_one_is_not_passed_over() {
    let site = Site::with_table(SAMPLE);
    let restore = || {
        Ran::of(
            site.tool("cp").arg("-rT").arg(project_file("tests/fixtures/orders-1")).arg("data/orders"),
            b"",
        )
        .ok()
    };
    // The second time, the crash came after its delta.
    for _ in 0..2 {
        restore();
        let (router, api) = serve(&site, NETWORK);
        let order = wait_until(&api, "/v1/orders/0663a1f0c0ffee0123abcd", "generation", Value::is_u64);
        assert_eq!((&order["reference"], &router.status()["generation"]), (&"NP-7".into(), &2.into()));
        assert_eq!(router.phone().dip(THEIRS).rn(), Some("+447991000"));
    }
    for (content, needle) in [("{\"format\": 2}", "upgrade Portway"), ("{\"form", "damaged")] {
        site.write("data/orders/other.json", content);
        let (router, api) = serve(&site, NETWORK);
        api.get("/v1/orders").refused(503, &["other.json", needle]);
        router.wait_for_alarm("order_stuck");
    }
}
