//! What is particular to AF_XDP: which frames are steered, their checks, next hops, and the ways it can fail.
//! The tests that every datapath shares run on it too.

use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::sys::signal::Signal;
use nix::sys::socket::{MsgFlags, bind, send};
use portway::io::Datagram;
use socket2::{Domain, Socket, Type};

use crate::support::link::{
    INTERFACE, QUEUES, ROUTER_MAC, at_phones, at_router, beside_router, on_link, over_a_link, phone_ip,
    router_ip,
};
use crate::support::router::{Process, Router};
use crate::support::sip::Phone;
use crate::support::{PORTWAY, Ran, SAMPLE, Site, project_file, wait_for};

const BOTH_FAMILIES: [&str; 6] =
    ["--io", "xdp", "--listen", "udp:127.0.0.1:5060", "--listen", "udp:[::1]:5060"];

fn count(router: &Router, name: &str) -> u64 {
    router.status()["datapath"][name].as_u64().unwrap()
}

/// Dips until an answer leaves as a frame, which it does once the neighbour is known.
fn wait_for_direct_answers(router: &Router, phone: &Phone) {
    let before = count(router, "xdp_sent");
    wait_for("an answer as a frame", || {
        assert_eq!(phone.dip("+447700900123").rn(), Some("+447992000"));
        (count(router, "xdp_sent") > before).then_some(())
    });
}

fn set_mtu(bytes: u32) {
    for run in [at_router, at_phones] {
        run(&format!("ip link set {INTERFACE} mtu {bytes}"));
    }
}

/// A bridge has no XDP of its own.
fn a_bridge_takes_the_links_place() {
    at_router(&format!("ip address flush {INTERFACE}"));
    at_router(&format!("ip link set {INTERFACE} down name port"));
    at_router(&format!("ip link add {INTERFACE} address 02:00:00:00:00:01 up type bridge"));
    at_router(&format!("ip link set port master {INTERFACE} up"));
    at_router(&format!("ip address add {}/24 dev {INTERFACE}", router_ip(false)));
    at_router(&format!("ip address add {}/64 dev {INTERFACE} nodad", router_ip(true)));
    wait_for("the bridge", || {
        at_router(&format!("ip link show {INTERFACE}")).contains("state UP").then_some(())
    });
}

/// The phones' end of the link, for frames as they are.
struct Tap(Socket);

impl Tap {
    fn open() -> Self {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
        let is_ours = |entry: nix::ifaddrs::InterfaceAddress| {
            entry.address.filter(|_| entry.interface_name == INTERFACE)?.as_link_addr().copied()
        };
        bind(socket.as_raw_fd(), &nix::ifaddrs::getifaddrs().unwrap().find_map(is_ours).unwrap()).unwrap();
        Self(socket)
    }

    fn send(&self, frame: &[u8]) {
        send(self.0.as_raw_fd(), frame, MsgFlags::empty()).unwrap();
    }
}

fn frame(source: SocketAddr, destination: SocketAddr, tags: &[u8], payload: &str) -> Vec<u8> {
    let (link, mut frame) = ([&ROUTER_MAC[..], &[2; 6], tags].concat(), vec![0; 2048]);
    let length =
        Datagram { source, destination, payload: payload.as_bytes() }.write(&link, &mut frame).unwrap();
    frame[..length].to_vec()
}

#[test]
fn frames_carry_both_families_and_tshark_finds_their_checksums_good() {
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        let router = Router::start(&site, &BOTH_FAMILIES);
        assert!(
            router.process.log().contains(&format!("AF_XDP on wire: native mode, copy, {QUEUES} queue(s)"))
        );
        assert_eq!(
            router.status()["interfaces"][0],
            serde_json::json!({"name": "wire", "mode": "native", "zero_copy": false, "queues": QUEUES})
        );
        let phones: Vec<Phone> = router.addresses.iter().copied().map(Phone::new).collect();
        phones.iter().for_each(|phone| wait_for_direct_answers(&router, phone));

        let mut tshark = site.tool("tshark");
        tshark.args(["-n", "-l", "-i", INTERFACE, "-f", "udp src port 5060", "-T", "fields"]);
        tshark.args("-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -e sip.Call-ID -e ip.checksum.status -e udp.checksum.status -e _ws.expert.message".split(' '));
        let mut capture = Process::start(&site, &mut tshark);
        wait_for("the capture to start", || {
            phones[0].ask(phones[0].request("OPTIONS", "ping").replace("call-1", "ping"));
            capture.log().contains("ping\t").then_some(())
        });
        // Every length modulo four, since the sum is taken in words.
        let ids = ["id", "id1", "id12", "id123"];
        for (phone, id) in phones.iter().flat_map(|phone| ids.map(|id| (phone, id))) {
            phone.ask(phone.request("INVITE", "+447700900123").replace("call-1", id));
        }
        let log = capture.wait_for_log("id123\t\t");
        let expected = ["1", ""].map(|header| ids.map(|id| format!("{id}\t{header}\t1\t"))).concat();
        assert_eq!(log.lines().filter(|line| line.starts_with("id")).collect::<Vec<_>>(), expected);
    });
}

