//! Stated limits, at their bound and just past it. Those that need a feature's own set-up are tried with that feature.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use hickory_proto::op::{Message, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType, rdata};
use portway::route::Transport;
use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::support::calls::{A, B, call, config, expect, from_caller, node};
use crate::support::engine::{CALLER, Node};
use crate::support::nats::{self, Nats};
use crate::support::router::Router;
use crate::support::sip::Phone;
use crate::support::web::{Api, WRITE_TOKEN, http_table};
use crate::support::{PORTWAY, Ran, SAMPLE, Site, wait_for};

/// With 1 GiB of address space and 20 seconds of processor time, so that a refusal cannot be a slow or greedy one.
fn capped(site: &Site, arguments: &str) -> Ran {
    let mut command = site.tool("prlimit");
    Ran::of(command.args(["--as=1073741824", "--cpu=20", PORTWAY]).args(arguments.split(' ')), b"")
}

/// With 1 GiB of private memory. Its second listener is TCP.
fn serve<'a>(site: &'a Site, config: &str) -> (Router<'a>, Api<'a>) {
    site.write("portway.toml", format!("data = 'data'\nworkers = 1\n{config}\n{}", http_table(site, "")));
    let arguments = "serve --config portway.toml --listen udp:127.0.0.1:0 --listen tcp:127.0.0.1:0";
    let mut command = site.tool("prlimit");
    let router =
        Router::from_command(site, command.args(["--data=1073741824", PORTWAY]).args(arguments.split(' ')));
    let api = Api::of(site, &router, 0);
    (router, api)
}

#[track_caller]
fn try_bound(
    site: &Site,
    arguments: &str,
    text: impl Fn(u64) -> String,
    [inside, outside]: [u64; 2],
    needle: &str,
) {
    site.write("input", text(inside));
    capped(site, arguments).ok();
    site.write("input", text(outside));
    capped(site, arguments).refused(&["input", needle]);
}

#[test]
fn each_number_in_the_configuration_has_its_range() {
    const SOURCE: &str = "[[dip.source]]\nenum = '127.0.0.1'\n[[dip]]\nprefixes = ['+2']\n";
    let site = Site::new();
    let (day, week) = (86_400, 7 * 86_400);
    let peer = "[[peer]]\nname = 'a'\nto = ['udp:127.0.0.1']\n";
    let dip = format!("[[dip]]\nprefixes = ['+1']\n{SOURCE}");
    for (table, key, least, most) in [
        ("", "workers = #", 1, 256),
        ("", "dip_cache_size = #", 1000, 100_000_000),
        ("", "keep_generations = #", 2, 10_000),
        ("", "busy_poll = '#s'", 0, day),
        ("", "drain_timeout = '#s'", 0, 300),
        ("[network]\n", "porting_window = '#s'", 0, week),
        ("[network]\n", "learn_interval = '#s'", 1, day),
        ("[sip]\n", "redirect_expires = '#s'", 0, week),
        ("[sip]\n", "response_timeout = '#ms'", 100, 32_000),
        ("[sip]\n", "batch_wait = '#ms'", 0, 2),
        ("[sip]\n", "transaction_memory_mb = #", 1, 1 << 20),
        ("[enum]\nlisten = ['127.0.0.1']\n", "ttl = '#s'", 0, week),
        ("[http]\n", "max_requests_per_second = #", 1, 1_000_000),
        ("[fleet]\nservers = ['nats://127.0.0.1']\n", "snapshot_every = #", 2, 100_000),
        (peer, "max_calls_per_second = #", 1, 10_000_000),
        (peer, "probe_interval = '#ms'", 100, 3_600_000),
        (&dip, "timeout = '#ms'\n[[dip.source]]\nenum = '127.0.0.1'", 10, 10_000),
        (&dip, "cache = '#s'\n[[dip.source]]\nenum = '127.0.0.1'", 0, week),
    ] {
        let text = |value: u64| format!("{table}{}\n", key.replace('#', &value.to_string()));
        let line = format!("line {}", table.lines().count() + 1);
        try_bound(&site, "check --config input", text, [most, most + 1], &line);
        if least > 0 {
            try_bound(&site, "check --config input", text, [least, least - 1], &line);
        }
    }
}

