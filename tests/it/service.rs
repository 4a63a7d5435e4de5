//! The router as a service, with the test in systemd's place. `tools/check-package` uses the real one.

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

use crate::proxy_wire::proxy;
use crate::support::generator::load::{self, Pace};
use crate::support::generator::messages::Traffic;
use crate::support::generator::table::Generated;
use crate::support::generator::wire::Wire;
use crate::support::link::{INTERFACE, at_router, beside_router, over_a_link, router_ip};
use crate::support::router::{Process, Router};
use crate::support::sip::Phone;
use crate::support::{PORTWAY, SAMPLE, Site, is_root, own_address, wait_for};

struct Manager<'a> {
    site: &'a Site,
    socket: UnixDatagram,
    /// The descriptor store.
    kept: Vec<(String, RawFd)>,
}

impl<'a> Manager<'a> {
    fn new(site: &'a Site) -> Self {
        let socket = UnixDatagram::bind(site.path("notify")).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        Self { site, socket, kept: Vec::new() }
    }

    /// Returns once it is ready.
    fn start(&mut self, arguments: &str, environment: &[(&str, &str)]) -> Process {
        // By way of high numbers, since one's place may be another's present number.
        let moves: String = self
            .kept
            .iter()
            .enumerate()
            .map(|(at, (_, kept))| format!("exec {}<&{kept} {kept}<&-; ", 900 + at))
            .collect();
        let places: String =
            (0..self.kept.len()).map(|at| format!("exec {}<&{}-; ", 3 + at, 900 + at)).collect();
        let names: Vec<&str> = self.kept.iter().map(|kept| &*kept.0).collect();
        let mut command = beside_router("bash");
        command.current_dir(self.site.path(""));
        command.args([
            "-c",
            &format!(
                "{moves}{places}LISTEN_PID=$$ WATCHDOG_PID=$$ exec {PORTWAY} serve --data data {arguments}"
            ),
        ]);
        command
            .env("NOTIFY_SOCKET", self.site.path("notify"))
            .env("INVOCATION_ID", "1")
            .envs(environment.iter().copied());
        if !names.is_empty() {
            command.env("LISTEN_FDS", names.len().to_string()).env("LISTEN_FDNAMES", names.join(":"));
        }
        let process = Process::start(self.site, &mut command);
        self.wait_for("READY=1");
        process
    }

    #[track_caller]
    fn wait_for(&mut self, needle: &str) -> String {
        loop {
            let (mut buffer, mut control) = ([0; 1024], nix::cmsg_space!(RawFd));
            let mut data = [IoSliceMut::new(&mut buffer)];
            let received =
                recvmsg::<()>(self.socket.as_raw_fd(), &mut data, Some(&mut control), MsgFlags::empty())
                    .expect(needle);
            let passed = received.cmsgs().unwrap().find_map(|message| {
                if let ControlMessageOwned::ScmRights(fds) = message { Some(fds[0]) } else { None }
            });
            let length = received.bytes;
            let notice = String::from_utf8_lossy(&buffer[..length]).into_owned();
            if notice.contains("FDSTOREREMOVE=1") {
                let removed =
                    self.kept.extract_if(.., |(name, _)| notice.contains(&format!("FDNAME={name}\n")));
                removed.for_each(|(_, descriptor)| nix::unistd::close(descriptor).unwrap());
            }
            self.kept.extend(passed.map(|fd| {
                (notice.lines().find_map(|line| line.strip_prefix("FDNAME=")).unwrap().to_owned(), fd)
            }));
            if notice.contains(needle) {
                return notice;
            }
        }
    }
}

