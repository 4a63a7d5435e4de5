//! A caller and two next hops, and checks of what a proxy sends them.

use std::net::SocketAddr;

use portway::engine::Counter;

use super::SAMPLE;
use super::engine::{CALLER, Node};
use super::sip::{Answer, request};

pub const A: &str = "127.0.0.2:5060";
pub const B: &str = "127.0.0.3:5060";
pub const URI: &str = "sip:+447700900123@127.0.0.1:5060";

/// A caller, and a default route by way of peers a and b. Each argument adds keys to that table.
pub fn config(sip: &str, caller: &str, a: &str) -> String {
    format!(
        "[sip]\nmode = 'proxy'\n{sip}\n[[peer]]\nname = 'caller'\nfrom = ['127.0.0.1']\n{caller}\n[[peer]]\nname = 'a'\nto = ['udp:{A}']\n{a}\n\
         [[peer]]\nname = 'b'\nto = ['udp:{B}']\n[[route]]\ndefault = true\nvia = ['a', 'b']\n"
    )
}

pub fn node() -> Node {
    Node::new(&config("", "", ""), SAMPLE)
}

pub fn from_caller(method: &str) -> String {
    request(method, URI, &format!("{CALLER};branch=z9hG4bK1"))
}

type Sent = Vec<(Answer, SocketAddr)>;

fn name_of(address: &SocketAddr) -> String {
    [(CALLER, "caller"), (A, "a"), (B, "b")]
        .iter()
        .find(|known| known.0 == address.to_string())
        .map_or(address.to_string(), |known| known.1.to_owned())
}

/// Checks what was sent, as in `100 caller, INVITE a`, and returns the last message.
#[track_caller]
pub fn expect(sent: Sent, expected: &str) -> Answer {
    let summary: Vec<String> =
        sent.iter().map(|(message, to)| format!("{} {}", message.kind(), name_of(to))).collect();
    assert_eq!(summary.join(", "), expected, "{sent:#?}");
    sent.last().map_or(Answer(String::new()), |last| last.0.clone())
}

/// Checks what the timers send in the next while, as in `500 INVITE a`, and returns the last message.
#[track_caller]
pub fn expect_later(node: &mut Node, milliseconds: u64, expected: &str) -> Answer {
    let sent = node.wait(milliseconds);
    let summary: Vec<String> =
        sent.iter().map(|(at, message, to)| format!("{at} {} {}", message.kind(), name_of(to))).collect();
    assert_eq!(summary.join(", "), expected);
    sent.last().map_or(Answer(String::new()), |last| last.1.clone())
}

#[track_caller]
pub fn expect_drained(node: &mut Node) {
    expect_later(node, 40_000, "");
    assert_eq!(
        (node.counters.get(Counter::Transactions), node.counters.get(Counter::TransactionBytes)),
        (0, 0)
    );
}

#[track_caller]
pub fn call(node: &mut Node) -> Answer {
    expect(node.handle(CALLER, from_caller("INVITE")), "100 caller, INVITE a")
}

/// A request inside the dialog that `invite` set up.
pub fn in_dialog(invite: &Answer, method: &str, uri: &str, is_from_caller: bool) -> String {
    let (mut from, mut to) =
        (invite.header("From").to_owned(), format!("{};tag=callee", invite.header("To")));
    let mut routes = invite.headers("Record-Route");
    if is_from_caller {
        routes.reverse()
    } else {
        std::mem::swap(&mut from, &mut to)
    }
    let via = if is_from_caller { CALLER } else { A };
    let routes = routes.join(", ");
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {via};branch=z9hG4bK{method}\r\nRoute: {routes}\r\nFrom: {from}\r\nTo: {to}\r\nCall-ID: call-1\r\nCSeq: 2 {method}\r\n\r\n"
    )
}