#[test]
fn tagged_frames_are_served_and_unsound_ones_are_counted() {
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        site.write("portway.toml", "[[peer]]\nname = 'anyone'\nfrom = ['0.0.0.0/0', '::/0']");
        let (router, tap) = (
            Router::start(&site, &[&BOTH_FAMILIES[..], &["--config", "portway.toml"]].concat()),
            Tap::open(),
        );
        let mut bad = 0;
        for &address in &router.addresses {
            let phone = Phone::new(address);
            let invite = phone.request("INVITE", "+447700900123");
            let good = |tags: &[u8]| frame(phone.address(), address, tags, &invite);
            let udp = good(&[]).len() - invite.len() - 8;
            let changed = |at: usize, bytes: &[u8]| {
                let mut frame = good(&[]);
                frame[at..at + bytes.len()].copy_from_slice(bytes);
                frame
            };
            let mut served = vec![
                good(&[]),
                good(&[0x81, 0, 0, 100]),
                good(&[0x88, 0xa8, 0, 7, 0x81, 0, 0, 100]),
                [good(&[]), vec![0xee; 9]].concat(),
            ];
            let mut refused = vec![
                changed(udp + 30, b"?"),
                changed(udp + 4, &[5, 0]),
                changed(udp + 4, &[0, 7]),
                good(&[])[..udp + 40].to_vec(),
            ];
            // Only IPv4 may go without a checksum, and only it has one in its header.
            if address.is_ipv4() { &mut served } else { &mut refused }.push(changed(udp + 6, &[0, 0]));
            refused.extend(address.is_ipv4().then(|| changed(14 + 8, &[1])));
            let claimed =
                if address.is_ipv4() { ["127.0.0.1", "224.0.0.1"] } else { ["::1", "::ffff:127.0.0.1"] };
            for source in
                claimed.map(|ip| ip.parse().unwrap()).into_iter().chain([on_link(3, address.is_ipv6())])
            {
                refused.push(frame(SocketAddr::new(source, 5060), address, &[], &invite));
            }

            for frame in served {
                tap.send(&frame);
                assert_eq!(phone.receive().0.rn(), Some("+447992000"));
            }
            refused.iter().for_each(|frame| tap.send(frame));
            bad += refused.len() as u64;
            router.wait_for_count("drops", "bad_frame", bad);
        }
        assert_eq!(router.status()["outcomes"]["redirected"], 9);
    });
}