#[test]
fn each_list_in_the_configuration_has_its_length() {
    let site = Site::new();
    let repeat =
        |item: &str, count: u64| (1..=count).map(|n| item.replace('#', &n.to_string())).collect::<String>();
    (1..=65).for_each(|n| drop(site.write(&format!("{n}.token"), format!("{n:032}"))));
    let peers = repeat("[[peer]]\nname = 'p#'\nto = ['udp:127.0.0.#']\n", 11);
    for (frame, item, most) in [
        ("[sip]\nlisten = [@]", "'udp:127.0.0.#:5060',", 32),
        ("[enum]\nlisten = [@]", "'127.0.0.#',", 8),
        ("[enum]\nlisten = ['127.0.0.1']\nname_servers = [@]", "'ns#.invalid',", 8),
        ("[http]\nlisten = [@]", "'127.0.0.#:8060',", 8),
        ("[http]\n@", "[[http.token]]\nfile = '#.token'\nrole = 'read'\n", 64),
        ("[xdp]\ninterfaces = [@]", "'eth#',", 16),
        ("[fleet]\nservers = [@]", "'nats://127.0.0.#',", 16),
        ("[[peer]]\nname = 'a'\nto = [@]", "'udp:127.0.0.#',", 16),
        (&format!("{peers}[[route]]\ndefault = true\nvia = [@]"), "'p#',", 10),
        ("@", "[[dip]]\nprefixes = ['+1#']\n[[dip.source]]\nenum = '127.0.0.1'\n", 256),
        ("[[dip]]\nprefixes = ['+1']\n@", "[[dip.source]]\nenum = '127.0.0.#'\n", 8),
        ("[fleet]\nservers = ['nats://127.0.0.1']\nnode = '@'", "a", 64),
        ("[[peer]]\nname = '@'\nfrom = ['127.0.0.1']", "a", 255),
    ] {
        let text = |count| frame.replace('@', &repeat(item, count));
        try_bound(&site, "check --config input", text, [most, most + 1], &most.to_string());
    }
    try_bound(
        &site,
        "check --config input",
        |bytes| "#".repeat(bytes as usize),
        [16 << 20, (16 << 20) + 1],
        "16",
    );
}

#[test]
fn each_part_of_a_table_file_has_its_size() {
    let site = Site::new();
    for (frame, item, most, needle) in [
        ("number\n+@\n", "4", 15, "line 2"),
        ("number,rn\n+441,@\n", "1", 32, "line 2"),
        ("number,carrier\n+441,@\n", "c", 255, "255"),
        ("number,tenant\n+441,@\n", "t", 255, "255"),
    ] {
        let text = |count: u64| frame.replace('@', &item.repeat(count as usize));
        try_bound(&site, "build --data data input", text, [most, most + 1], needle);
    }
    let titled = |lines: u64| "title\n".repeat(lines as usize - 1) + "number,rn\n+441,1\n";
    try_bound(&site, "build --data data input", titled, [1000, 1001], "header");
    let rows =
        |count: u64| (0..count).fold("number,tenant\n".to_owned(), |rows, n| rows + &format!("+441,t{n}\n"));
    site.write("input", rows(4097));
    capped(&site, "build --data data input").refused(&["more than 4096 rows"]);
    site.write("input", rows(4096));
    capped(&site, "build --data data input").ok();
    capped(&site, "build --data data /dev/zero").refused(&["/dev/zero"]);
    capped(&site, "check --config /dev/zero").refused(&["/dev/zero"]);
}

#[test]
fn a_json_delta_has_its_size() {
    let site = Site::with_table(SAMPLE);
    let (_router, api) = serve(&site, "");
    let delta = json!({"rows": [{"number": "+441"}]}).to_string();
    let send = |bytes: usize| {
        let padded = delta.clone() + &" ".repeat(bytes - delta.len());
        api.send(WRITE_TOKEN, "/v1/deltas", &["-H", "Content-Type: application/json"], padded)
    };
    send((2 << 20) + 1).refused(413, &["2 MiB"]);
    assert_eq!(send(2 << 20).ok()["generation"], 2);
}

