//! The real binary in other people's networks: behind a NAT, with routes that change, and with hops that are dead.

use std::io::Read;
use std::net::{SocketAddr, TcpListener};

use crate::on_each_datapath;
use crate::proxy_wire::{next, place_calls};
use crate::support::link::{at_phones, at_router, beside_router, on_link, over_a_link, phone_ip};
use crate::support::peers::knot;
use crate::support::router::Router;
use crate::support::sip::Phone;
use crate::support::{PORTWAY, Ran, SAMPLE, Site, own_address, wait_for};

on_each_datapath!(a_closed_port_costs_no_wait_and_no_other_calls_message);

fn start<'a>(site: &'a Site, sip: &str, to: &[String], arguments: &[&str]) -> Router<'a> {
    let peers: String =
        to.iter().enumerate().map(|(at, to)| format!("[[peer]]\nname = '{at}'\nto = ['{to}']\n")).collect();
    let (via, caller): (Vec<String>, _) = ((0..to.len()).map(|at| at.to_string()).collect(), phone_ip(false));
    site.write(
        "portway.toml",
        format!("[sip]\nmode = 'proxy'\n{sip}\n[[peer]]\nname = 'caller'\nfrom = ['{caller}']\n{peers}[[route]]\ndefault = true\nvia = {via:?}"),
    );
    Router::start(site, &[&["--config", "portway.toml"], arguments].concat())
}

fn rules_at_phones(site: &Site, rules: &str) {
    Ran::of(site.tool("nft").args(["-f", "-"]), rules.as_bytes()).ok();
}

fn a_closed_port_costs_no_wait_and_no_other_calls_message(io: &str) {
    let (site, mut callee) = (Site::with_table(SAMPLE), Phone::new(own_address()));
    let hops = [own_address(), callee.address()].map(|hop| format!("udp:{hop}"));
    // Longer than the phones wait, so only the ICMP error can move a call on.
    let router = start(&site, "response_timeout = '32s'", &hops, &["--io", io, "--workers", "2"]);
    let caller = router.phone();
    callee.router = router.address();
    for serial in 0..4 {
        caller.send(caller.request("INVITE", "+447700900123").replace("call-1", &format!("call-{serial}")));
        let invite = std::iter::repeat_with(|| next(&callee, "INVITE"))
            .find(|invite| invite.0.contains(&format!("call-{serial}")));
        callee.send(invite.unwrap().respond(200, ""));
        next(&caller, "200");
    }
    let status = router.status();
    assert!(status["proxy"]["icmp_errors"].as_u64() >= Some(2), "{status}");
    assert_eq!(
        [
            &status["proxy"]["hops_rested"],
            &status["errors"]["send_failed"],
            &status["errors"]["receive_failed"]
        ],
        [1, 0, 0]
    );
}

#[test]
fn calls_cross_a_one_to_one_nat_with_their_dscp_on_every_datapath_and_transport() {
    over_a_link(|| {
        let (site, private, public) = (Site::with_table(SAMPLE), on_link(1, false), on_link(101, false));
        // The phones reach the router only by its public address, and hear only packets that are marked.
        rules_at_phones(
            &site,
            &format!(
                "table ip nat {{\n\
                 chain out {{ type filter hook output priority -300; ip daddr {private} ip protocol {{ udp, tcp }} drop; ip daddr {public} ip daddr set {private}; }}\n\
                 chain in {{ type filter hook prerouting priority -300; ip saddr {private} ip dscp != cs3 drop; \
                 ip saddr {private} ip protocol udp ip frag-off & 0x4000 != 0 drop; ip saddr {private} ip saddr set {public}; }}\n}}\n"
            ),
        );
        at_phones(&format!("ip route add {public} via {private}"));
        for (serial, (io, transport)) in
            [("socket", "udp"), ("uring", "udp"), ("xdp", "udp"), ("socket", "tcp")].into_iter().enumerate()
        {
            let (callee, port) = (own_address(), 5060 + serial as u16);
            let sip = format!("advertise = {{ '{private}' = '{public}' }}\ndscp = 24");
            let listen = format!("{transport}:{private}:{port}");
            let _router =
                start(&site, &sip, &[format!("{transport}:{callee}")], &["--io", io, "--listen", &listen]);
            place_calls(
                &site,
                ["caller", "callee"],
                (transport, SocketAddr::new(public, port)),
                (transport, callee),
            );
        }
    });
}