#[test]
fn only_our_endpoints_are_steered_and_the_kernel_serves_the_rest() {
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        let router = Router::start(&site, &BOTH_FAMILIES);
        // Another program has our port on another address, and another port on ours.
        for other in [SocketAddr::new(on_link(3, false), 5060), SocketAddr::new(router_ip(false), 5070)] {
            let mut socat = beside_router("socat");
            let mut echo = Process::start(
                &site,
                socat.args(["-d", "-d", &format!("UDP-LISTEN:{},bind={}", other.port(), other.ip()), "PIPE"]),
            );
            echo.wait_for_log("listening on");
            assert_eq!(Phone::new(other).ask("ACK not ours").0, "ACK not ours");
        }
        for phone in router.addresses.iter().copied().map(Phone::new) {
            let long_id = "i".repeat(3000);
            assert_eq!(
                phone
                    .ask(phone.request("INVITE", "+447700900123").replace("call-1", &long_id))
                    .header("Call-ID"),
                long_id
            );
        }
        assert_eq!([count(&router, "xdp_received"), count(&router, "xdp_sent_by_socket")], [0, 2]);

        // Jumbo frames that are too long for the buffers, and an answer that is too long for the route.
        set_mtu(3000);
        let phone = router.phone();
        wait_for_direct_answers(&router, &phone);
        let ask = |length: usize| {
            let before = ["xdp_received", "xdp_sent"].map(|name| count(&router, name));
            assert_eq!(
                phone
                    .ask(phone.request("INVITE", "+447700900123").replace("call-1", &"i".repeat(length)))
                    .code(),
                302
            );
            [count(&router, "xdp_received") - before[0], count(&router, "xdp_sent") - before[1]]
        };
        assert_eq!([ask(2000), ask(1000)], [[0, 0], [1, 1]]);
        at_router(&format!("ip route add {} dev {INTERFACE} mtu 1000", phone_ip(false)));
        wait_for("the route's MTU to count", || (ask(1000) == [1, 0]).then_some(()));
    });
}

#[test]
fn next_hops_and_addresses_follow_the_kernels_tables() {
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        site.write("portway.toml", "[[peer]]\nname = 'anyone'\nfrom = ['198.18.0.0/15']");
        at_phones("ip address add 198.19.0.9/32 dev lo");
        // Nobody answers ARP for the far address, so only the gateway's neighbour entry can reach it.
        at_phones("sysctl -q net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2");
        at_router(&format!("ip route add 198.19.0.0/24 via {}", phone_ip(false)));
        let router = Router::start(
            &site,
            &["--io", "xdp", "--config", "portway.toml", "--listen", "udp:0.0.0.0:5060"],
        );
        let far = Phone::at("198.19.0.9:0", SocketAddr::new(router_ip(false), 5060));
        wait_for_direct_answers(&router, &far);

        // The gateway's card is replaced, and it announces that to nobody. The entry goes stale, and is checked.
        at_router(
            "sysctl -q net.ipv4.neigh.wire.delay_first_probe_time=0 net.ipv4.neigh.wire.retrans_time_ms=20",
        );
        at_phones(&format!("ip link set {INTERFACE} address 02:00:00:00:00:99"));
        at_phones(&format!(
            "ip neighbour replace {} dev {INTERFACE} lladdr 02:00:00:00:00:01",
            router_ip(false)
        ));
        at_router(&format!("ip neighbour change {} dev {INTERFACE} nud stale", phone_ip(false)));
        let patient = Phone::at("198.19.0.9:0", far.router);
        far.socket.set_nonblocking(true).unwrap();
        wait_for("the new neighbour", || {
            far.send(far.request("OPTIONS", "ping"));
            far.socket.recv(&mut [0; 2048]).ok()
        });
        wait_for_direct_answers(&router, &patient);

        // An address that moves here is steered, and one that moves away is not.
        let (moving, tap) = (SocketAddr::new(on_link(77, false), 5060), Tap::open());
        let is_steered = || {
            let before = count(&router, "xdp_received");
            tap.send(&frame(far.address(), moving, &[], "\r\n\r\n"));
            count(&router, "xdp_received") > before
        };
        assert!(!is_steered());
        for (change, expected) in [("add", true), ("delete", false)] {
            at_router(&format!("ip address {change} {}/32 dev {INTERFACE}", moving.ip()));
            wait_for("the steering to follow", || (is_steered() == expected).then_some(()));
        }
    });
}

