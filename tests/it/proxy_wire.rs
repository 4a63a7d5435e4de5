//! The real binary as a proxy, between SIPp, Kamailio and Knot DNS.

use std::net::SocketAddr;

use nix::sys::signal::Signal;

use crate::on_each_datapath;
use crate::support::generator::calls::Calls;
use crate::support::generator::load::Pace;
use crate::support::generator::table::Generated;
use crate::support::link::{at_router, phone_ip};
use crate::support::peers::{kamailio, knot};
use crate::support::router::{Process, Router};
use crate::support::sip::{Answer, Phone};
use crate::support::{Ran, SAMPLE, Site, own_address, project_file, wait_for};

on_each_datapath!(
    sipp_calls_pass_on_and_across_udp_and_tcp,
    calls_keep_their_order_across_workers,
    failures_on_the_wire_move_on_to_the_next_hop,
);

/// A proxy for the phones whose default route tries each of `hops` in turn.
pub fn proxy<'a>(site: &'a Site, top: &str, caller: &str, hops: &[String], arguments: &[&str]) -> Router<'a> {
    let peers: String = hops
        .iter()
        .enumerate()
        .map(|(index, hop)| format!("[[peer]]\nname = '{index}'\nto = ['{hop}']\n"))
        .collect();
    let via: Vec<String> = (0..hops.len()).map(|index| index.to_string()).collect();
    site.write("portway.toml", format!("{top}\n[sip]\nmode = 'proxy'\n[[peer]]\nname = 'caller'\nfrom = ['{}']\n{caller}\n{peers}[[route]]\ndefault = true\nvia = {via:?}", phone_ip(false)));
    Router::start(site, &[&["--config", "portway.toml"], arguments].concat())
}

pub fn sipp(site: &Site, scenario: &str, transport: &str, calls: u32) -> std::process::Command {
    let mut sipp = site.tool("sipp");
    match scenario {
        "uac" | "uas" => sipp.args(["-sn", scenario]),
        _ => sipp.arg("-sf").arg(project_file(&format!("bench/sipp/{scenario}.xml"))),
    };
    sipp.args([
        "-t",
        if transport == "udp" { "u1" } else { "t1" },
        "-m",
        &calls.to_string(),
        "-s",
        "+447700900123",
        "-r",
        "200",
    ]);
    sipp.args([
        "-i",
        &phone_ip(false).to_string(),
        "-bind_local",
        "-ci",
        "127.0.0.1",
        "-nostdin",
        "-timeout",
        "50",
        "-timeout_error",
    ]);
    sipp
}

pub fn wait_until_listening(transport: &str, address: SocketAddr) {
    let listening = format!(":{:04X} 00000000:0000", address.port());
    wait_for("SIPp to listen", || {
        std::fs::read_to_string(format!("/proc/thread-self/net/{}", transport))
            .unwrap()
            .contains(&listening)
            .then_some(())
    });
}

/// Places calls from SIPp to `router`, and has another SIPp answer them at `callee`.
pub fn place_calls(
    site: &Site,
    scenarios: [&str; 2],
    router: (&str, SocketAddr),
    callee: (&str, SocketAddr),
) {
    const CALLS: u32 = 20;
    let mut answering = Process::start(
        site,
        sipp(site, scenarios[1], callee.0, CALLS).args(["-p", &callee.1.port().to_string()]),
    );
    wait_until_listening(callee.0, callee.1);
    Ran::of(
        sipp(site, scenarios[0], router.0, CALLS).args([
            "-p",
            &own_address().port().to_string(),
            &router.1.to_string(),
        ]),
        b"",
    )
    .ok();
    // SIPp's own callee lingers for four seconds after each call, which the caller's success has covered.
    assert!(scenarios[1] == "uas" || answering.wait().success());
}

