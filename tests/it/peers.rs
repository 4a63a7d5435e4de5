//! Against programs that we did not write: SIPp calls the real binary, and tshark reads its answers.

use std::fs::File;

use nix::sys::signal::Signal;

use crate::on_each_datapath;
use crate::proxy_wire;
use crate::support::generator::table::Generated;
use crate::support::link::{INTERFACE, is_linked, phone_ip};
use crate::support::router::{Process, Router};
use crate::support::{Ran, SAMPLE, Site, is_root, project_file, wait_for};

on_each_datapath!(sipp_gets_the_right_answers, tshark_finds_nothing_malformed);

fn sipp(site: &Site, router: &Router, injection: &str, calls: u32) -> Ran {
    let mut sipp = proxy_wire::sipp(site, "dip", "udp", calls);
    sipp.args(["-inf", injection, "-r", "2000", "-l", "50"]);
    Ran::of(sipp.arg(router.address().to_string()), b"")
}

fn sipp_gets_the_right_answers(io: &str) {
    let (site, table) = (Site::new(), Generated { ported: 5000 });
    table.write_csv(File::create(site.path("table.csv")).unwrap()).unwrap();
    table.write_sipp_injection(1000, File::create(site.path("numbers.csv")).unwrap()).unwrap();
    site.run(&["build", "table.csv"]).ok();
    site.apply(SAMPLE);
    let router = Router::start(&site, &["--io", io, "--workers", "2"]);
    sipp(&site, &router, "numbers.csv", 1000).ok();
    assert!(router.status()["outcomes"]["redirected"].as_u64().unwrap() >= 1000);
    sipp(&site, &router, project_file("bench/sipp/numbers.csv").to_str().unwrap(), 3).ok();

    for wrong in ["+447700900123;+447992001", "+447700900123;none", "+447700900125;+447992000"] {
        site.write("wrong.csv", format!("SEQUENTIAL\n{wrong}\n"));
        assert_eq!(sipp(&site, &router, "wrong.csv", 1).code, Some(1), "the scenario must fail on {wrong}");
    }
}

fn tshark_finds_nothing_malformed(io: &str) {
    if !is_root() {
        return;
    }
    let site =
        Site::with_table("number,rn,target\n+447700900123,+447992000,\n+441632960123,500456,\n+449*,,!\n");
    site.write(
        "portway.toml",
        format!("[[peer]]\nname = 'a'\nfrom = ['{}']\nto = ['udp:127.0.0.3:5060', 'tcp:[::1]:5062']\n[[route]]\ndefault = true\nvia = ['a']", phone_ip(false)),
    );
    let router = Router::start(&site, &["--io", io, "--config", "portway.toml"]);
    let (phone, port) = (router.phone(), router.address().port());
    let mut tshark = site.tool("tshark");
    tshark.args([
        "-n",
        "-l",
        "-i",
        if is_linked() { INTERFACE } else { "lo" },
        "-f",
        &format!("udp src port {port}"),
        "-d",
        &format!("udp.port=={port},sip"),
        "-T",
        "fields",
    ]);
    tshark.args([
        "-e",
        "sip.Status-Code",
        "-e",
        "sip.Call-ID",
        "-e",
        "sip.contact.user",
        "-e",
        "_ws.malformed",
        "-e",
        "_ws.expert.message",
    ]);
    let mut capture = Process::start(&site, &mut tshark);
    wait_for("the capture to start", || {
        phone.ask(phone.request("OPTIONS", "ping").replace("call-1", "ping"));
        capture.log().contains("200\tping").then_some(())
    });

    for user in ["+447700900123", "+441632960123", "+447700900124", "+449000", "nobody"] {
        phone.dip(user);
    }
    phone.ask(
        phone
            .request("INVITE", "+447700900123")
            .replace("z9hG4bK1", "z9hG4bK1;rport")
            .replace("1 INVITE", "1 BYE"),
    );
    let log = capture.wait_for_log("400\tcall-1");
    capture.signal(Signal::SIGTERM);
    capture.wait();
    let twice = |user: &str| format!("302\tcall-1\t{user},{user}\t\t");
    assert_eq!(
        log.lines().filter(|line| line.contains("\tcall-1")).collect::<Vec<_>>(),
        [
            &twice("+447700900123;npdi;rn=+447992000"),
            &twice("+441632960123;npdi;rn=500456;rn-context=+44"),
            &twice("+447700900124;npdi"),
            "403\tcall-1\t\t\t",
            "404\tcall-1\t\t\t",
            "400\tcall-1\t\t\t",
        ]
    );
}