#[test]
fn rules_by_protocol_and_port_choose_the_route_of_every_answer() {
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        let router = Router::start(&site, &BOTH_FAMILIES);
        for (address, ip) in router.addresses.iter().zip(["ip -4", "ip -6"]) {
            let [one, other] = [*address; 2].map(Phone::new);
            // A frame is too long for this table's route, so an answer that follows it leaves by the kernel.
            at_router(&format!(
                "{ip} route add {} dev {INTERFACE} mtu lock 1280 table 7",
                one.address().ip()
            ));
            let is_by_table = |phone: &Phone| {
                let before = count(&router, "xdp_sent");
                let answer =
                    phone.ask(phone.request("INVITE", "+447700900123").replace("call-1", &"i".repeat(1050)));
                assert!((1280..1450).contains(&answer.0.len()), "{}", answer.0.len());
                count(&router, "xdp_sent") == before
            };
            let port = one.address().port();
            for (rule, expected) in [
                ("ipproto tcp".to_owned(), [false, false]),
                (format!("dport {port}"), [true, false]),
                (format!("not dport {port}"), [false, true]),
                ("sport 5061".to_owned(), [false, false]),
                ("ipproto udp sport 5060".to_owned(), [true, true]),
            ] {
                at_router(&format!("{ip} rule add {rule} table 7"));
                wait_for(&rule, || (0..5).all(|_| [&one, &other].map(is_by_table) == expected).then_some(()));
                at_router(&format!("{ip} rule delete table 7"));
                wait_for("no rule", || ([&one, &other].map(is_by_table) == [false; 2]).then_some(()));
            }
        }
    });
}

#[test]
fn jumbo_frames_get_native_mode_where_the_driver_takes_fragments_and_auto_never_takes_generic() {
    over_a_link(|| {
        set_mtu(9000);
        let site = Site::with_table(SAMPLE);
        let router = Router::start(&site, &BOTH_FAMILIES[2..]);
        assert!(router.process.log().contains("AF_XDP on wire: native mode, copy"));
        let phone = router.phone();
        wait_for_direct_answers(&router, &phone);
        for length in [1400, 3000, 8000] {
            let id = "i".repeat(length);
            assert_eq!(
                phone.ask(phone.request("INVITE", "+447700900123").replace("call-1", &id)).header("Call-ID"),
                id
            );
        }
        assert_eq!(router.status()["drops"]["bad_frame"], 0);
        drop(router);

        a_bridge_takes_the_links_place();
        let mut router = Router::start(&site, &BOTH_FAMILIES[2..]);
        router.process.wait_for_log(
            "using the uring datapath, because AF_XDP is not available: wire cannot run XDP natively",
        );
        assert_eq!(router.phone().dip("+447700900123").code(), 302);
    });
}

/// 4,097 addresses: one more than the endpoints that are steered, and than the next hops that are kept.
fn past_the_limit() -> impl Iterator<Item = Ipv4Addr> {
    (0..4097).map(|serial| Ipv4Addr::new(198, 19, (serial / 250) as u8, 1 + (serial % 250) as u8))
}

#[test]
fn endpoints_past_the_limit_are_served_by_the_kernel() {
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        let batch: String = past_the_limit().map(|own| format!("address add {own}/32 dev lo\n")).collect();
        Ran::of(beside_router("ip").args(["-batch", "-"]), batch.as_bytes()).ok();
        at_phones(&format!("ip route add 198.19.0.0/16 via {}", router_ip(false)));
        let router = Router::start(&site, &["--io", "xdp", "--listen", "udp:0.0.0.0:5060"]);
        for own in past_the_limit().map(IpAddr::from).chain([router_ip(false), on_link(3, false)]) {
            assert_eq!(Phone::new(SocketAddr::new(own, 5060)).dip("+447700900123").code(), 302);
        }
        assert_eq!(count(&router, "xdp_received"), 4096);
    });
}

#[test]
fn destinations_past_the_limit_are_answered_through_the_kernel() {
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        site.write("portway.toml", "[[peer]]\nname = 'anyone'\nfrom = ['198.18.0.0/15']");
        at_phones("ip route add local 198.19.0.0/16 dev lo");
        at_router(&format!("ip route add 198.19.0.0/16 via {}", phone_ip(false)));
        // Or the gateway's entry would go stale meanwhile, and send one more answer through the kernel.
        at_router("sysctl -q net.ipv4.neigh.wire.base_reachable_time_ms=3600000");
        let router = Router::start(
            &site,
            &["--io", "xdp", "--config", "portway.toml", "--listen", "udp:127.0.0.1:5060"],
        );
        wait_for("all but one answer to be a frame", || {
            let before = count(&router, "xdp_sent");
            for far in past_the_limit() {
                assert_eq!(Phone::at(&format!("{far}:0"), router.address()).dip("+447700900123").code(), 302);
            }
            (count(&router, "xdp_sent") - before == 4096).then_some(())
        });
    });
}