fn sipp_calls_pass_on_and_across_udp_and_tcp(io: &str) {
    for (inward, outward) in [("udp", "udp"), ("tcp", "tcp"), ("udp", "tcp"), ("tcp", "udp")] {
        for (scenarios, keys) in [(["caller", "callee"], ""), (["uac", "uas"], "ignores_record_route = true")]
        {
            let (site, callee) = (Site::with_table(SAMPLE), own_address());
            let arguments =
                ["--io", io, "--workers", "2", "--listen", "udp:127.0.0.1:0", "--listen", "tcp:127.0.0.1:0"];
            let router = proxy(&site, "", keys, &[format!("{outward}:{callee}")], &arguments);
            place_calls(
                &site,
                scenarios,
                (inward, router.addresses[usize::from(inward == "tcp")]),
                (outward, callee),
            );
            assert_eq!(
                router.status()["connections"]["opened"],
                [inward, outward].iter().filter(|side| **side == "tcp").count()
            );
        }
    }
}

fn calls_keep_their_order_across_workers(io: &str) {
    let (site, table, callee) = (Site::new(), Generated { ported: 1000 }, own_address());
    table.write_csv(std::fs::File::create(site.path("table.csv")).unwrap()).unwrap();
    site.run(&["build", "table.csv"]).ok();
    let router = proxy(&site, "", "", &[format!("udp:{callee}")], &["--io", io, "--workers", "3"]);
    let report = Calls::new(router.address(), callee, table)
        .unwrap()
        .run(Pace::Window(16), true, |_, started| started >= 3000)
        .unwrap();
    assert_eq!((report.completed + report.refused, report.wrong), (report.started, 0));
    // A 180 that its 200 had overtaken would have been absorbed.
    router.wait_for_count("outcomes", "relayed", 3 * report.completed);
    for worker in router.status()["workers"].as_array().unwrap() {
        assert!(worker["outcomes"]["forwarded"].as_u64().unwrap() > report.completed / 2);
    }
}

/// The first request with this method that reaches `callee`.
pub fn next(callee: &Phone, kind: &str) -> Answer {
    std::iter::repeat_with(|| callee.receive().0).find(|message| message.kind() == kind).unwrap()
}

fn failures_on_the_wire_move_on_to_the_next_hop(io: &str) {
    let site = Site::with_table(SAMPLE);
    let (silent, mut callee) = (Phone::new(own_address()), Phone::new(own_address()));
    // Sending to loopback's broadcast address is refused at once, and nothing listens on the TCP port.
    let hops = [
        "udp:127.255.255.255:9".to_owned(),
        format!("tcp:{}", own_address()),
        format!("udp:{}", silent.address()),
        format!("udp:{}", callee.address()),
    ];
    let mut router = proxy(&site, "", "", &hops, &["--io", io, "--workers", "2"]);
    let caller = router.phone();
    callee.router = router.address();
    caller.send(caller.request("INVITE", "+447700900123"));
    assert_eq!(next(&silent, "INVITE"), next(&silent, "INVITE"));
    let invite = next(&callee, "INVITE");
    callee.send(invite.respond(200, ""));
    let accepted = next(&caller, "200");
    assert_eq!(
        (&router.status()["proxy"]["failovers"], &router.status()["proxy"]["transport_errors"]),
        (&3.into(), &2.into())
    );

    router.process.signal(Signal::SIGKILL);
    router.process.wait();
    let listen = format!("udp:{}", router.address());
    wait_for("the port", || {
        (!at_router("ss -Huan").contains(&format!("{} ", router.address()))).then_some(())
    });
    let _restarted = proxy(&site, "", "", &hops, &["--io", io, "--listen", &listen]);
    caller.send(
        caller
            .request("BYE", "x")
            .replace("To: <", &format!("Route: {}\r\nTo: <", accepted.header("Record-Route")))
            .replace(">\r\nCall-ID", ">;tag=callee\r\nCall-ID"),
    );
    callee.send(next(&callee, "BYE").respond(200, ""));
    assert_eq!(next(&caller, "200").header("CSeq"), "1 BYE");
}

