//! `portway demo`: a real router on a temporary table, dipped over a real socket.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;

use super::{Output, logging};
use crate::config::{DEFAULT_HTTP_PORT, HttpListener, ListenAddress};
use crate::import::{Faults, Format, Import, Input};
use crate::live::now;
use crate::route::Transport;
use crate::router::{Command, Router, Routers, Settings};
use crate::sip::DEFAULT_PORT;
use crate::store::{Options, Store};

/// Numbers from the ranges that Ofcom keeps for drama.
const SAMPLE: &str = "\
number,rn,carrier,target
+447700900*,,Range Holder,
+447700900123,+447992000,Recipient,
+441632960123,500456,Fixed Recipient,
+449098790*,,,!
";
const LIVE_PORT: &str = "number,rn,carrier\n+447700900124,+447993000,New Recipient\n";

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  portway demo
  portway demo --listen udp:127.0.0.1:5070")]
pub struct Args {
    /// The address to answer on [default: udp:127.0.0.1:5060, or a free port if that is taken]
    #[arg(long, value_name = "udp:ADDR:PORT")]
    listen: Option<ListenAddress>,
}

pub fn run(args: Args, output: &mut Output) -> anyhow::Result<()> {
    logging::start(tracing::Level::ERROR);
    let directory = tempfile::Builder::new().prefix("portway-demo-").tempdir()?;
    let store = Store::new(directory.path());
    apply(&store, "sample.csv", SAMPLE)?;

    let usual = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT));
    let free = || if UdpSocket::bind(usual).is_ok() { usual } else { (Ipv4Addr::LOCALHOST, 0).into() };
    let listen = vec![args.listen.map_or_else(|| (Transport::Udp, free()), |address| address.0)];
    anyhow::ensure!(listen[0].0 == Transport::Udp, "the demo dips over UDP; give a udp: address");
    let http_port =
        TcpListener::bind((Ipv4Addr::LOCALHOST, DEFAULT_HTTP_PORT)).map_or(0, |_| DEFAULT_HTTP_PORT);
    let router = Router::start(Settings {
        http: Some(HttpListener { address: (Ipv4Addr::LOCALHOST, http_port).into(), is_tls: false }),
        data: Some(store.root().to_owned()),
        listen,
        workers: Some(1),
        ..Settings::default()
    })?;
    let mut address = router.addresses().0[0].address;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            std::net::Ipv6Addr::LOCALHOST.into()
        });
    }
    let page = router.http_listeners()[0];
    std::thread::scope(|scope| {
        let running = scope.spawn(|| router.run());
        let shown = show(&store, address, page, output);
        if shown.is_err() {
            nix::sys::signal::kill(nix::unistd::Pid::this(), nix::sys::signal::SIGTERM)?;
        }
        running.join().map_err(|_| anyhow::anyhow!("the router panicked"))?.and(shown)
    })
}

fn show(store: &Store, address: SocketAddr, page: HttpListener, output: &mut Output) -> anyhow::Result<()> {
    output.line(format_args!("Portway is answering SIP on udp:{address} from this table:\n"))?;
    SAMPLE.lines().try_for_each(|line| output.line(format_args!("    {line}")))?;
    for (what, user) in [
        ("A ported mobile", "+447700900123"),
        ("A ported landline, with a local routing number", "+441632960123"),
        ("A mobile that is not ported", "+447700900124"),
        ("A barred number", "+449098790123"),
    ] {
        output.line(format_args!("\n{what}\n{}", dip(address, user)?))?;
    }

    let started = Instant::now();
    apply(store, "port.csv", LIVE_PORT)?;
    Routers::of(store.root()).ask::<Option<u64>>(Command::Refresh)?;
    let took = started.elapsed().as_secs_f64() * 1000.0;
    output.line(format_args!(
        "\nNow +447700900124 ports while the router runs: live in {took:.1} ms\n{}",
        dip(address, "+447700900124")?
    ))?;

    let (data, invite_file) = (store.root().display(), store.root().join("invite.sip"));
    std::fs::write(&invite_file, invite(address, "+447700900123"))?;
    let program = std::env::current_exe().unwrap_or_else(|_| "portway".into());
    let program = std::env::current_dir()
        .ok()
        .and_then(|here| Some(Path::new(".").join(program.strip_prefix(here).ok()?)))
        .unwrap_or(program);
    let (program, invite_file, ip, port) =
        (program.display(), invite_file.display(), address.ip(), address.port());
    output.line(format_args!(
        "\nTry these in another terminal:\n\n    \
         bash -c 'exec 3<>/dev/udp/{ip}/{port}; cat {invite_file} >&3; dd bs=64k count=1 status=none <&3'\n    \
         {program} route --data {data} tel:+447700900123\n    \
         printf 'number,rn\\n+447700900123,+447994000\\n' | {program} apply --data {data} -\n    \
         {program} status --data {data}\n\n\
         The status page is at {page}/\n\
         Press Ctrl-C to stop."
    ))?;
    output.flush()
}

fn apply(store: &Store, name: &str, rows: &str) -> anyhow::Result<()> {
    let (mut changes, mut faults) = (store.changes(now())?, Faults::default());
    let mut import =
        Import { format: &Format::default(), changes: &mut changes, faults: &mut faults, progress: &|_| {} };
    import.read(Input { name: name.to_owned(), bytes: &mut rows.as_bytes(), arrival: None })?;
    faults.finish()?;
    store.apply(changes, Options::default())?;
    Ok(())
}

fn invite(router: SocketAddr, user: &str) -> String {
    format!(
        "INVITE sip:{user}@{router};user=phone SIP/2.0\r\n\
         Via: SIP/2.0/UDP demo.invalid;branch=z9hG4bK{user};rport\r\n\
         Max-Forwards: 70\r\n\
         From: <sip:+441632960001@demo.invalid>;tag=demo\r\n\
         To: <sip:{user}@{router}>\r\n\
         Call-ID: {user}@demo.invalid\r\n\
         CSeq: 1 INVITE\r\n\
         Content-Length: 0\r\n\r\n"
    )
}

/// Sends an INVITE, and returns its first line and the lines of the answer that matter.
fn dip(router: SocketAddr, user: &str) -> anyhow::Result<String> {
    let socket = UdpSocket::bind((router.ip(), 0))?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    let request = invite(router, user);
    socket.send_to(request.as_bytes(), router)?;
    let mut answer = [0; 2048];
    let length =
        socket.recv(&mut answer).context("the router did not answer; it serves only loopback addresses")?;
    let answer = String::from_utf8_lossy(&answer[..length]);
    let telling = answer.lines().filter(|line| line.starts_with("SIP/2.0") || line.starts_with("Contact:"));
    let lines = request
        .lines()
        .take(1)
        .map(|line| format!("  -> {line}"))
        .chain(telling.map(|line| format!("  <- {line}")));
    Ok(lines.collect::<Vec<_>>().join("\n"))
}
