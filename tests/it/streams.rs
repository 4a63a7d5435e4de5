//! TCP and TLS through the real binary: framing, certificates, and the limits on a connection.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use crate::on_each_datapath;
use crate::proxy_wire::{place_calls, proxy, sipp};
use crate::support::link::phone_ip;
use crate::support::router::{Process, Router};
use crate::support::sip::{Answer, request};
use crate::support::{Ran, SAMPLE, Site, own_address, project_file, wait_for};

on_each_datapath!(
    redirects_are_framed_across_any_split,
    stalled_peers_are_cut_off_and_stall_nobody_else,
    a_flood_of_connections_meets_its_limit,
    openssl_is_redirected_and_sees_a_reloaded_certificate,
    sipp_calls_pass_over_tls,
);

const LISTEN: [&str; 4] = ["--listen", "udp:127.0.0.1:0", "--listen", "tcp:127.0.0.1:0"];

fn invite() -> String {
    request("INVITE", "sip:+447700900123@h", "127.0.0.1:5070;branch=z9hG4bK1").replace("/UDP", "/TCP")
}

fn connect(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(50))).unwrap();
    stream
}

fn read_answer(mut stream: &TcpStream) -> Answer {
    let mut text = Vec::new();
    while !text.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        text.extend(byte);
    }
    Answer(String::from_utf8(text).unwrap())
}

fn is_closed(mut stream: &TcpStream) -> bool {
    stream
        .read(&mut [0])
        .map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |length| length == 0)
}

fn redirects_are_framed_across_any_split(io: &str) {
    let site = Site::with_table(SAMPLE);
    let router = Router::start(&site, &[&["--io", io, "--workers", "2"], &LISTEN[..]].concat());
    let mut stream = connect(router.addresses[1]);
    invite().bytes().for_each(|byte| stream.write_all(&[byte]).unwrap());
    assert_eq!(read_answer(&stream).rn(), Some("+447992000"));
    stream.write_all(b"\r\n\r\n").unwrap();
    let mut pong = [0; 2];
    stream.read_exact(&mut pong).unwrap();
    assert_eq!(&pong, b"\r\n");
    // What came before a message with no length is still answered.
    stream
        .write_all((invite().repeat(300) + &invite().replace("Content-Length: 0\r\n", "")).as_bytes())
        .unwrap();
    assert!((0..300).all(|_| read_answer(&stream).code() == 302) && is_closed(&stream));
    router.wait_for_count("connections", "bad_framing", 1);

    let mut dips = sipp(&site, "dip", "tcp", 50);
    dips.arg("-inf")
        .arg(project_file("bench/sipp/numbers.csv"))
        .args(["-p", &own_address().port().to_string()]);
    Ran::of(dips.arg(router.addresses[1].to_string()), b"").ok();
}

fn stalled_peers_are_cut_off_and_stall_nobody_else(io: &str) {
    let site = Site::with_table(SAMPLE);
    let router = Router::start(&site, &[&["--io", io], &LISTEN[..]].concat());
    let (mut half_sent, mut deaf, mut idle) =
        (connect(router.addresses[1]), connect(router.addresses[1]), connect(router.addresses[1]));
    let kilobytes_before = router.process_figure("RssAnon");
    half_sent.write_all(&invite().as_bytes()[..40]).unwrap();
    let large = invite().replace("call-1", &"i".repeat(60_000));
    deaf.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    assert!(
        (0..5000).any(|_| deaf.write_all(large.as_bytes()).is_err()),
        "300 MB were taken from a peer that reads nothing"
    );
    assert!(router.process_figure("RssAnon") < kilobytes_before + 60_000);
    assert_eq!(router.phone().dip("+447700900123").code(), 302);

    assert!(is_closed(&half_sent));
    router.wait_for_count("connections", "timed_out", 2);
    idle.write_all(invite().as_bytes()).unwrap();
    assert_eq!((read_answer(&idle).code(), &router.status()["open_connections"]), (302, &1.into()));
}

fn a_flood_of_connections_meets_its_limit(io: &str) {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let site = Site::with_table(SAMPLE);
    site.write("portway.toml", format!("[[peer]]\nname = 'a'\nfrom = ['{}']", phone_ip(false)));
    let router = Router::start(
        &site,
        &[&["--io", io, "--config", "portway.toml", "--listen", "tcp:[::1]:0"], &LISTEN[..]].concat(),
    );
    assert!(is_closed(&connect(router.addresses[1])), "a stranger is not kept");
    let flood: Vec<TcpStream> = (0..520).map(|_| connect(router.addresses[2])).collect();
    router.wait_for_count("connections", "refused", 9);
    (&flood[0]).write_all(invite().as_bytes()).unwrap();
    assert_eq!((read_answer(&flood[0]).code(), &router.status()["open_connections"]), (302, &512.into()));
    drop(flood);
    wait_for("them to be released", || (router.status()["open_connections"] == 0).then_some(()));
}