#[test]
fn connections_from_many_addresses_have_a_limit_in_all() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let site = Site::with_table(SAMPLE);
    let (router, api) = serve(&site, "");
    let connect = |to: SocketAddr, serial: usize| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 1, 1 + (serial % 16) as u8], 0)).into()).unwrap();
        socket.connect(&to.into()).unwrap();
        TcpStream::from(socket)
    };
    let _sip: Vec<_> = (0..4097).map(|serial| connect(router.addresses[1], serial)).collect();
    router.wait_for_count("connections", "refused", 1);
    assert_eq!(router.status()["open_connections"], 4096);

    let web: Vec<_> =
        (0..513).map(|serial| connect(api.url["http://".len()..].parse().unwrap(), serial)).collect();
    web.iter().for_each(|stream| stream.set_nonblocking(true).unwrap());
    let count_closed = || web.iter().filter(|&(mut stream)| matches!(stream.read(&mut [0]), Ok(0))).count();
    assert_eq!(wait_for("one to be closed", || Some(count_closed()).filter(|&count| count > 0)), 1);
    assert_eq!(router.phone().dip("+447700900123").code(), 302);
}

#[test]
fn a_message_on_a_stream_has_its_size() {
    let site = Site::with_table(SAMPLE);
    let (router, _) = serve(&site, "");
    let head = from_caller("OPTIONS").replace("Content-Length: 0", "Content-Length: #####");
    let answers = [65_535, 65_536].map(|bytes| {
        let (mut stream, mut start, body) =
            (TcpStream::connect(router.addresses[1]).unwrap(), [0; 11], bytes - head.len());
        let message = head.replace("#####", &body.to_string()) + &"x".repeat(body);
        stream.write_all(message.as_bytes()).and_then(|()| stream.read_exact(&mut start)).is_ok()
            && start == *b"SIP/2.0 200"
    });
    assert_eq!(answers, [true, false]);
    router.wait_for_count("connections", "bad_framing", 1);
}

#[test]
fn peers_past_the_counted_ones_are_served() {
    let site = Site::with_table(SAMPLE);
    let address = |serial: usize| format!("127.1.{}.{}", serial / 200, 1 + serial % 200);
    let peer = |serial| format!("[[peer]]\nname = 'p{serial:04}'\nfrom = ['{}']\n", address(serial));
    let (router, _) = serve(&site, &(1..=1024).map(peer).collect::<String>());
    for serial in [1023, 1024] {
        assert_eq!(
            Phone::at(&format!("{}:0", address(serial)), router.address()).dip("+447700900123").code(),
            302
        );
    }
    let status = router.status();
    let served: Vec<_> =
        status["peers"].as_array().unwrap().iter().filter(|peer| peer["served"] == 1).collect();
    assert_eq!((served.len(), &served[0]["name"]), (1, &json!("p1023")));
}

#[test]
fn the_oldest_closed_order_makes_room_for_a_new_one() {
    let site = Site::with_table(SAMPLE);
    let mut case = crate::orders::stored_case();
    case["steps"] = json!([]);
    std::fs::create_dir(site.path("data/orders")).unwrap();
    for serial in 0..50_000 {
        case["order"]["id"] = format!("{serial:022}").into();
        case["order"]["state"] = if serial == 0 { "pending" } else { "rejected" }.into();
        site.write(&format!("data/orders/{serial:022}.json"), case.to_string());
    }
    let (_router, api) = serve(&site, "");
    api.post(WRITE_TOKEN, "/v1/port-outs", json!({"number": "+447700900500", "rn": "5"})).ok();
    let kept = site.list("data/orders");
    assert_eq!((kept.len(), &kept[..2]), (50_000, &[0, 2].map(|serial| format!("{serial:022}.json"))[..]));
}

#[test]
fn fleet_status_says_when_it_leaves_nodes_out() {
    let nats = Nats::start(1);
    let node = nats::Node::new(&nats.table("a", ""));
    node.publish("--full -", SAMPLE);
    let report = |serial: usize| {
        let report = json!({"node": format!("n{serial}"), "instance": serial, "version": "", "alarms": []});
        assert!(
            nats.request(&format!("portway.portway.nodes.n{serial}"), report.to_string())["seq"].is_u64()
        );
    };
    for (serials, listed) in [(0..1023, (1023, false)), (1023..1025, (1024, true))] {
        serials.for_each(report);
        let ran = node.run("fleet status --json", "");
        assert_eq!((ran.stdout.lines().count(), ran.stderr.contains("left out")), listed, "{}", ran.stderr);
    }
}

