//! Feeds that fetch, from nginx and from OpenSSH's server on loopback.

use std::fs::File;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;

use crate::feeds::{applied, wait_for_feed};
use crate::support::nats::{Nats, Node};
use crate::support::router::{Process, Router};
use crate::support::tables::gzip;
use crate::support::web::{WebServer, http};
use crate::support::{Ran, SAMPLE, Site, is_root, own_address, wait_for};

/// Under `out/`, whole at once, and as if it had been there for some hours.
fn publish(server: &Site, name: &str, rn: u32) {
    let text = format!("number,rn\n+447700900001,{rn}\n+4477009001{rn:02},{rn}\n");
    let draft =
        server.write("draft", if name.ends_with(".gz") { gzip(text.as_bytes()) } else { text.into_bytes() });
    let time = SystemTime::now() - Duration::from_secs(10_000 - u64::from(rn));
    File::open(&draft).unwrap().set_modified(time).unwrap();
    std::fs::create_dir_all(server.path("out")).unwrap();
    std::fs::rename(draft, server.path(&format!("out/{name}"))).unwrap();
}

fn listening(process: Process, address: SocketAddr) -> Process {
    wait_for("the server", || TcpStream::connect(address).ok());
    process
}

/// It wants the user `me` with the password `sesame`.
fn nginx(server: &Site, address: SocketAddr) -> Process {
    server.make_certificates(&["web"]);
    server.write("users", "me:{PLAIN}sesame\n");
    let root = server.path("").display().to_string();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {root};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
         http {{ access_log access.log; {temporary} server {{ listen {address} ssl; root out;
         ssl_certificate web.pem; ssl_certificate_key web.key; auth_basic x; auth_basic_user_file users;
         location = /latest {{ return 302 /ports.csv.gz; }} }} }}"
    );
    let config = server.write("nginx.conf", config);
    listening(
        Process::start(
            server,
            server.tool("/usr/sbin/nginx").args(["-e", "stderr", "-p", &root, "-c"]).arg(config),
        ),
        address,
    )
}

/// It lets this user in with the key `id`, which has the passphrase `sesame`. Its own key is in `known_hosts`.
fn sshd(server: &Site, address: SocketAddr) -> Process {
    for (name, passphrase) in [("host", ""), ("other", ""), ("id", "sesame")] {
        Ran::of(
            server.tool("ssh-keygen").args(["-q", "-t", "ed25519", "-a", "1", "-N", passphrase, "-f", name]),
            b"",
        )
        .ok();
    }
    for (file, key) in [("known hosts", "host.pub"), ("wrong hosts", "other.pub")] {
        let key = std::fs::read_to_string(server.path(key)).unwrap();
        server.write(file, format!("[{}]:{} {key}", address.ip(), address.port()));
    }
    std::fs::create_dir_all("/run/sshd").unwrap();
    let root = server.path("").display().to_string();
    let config = format!(
        "ListenAddress {address}\nHostKey {root}host\nAuthorizedKeysFile {root}id.pub\nPidFile none\nStrictModes no\nUsePAM no\n\
         PasswordAuthentication no\nKbdInteractiveAuthentication no\nSubsystem sftp internal-sftp\nForceCommand internal-sftp -R\n"
    );
    let config = server.write("sshd.conf", config);
    listening(
        Process::start(server, server.tool("/usr/sbin/sshd").args(["-D", "-e", "-f"]).arg(config)),
        address,
    )
}

fn start<'a>(site: &'a Site, keys: &str) -> Router<'a> {
    site.write("portway.toml", format!("[[feed]]\nname = 'ports'\nevery = '200ms'\n{keys}"));
    Router::start(site, &["--config", "portway.toml"])
}

