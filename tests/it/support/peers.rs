//! Kamailio and Knot DNS, from Debian's packages, on loopback.

use std::net::SocketAddr;

use super::router::Process;
use super::sip::Phone;
use super::{Site, wait_for};

/// A proxy that runs `initial` on each new INVITE.
pub fn kamailio(
    site: &Site,
    address: SocketAddr,
    modules: &[&str],
    initial: &str,
    further_routes: &str,
) -> Process {
    let modules: String = ["tm", "sl", "pv", "rr"]
        .iter()
        .chain(modules)
        .map(|name| format!("loadmodule \"{name}.so\"\n"))
        .collect();
    let script = format!(
        "children=1\nlisten=udp:{address}\ndisable_tcp=yes\nauto_aliases=no\ndns=no\nrev_dns=no\n{modules}\
         request_route {{ if (method == \"OPTIONS\") {{ sl_send_reply(\"200\", \"OK\"); exit; }}\n\
         if (!loose_route() && method == \"INVITE\") {{ record_route(); {initial} }} t_relay(); }}\n{further_routes}\n"
    );
    let mut command = site.tool("/usr/sbin/kamailio");
    let process = Process::start(
        site,
        command.args(["-DD", "-E", "-Y", ".", "-f"]).arg(site.write("kamailio.cfg", script)),
    );
    let phone = Phone::new(address);
    phone.socket.set_nonblocking(true).unwrap();
    wait_for("Kamailio", || {
        phone.send(phone.request("OPTIONS", "ping"));
        phone.socket.recv(&mut [0; 2048]).ok()
    });
    process
}

/// Serves the site's file `zone` as `domain`.
pub fn knot(site: &Site, address: SocketAddr, domain: &str) -> Process {
    let (here, port) = (site.path("").display().to_string(), address.port());
    let server =
        format!("server:\n  rundir: {here}\n  listen: 127.0.0.1@{port}\ndatabase:\n  storage: {here}\n");
    site.write("knot.conf", format!("{server}log:\n  - target: stderr\n    any: info\nzone:\n  - domain: {domain}\n    file: {here}/zone\n"));
    let mut knot = Process::start(site, site.tool("/usr/sbin/knotd").args(["-c", "knot.conf"]));
    knot.wait_for_log("loaded, serial");
    knot.wait_for_log("server started");
    knot
}
