//! The real binary on real sockets. Every test here runs on every datapath.

use std::net::SocketAddr;
use std::os::unix::net::UnixDatagram;

use nix::sys::signal::Signal;

use crate::support::generator::load::{self, Pace};
use crate::support::generator::messages::Traffic;
use crate::support::generator::table::Generated;
use crate::support::generator::wire::Wire;
use crate::support::link::{phone_ip, router_ip, second_router_ip, stranger_ip};
use crate::support::router::Router;
use crate::support::sip::Phone;
use crate::support::{PORTWAY, Ran, SAMPLE, Site};

/// Declares each function of the datapath's name as a test on each datapath.
#[macro_export]
macro_rules! on_each_datapath {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            #[test]
            fn uring() {
                super::$test("uring");
            }

            #[test]
            fn socket() {
                super::$test("socket");
            }

            #[test]
            fn xdp() {
                $crate::support::link::over_a_link(|| super::$test("xdp"));
            }
        })*
    };
}

on_each_datapath!(
    answers_on_ipv4_and_ipv6,
    a_wildcard_listener_answers_from_the_address_that_was_asked,
    the_largest_datagram_is_answered,
    calls_are_spread_over_all_workers,
    a_burst_of_mixed_sizes_and_peers_is_answered_whole,
    junk_and_strangers_are_counted_and_calls_go_on,
    an_overflowing_socket_is_counted_and_recovers,
    it_reports_readiness_and_stops_cleanly,
    a_second_router_cannot_take_the_port,
);

fn answers_on_ipv4_and_ipv6(io: &str) {
    let site = Site::with_table(SAMPLE);
    let router =
        Router::start(&site, &["--io", io, "--listen", "udp:127.0.0.1:0", "--listen", "udp:[::1]:0"]);
    for &address in &router.addresses {
        assert_eq!(
            Phone::new(address).dip("+447700900123").gist(),
            format!("<sip:+447700900123;npdi;rn=+447992000@{address};user=phone>")
        );
    }
    let status = router.status();
    assert_eq!(
        (&status["io"], &status["dips"]["ported"], &status["latency_us"]["count"]),
        (&io.into(), &2.into(), &2.into())
    );
    assert!(status["latency_us"]["p50"].as_f64().unwrap() > 0.0);
}

fn a_wildcard_listener_answers_from_the_address_that_was_asked(io: &str) {
    let site = Site::with_table(SAMPLE);
    let router = Router::start(&site, &["--io", io, "--listen", "udp:0.0.0.0:0", "--listen", "udp:[::]:0"]);
    for (ip, listener) in [(router_ip(false), 0), (second_router_ip(), 0), (router_ip(true), 1)] {
        let phone = Phone::new(SocketAddr::new(ip, router.addresses[listener].port()));
        phone.send(phone.request("OPTIONS", "ping"));
        let (answer, from) = phone.receive();
        assert_eq!((answer.code(), from), (200, phone.router));
    }
}

fn the_largest_datagram_is_answered(io: &str) {
    let site = Site::with_table(SAMPLE);
    let router =
        Router::start(&site, &["--io", io, "--listen", "udp:127.0.0.1:0", "--listen", "udp:[::1]:0"]);
    for (&address, largest) in router.addresses.iter().zip([65_507, 65_527]) {
        let phone = Phone::new(address);
        // The headers that the answer needs come last, so any truncation shows.
        let invite = phone.request("INVITE", "+447700900123");
        let padded =
            invite.replace("Max-", &format!("X: {}\r\nMax-", "x".repeat(largest - invite.len() - 5)));
        assert_eq!((padded.len(), phone.ask(&padded).rn()), (largest, Some("+447992000")));
        let long_id = "i".repeat(60_000);
        assert_eq!(phone.ask(invite.replace("call-1", &long_id)).header("Call-ID"), long_id);
    }
}