fn openssl_is_redirected_and_sees_a_reloaded_certificate(io: &str) {
    let site = Site::with_table(SAMPLE);
    site.make_certificates(&["first", "second", "client"]);
    let configure = |name: &str, key: &str| {
        site.write("portway.toml", format!("[tls]\ncertificate = '{name}.pem'\nkey = '{key}.key'\nca = 'ca.pem'\nrequire_client_certificate = true"))
    };
    configure("first", "first");
    let router =
        Router::start(&site, &["--io", io, "--config", "portway.toml", "--listen", "tls:127.0.0.1:0"]);
    // The second message has no length, which makes the router close and so ends the client.
    let messages = invite() + "X y SIP/2.0\r\n\r\n";
    let is_redirected = |name: &str, identity: &str| {
        let arguments = format!(
            "30 openssl s_client -quiet -verify_return_error -CAfile ca.pem -verify_hostname {name}.test -connect {} {identity}",
            router.address()
        );
        Ran::of(site.tool("timeout").args(arguments.split_whitespace()), messages.as_bytes())
            .stdout
            .contains("rn=+447992000")
    };
    let client = "-cert client.pem -key client.key";
    assert_eq!(
        [is_redirected("first", client), is_redirected("first", ""), is_redirected("second", client)],
        [true, false, false]
    );
    configure("second", "first");
    site.run(&["reload"]).refused(&["second.pem and first.key"]);
    assert!(is_redirected("first", client));
    configure("second", "second");
    site.run(&["reload"]).ok();
    assert!(is_redirected("second", client));
}

/// Debian's SIPp has no TLS, so socat, over OpenSSL, carries its TCP on each side.
fn sipp_calls_pass_over_tls(io: &str) {
    let (site, callee, secure_callee, entrance) =
        (Site::with_table(SAMPLE), own_address(), own_address(), own_address());
    site.make_certificates(&["router", "far"]);
    let untrusted = Site::new();
    untrusted.make_certificates(&["far"]);
    let tunnel = |site: &Site, from: String, to: String| {
        let mut socat = Process::start(site, site.tool("socat").args(["-d", "-d", &from, &to]));
        socat.wait_for_log("listening on");
        socat
    };
    let (identity, impostor) = ("cert=far.pem,key=far.key,cafile=ca.pem", own_address());
    let serve = |site: &Site, address: SocketAddr| {
        tunnel(
            site,
            format!("OPENSSL-LISTEN:{},bind={},fork,{identity}", address.port(), address.ip()),
            format!("TCP:{callee}"),
        )
    };
    let _far_ends = [serve(&site, secure_callee), serve(&untrusted, impostor)];
    let tls = "[tls]\ncertificate = 'router.pem'\nkey = 'router.key'\nca = 'ca.pem'";
    let hops = [format!("tls:{impostor}"), format!("tls:{secure_callee}")];
    let start = |hops: &[String], entrance: SocketAddr| {
        let router = proxy(
            &site,
            tls,
            "",
            hops,
            &["--io", io, "--listen", "udp:127.0.0.1:0", "--listen", "tls:127.0.0.1:0"],
        );
        let to_router = format!("OPENSSL:{},{identity}", router.addresses[1]);
        (router, tunnel(&site, format!("TCP-LISTEN:{},bind={}", entrance.port(), entrance.ip()), to_router))
    };
    let call_on_new_connections = |router: &Router| {
        wait_for("the connections to end", || (router.status()["open_connections"] == 0).then_some(()));
        place_calls(&site, ["caller", "callee"], ("udp", router.address()), ("tcp", callee));
    };
    let (plain_callee, other_entrance) = (own_address(), own_address());
    let toward_udp = start(&[format!("udp:{plain_callee}")], other_entrance);
    place_calls(&site, ["caller", "callee"], ("tcp", other_entrance), ("udp", plain_callee));
    drop(toward_udp);

    let (router, _near_end) = start(&hops, entrance);
    place_calls(&site, ["caller", "callee"], ("tcp", entrance), ("tcp", callee));
    call_on_new_connections(&router);
    assert!(
        router.status()["connections"]["tls_failed"].as_u64().unwrap() > 0
            && router.process.log().contains("certificate")
    );
    drop(router);

    // socat issues session tickets, and then ends any handshake that presents one.
    let (router, _near_end) = start(&hops[1..], own_address());
    call_on_new_connections(&router);
    call_on_new_connections(&router);
    assert_eq!(router.status()["connections"]["tls_failed"], 0);
}
