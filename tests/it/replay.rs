//! `portway replay`, on records that a running router has written.

use serde_json::{Value, json};

use crate::records::records;
use crate::support::router::Router;
use crate::support::sip::Phone;
use crate::support::tables::gzip;
use crate::support::web::{WebServer, http};
use crate::support::{Site, wait_for};

const TABLE: &str = "number,rn,target\n+447700900123,+447992000,\n+447700900124,+447991000,\n+448081570000,,+447700900123\n+449*,,!\n";
const CONFIG: &str = "call_records = 'calls.jsonl'
network = { country = 'GB', rn = ['+447991'] }
rule = [{ name = 'invalid', caller_is = 'invalid', action = 'refuse' }]
route = [{ own = true, via = ['a'] }, { rn = '+447992', via = ['a', 'b'] }, { default = true, via = ['b'] }]
peer = [
    { name = 'caller', from = ['127.0.0.1'], trusted = true, strip_prefixes = ['77#'] },
    { name = 'a', to = ['udp:127.0.0.2'] },
    { name = 'b', to = ['udp:127.0.0.3'] },
]
";

fn replay(site: &Site, config: &str, arguments: &[&str]) -> Value {
    site.write("new.toml", config);
    site.run(&[&["replay", "--json", "--config", "new.toml", "calls.jsonl"], arguments].concat())
        .json()
        .remove(0)
}