fn calls_are_spread_over_all_workers(io: &str) {
    let (site, mut table) = (Site::new(), Generated { ported: 20_000 });
    table.write_csv(std::fs::File::create(site.path("table.csv")).unwrap()).unwrap();
    site.run(&["build", "table.csv"]).ok();
    let router = Router::start(&site, &["--io", io, "--workers", "3"]);
    // One source is enough, except that AF_XDP follows the card's queues, which go by source.
    let sources = if io == "xdp" { 100 } else { 1 };
    let mut right = 0;
    for wire in (0..sources).map(|_| Wire::udp(None, router.address()).unwrap()) {
        let report = load::run(Traffic::Mixed, wire, Pace::Window(32), &mut table, |_, started| {
            started >= 20_000 / sources
        })
        .unwrap();
        assert_eq!((report.wrong, report.lost, report.first_wrong), (0, 0, None));
        right += report.right;
    }
    router.wait_for_count("outcomes", "ack", right);

    let status = router.status();
    assert_eq!(
        (&status["outcomes"]["redirected"], &status["latency_us"]["count"]),
        (&right.into(), &right.into())
    );
    let pinned: Vec<String> = std::fs::read_dir(format!("/proc/{}/task", router.process.id()))
        .unwrap()
        .map(|task| std::fs::read_to_string(task.unwrap().path().join("status")).unwrap())
        .filter(|status| status.starts_with("Name:\tworker-"))
        .map(|status| {
            status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap().to_owned()
        })
        .collect();
    for worker in status["workers"].as_array().unwrap() {
        assert!(worker["outcomes"]["redirected"].as_u64().unwrap() > right / 10, "{status}");
        assert!(pinned.contains(&worker["core"].to_string()), "{pinned:?}");
    }
    // The generator's checks can fail: the same load against other expectations.
    let mut other = Generated { ported: 40_000 };
    assert!(
        load::run(
            Traffic::Mixed,
            Wire::udp(None, router.address()).unwrap(),
            Pace::Window(32),
            &mut other,
            |_, started| { started >= 500 }
        )
        .unwrap()
        .wrong
            > 0
    );
}

fn a_burst_of_mixed_sizes_and_peers_is_answered_whole(io: &str) {
    let site = Site::with_table(SAMPLE);
    let router = Router::start(&site, &["--io", io]);
    let phones = [router.phone(), router.phone(), router.phone()];
    let mut random = fastrand::Rng::with_seed(3);
    let mut sent = [Vec::new(), Vec::new(), Vec::new()];
    // While it is stopped the requests pile up, so that they are taken in full batches.
    router.process.signal(Signal::SIGSTOP);
    for call in 100..200 {
        let (phone, id) =
            (random.usize(..3), format!("{call}{}", "x".repeat([0, 0, 0, 1, 2000][random.usize(..5)])));
        phones[phone].send(
            phones[phone]
                .request("INVITE", ["+447700900123", "+447700900124"][random.usize(..2)])
                .replace("call-1", &id),
        );
        sent[phone].push(id);
    }
    router.process.signal(Signal::SIGCONT);
    for (phone, sent) in phones.iter().zip(sent) {
        let answers: Vec<_> = sent.iter().map(|_| phone.receive().0).collect();
        assert!(
            answers.iter().all(|answer| answer.0.starts_with("SIP/2.0 302")
                && answer.0.ends_with("Content-Length: 0\r\n\r\n"))
        );
        let mut ids: Vec<&str> = answers.iter().map(|answer| answer.header("Call-ID")).collect();
        ids.sort();
        assert_eq!(ids, sent);
    }
}