#[test]
fn an_icmpv6_error_moves_a_call_on_too() {
    let (site, callee) = (Site::with_table(SAMPLE), Phone::new(own_address()));
    let hops = [format!("udp:[::1]:{}", own_address().port()), format!("udp:{}", callee.address())];
    let router = start(
        &site,
        "response_timeout = '32s'",
        &hops,
        &["--listen", "udp:127.0.0.1:0", "--listen", "udp:[::1]:0"],
    );
    let caller = router.phone();
    caller.send(caller.request("INVITE", "+447700900123"));
    next(&callee, "INVITE");
    router.wait_for_count("proxy", "icmp_errors", 1);
}

#[test]
fn a_hop_is_called_once_there_is_a_route_to_it() {
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        at_phones("ip address add 198.19.0.2/32 dev lo");
        let callee = Phone::at("198.19.0.2:5060", own_address());
        let _router =
            start(&site, "", &[format!("udp:{}", callee.address())], &["--listen", "udp:0.0.0.0:5060"]);
        let caller = Phone::new((on_link(1, false), 5060).into());
        assert_eq!(caller.ask(caller.request("MESSAGE", "+447700900123")).code(), 500);
        at_router(&format!("ip route add 198.19.0.0/24 via {} src {}", phone_ip(false), on_link(3, false)));
        wait_for("the hop", || {
            (site.run(&["status", "--json"]).json()[0]["next_hops"][0]["in_service"] == true).then_some(())
        });
        caller.send(caller.request("INVITE", "+447700900123"));
        let (invite, from) = callee.receive();
        assert!(
            from.ip() == on_link(3, false) && invite.headers("Via")[0].contains(&from.to_string()),
            "{from} {}",
            invite.0
        );
    });
}

#[test]
fn a_large_request_takes_udp_while_its_connection_is_still_being_tried() {
    over_a_link(|| {
        let (site, callee) = (Site::with_table(SAMPLE), Phone::new(own_address()));
        rules_at_phones(
            &site,
            "table ip wall { chain in { type filter hook input priority 0; ip protocol tcp drop; }\n}\n",
        );
        let router = start(&site, "", &[format!("udp:{}", callee.address())], &[]);
        let caller = router.phone();
        caller.send(
            caller
                .request("INVITE", "+447700900123")
                .replace("CSeq", &format!("X: {}\r\nCSeq", "x".repeat(1500))),
        );
        assert!(next(&callee, "INVITE").headers("Via")[0].starts_with("SIP/2.0/UDP"));
        // It was not the connection's failure that sent it, which would have counted it as lost.
        router.wait_for_count("connections", "connect_failed", 1);
        assert_eq!(router.status()["errors"]["send_failed"], 0);
    });
}

#[test]
fn a_peer_and_a_dip_source_may_be_known_by_name() {
    let (site, name_server) = (Site::with_table(SAMPLE), own_address());
    let source_site = Site::with_table("number,rn\n+12025550123,+12025559111\n");
    let source = Router::start(&source_site, &[]);
    let records = format!(
        "sbc A 127.0.0.1\n_sip._udp.lrn SRV 1 1 {} sbc\n_sip._udp.lrn SRV 2 1 {} sbc",
        own_address().port(),
        source.address().port()
    );
    site.write("zone", format!("$TTL 1\n@ SOA sbc root 1 1 1 1 1\n@ NS sbc\n{records}\n"));
    let _knot = knot(&site, name_server, "portway.test");
    site.write(
        "portway.toml",
        format!(
            "resolvers = ['{name_server}']\n[[peer]]\nname = 'named'\nfrom = ['sbc.portway.test']\n\
             [[dip]]\nprefixes = ['+1']\ntimeout = '10s'\n[[dip.source]]\nsip = 'udp:lrn.portway.test'"
        ),
    );
    let router = Router::start(&site, &["--config", "portway.toml"]);
    let stranger = Phone::at("127.0.0.9:0", router.address());
    stranger.send(stranger.request("INVITE", "+12025550123"));
    assert_eq!(router.phone().dip("+12025550123").rn(), Some("+12025559111"));
    router.wait_for_count("drops", "unknown_source", 1);
}

