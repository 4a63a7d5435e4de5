//! The settings and shortcuts that make a datapath faster, on every datapath.

use std::net::SocketAddr;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};

use crate::on_each_datapath;
use crate::support::link::{phone_ip, router_ip};
use crate::support::router::Router;
use crate::support::sip::Phone;
use crate::support::{SAMPLE, Site, wait_for};

on_each_datapath!(
    acks_are_dropped_in_the_kernel_until_they_are_wanted,
    a_call_that_arrives_as_one_with_acks_is_not_dropped_with_them,
    a_worker_polls_only_for_as_long_as_it_is_told,
);

fn acks_are_dropped_in_the_kernel_until_they_are_wanted(io: &str) {
    for wanting in ["mode = 'proxy'", "filter_acks = false"] {
        let (site, callee) = (Site::with_table(SAMPLE), Phone::new(SocketAddr::new(router_ip(false), 0)));
        let configure = |setting: &str| {
            let peer = format!(
                "[[peer]]\nname = 'a'\nfrom = ['{}']\nto = ['udp:{}']\nignores_record_route = true",
                phone_ip(false),
                callee.address()
            );
            site.write(
                "portway.toml",
                format!("[sip]\n{setting}\n{peer}\n[[route]]\ndefault = true\nvia = ['a']"),
            )
        };
        configure("");
        let router = Router::start(&site, &["--io", io, "--config", "portway.toml"]);
        let phone = router.phone();
        let ack = phone.request("ACK", "+447700900123").replace(">\r\nCall-ID", ">;tag=callee\r\nCall-ID");
        // More than a stopped worker's socket or ring would hold.
        router.process.signal(Signal::SIGSTOP);
        (0..40_000).for_each(|_| phone.send(&ack));
        router.process.signal(Signal::SIGCONT);
        router.wait_for_count("outcomes", "ack", 40_000);
        assert_eq!(router.status()["drops"]["kernel"], 0);

        configure(wanting);
        site.run(&["reload"]).ok();
        if wanting.contains("proxy") {
            phone.send(&ack);
            assert_eq!(callee.receive().0.kind(), "ACK");
        } else {
            // Only a worker can tell who it is from.
            Phone::at(&format!("{}:0", crate::support::link::stranger_ip()), router.address()).send(&ack);
            router.wait_for_count("drops", "unknown_source", 1);
        }
    }
}

fn a_call_that_arrives_as_one_with_acks_is_not_dropped_with_them(io: &str) {
    let site = Site::with_table(SAMPLE);
    let router = Router::start(&site, &["--io", io, "--workers", "2"]);
    let phone = router.phone();
    let [ack, invite] =
        ["ACK", "INVITE"].map(|method| format!("{:400}", phone.request(method, "+447700900123")));
    setsockopt(&phone.socket, sockopt::UdpGsoSegment, &400).unwrap();
    for together in [[&*ack, &invite, &ack], [&invite, &ack, &ack]] {
        assert_eq!(phone.ask(together.concat()).code(), 302);
    }
    router.wait_for_count("outcomes", "ack", 4);
}

fn a_worker_polls_only_for_as_long_as_it_is_told(io: &str) {
    for (setting, polls) in [("", false), ("busy_poll = '20ms'", true)] {
        let site = Site::with_table(SAMPLE);
        site.write("portway.toml", setting);
        let router = Router::start(&site, &["--io", io, "--config", "portway.toml"]);
        let phone = router.phone();
        (0..50).for_each(|_| assert_eq!(phone.dip("+447700900123").code(), 302));
        let tasks = std::fs::read_dir(format!("/proc/{}/task", router.process.id())).unwrap();
        let stat = tasks
            .map(|task| task.unwrap().path().join("stat"))
            .find(|stat| std::fs::read_to_string(stat).unwrap().contains("(worker-0)"))
            .unwrap();
        wait_for("the worker to sleep", || {
            std::fs::read_to_string(&stat).unwrap().contains("(worker-0) S").then_some(())
        });
        assert_eq!(phone.dip("+447700900123").code(), 302);
        assert_eq!(
            Duration::from_nanos(router.status()["datapath"]["idle_polling_ns"].as_u64().unwrap())
                >= Duration::from_millis(20),
            polls
        );
    }
}