fn junk_and_strangers_are_counted_and_calls_go_on(io: &str) {
    let site = Site::with_table(SAMPLE);
    site.write("portway.toml", format!("[[peer]]\nname = 'sbc'\nfrom = ['{}']", phone_ip(false)));
    let router = Router::start(&site, &["--io", io, "--config", "portway.toml"]);
    let (phone, stranger) = (router.phone(), Phone::at(&format!("{}:0", stranger_ip()), router.address()));
    stranger.send(stranger.request("INVITE", "+447700900123"));
    for junk in [&b""[..], b"\xff\x00", phone.request("CANCEL", "+447700900123").as_bytes()] {
        phone.send(junk);
    }
    assert_eq!(phone.dip("+447700900124").code(), 302);
    // It may have come through another queue.
    router.wait_for_count("drops", "unknown_source", 1);
    let status = router.status();
    let counts = [
        &status["drops"]["unknown_source"],
        &status["drops"]["not_sip"],
        &status["outcomes"]["keep_alive"],
        &status["outcomes"]["cancel"],
    ];
    assert_eq!(counts, [1, 1, 1, 1], "{status}");
}

fn an_overflowing_socket_is_counted_and_recovers(io: &str) {
    // Enough to fill a ring of frames, or a socket's buffer.
    let (sent, bytes) = if io == "xdp" { (10_000, 1000) } else { (1000, 60_000) };
    let site = Site::with_table(SAMPLE);
    let router = Router::start(&site, &["--io", io]);
    let phone = router.phone();
    router.process.signal(Signal::SIGSTOP);
    (0..sent).for_each(|_| phone.send(vec![0xff; bytes]));
    router.process.signal(Signal::SIGCONT);
    let dropped = router.status()["drops"]["kernel"].as_u64().unwrap();
    assert!(dropped > 0);
    router.wait_for_count("drops", "not_sip", sent - dropped);
    assert_eq!(phone.dip("+447700900123").code(), 302);
}

fn it_reports_readiness_and_stops_cleanly(io: &str) {
    let site = Site::with_table(SAMPLE);
    let systemd = UnixDatagram::bind(site.path("notify")).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    let notice = || {
        let mut buffer = [0; 256];
        let length = systemd.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).trim().to_owned()
    };
    let mut command = site.command(&["serve", "--io", io, "--listen", "udp:127.0.0.1:0"]);
    let mut router = Router::from_command(&site, command.env("NOTIFY_SOCKET", site.path("notify")));
    assert_eq!(notice(), "READY=1");
    let phone = router.phone();
    let answer = phone.dip("+447700900123");

    router.process.signal(Signal::SIGTERM);
    assert!(router.process.wait().success());
    assert_eq!(notice(), "STOPPING=1");
    assert!(router.process.log().contains("redirected 1"));
    assert_eq!(site.list("data/run"), [""; 0]);

    // The port is free at once, and a repeated INVITE gets its old To tag.
    let _again = Router::start(&site, &["--io", io, "--listen", &format!("udp:{}", router.address())]);
    assert_eq!(phone.dip("+447700900123"), answer);
}

fn a_second_router_cannot_take_the_port(io: &str) {
    let site = Site::with_table(SAMPLE);
    let router = Router::start(&site, &["--io", io, "--workers", "2"]);
    let listen = format!("udp:{}", router.address());
    site.run(&["serve", "--io", io, "--workers", "2", "--listen", &listen])
        .refused(&[&listen, "another process"]);
}

#[test]
fn where_io_uring_is_denied_auto_falls_back_and_a_named_datapath_fails() {
    let site = Site::with_table(SAMPLE);
    let denied = |io: &str| {
        let mut strace = site.tool("strace");
        strace.args([
            "-f",
            "-o",
            "trace",
            "-e",
            "trace=io_uring_setup",
            "-e",
            "inject=io_uring_setup:error=EPERM",
            PORTWAY,
        ]);
        strace.args(["serve", "--data", "data", "--listen", "udp:127.0.0.1:0", "--io", io]);
        strace
    };
    let router = Router::from_command(&site, &mut denied("auto"));
    assert_eq!(router.phone().dip("+447700900123").code(), 302);
    assert_eq!(router.status()["io"], "socket");
    assert!(router.process.log().contains("io_uring is not available: Operation not permitted"));
    Ran::of(&mut denied("uring"), b"").refused(&["io_uring is not available", "--io socket"]);
}