/// Each kind of change, as its count and what the calls would come to.
fn changes(summary: &Value) -> Value {
    summary["changes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|change| json!([change["calls"], change["after"]]))
        .collect()
}

fn wait_for_records(site: &Site, count: usize) {
    wait_for("the records", || (records(site, "calls.jsonl").len() == count).then_some(()));
}

#[test]
fn nothing_changes_until_the_configuration_the_generation_or_the_time_does() {
    let site = Site::with_table(TABLE);
    site.write("portway.toml", CONFIG);
    let router = Router::start(&site, &["--config", "portway.toml"]);
    let users = [
        "+447700900123",
        "77#07700900123",
        "+447700900124",
        "08081570000",
        "+449098790123",
        "+447700900125",
        "999",
        "116123",
        "alice",
        "+447700900123;npdi",
        "+447700900126;npdi;rn=7992;rn-context=+44",
        "+447700900127;npdi;rn=+447991",
        "+33199000001;cic=+10288",
    ];
    let phone = router.phone();
    users.iter().for_each(|user| drop(phone.dip(&user.replace('#', "%23"))));
    phone.send(phone.request("INVITE", "+447700900123").replace("+441632960001", "+44163296000100000000"));
    wait_for_records(&site, users.len() + 1);
    drop(router);
    let same = replay(&site, CONFIG, &[]);
    assert_eq!(
        json!([same["calls"], same["changes"], same["skipped"], same["rules"]]),
        json!([14, [], [], {"invalid": 1}])
    );

    assert_eq!(
        changes(&replay(&site, &CONFIG.replace("true, via = ['a']", "true, via = ['a', 'b']"), &[])),
        json!([[1, {"via": ["a", "b"]}]])
    );
    let reordered = replay(&site, &CONFIG.replace("['a', 'b']", "['b', 'a']"), &[]);
    assert_eq!(changes(&reordered), json!([[4, {"via": ["b", "a"]}]]));
    assert_eq!(reordered["changes"][0]["examples"].as_array().unwrap().len(), 3);
    assert_eq!(replay(&site, &CONFIG.replace("trusted = true", "trusted = false"), &[])["changed"], 4);
    let moved = replay(&site, &CONFIG.replace("127.0.0.1", "127.0.0.9"), &[]);
    assert_eq!(
        json!([moved["changed"], moved["changes"][0]["after"]]),
        json!([14, {"refused": "unknown_source"}])
    );

    site.feed(&["build", "--list", "dno", "-"], "number\n+441632960001\n").ok();
    let screened = CONFIG.replace(
        "rule = [",
        "rule = [{ name = 'dno', caller_in = 'dno', action = 'refuse', status = 603 }, ",
    );
    assert_eq!(replay(&site, &screened, &[])["changed"], 12);
    site.apply("number,rn,valid_from\n+447700900125,+447992000,\n+447700900124,+447993000,2099-01-01\n");
    assert_eq!(changes(&replay(&site, CONFIG, &[])), json!([[1, {"via": ["a", "b"]}]]));
    assert_eq!(replay(&site, CONFIG, &["--generation", "1"])["changed"], 0);
    assert_eq!(replay(&site, CONFIG, &["--at", "2099-01-02"])["changed"], 2);
    let text = site.run(&["replay", "--config", "new.toml", "calls.jsonl"]).ok();
    assert!(
        text.starts_with(
            "14 call(s): 1 would change, 13 would not\n       1  via b -> via a b, with another"
        ),
        "{text}"
    );
    assert!(
        text.contains("+447700900125 from +441632960001 by caller: via b -> via a b, rn +447992000"),
        "{text}"
    );
}

#[test]
fn a_failover_a_release_and_a_remote_dip_are_no_changes_and_no_source_is_asked() {
    let (site, asked) = (Site::with_table(TABLE), std::sync::Arc::new(std::sync::atomic::AtomicU32::new(0)));
    let count = asked.clone();
    let server = WebServer::start(move |_| {
        count.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        http("200 OK", r#"{"rn": "+447992000"}"#)
    });
    let hops =
        ["127.0.0.2:0", "127.0.0.3:0"].map(|address| Phone::at(address, crate::support::own_address()));
    let config = CONFIG
        .replace("udp:127.0.0.2", &format!("udp:{}", hops[0].address()))
        .replace("udp:127.0.0.3", &format!("udp:{}", hops[1].address()))
        .replace("trusted = true", "mode = 'proxy', query = 'on_release'")
        + &format!("[[dip]]\nprefixes = ['+1']\ntimeout = '10s'\n[[dip.source]]\n{}", server.source());
    site.write("portway.toml", &config);
    let router = Router::start(&site, &["--config", "portway.toml"]);
    let phone = router.phone();
    for (call, number) in ["+447700900123", "+12025550100"].into_iter().enumerate() {
        phone.send(phone.request("MESSAGE", number).replace("call-1", number));
        for (hop, code) in [(&hops[1], 404), (&hops[0], 503), (&hops[1], 200)] {
            let is_next = |(request, _): &(crate::support::sip::Answer, _)| {
                request.header("Call-ID") == number && request.first_line().contains("npdi") == (code != 404)
            };
            let (request, source) = std::iter::repeat_with(|| hop.receive()).find(is_next).unwrap();
            hop.socket.send_to(request.respond(code, "").as_bytes(), source).unwrap();
        }
        wait_for_records(&site, call + 1);
    }
    let same = replay(&site, &config, &[]);
    assert_eq!(json!([same["unchanged"], same["changed"], same["recorded_dips"]]), json!([2, 0, 1]));
    assert_eq!(replay(&site, &config.replace("['a', 'b']", "['b', 'a']"), &[])["changed"], 2);
    assert_eq!(asked.load(std::sync::atomic::Ordering::SeqCst), 1);
}

#[test]
fn every_line_is_counted_and_records_of_the_first_release_are_understood() {
    let site = Site::with_table(TABLE);
    let call = r#"{"source":"127.0.0.1:5060","peer":"caller","method":"INVITE","dialled":"+447700900123","#;
    let lines = [
        format!(
            r#"{call}"rn":"+447992000","dip":"ported","next_hop":"a","status":302,"outcome":"redirected"}}"#
        ),
        format!(
            r#"{call}"rn":"+447992000","dip":"ported","next_hop":"b","next_hop_address":"127.0.0.3:5060","outcome":"forwarded"}}"#
        ),
        format!(r#"{call}"rn":"+447993000","dip":"trusted_rn","next_hop":"b","outcome":"redirected"}}"#),
        format!(r#"{call}"rn":"+447993000","dip":"ported","outcome":"enum_answered"}}"#)
            .replace("INVITE", "ENUM"),
        format!(r#"{call}"status":503,"outcome":"rate_limited"}}"#),
        String::new(),
        "x".repeat(100_000),
        call.to_owned(),
    ];
    site.write("calls.jsonl", gzip(lines.join("\r\n").as_bytes()));
    let summary = replay(&site, CONFIG, &[]);
    assert_eq!(
        json!([summary["unchanged"], summary["changed"], summary["changes"][0]["other_destination"]]),
        json!([3, 1, true])
    );
    assert_eq!(
        summary["skipped"],
        json!([
            {"reason": "it ended as rate_limited before it was decided", "lines": 1, "first": "calls.jsonl line 5"},
            {"reason": "it is no call record", "lines": 2, "first": "calls.jsonl line 7"},
        ])
    );
    site.feed(&["replay", "-"], TABLE).refused(&["no line of it is a call record"]);
    site.feed(&["replay", "-"], &gzip(lines[0].as_bytes())[..60]).refused(&["-: "]);
    site.run(&["replay", "--generation", "9", "calls.jsonl"]).refused(&["generation 9 is not kept"]);
}
