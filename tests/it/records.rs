//! Call records, through the real binary.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::OpenOptionsExt;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::enum_answers::name_of;
use crate::on_each_datapath;
use crate::support::generator::load::{self, Pace};
use crate::support::generator::messages::Traffic;
use crate::support::generator::table::Generated;
use crate::support::generator::wire::Wire;
use crate::support::router::Router;
use crate::support::sip::Phone;
use crate::support::{Ran, SAMPLE, Site, wait_for};

on_each_datapath!(every_dip_is_recorded_once_across_rotations_and_a_stop);

const TABLE: &str = "number,rn,carrier,rate_code,target\n+447700900123,+447992000,\"Ü \"\"1\"\"\",R1,\n+448081570000,,,,+447700900123\n+449*,,,,!\n";

pub fn records(site: &Site, name: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(site.path(name)).unwrap();
    text.split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// Waits for record number `index`, which must be the last, and compares some of its fields. A null is one that is absent.
#[track_caller]
fn expect(site: &Site, index: usize, expected: Value) -> Value {
    let mut all = wait_for("a record", || Some(records(site, "calls.jsonl")).filter(|all| all.len() > index));
    assert_eq!(all.len(), index + 1, "{all:#?}");
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(all[index][name], *value, "{name} in {}", all[index]);
    }
    all.remove(index)
}

fn start<'a>(site: &'a Site, config: &str, arguments: &[&str]) -> Router<'a> {
    site.write("portway.toml", format!("call_records = 'calls.jsonl'\n{config}"));
    Router::start(site, &[&["--config", "portway.toml"], arguments].concat())
}

fn dip_many(router: &Router, mut table: Generated, calls: u64) -> u64 {
    let wire = Wire::udp(None, router.address()).unwrap();
    let report =
        load::run(Traffic::Uniform, wire, Pace::Window(32), &mut table, |_, sent| sent >= calls).unwrap();
    assert_eq!((report.wrong, report.lost), (0, 0));
    report.right
}

fn generated() -> (Site, Generated) {
    let (table, mut csv) = (Generated { ported: 1000 }, Vec::new());
    table.write_csv(&mut csv).unwrap();
    (Site::with_table(std::str::from_utf8(&csv).unwrap()), table)
}

#[test]
fn a_redirect_is_recorded_with_what_was_decided_and_why() {
    let site = Site::with_table(TABLE);
    let router = start(
        &site,
        "[network]\ncountry = 'GB'\n[enum]\nlisten = ['127.0.0.1:0']\n[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\ntrusted = true\n\
         [[peer]]\nname = 'slow'\nfrom = ['127.0.0.2']\nmax_calls_per_second = 1\ncaller_check = { ranges = ['+4420'] }\n\
         [[peer]]\nname = 'out'\nto = ['udp:192.0.2.7']\n[[route]]\ndefault = true\nvia = ['out']",
        &[],
    );
    let phone = router.phone();
    phone.dip("07700900123");
    let mut record = expect(&site, 0, json!({}));
    let time: jiff::Timestamp = record["time"].take().as_str().unwrap().parse().unwrap();
    assert!(time.duration_until(jiff::Timestamp::now()).as_secs().abs() < 600);
    assert_eq!(
        record,
        json!({"time": null, "source": phone.address(), "peer": "a", "method": "INVITE", "call_id": "call-1",
            "caller": "+441632960001", "dialled": "+447700900123", "rn": "+447992000", "carrier": "Ü \"1\"", "rate_code": "R1",
            "dip": "ported", "generation": 1, "via": ["out"], "next_hop": "out", "status": 302, "outcome": "redirected"})
    );

    phone.ask(phone.request("OPTIONS", "ping"));
    let cases = [
        ("+448081570000", json!({"dialled": "+448081570000", "target": "+447700900123", "rn": "+447992000"})),
        ("+447700900123;npdi", json!({"dip": "trusted_npdi", "rn": null})),
        ("+33123456789", json!({"dip": "not_covered"})),
        ("999", json!({"dialled": "999", "dip": "emergency"})),
        ("+449098790123", json!({"status": 403, "outcome": "barred", "next_hop": null})),
        ("b%22ob", json!({"dialled": "b%22ob", "outcome": "not_a_number"})),
    ];
    for (index, (user, expected)) in (1..).zip(cases) {
        phone.dip(user);
        expect(&site, index, expected);
    }
    let invite = phone.request("MESSAGE", "+447700900123");
    let (head, tail) = invite.split_once("call-1").unwrap();
    phone.ask([head.as_bytes(), b"\"\\\xff", &[b'x'; 300], tail.as_bytes()].concat());
    expect(&site, 7, json!({"method": "MESSAGE", "call_id": format!("\"\\\u{fffd}{}", "x".repeat(252))}));

    let server = router.addresses[1];
    Ran::of(
        site.tool("kdig").args([
            "@127.0.0.1",
            "-p",
            &server.port().to_string(),
            "+retry=0",
            "+timeout=20",
            "NAPTR",
            &name_of("+447700900123"),
        ]),
        b"",
    )
    .ok();
    expect(
        &site,
        8,
        json!({"method": "ENUM", "rn": "+447992000", "outcome": "enum_answered", "status": null}),
    );
    let (slow, mut calls) = (Phone::at("127.0.0.2:0", router.address()), 9..);
    while slow.dip("+447700900123").code() != 503 {
        expect(&site, calls.next().unwrap(), json!({"peer": "slow", "caller_check": "foreign"}));
    }
    expect(&site, calls.start, json!({"outcome": "rate_limited", "dialled": "+447700900123", "dip": null}));
}