#[test]
fn probes_show_in_status_and_begin_on_a_reload() {
    let (site, mut hop) = (Site::with_table(SAMPLE), Phone::new(own_address()));
    let router = proxy(&site, "", "", &[format!("udp:{}", hop.address())], &["--workers", "3"]);
    hop.router = router.address();
    site.tamper("portway.toml", |text| {
        *text =
            String::from_utf8_lossy(text).replace("name = '0'", "name = '0'\nprobe_interval = '100ms'").into()
    });
    site.run(&["reload"]).ok();
    wait_for("the hop to go out", || (router.status()["next_hops"][0]["in_service"] == false).then_some(()));
    hop.socket.set_nonblocking(true).unwrap();
    wait_for("the hop to come back", || {
        let mut buffer = [0; 2048];
        while let Ok(length) = hop.socket.recv(&mut buffer) {
            hop.send(Answer(String::from_utf8_lossy(&buffer[..length]).into_owned()).respond(200, ""));
        }
        (router.status()["next_hops"][0]["in_service"] == true).then_some(())
    });
}

#[test]
fn kamailio_follows_our_redirect() {
    let (site, upstream, callee) = (Site::with_table(SAMPLE), own_address(), own_address());
    site.write("portway.toml", format!("[[peer]]\nname = 'a'\nfrom = ['127.0.0.1']\nto = ['udp:{callee}']\n[[route]]\nrn = '+447992'\nvia = ['a']"));
    let router = Router::start(&site, &["--config", "portway.toml"]);
    let dip = format!("$du = \"sip:{}\"; t_on_failure(\"dipped\");", router.address());
    let _kamailio = kamailio(
        &site,
        upstream,
        &["acc", "uac_redirect"],
        &dip,
        "failure_route[dipped] { $du = $null; get_redirects(\"*\"); t_relay(); }",
    );
    place_calls(&site, ["caller", "callee"], ("udp", upstream), ("udp", callee));
}

#[test]
fn kamailio_serves_as_our_next_hop() {
    let (site, hop, callee) = (Site::with_table(SAMPLE), own_address(), own_address());
    let _kamailio = kamailio(&site, hop, &[], &format!("$du = \"sip:{callee}\";"), "");
    let router = proxy(&site, "", "", &[format!("udp:{hop}")], &[]);
    place_calls(&site, ["caller", "callee"], ("udp", router.address()), ("udp", callee));
}

#[test]
fn a_named_peer_is_found_by_srv_and_followed_when_its_records_change() {
    let (site, name_server) = (Site::with_table(SAMPLE), own_address());
    let callees = [Phone::new(own_address()), Phone::new(own_address())];
    let write_zone = |serial: usize| {
        let (best, other) = (callees[serial].address().port(), callees[1 - serial].address().port());
        let records =
            format!("_sip._udp.peer SRV 1 1 {best} sbc\n_sip._udp.peer SRV 2 1 {other} sbc\nsbc A 127.0.0.1");
        site.write("zone", format!("$TTL 1\n@ SOA sbc root {serial} 1 1 1 1\n@ NS sbc\n{records}\n"));
    };
    write_zone(0);
    let knot = knot(&site, name_server, "portway.test");

    let router = proxy(
        &site,
        &format!("resolvers = ['{name_server}']"),
        "",
        &["udp:peer.portway.test".to_owned()],
        &[],
    );
    let caller = router.phone();
    caller.send(caller.request("MESSAGE", "+447700900123"));
    assert!(next(&callees[0], "MESSAGE").first_line().contains("@peer.portway.test;"));
    write_zone(1);
    knot.signal(Signal::SIGHUP);
    wait_for("the new records", || {
        (router.status()["next_hops"][0]["address"] == format!("udp:{}", callees[1].address())).then_some(())
    });
}
