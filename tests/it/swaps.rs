//! A thousand swaps under checked load.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use portway::router::{Command, Routers};
use portway::store::{Options, Store};

use crate::on_each_datapath;
use crate::support::Site;
use crate::support::engine::changes;
use crate::support::generator::load::{self, Pace, Script};
use crate::support::generator::messages::Traffic;
use crate::support::generator::wire::Wire;
use crate::support::router::Router;

on_each_datapath!(a_thousand_swaps_lose_no_call_mix_no_answer_and_leave_memory_flat);

const SWAPS: u64 = 1000;
/// Few, since each keeps its last 256 ports, and every swap rewrites them.
const NUMBERS: u64 = 20;
const FIRST_NUMBER: u64 = 447_700_900_000;
const FIRST_RN: u64 = 447_990_000;

/// Every swap gives every number the same new RN, so an RN tells which table answered.
fn rows(version: u64) -> String {
    (0..NUMBERS).fold("number,rn\n".to_owned(), |rows, n| {
        rows + &format!("+{},+{}\n", FIRST_NUMBER + n, FIRST_RN + version)
    })
}

struct Versions<'a> {
    /// The latest version that has been confirmed live.
    confirmed: &'a AtomicU64,
    confirmed_when_dialled: HashMap<u64, u64>,
    /// The newest version in any answer so far.
    newest_seen: u64,
    seen_when_dialled: HashMap<u64, u64>,
    distinct: u64,
}

impl Script for Versions<'_> {
    fn number(&mut self, call: u64) -> u64 {
        self.confirmed_when_dialled.insert(call, self.confirmed.load(SeqCst));
        self.seen_when_dialled.insert(call, self.newest_seen);
        FIRST_NUMBER + call % NUMBERS
    }

    /// A call never gets a table older than one that was confirmed, or that any number had
    /// answered from, before it was dialled. A half-applied delta would break the second.
    fn is_right(&mut self, call: u64, _: u64, rn: Option<Option<u64>>) -> bool {
        let oldest =
            self.confirmed_when_dialled.remove(&call).max(self.seen_when_dialled.remove(&call)).unwrap();
        let Some(version) = rn.flatten().map(|rn| rn - FIRST_RN) else { return false };
        self.distinct += u64::from(version > self.newest_seen);
        self.newest_seen = self.newest_seen.max(version);
        (oldest..=self.confirmed.load(SeqCst) + 1).contains(&version)
    }
}

fn a_thousand_swaps_lose_no_call_mix_no_answer_and_leave_memory_flat(io: &str) {
    let site = Site::with_table(&rows(0));
    site.write("portway.toml", "");
    let router = Router::start(&site, &["--io", io, "--workers", "2", "--config", "portway.toml"]);
    let (store, routers) = (Store::new(site.path("data")), Routers::of(&site.path("data")));
    let confirmed = AtomicU64::new(0);
    let footprint = || {
        let count = |what: &str| format!("/proc/{}/{what}", router.process.id());
        let mapped = std::fs::read_to_string(count("maps")).unwrap().matches(".snapshot").count();
        (router.process_figure("RssAnon"), mapped, std::fs::read_dir(count("fd")).unwrap().count())
    };

    std::thread::scope(|scope| {
        let swapper = scope.spawn(|| {
            let mut early = None;
            for version in 1..=SWAPS {
                let rows = changes(&store, &rows(version), portway::live::now());
                if version % 100 == 0 {
                    store.build(rows, Options::default())
                } else {
                    store.apply(rows, Options::default())
                }
                .unwrap();
                assert_eq!(routers.ask::<u64>(Command::Refresh).unwrap(), [version + 1]);
                confirmed.store(version, SeqCst);
                routers.ask::<Vec<String>>(Command::Reload).unwrap();
                early = early.or_else(|| (version == 200).then(footprint));
            }
            (early.unwrap(), footprint())
        });
        let mut script = Versions {
            confirmed: &confirmed,
            confirmed_when_dialled: HashMap::new(),
            newest_seen: 0,
            seen_when_dialled: HashMap::new(),
            distinct: 0,
        };
        let report = load::run(
            Traffic::Mixed,
            Wire::udp(None, router.address()).unwrap(),
            Pace::Window(16),
            &mut script,
            |_, _| swapper.is_finished(),
        )
        .unwrap();
        let (early, late) = swapper.join().unwrap();
        assert_eq!((report.wrong, report.lost, report.first_wrong), (0, 0, None));
        assert!(script.distinct > SWAPS / 10, "the load saw only {} of the swaps", script.distinct);
        assert!(
            late.0 < early.0 + 1024 && late.1 == 1 && late.2 <= early.2 + 4,
            "{early:?} grew to {late:?}"
        );
    });
}