#[test]
fn a_proxied_call_is_recorded_once_with_the_hop_that_answered() {
    let site = Site::with_table(TABLE);
    let mut hops = [(); 2].map(|()| Phone::at("127.0.0.2:0", ([127, 0, 0, 1], 1).into()));
    let [a, b] = hops.each_ref().map(Phone::address);
    let router = start(
        &site,
        &format!(
            "[sip]\nmode = 'proxy'\nresponse_timeout = '30s'\n[[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']\n[[peer]]\nname = 'a'\nto = ['udp:{a}']\n\
             [[peer]]\nname = 'b'\nto = ['udp:{b}']\n[[route]]\ndefault = true\nvia = ['a', 'b']"
        ),
        &["--workers", "2"],
    );
    hops.iter_mut().for_each(|hop| hop.router = router.address());
    let answer = |hop: usize, call: &str, codes: &[u16]| {
        let mut requests = std::iter::repeat_with(|| hops[hop].receive().0);
        let invite =
            requests.find(|request| request.kind() == "INVITE" && request.header("Call-ID") == call).unwrap();
        codes.iter().for_each(|&code| hops[hop].send(invite.respond(code, "")));
    };
    let caller = router.phone();
    let place = |call: &str, user: &str| {
        caller
            .send(caller.request("INVITE", user).replace("call-1", call).replace("bK1", &format!("bK{call}")))
    };

    place("one", "+447700900123");
    answer(0, "one", &[503]);
    site.apply(SAMPLE);
    place("one", "+447700900123");
    answer(1, "one", &[180, 200, 200]);
    expect(
        &site,
        0,
        json!({"call_id": "one", "peer": "caller", "rn": "+447992000", "rate_code": "R1", "generation": 1,
        "next_hop": "b", "next_hop_address": b, "status": 200, "outcome": "forwarded"}),
    );
    place("two", "+447700900124");
    answer(0, "two", &[486]);
    expect(&site, 1, json!({"dip": "not_ported", "generation": 2, "next_hop": "a", "status": 486}));
    place("three", "+447700900124");
    [0, 1].into_iter().for_each(|hop| answer(hop, "three", &[503]));
    expect(&site, 2, json!({"next_hop": "b", "status": 500, "outcome": "no_next_hop"}));
    place("four", "+449098790123");
    expect(&site, 3, json!({"next_hop": null, "status": 403, "outcome": "barred"}));
}

fn every_dip_is_recorded_once_across_rotations_and_a_stop(io: &str) {
    let (site, table) = generated();
    let mut router = start(&site, "", &["--io", io, "--workers", "2"]);
    let mut calls = 0;
    // The second reload is refused, and must reopen the file all the same.
    for (name, addition) in [("first", ""), ("second", "nonsense")] {
        calls += dip_many(&router, table, 2000);
        std::fs::rename(site.path("calls.jsonl"), site.path(name)).unwrap();
        site.write("portway.toml", format!("{addition}\ncall_records = 'calls.jsonl'"));
        assert_eq!(site.run(&["reload"]).code, Some((!addition.is_empty()).into()));
    }
    let last = dip_many(&router, table, 2000);
    router.process.signal(Signal::SIGTERM);
    assert!(router.process.wait().success());

    let files = ["first", "second", "calls.jsonl"].map(|name| records(&site, name));
    assert_eq!((files.concat().len() as u64, files[2].len() as u64), (calls + last, last));
    for record in files.concat() {
        let number = |field: &str| record[field].as_str().map(|text| text.parse::<u64>().unwrap());
        assert_eq!(number("rn"), table.rn_of(number("dialled").unwrap()));
    }
}

#[test]
fn a_stalled_disk_drops_and_counts_records_and_holds_up_no_call() {
    let (site, table) = generated();
    nix::unistd::mkfifo(&site.path("calls.jsonl"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let _unread = std::fs::File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(site.path("calls.jsonl"))
        .unwrap();
    let router = start(&site, "", &[]);
    let count = |name: &str| router.status()["exports"][name].as_u64().unwrap();
    let mut calls = 0;
    while count("records_dropped") == 0 {
        calls += dip_many(&router, table, 30_000);
        assert!(calls < 1_000_000);
    }
    let kept = calls - count("records_dropped");
    let lines = BufReader::new(std::fs::File::open(site.path("calls.jsonl")).unwrap()).lines();
    assert!(
        lines
            .take(kept as usize)
            .all(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap()["status"] == 302)
    );
    router.wait_for_count("exports", "records_written", kept);
}

#[test]
fn a_full_disk_raises_an_alarm_and_a_path_that_cannot_be_opened_is_refused() {
    let site = Site::with_table(SAMPLE);
    site.write("portway.toml", "call_records = '/dev/full'");
    let router = Router::start(&site, &["--config", "portway.toml"]);
    assert_eq!(router.phone().dip("+447700900123").code(), 302);
    router.wait_for_count("exports", "records_dropped", 1);
    assert!(router.wait_for_alarm("records_failing").contains("No space"));

    site.write("portway.toml", "call_records = 'nowhere/calls.jsonl'");
    site.run(&["reload"]).refused(&["nowhere/calls.jsonl"]);
    site.write("portway.toml", "call_records = 'calls.jsonl'");
    site.run(&["reload"]).ok();
    router.phone().dip("+447700900123");
    expect(&site, 0, json!({"status": 302}));
    router.wait_for_no_alarm();
}