#[test]
fn restarts_under_load_lose_no_call() {
    let (site, mut table, address) = (Site::new(), Generated { ported: 1000 }, own_address());
    table.write_csv(std::fs::File::create(site.path("table.csv")).unwrap()).unwrap();
    site.run(&["build", "table.csv"]).ok();
    let (mut manager, is_over) = (Manager::new(&site), AtomicBool::new(false));
    let arguments = |io: &str| format!("--io {io} --workers 2 --listen udp:{address} --listen tcp:{address}");
    let mut router = manager.start(&arguments("uring"), &[]);
    assert_eq!(manager.kept.len(), 4);
    assert!(manager.wait_for("STATUS=").contains("generation 1, 1000 rows"));

    std::thread::scope(|scope| {
        // The generator sends nothing twice.
        let load = scope.spawn(|| {
            load::run(
                Traffic::Mixed,
                Wire::udp(None, address).unwrap(),
                Pace::Window(100),
                &mut table,
                |elapsed, _| is_over.load(SeqCst) || elapsed.as_secs() > 120,
            )
        });
        for io in ["uring", "socket"].repeat(4) {
            wait_for("calls", || {
                (site.run(&["status", "--json"]).json()[0]["outcomes"]["redirected"].as_u64() > Some(200))
                    .then_some(())
            });
            router.signal(Signal::SIGTERM);
            assert!(router.wait().success());
            router = manager.start(&arguments(io), &[]);
        }
        is_over.store(true, SeqCst);
        let report = load.join().unwrap().unwrap();
        assert_eq!((report.wrong, report.lost, manager.kept.len()), (0, 0, 4));
    });
}

#[test]
fn a_card_keeps_its_xdp_program_through_restarts_until_it_is_no_longer_wanted() {
    over_a_link(|| {
        let (site, address) = (Site::with_table(SAMPLE), std::net::SocketAddr::new(router_ip(false), 5060));
        site.write("portway.toml", "");
        let (mut manager, phone) = (Manager::new(&site), Phone::new(address));
        let arguments =
            |io: &str| format!("--config portway.toml --io {io} --workers 1 --listen udp:{address}");
        let has_program = || at_router(&format!("ip link show {INTERFACE}")).contains("xdp");
        for (run, signal) in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGTERM].into_iter().enumerate() {
            let mut router = manager.start(&arguments("xdp"), &[]);
            assert_eq!(router.log().contains("needs no reset"), run > 0);
            assert!(run == 0 || phone.receive().0.code() == 302);
            assert_eq!(phone.dip("+447700900123").code(), 302);
            assert_eq!(site.run(&["status", "--json"]).json()[0]["datapath"]["xdp_received"], 1);
            router.signal(signal);
            router.wait();
            assert!(has_program());
            // It waits in the socket that the manager holds.
            phone.send(phone.request("INVITE", "+447700900123"));
        }
        let _router = manager.start(&arguments("socket"), &[]);
        assert_eq!((phone.receive().0.code(), has_program()), (302, false));
    });
}

#[test]
fn routers_on_one_host_pin_to_different_cores_and_under_a_quota_to_none() {
    over_a_link(|| {
        let cores = std::thread::available_parallelism().unwrap().get().min(2);
        let sites = [(); 2].map(|()| Site::with_table(SAMPLE));
        let routers = sites.each_ref().map(|site| Router::start(site, &["--workers", "1", "--io", "socket"]));
        let pinned = routers.each_ref().map(|router| router.status()["workers"][0]["core"].to_string());
        assert_eq!(std::collections::BTreeSet::from(pinned).len(), cores);

        let is_version_1 = std::path::Path::new("/sys/fs/cgroup/cpu").exists();
        let group = tempfile::tempdir_in(if is_version_1 { "/sys/fs/cgroup/cpu" } else { "/sys/fs/cgroup" });
        let quota = if is_version_1 { "cpu.cfs_quota_us" } else { "cpu.max" };
        let Some(group) = group.ok().map(|group| group.keep()).filter(|_| cores > 1) else {
            return eprintln!("SKIPPED: a quota needs two cores and a control group");
        };
        let site = Site::with_table(SAMPLE);
        let script = format!(
            "echo 100000 >{0}/{quota} && echo $$ >{0}/cgroup.procs && exec {PORTWAY} serve --data data --listen udp:127.0.0.1:0",
            group.display()
        );
        let limited = Router::from_command(&site, site.tool("sh").args(["-c", &script]));
        let (status, shown) = (limited.status(), site.run(&["status"]).ok());
        drop(limited);
        wait_for("the group to empty", || std::fs::remove_dir(&group).ok());
        assert!(status["workers"][0]["core"].is_null() && shown.contains("worker 0: not pinned"), "{shown}");
    });
}

