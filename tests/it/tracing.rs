//! `portway trace`, and HEP as sngrep receives it.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::enum_answers::name_of;
use crate::on_each_datapath;
use crate::proxy_wire::{place_calls, proxy};
use crate::support::router::{Process, Router};
use crate::support::sip::Phone;
use crate::support::{Ran, SAMPLE, Site, own_address, wait_for};

on_each_datapath!(a_proxied_call_is_traced_once_and_in_order);

fn trace(site: &Site, arguments: &[&str]) -> Process {
    let mut trace = Process::start(site, &mut site.command(&[&["trace"], arguments].concat()));
    trace.wait_for_log("Ctrl-C");
    trace
}

fn messages(trace: &Process) -> Vec<Value> {
    trace.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

/// As in `in INVITE` or `out 302`.
fn gist(line: &Value) -> String {
    let kind = line["message"].as_str().unwrap().trim_start_matches("SIP/2.0 ").split(' ').next().unwrap();
    format!("{} {kind}", line["direction"].as_str().unwrap())
}

#[test]
fn a_trace_shows_the_calls_of_its_prefix_and_no_others() {
    let site = Site::with_table(SAMPLE);
    site.write("portway.toml", "[network]\ncountry = 'GB'\n[enum]\nlisten = ['127.0.0.1:0']\n[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']");
    let mut router = Router::start(&site, &["--config", "portway.toml"]);
    let (json, mut text) = (
        trace(&site, &["--json", "--config", "portway.toml", "--number", "0770090012"]),
        trace(&site, &["--number", "+4477009001*"]),
    );
    let phone = router.phone();
    let call = |id: &str, user: &str| phone.request("INVITE", user).replace("call-1", id);
    phone.ask(call("other", "+447700900223"));
    // It was diverted, so only its Request-URI has the number.
    phone.ask(call("to", "bob").replacen("bob", "07700900123", 1).replace("Max-", "X: \x1b[2J\r\nMax-"));
    phone.ask(call("from", "+441632960123").replace("+441632960001", "+447700900129"));
    Phone::at("127.0.0.2:0", router.address()).send(call("stranger", "+447700900123"));
    router.wait_for_count("drops", "unknown_source", 1);
    for number in ["+441632960123", "+447700900123"] {
        let port = router.addresses[1].port().to_string();
        Ran::of(site.tool("kdig").args(["@127.0.0.1", "-p", &port, "+tcp", "NAPTR", &name_of(number)]), b"")
            .ok();
    }

    let seen = wait_for("seven messages", || Some(messages(&json)).filter(|seen| seen.len() >= 7));
    assert_eq!(
        seen[..5].iter().map(gist).collect::<Vec<_>>(),
        ["in INVITE", "out 302", "in INVITE", "out 302", "in INVITE"]
    );
    let [first, stranger, answer] = [0, 4, 6].map(|index| &seen[index]);
    assert_eq!(
        json!([
            first["peer"],
            first["outcome"],
            first["remote"],
            first["local"],
            stranger["outcome"],
            answer["transport"]
        ]),
        json!(["a", "redirected", phone.address(), router.address(), "unknown_source", "tcp"])
    );
    assert!(answer["message"].as_str().unwrap().contains("rn=+447992000"), "{answer}");
    let shown = text.wait_for_log("E2U+pstn");
    assert!(
        shown.contains(&format!(
            "udp {} (a) -> {}: redirected\n    INVITE sip:077",
            phone.address(),
            router.address()
        )),
        "{shown}"
    );
    assert!(shown.contains("X: \\u{1b}[2J") && !shown.contains("Call-ID: other"), "{shown}");

    let others = [(); 2].map(|()| trace(&site, &[]));
    site.run(&["trace"]).refused(&["at most 4"]);
    drop(others);
    wait_for("a place", || {
        let mut another = Process::start(&site, &mut site.command(&["trace"]));
        another.wait_for_log("portway: ").contains("tracing").then_some(())
    });
    assert_eq!(site.run(&["trace", "--number", "bob"]).code, Some(2));
    router.process.signal(Signal::SIGTERM);
    assert!(router.process.wait().success());
    text.wait_for_log("the router has stopped");
}

fn a_proxied_call_is_traced_once_and_in_order(io: &str) {
    let (site, callee) = (Site::with_table(SAMPLE), own_address());
    let router = proxy(&site, "", "", &[format!("udp:{callee}")], &["--io", io, "--workers", "2"]);
    let trace = trace(&site, &["--json", "--number", "+447700900123"]);
    place_calls(&site, ["caller", "callee"], ("udp", router.address()), ("udp", callee));
    let seen = wait_for("every message, once", || {
        let handled: u64 =
            router.status()["outcomes"].as_object().unwrap().values().flat_map(Value::as_u64).sum();
        Some(messages(&trace))
            .filter(|seen| seen.iter().filter(|line| line["direction"] == "in").count() as u64 == handled)
    });
    let first_call = seen.iter().filter(|line| line["message"].as_str().unwrap().contains("Call-ID: 1-"));
    // A slow host can make either end repeat itself.
    let gists: Vec<String> = first_call.map(gist).collect();
    let mut rest = gists.iter();
    for expected in
        "in INVITE,out 100,out INVITE,in 200,out 200,in ACK,out ACK,in BYE,out BYE,in 200".split(',')
    {
        assert!(rest.any(|gist| gist == expected), "{expected} in {gists:?}");
    }
}

#[test]
fn a_trace_that_is_not_read_misses_messages_and_holds_up_no_call() {
    let site = Site::with_table(SAMPLE);
    let router = Router::start(&site, &[]);
    let (mut trace, phone) = (trace(&site, &[]), router.phone());
    trace.signal(Signal::SIGSTOP);
    let large = phone
        .request("INVITE", "+447700900123")
        .replace("Max-", &format!("X: {}\r\nMax-", "x".repeat(60_000)));
    assert!((0..330).all(|_| phone.ask(&large).code() == 302));
    trace.signal(Signal::SIGCONT);
    trace.wait_for_log("came too fast");
}

#[test]
fn sngrep_reads_our_hep_for_as_long_as_it_is_configured() {
    let (site, collector) = (Site::with_table(SAMPLE), own_address());
    site.write("hep.password", "letmein\n");
    site.write("sngreprc", "set eep.listen.version 3\nset eep.listen.pass letmein\n");
    // Given no device, it takes only what comes by HEP.
    let arguments = format!("-f sngreprc -N -L udp:{collector} -O heard.pcap");
    let mut sngrep = Process::start(&site, site.tool("sngrep").args(arguments.split(' ')));
    wait_for("sngrep", || {
        Ran::of(site.tool("ss").args(["-Huan", "src", &collector.to_string()]), b"")
            .ok()
            .lines()
            .next()
            .map(drop)
    });

    site.write("portway.toml", "");
    let router = Router::start(&site, &["--config", "portway.toml"]);
    let phone = router.phone();
    for (config, number) in [
        (
            format!("[hep]\ncollector = '{collector}'\nid = 7\npassword_file = 'hep.password'"),
            "+447700900123",
        ),
        (String::new(), "+447700900124"),
    ] {
        site.write("portway.toml", config);
        site.run(&["reload"]).ok();
        phone.send("rubbish");
        phone.dip(number);
        router.wait_for_count("exports", "hep_sent", 2);
    }
    let fields = "-r heard.pcap -T fields -e udp.srcport -e udp.dstport -e sip.r-uri.user -e sip.Status-Code -E separator=, -o udp.try_heuristic_first:TRUE";
    let (ours, theirs) = (router.address().port(), phone.address().port());
    let heard = wait_for("both messages", || {
        Some(Ran::of(site.tool("tshark").args(fields.split(' ')), b"").stdout)
            .filter(|heard| heard.lines().count() > 1)
    });
    assert_eq!(heard, format!("{theirs},{ours},+447700900123,\n{ours},{theirs},,302\n"));
    assert!(!sngrep.has_ended());
}