#[test]
fn dead_neighbours_leave_room_in_a_capped_send_buffer() {
    const BODY_BYTES: usize = 50_000;
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        let cap: usize =
            std::fs::read_to_string("/proc/sys/net/core/wmem_max").unwrap().trim().parse().unwrap();
        // As on a stock host, each neighbour may queue as much as the cap. None is given up on during the test.
        let each = cap.min(8 << 20);
        at_router(&format!(
            "sysctl net.ipv4.neigh.wire.unres_qlen_bytes={each} net.ipv4.neigh.wire.mcast_solicit=60"
        ));
        let to = [11, 13, 15].map(|host| format!("udp:{}:5060", on_link(host, false)));
        let peers = format!(
            "[[peer]]\nname = 'caller'\nfrom = ['{}']\n[[peer]]\nname = 'dead'\nto = {to:?}\nlarge_over_udp = true",
            phone_ip(false)
        );
        let sip = format!("[sip]\nlisten = ['udp:{}:5060']\nmode = 'proxy'", on_link(1, false));
        site.write(
            "portway.toml",
            format!("data = 'data'\nworkers = 1\n{sip}\n{peers}\n[[route]]\ndefault = true\nvia = ['dead']"),
        );
        let unprivileged = [
            "--bounding-set=-net_admin",
            "--inh-caps=-net_admin",
            PORTWAY,
            "serve",
            "--config",
            "portway.toml",
        ];
        let router = Router::from_command(
            &site,
            beside_router("setpriv").args(unprivileged).current_dir(site.path("")),
        );
        let (caller, padding) =
            (router.phone(), format!("X: {}\r\nCSeq", "x".repeat(BODY_BYTES.min(each / 32))));
        for serial in 0..4 * each / padding.len() {
            caller.send(
                caller
                    .request("INVITE", "+447700900123")
                    .replace("call-1", &format!("call-{serial}"))
                    .replace("CSeq", &padding),
            );
            next(&caller, "100");
        }
        let (status, is_capped) = (router.status(), cap < 16 << 20);
        assert_eq!(status["errors"]["send_failed"], 0);
        assert_eq!(
            [status["proxy"]["held_back"] != 0, router.process.log().contains("wmem_max")],
            [is_capped; 2]
        );
    });
}

#[test]
fn a_connection_that_is_black_holed_is_given_up_with_what_waits_in_it() {
    over_a_link(|| {
        let (site, hop) = (Site::with_table(SAMPLE), TcpListener::bind(own_address()).unwrap());
        let router = start(&site, "", &[format!("tcp:{}", hop.local_addr().unwrap())], &[]);
        let caller = router.phone();
        caller.send(caller.request("MESSAGE", "+447700900123"));
        let mut connection = hop.accept().unwrap().0;
        assert!(connection.read(&mut [0; 4096]).unwrap() > 0);
        rules_at_phones(
            &site,
            "table ip wall { chain in { type filter hook input priority 0; ip protocol tcp drop; }\n}\n",
        );
        caller.send(caller.request("INVITE", "+447700900123"));
        // Its own timer would have said 408.
        next(&caller, "500");
        router.wait_for_count("connections", "broken", 1);
        assert_eq!(at_router("ss -Htn"), "");
    });
}
