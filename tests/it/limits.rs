//! Stated limits, at their bound and just past it. Those that need a feature's own set-up are tried with that feature.

use hickory_proto::op::{Message, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType, rdata};
use portway::route::Transport;
use serde_json::json;

use crate::support::calls::{A, B, call, expect, from_caller, node};
use crate::support::engine::{CALLER, Node};
use crate::support::web::{WRITE_TOKEN, serve};
use crate::support::{PORTWAY, Ran, SAMPLE, Site};

/// With 1 GiB of address space and 20 seconds of processor time, so that a refusal cannot be a slow or greedy one.
fn capped(site: &Site, arguments: &str) -> Ran {
    let mut command = site.tool("prlimit");
    Ran::of(command.args(["--as=1073741824", "--cpu=20", PORTWAY]).args(arguments.split(' ')), b"")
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
fn a_json_delta_and_a_key_have_their_sizes() {
    let site = Site::with_table(SAMPLE);
    let (_router, api) = serve(&site, "");
    let delta = json!({"rows": [{"number": "+441"}]}).to_string();
    let send = |bytes: usize, key: usize| {
        let (key, padding) =
            (format!("Idempotency-Key: {}", "k".repeat(key)), " ".repeat(bytes - delta.len()));
        api.send(
            WRITE_TOKEN,
            "/v1/deltas",
            &["-H", "Content-Type: application/json", "-H", &key],
            delta.clone() + &padding,
        )
    };
    send((2 << 20) + 1, 255).refused(413, &[]);
    send(100, 256).refused(400, &["255"]);
    assert_eq!(send(2 << 20, 255).ok()["generation"], 2);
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