#[test]
fn the_watchdog_is_fed_only_while_every_worker_runs() {
    if !is_root() {
        return;
    }
    let site = Site::with_table(SAMPLE);
    let mut manager = Manager::new(&site);
    let mut router = manager.start("--workers 2 --listen udp:127.0.0.1:0", &[("WATCHDOG_USEC", "400000")]);
    (0..2).for_each(|_| drop(manager.wait_for("WATCHDOG=1")));

    // Holds one thread still, as a debugger would.
    let tasks = std::fs::read_dir(format!("/proc/{}/task", router.id())).unwrap().map(|task| task.unwrap());
    let mut workers =
        tasks.filter(|task| std::fs::read_to_string(task.path().join("comm")).unwrap() == "worker-1\n");
    let worker =
        nix::unistd::Pid::from_raw(workers.next().unwrap().file_name().to_str().unwrap().parse().unwrap());
    nix::sys::ptrace::seize(worker, nix::sys::ptrace::Options::empty()).unwrap();
    nix::sys::ptrace::interrupt(worker).unwrap();
    nix::sys::wait::waitpid(worker, Some(nix::sys::wait::WaitPidFlag::__WALL)).unwrap();
    let complaints = |router: &Process| router.log().matches("makes no progress").count();
    let after_complaints = |router: &mut Process| {
        let before = complaints(router);
        wait_for("complaints", || (complaints(router) > before + 1).then_some(()));
        manager.socket.set_nonblocking(true).unwrap();
        std::iter::from_fn(|| manager.socket.recv(&mut [0; 256]).ok()).count()
    };
    after_complaints(&mut router);
    assert_eq!(after_complaints(&mut router), 0);

    nix::sys::ptrace::detach(worker, None).unwrap();
    manager.socket.set_nonblocking(false).unwrap();
    manager.wait_for("WATCHDOG=1");
}

#[test]
fn stopping_waits_for_ringing_calls_and_refuses_new_ones() {
    for is_answered in [true, false] {
        let (site, mut callee) = (Site::with_table(SAMPLE), Phone::new(own_address()));
        let limit = if is_answered { "drain_timeout = '5m'" } else { "drain_timeout = '300ms'" };
        let mut router: Router =
            proxy(&site, limit, "", &[format!("udp:{}", callee.address())], &["--workers", "2"]);
        let (caller, latecomer) = (router.phone(), router.phone());
        callee.router = router.address();
        assert_eq!(caller.dip("+447700900123").code(), 100);
        let invite = callee.receive().0;
        callee.send(invite.respond(180, ""));
        assert_eq!(caller.receive().0.code(), 180);

        router.process.signal(Signal::SIGTERM);
        router.process.wait_for_log("waiting for 1 open transaction(s)");
        if is_answered {
            assert_eq!(
                [
                    latecomer.dip("+447700900124").code(),
                    latecomer.ask(latecomer.request("OPTIONS", "ping")).code()
                ],
                [503; 2]
            );
            callee.send(invite.respond(200, ""));
            assert_eq!(caller.receive().0.code(), 200);
        }
        assert!(router.process.wait().success());
        assert_eq!(router.process.log().contains("giving up on 1 open"), !is_answered);
    }
}

#[test]
fn directories_under_a_groups_own_stay_writable_by_it() {
    use std::os::unix::fs::PermissionsExt;
    let site = Site::new();
    std::fs::create_dir(site.path("data")).unwrap();
    std::fs::set_permissions(site.path("data"), PermissionsExt::from_mode(0o2770)).unwrap();
    let script = format!("umask 077 && exec {PORTWAY} build --data data --skip-bad -");
    crate::support::Ran::of(site.tool("sh").args(["-c", &script]), format!("{SAMPLE}+44x4,1\n").as_bytes())
        .ok();
    for directory in ["data/tables", "data/generations", "data/rejects"] {
        assert_eq!(site.path(directory).metadata().unwrap().permissions().mode() & 0o7777, 0o2770);
    }
}
