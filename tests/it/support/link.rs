//! Where a test's router and phones are: both on loopback, or for AF_XDP in two network namespaces of
//! the test's own, joined by a veth pair. The namespaces have no names, so they end with the test.

use std::cell::RefCell;
use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;
use std::process::Command;

use nix::sched::{CloneFlags, unshare};

use super::{Ran, is_root, wait_for};

/// Both ends of the pair have this name, and this many queues.
pub const INTERFACE: &str = "wire";
pub const QUEUES: usize = 3;
pub const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

thread_local! {
    static ROUTER_NAMESPACE: RefCell<Option<File>> = const { RefCell::new(None) };
}

/// Runs a test with its thread, and all that it starts but the router, in the phones' namespace.
pub fn over_a_link(test: impl FnOnce()) {
    if !is_root() {
        return;
    }
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    ROUTER_NAMESPACE.set(Some(File::open("/proc/thread-self/ns/net").unwrap()));
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    let (end, router) =
        (format!("{INTERFACE} numtxqueues {QUEUES} numrxqueues {QUEUES}"), router_namespace().unwrap());
    at_phones(&format!(
        "ip link add {end} type veth peer name {end} address 02:00:00:00:00:01 netns {router}"
    ));
    for (run, hosts) in [(at_router as fn(&str) -> String, [1, 3]), (at_phones, [2, 4])] {
        run("ip link set lo up");
        // The last of them is the one that the kernel sends from.
        for host in hosts.into_iter().rev() {
            run(&format!("ip address add {}/64 dev {INTERFACE} nodad", on_link(host, true)));
        }
        for host in hosts {
            run(&format!("ip address add {}/24 dev {INTERFACE}", on_link(host, false)));
        }
        run(&format!("ip link set {INTERFACE} up"));
    }
    for run in [at_router, at_phones] {
        wait_for("the link", || run(&format!("ip link show {INTERFACE}")).contains("state UP").then_some(()));
    }
    test();
}

fn router_namespace() -> Option<String> {
    ROUTER_NAMESPACE
        .with_borrow(|file| Some(format!("/proc/{}/fd/{}", std::process::id(), file.as_ref()?.as_raw_fd())))
}

pub fn is_linked() -> bool {
    router_namespace().is_some()
}

/// `program`, to be run where the router is.
pub fn beside_router(program: &str) -> Command {
    let Some(namespace) = router_namespace() else { return Command::new(program) };
    let mut command = Command::new("nsenter");
    command.args([&format!("--net={namespace}"), program]);
    command
}

#[track_caller]
pub fn at_router(line: &str) -> String {
    let (program, arguments) = line.split_once(' ').unwrap();
    Ran::of(beside_router(program).args(arguments.split(' ')), b"").ok()
}

#[track_caller]
pub fn at_phones(line: &str) -> String {
    let (program, arguments) = line.split_once(' ').unwrap();
    Ran::of(Command::new(program).args(arguments.split(' ')), b"").ok()
}

/// From the ranges that RFC 2544 and RFC 5180 set aside for tests. Odd hosts are the router's, even ones the phones'.
pub fn on_link(host: u8, is_ipv6: bool) -> IpAddr {
    if is_ipv6 {
        Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, host.into()).into()
    } else {
        Ipv4Addr::new(198, 18, 0, host).into()
    }
}

fn address(host: u8, is_ipv6: bool) -> IpAddr {
    match (is_linked(), is_ipv6) {
        (true, _) => on_link(host, is_ipv6),
        (false, true) => Ipv6Addr::LOCALHOST.into(),
        (false, false) => Ipv4Addr::new(127, 0, 0, if host <= 2 { 1 } else { host }).into(),
    }
}

pub fn router_ip(is_ipv6: bool) -> IpAddr {
    address(1, is_ipv6)
}

pub fn second_router_ip() -> IpAddr {
    address(3, false)
}

pub fn phone_ip(is_ipv6: bool) -> IpAddr {
    address(2, is_ipv6)
}

pub fn stranger_ip() -> IpAddr {
    address(4, false)
}

/// A listener on loopback stands for one at the router's address.
pub fn place_listener(listener: &str) -> String {
    listener
        .replace("127.0.0.1", &router_ip(false).to_string())
        .replace("[::1]", &format!("[{}]", router_ip(true)))
}

/// A configuration as a test on loopback has it, with what a link needs: its interface, and the
/// phones as a peer, since only loopback is one by default.
pub fn complete_config(text: &str) -> String {
    let phones = format!("[[peer]]\nname = 'phones'\nfrom = ['{}', '{}']\n", phone_ip(false), phone_ip(true));
    format!(
        "{text}\n{}[xdp]\ninterfaces = ['{INTERFACE}']\n",
        if text.contains("[[peer]]") { "" } else { &phones }
    )
}