#[test]
fn an_answer_has_thirty_two_records_at_most() {
    let peer = |net| {
        let to: Vec<_> = (1..=11).map(|host| format!("udp:127.0.{net}.{host}")).collect();
        format!("[[peer]]\nname = 'p{net}'\nfrom = ['127.0.0.{net}']\nto = {to:?}\n")
    };
    let config = "[enum]\nlisten = ['127.0.0.1']\nservices = ['sip']\n[[route]]\ndefault = true\nvia = ['p2', 'p3', 'p4']\n";
    let mut node = Node::new(&(config.to_owned() + &(1..=4).map(peer).collect::<String>()), SAMPLE);
    let name = Name::from_ascii(crate::enum_answers::name_of("+447700900123")).unwrap();
    let query = Message::query().add_query(Query::query(name, RecordType::NAPTR)).to_vec().unwrap();
    let [over_tcp, over_udp] =
        [Transport::Tcp, Transport::Udp].map(|way| node.query(CALLER, way, &query).unwrap());
    assert_eq!(Message::from_vec(&over_tcp[2..]).unwrap().answers.len(), 32);
    assert!(over_udp.len() <= 512 && Message::from_vec(&over_udp).unwrap().metadata.truncation);
}

#[test]
fn sixteen_contacts_of_a_redirect_are_read() {
    for (place, user) in [(16, "best"), (17, "other")] {
        let mut node = Node::new(&config("", "", "trusted = true"), SAMPLE);
        let contacts =
            format!("m: <sip:other@{B}>;q=0.1\r\n").repeat(place - 1) + &format!("m: <sip:best@{B}>\r\n");
        let redirect = call(&mut node).respond(302, &contacts);
        assert!(expect(node.handle(A, redirect), "ACK a, INVITE b").first_line().contains(user));
    }
}

#[test]
fn a_query_carries_sixteen_records_at_most() {
    let mut node = Node::new("[enum]\nlisten = ['127.0.0.1:53']", SAMPLE);
    let codes = [16, 17].map(|count| {
        let mut query = Message::query();
        query.add_query(Query::query(Name::from_ascii("e164.arpa.").unwrap(), RecordType::SOA));
        query.additionals =
            vec![Record::from_rdata(Name::root(), 0, RData::A(rdata::A::new(127, 0, 0, 1))); count];
        let answer = node.query(CALLER, Transport::Udp, &query.to_vec().unwrap()).unwrap();
        Message::from_vec(&answer).unwrap().metadata.response_code
    });
    assert_eq!(codes, [ResponseCode::NoError, ResponseCode::FormErr]);
}

#[test]
fn a_call_tries_sixteen_addresses_at_most() {
    let addresses = |net: u8| (1..=9).map(|host| format!("udp:127.0.{net}.{host}:5060")).collect::<Vec<_>>();
    let config = format!(
        "[sip]\nmode = 'proxy'\n[[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']\n[[peer]]\nname = 'a'\nto = {:?}\n\
         [[peer]]\nname = 'b'\nto = {:?}\n[[route]]\ndefault = true\nvia = ['a', 'b']",
        addresses(1),
        addresses(2)
    );
    let mut node = Node::new(&config, SAMPLE);
    let (mut sent, mut attempts) = (node.handle(CALLER, from_caller("INVITE")), 0);
    while let Some((invite, hop)) = sent.pop_if(|(message, _)| message.kind() == "INVITE") {
        attempts += 1;
        sent = node.handle(&hop.to_string(), invite.respond(503, ""));
    }
    assert_eq!((attempts, sent.last().unwrap().0.code()), (16, 500));
}

#[test]
fn retry_after_holds_for_an_hour_at_most() {
    let mut node = node();
    let first = call(&mut node);
    let second = expect(node.handle(A, first.respond(503, "Retry-After: 86400\r\n")), "ACK a, INVITE b");
    node.handle(B, second.respond(486, ""));
    node.wait(3_599_000);
    let message = expect(node.handle(CALLER, from_caller("MESSAGE")), "MESSAGE b");
    node.handle(B, message.respond(200, ""));
    node.wait(1000);
    call(&mut node);
}