#[test]
fn a_killed_router_leaves_the_interface_working() {
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        let has_program = || at_router(&format!("ip link show {INTERFACE}")).contains("xdp");
        let mut first = Router::start(&site, &BOTH_FAMILIES);
        assert!(has_program());
        site.run(&["serve", "--io", "xdp", "--listen", "udp:127.0.0.1:0"])
            .refused(&["cannot attach to wire", "has an XDP program already"]);
        first.process.signal(Signal::SIGKILL);
        first.process.wait();
        assert!(!has_program());
        let ordinary = Router::start(&site, &["--io", "socket", "--listen", "udp:127.0.0.1:5060"]);
        assert_eq!(ordinary.phone().dip("+447700900123").code(), 302);
        drop(ordinary);
        let again = Router::start(&site, &BOTH_FAMILIES[2..]);
        assert_eq!(again.status()["io"], "xdp", "that is what `auto` takes");
        wait_for_direct_answers(&again, &again.phone());
    });
}

#[test]
fn a_driver_that_refuses_native_mode_gets_generic_and_a_link_that_is_down_stalls_nothing() {
    over_a_link(|| {
        a_bridge_takes_the_links_place();
        let site = Site::with_table(SAMPLE);
        let router = Router::start(&site, &BOTH_FAMILIES);
        assert!(router.process.log().contains("AF_XDP on wire: generic mode, copy"));
        let phone = router.phone();
        wait_for_direct_answers(&router, &phone);

        router.process.signal(Signal::SIGSTOP);
        let flood = router.phone();
        (0..3000).for_each(|_| flood.send(flood.request("INVITE", "+447700900123")));
        at_router(&format!("ip link set {INTERFACE} down"));
        router.process.signal(Signal::SIGCONT);
        wait_for("the worker to get through them", || {
            (router.status()["outcomes"]["redirected"].as_u64() > Some(3000)).then_some(())
        });
        assert!(router.status()["errors"]["send_failed"].as_u64() > Some(0));
        at_router(&format!("ip link set {INTERFACE} up"));
        wait_for("the link", || {
            at_router(&format!("ip link show {INTERFACE}")).contains("state UP").then_some(())
        });
        wait_for_direct_answers(&router, &phone);
    });
}

#[test]
fn the_drop_in_grants_enough_and_each_lack_names_its_cure() {
    over_a_link(|| {
        let site = Site::with_table(SAMPLE);
        let mut drop_in = String::new();
        std::fs::File::open(project_file("systemd/xdp.conf")).unwrap().read_to_string(&mut drop_in).unwrap();
        let granted: Vec<String> = drop_in
            .lines()
            .find_map(|line| line.strip_prefix("AmbientCapabilities="))
            .unwrap()
            .split(' ')
            .map(|name| name[4..].to_lowercase())
            .collect();
        let config = site.write("portway.toml", "");
        let serve = |without: &str, io: &str| {
            let kept: String =
                granted.iter().filter(|name| *name != without).map(|name| format!(",+{name}")).collect();
            let mut command = beside_router("prlimit");
            command.args([
                "--memlock=65536",
                "setpriv",
                &format!("--bounding-set=-all{kept}"),
                PORTWAY,
                "serve",
                "--io",
                io,
            ]);
            command
                .args(["--listen", &format!("udp:{}:0", router_ip(false)), "--config"])
                .arg(&config)
                .arg("--data")
                .arg(site.path("data"));
            command
        };
        for lacking in &granted {
            Ran::of(&mut serve(lacking, "xdp"), b"")
                .refused(&["AF_XDP is not available", &format!("CAP_{}", lacking.to_uppercase())]);
        }
        let fallen_back = Router::from_command(&site, &mut serve("bpf", "auto"));
        assert_eq!(
            (fallen_back.phone().dip("+447700900123").code(), &fallen_back.status()["io"]),
            (302, &"uring".into())
        );
        drop(fallen_back);
        let router = Router::from_command(&site, &mut serve("", "xdp"));
        wait_for_direct_answers(&router, &router.phone());

        for (name, cause) in [("nothing", "does not exist"), ("lo", "not an Ethernet interface")] {
            std::fs::write(&config, format!("[xdp]\ninterfaces = ['{name}']")).unwrap();
            Ran::of(&mut serve("", "xdp"), b"").refused(&[name, cause]);
        }
    });
}