#[test]
fn a_full_file_is_fetched_over_https_whenever_it_changes() {
    let (server, site, address) = (Site::new(), Site::with_table(SAMPLE), own_address());
    let web = nginx(&server, address);
    publish(&server, "ports.csv.gz", 1);
    let keys = format!("kind = 'full'\nurl = 'https://me@{address}/latest'\npassword_file = 'password'\n");
    let trusting = format!("{keys}ca = {:?}", server.path("ca.pem"));
    site.make_certificates(&[]);
    for (keys, password, cause) in
        [(&format!("{keys}ca = 'ca.pem'"), "sesame", "certificate"), (&trusting, "wrong", "401")]
    {
        site.write("password", password);
        let alarm = start(&site, keys).wait_for_alarm("feed_failing");
        assert!(alarm.contains(cause) && !alarm.contains(password), "{alarm}");
    }

    site.write("password", "sesame\n");
    let router = start(&site, &trusting);
    wait_for_feed(&router, "ports", ("file", "latest"));
    let answers = |status: &str| {
        std::fs::read_to_string(server.path("access.log")).unwrap().matches(&format!("\" {status} ")).count()
    };
    wait_for("conditional requests", || (answers("304") > 1).then_some(()));
    publish(&server, "ports.csv.gz", 2);
    wait_for("the new file", || (router.phone().dip("+447700900001").rn() == Some("2")).then_some(()));
    assert_eq!(site.lookup("+447700900101")["found"], false);

    // Neither a restart nor a rollback fetches it again.
    site.run(&["rollback"]).ok();
    drop(router);
    let (router, before) = (start(&site, &trusting), answers("304"));
    wait_for("conditional requests", || (answers("304") > before + 1).then_some(()));
    assert_eq!((answers("200"), applied(&site).len(), site.rows().len()), (2, 2, 4));
    drop(web);
    assert!(router.wait_for_alarm("feed_failing").contains("cannot fetch https://me@"));
}

#[test]
fn a_download_that_is_cut_or_may_be_is_never_applied() {
    let (site, stage) = (Site::with_table(SAMPLE), Arc::new(AtomicUsize::new(0)));
    let body = "number,rn\n+447700900001,1\n+447700900002,2\n";
    let shared = Arc::clone(&stage);
    let server = WebServer::start(move |_| match shared.load(SeqCst) {
        0 => http("200 OK", body).replace("+447700900002,2\n", ""),
        1 => format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1a\r\n{}\r\n", &body[..26]),
        2 => format!("HTTP/1.0 200 OK\r\n\r\n{}", &body[..26]),
        3 => http("302 Found\r\nLocation: /ports.csv", ""),
        4 => http("200 OK", "<html><body>Please log in</body></html>\n"),
        _ => http("200 OK", body),
    });
    site.write("token", "sesame");
    let router = start(
        &site,
        &format!("url = 'http://{}/ports.csv?key=secret'\ntoken_file = 'token'", server.address),
    );
    for cause in ["cut short", "chunk", "gives no length", "redirects more than 5", "web page"] {
        let alarm = wait_for(cause, || {
            Some(router.wait_for_alarm("feed_failing")).filter(|alarm| alarm.contains(cause))
        });
        assert!(!alarm.contains("secret") && applied(&site).is_empty(), "{alarm}");
        stage.fetch_add(1, SeqCst);
    }
    router.wait_for_no_alarm();
    assert!(server.requests.recv().unwrap().contains("authorization: Bearer sesame\n"));
    // With nothing to tell its versions apart, the content does.
    server.requests.try_iter().for_each(drop);
    server.requests.iter().take(3).for_each(drop);
    assert_eq!((applied(&site).len(), site.rows().len(), site.list("data/rejects/ports").len()), (1, 4, 1));
}

fn sftp_keys(server: &Site, address: SocketAddr, known_hosts: &str) -> String {
    let [out, key, known_hosts] =
        ["out", "id", known_hosts].map(|name| server.path(name).display().to_string());
    let password = server.write("password", "sesame\n");
    format!(
        "url = 'sftp://root@{address}{out}/*.gz'\nkey_file = '{key}'\npassword_file = {password:?}\nknown_hosts = '{known_hosts}'\n"
    )
}

