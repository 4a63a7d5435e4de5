//! Three NATS servers and three routers under checked load, while one thing after another is killed or cut off.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::fleet::port;
use crate::support::generator::load::{self, Pace, Report};
use crate::support::generator::messages::Traffic;
use crate::support::generator::table::Generated;
use crate::support::generator::wire::Wire;
use crate::support::link::{at_router, over_a_link};
use crate::support::nats::{Nats, Node};
use crate::support::router::{Process, Router};
use crate::support::wait_for;

const TABLE: Generated = Generated { ported: 20_000 };

/// Calls that are never repeated, so that one lost datagram shows.
struct Load(Arc<AtomicBool>, JoinHandle<Report>);

impl Load {
    fn start(router: SocketAddr) -> Self {
        let is_over = Arc::new(AtomicBool::new(false));
        let seen = Arc::clone(&is_over);
        let has_ended = move |elapsed: Duration, _| {
            // Three generators that spun would starve the servers.
            std::thread::sleep(Duration::from_millis(2));
            seen.load(Relaxed) || elapsed.as_secs() > 300
        };
        Self(
            is_over,
            std::thread::spawn(move || {
                let wire = Wire::udp(None, router).unwrap();
                load::run(Traffic::Uniform, wire, Pace::Window(2), &mut { TABLE }, has_ended).unwrap()
            }),
        )
    }

    #[track_caller]
    fn finish(self) {
        self.0.store(true, Relaxed);
        let report = self.1.join().unwrap();
        assert!(
            report.right > 0 && (report.wrong, report.lost) == (0, 0),
            "{:?}",
            (report.lost, report.first_wrong)
        );
    }
}

/// Has the router killed as it is about to rename the next generation's manifest into place.
fn arm_to_die_in_mid_apply(node: &Node, router: &Router) -> Process {
    let mut threads =
        std::fs::read_dir(format!("/proc/{}/task", router.process.id())).unwrap().map(Result::unwrap);
    let follower = threads.find(|thread| {
        std::fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name == "follower\n")
    });
    let mut strace = node.site.tool("strace");
    strace
        .args(["-e", "trace=/^rename", "-e", "inject=/^rename:signal=KILL:when=2", "-p"])
        .arg(follower.unwrap().file_name());
    let mut strace = Process::start(&node.site, &mut strace);
    strace.wait_for_log("attached");
    strace
}

#[test]
fn no_call_is_lost_and_all_end_with_the_same_digest() {
    over_a_link(|| {
        let mut nats = Nats::start(3);
        let nodes = [("a", false), ("b", false), ("c", true)]
            .map(|(name, is_far)| Node::at(is_far, &nats.table(name, "snapshot_every = 4")));
        let [a, b, c] = &nodes;
        let [router_a, mut router_b, router_c] = nodes.each_ref().map(Node::serve);
        let mut csv = Vec::new();
        TABLE.write_csv(&mut csv).unwrap();
        a.publish("--full -", std::str::from_utf8(&csv).unwrap());
        a.wait_until_level(3, 1);
        let [load_a, load_b, load_c] =
            [&router_a, &router_b, &router_c].map(|router| Load::start(router.address()));
        // Each delta gives the number its own generation as its RN, and adds a row that no later one replaces.
        let mut generation = 1;
        let mut publish = |node: &Node| {
            generation += 1;
            let delta = format!("{}+4420{generation},1\n", port(generation));
            assert_eq!(node.publish("-", &delta)["generation"], generation);
            generation
        };
        let rn_at =
            |router: &Router| router.phone().dip("+447700900123").rn().unwrap().parse::<u64>().unwrap();
        publish(b);

        let leader = nats.log()["cluster"]["leader"].as_str().unwrap()[1..].parse::<usize>().unwrap();
        nats.servers[leader] = None;
        a.wait_until_level(3, publish(c));
        nats.revive(leader);

        load_b.finish();
        let _strace = arm_to_die_in_mid_apply(b, &router_b);
        let interrupted = publish(a);
        assert!(!router_b.process.wait().success());
        assert_eq!(b.site.lookup("+447700900123")["rn"], (interrupted - 1).to_string());
        let router_b = b.serve();
        let load_b = Load::start(router_b.address());
        let before_the_cut = publish(a);
        a.wait_until_level(3, before_the_cut);

        at_router(
            "nft add table inet cut { chain out { type filter hook output priority 0 ; meta l4proto tcp drop ; } ; }",
        );
        assert!(router_c.wait_for_alarm("fleet_lag").contains("NATS"));
        let cut_at = nats.log()["state"]["last_seq"].as_u64().unwrap();
        while nats.log()["state"]["first_seq"].as_u64() <= Some(cut_at + 1) {
            assert!(publish(a) < 100);
        }
        assert_eq!(rn_at(&router_c), before_the_cut);
        let seen = a.run("fleet status --json", "").json().remove(2);
        assert!(seen["state"] == "silent" && seen["lag"].as_u64() > Some(0), "{seen}");
        at_router("nft delete table inet cut");

        let last = publish(b);
        wait_for("the node that was cut off", || (rn_at(&router_c) == last).then_some(()));
        c.wait_until_level(3, last);
        [load_a, load_b, load_c].into_iter().for_each(Load::finish);
        for (node, router) in nodes.iter().zip([&router_a, &router_b, &router_c]) {
            router.wait_for_no_alarm();
            assert_eq!((rn_at(router), node.site.rows().len() as u64), (last, TABLE.ported + last));
            assert!(node.site.rows() == a.site.rows());
        }
    });
}
