//! The real binary as an ENUM server, asked by kdig and by Kamailio.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::enum_answers::name_of;
use crate::on_each_datapath;
use crate::support::link::{over_a_link, phone_ip, router_ip, stranger_ip};
use crate::support::peers::kamailio;
use crate::support::router::Router;
use crate::support::sip::Phone;
use crate::support::{PORTWAY, Ran, SAMPLE, Site, is_root, own_address};

on_each_datapath!(kdig_gets_answers_over_udp_and_tcp);

fn kdig(site: &Site, server: SocketAddr, arguments: &str) -> Ran {
    let arguments = format!("@{} -p {} +retry=0 +timeout=20 {arguments}", server.ip(), server.port());
    Ran::of(site.tool("kdig").args(arguments.split(' ')), b"")
}

fn kdig_gets_answers_over_udp_and_tcp(io: &str) {
    let site = Site::with_table(SAMPLE);
    let listen = [false, true].map(|is_ipv6| SocketAddr::new(router_ip(is_ipv6), 0).to_string());
    let to: Vec<String> = (0..16).map(|host| format!("udp:sbc{host}.example.net")).collect();
    let peer =
        format!("[[peer]]\nname = 'a'\nfrom = ['{}', '{}']\nto = {to:?}", phone_ip(false), phone_ip(true));
    site.write("portway.toml", format!("[enum]\nlisten = {listen:?}\nservices = ['pstn:tel', 'pstn:sip']\n{peer}\n[[route]]\nrn = '500'\nvia = ['a']"));
    let router = Router::start(&site, &["--io", io, "--workers", "2", "--config", "portway.toml"]);
    let ported = name_of("+447700900123");
    for (&server, options) in router.addresses[1..]
        .iter()
        .flat_map(|server| ["+noedns", "+edns +dnssec +cookie", "+tcp"].map(|options| (server, options)))
    {
        assert_eq!(
            kdig(&site, server, &format!("{options} +short NAPTR {ported}")).ok(),
            "100 10 \"u\" \"E2U+pstn:tel\" \"!^.*$!tel:+447700900123;npdi;rn=+447992000!\" .\n"
        );
    }
    let server = router.addresses[1];
    let partial = kdig(&site, server, &format!("NAPTR {}", name_of("+44770"))).ok();
    assert!(
        partial.contains("status: NOERROR")
            && partial.contains("Flags: qr aa rd; QUERY: 1; ANSWER: 0; AUTHORITY: 1"),
        "{partial}"
    );
    // Too long for any datagram, so kdig asks again over TCP.
    let long = kdig(&site, server, &format!("+edns NAPTR {}", name_of("+441632960123")));
    assert!(long.stderr.contains("truncated") && long.stdout.contains("ANSWER: 17"), "{long:?}");
    for transport in ["+notcp", "+tcp"] {
        assert_eq!(
            kdig(&site, server, &format!("{transport} +timeout=1 -b {} NAPTR {ported}", stranger_ip())).code,
            Some(1)
        );
    }

    site.apply("number,rn\n+447700900123,+447993000\n");
    assert!(kdig(&site, server, &format!("+short NAPTR {ported}")).ok().contains("rn=+447993000!"));
    assert!(kdig(&site, server, "+short SOA e164.arpa").ok().starts_with("localhost. nobody.invalid. 2 "));

    // Pipelined, in pieces, with one that is no query at all.
    let query = b"AC\0\0\0\x01\0\0\0\0\0\0\x04e164\x04arpa\0\0\x06\0\x01";
    let mut stream = TcpStream::connect(server).unwrap();
    stream.set_nodelay(true).unwrap();
    let framed = [&[0, query.len() as u8][..], query].concat();
    [&framed[..], b"\0\x01x", &framed].concat().chunks(5).for_each(|piece| stream.write_all(piece).unwrap());
    for _ in 0..2 {
        let mut length = [0; 2];
        stream.read_exact(&mut length).unwrap();
        let mut answer = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut answer).unwrap();
        assert_eq!(answer[..8], *b"AC\x84\0\0\x01\0\x01");
    }
    // The filter that drops ACKs must leave DNS alone.
    assert!(Phone::new(server).ask(b"ACK \0\0\0\0\0\0\0\0").0.starts_with("AC"));
    let status = router.status();
    assert_eq!(
        [&status["drops"]["not_dns"], &status["drops"]["unknown_source"], &status["connections"]["refused"]],
        [1, 1, 1]
    );
    assert_eq!(status["datapath"]["xdp_received"].as_u64() > Some(0), io == "xdp");
}

#[test]
fn kamailios_enum_module_gets_the_rn() {
    if !is_root() {
        return;
    }
    // It asks the system's name server, so it gets a loopback and a resolv.conf of its own.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET | nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    let site = Site::with_table(SAMPLE);
    site.write("resolv.conf", "nameserver 127.0.0.1\n");
    for line in ["ip link set lo up", "mount --make-rprivate /", "mount --bind resolv.conf /etc/resolv.conf"]
    {
        let (program, arguments) = line.split_once(' ').unwrap();
        Ran::of(site.tool(program).args(arguments.split(' ')), b"").ok();
    }
    site.write(
        "portway.toml",
        "[enum]\nlisten = ['127.0.0.1:53']\nservices = ['pstn:tel', 'pstn:sip']\nsip_host = 'gw.example.net'",
    );
    let (_router, address) = (Router::start(&site, &["--config", "portway.toml"]), own_address());
    let script = "if (enum_query(\"e164.arpa.\", \"+pstn:sip\")) { sl_send_reply(\"302\", \"Found\"); } else { sl_send_reply(\"404\", \"None\"); } exit;";
    let _kamailio = kamailio(&site, address, &["enum"], script, "");
    let phone = Phone::new(address);
    for (number, expected) in [
        ("+447700900123", "<sip:+447700900123;npdi;rn=+447992000@gw.example.net;user=phone>"),
        ("+33123456789", "404"),
    ] {
        let gist = phone.dip(number).gist();
        assert!(gist.starts_with(expected), "{gist}");
    }
}

#[test]
fn port_0_finds_one_that_is_free_for_tcp_too() {
    over_a_link(|| {
        std::fs::write("/proc/sys/net/ipv4/ip_local_port_range", "40000 40003").unwrap();
        let (site, _taken) =
            (Site::with_table(SAMPLE), std::net::TcpListener::bind("127.0.0.1:40000").unwrap());
        site.write("own.toml", "data = 'data'\nworkers = 1\n[enum]\nlisten = ['127.0.0.1:0']");
        // Each is killed, so the next must also wait for the kernel to let go of 5060.
        for _ in 0..20 {
            let arguments = "serve --config own.toml --listen udp:127.0.0.1:5060".split(' ');
            let router = Router::from_command(&site, site.tool(PORTWAY).args(arguments));
            assert!((40001..=40003).contains(&router.addresses[1].port()));
        }
    });
}