#[test]
fn deltas_are_fetched_over_sftp_once_and_in_order() {
    if !is_root() {
        return;
    }
    let (server, site, address) = (Site::new(), Site::with_table(SAMPLE), own_address());
    let _sshd = sshd(&server, address);
    [("day-10.gz", 10), ("day-9.gz", 11), ("day-11.gz.part", 12), ("other.csv", 13)]
        .into_iter()
        .for_each(|(name, rn)| publish(&server, name, rn));
    let alarm = start(&site, &sftp_keys(&server, address, "wrong hosts")).wait_for_alarm("feed_failing");
    assert!(alarm.contains("Host key verification failed") && applied(&site).is_empty(), "{alarm}");

    let router = start(&site, &sftp_keys(&server, address, "known hosts"));
    wait_for_feed(&router, "ports", ("file", "day-10.gz"));
    // Half of an upload, which is then finished.
    let whole = gzip(b"number,rn\n+447700900001,14\n");
    server.write("out/day-11.gz", &whole[..whole.len() / 2]);
    assert!(
        wait_for_feed(&router, "ports", ("state", "refused"))["error"].to_string().contains("cut or damaged")
    );
    server.write("out/day-11.gz", &whole);
    File::open(server.path("out/day-9.gz")).unwrap().set_modified(SystemTime::now()).unwrap();
    wait_for_feed(&router, "ports", ("file", "day-11.gz"));

    publish(&server, "day-8.gz", 15);
    assert!(wait_for_feed(&router, "ports", ("state", "held"))["error"].to_string().contains("older than"));
    std::fs::remove_file(site.path("data/incoming/ports/day-8.gz")).unwrap();
    publish(&server, "day-12.gz", 16);
    wait_for_feed(&router, "ports", ("file", "day-12.gz"));
    assert_eq!(applied(&site), ["day-9.gz", "day-10.gz", "day-11.gz", "day-12.gz"]);
    assert_eq!(router.phone().dip("+447700900001").rn(), Some("16"));
}

#[test]
fn one_node_of_a_fleet_fetches_and_another_takes_over() {
    if !is_root() {
        return;
    }
    let (server, address, nats) = (Site::new(), own_address(), Nats::start(1));
    let _sshd = sshd(&server, address);
    let feed = format!(
        "[[feed]]\nname = 'ports'\nkind = 'full'\nevery = '200ms'\n{}",
        sftp_keys(&server, address, "known hosts")
    );
    let [a, b] = ["a", "b"].map(|name| Node::new(&format!("{feed}{}", nats.table(name, ""))));
    a.publish("--full -", SAMPLE);
    [("1.gz", 1), ("2.gz", 2)].into_iter().for_each(|(name, rn)| publish(&server, name, rn));
    let (first, second) = (a.serve(), b.serve());
    assert_eq!(wait_for_feed(&second, "ports", ("file", "2.gz"))["fetched_by"], "a");

    first.process.signal(Signal::SIGKILL);
    publish(&server, "3.gz", 3);
    wait_for_feed(&second, "ports", ("file", "3.gz"));
    drop(first);
    let first = a.serve();
    wait_for_feed(&second, "ports", ("fetched_by", "a"));
    publish(&server, "4.gz", 4);
    wait_for_feed(&first, "ports", ("file", "4.gz"));
    a.wait_until_level(2, 4);
    assert_eq!(applied(&b.site), ["2.gz", "3.gz", "4.gz"]);
    assert_eq!(
        [a.site.list("data/done/ports"), b.site.list("data/done/ports")],
        [&["2.gz", "4.gz"][..], &["3.gz"]]
    );
    assert_eq!(b.site.rows()[1..3], ["+447700900001,,4", "+447700900104,,4"]);
}
