//! An engine with a table and peers of every kind, and no sockets.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use portway::config::Config;
use portway::engine::{
    Addresses, Caches, Counter, CounterGroup, Counters, Endpoint, Engine, Local, Now, Outbox, Packet, Secret,
    Shard, record,
};
use portway::import::{Faults, Format, Import, ImportError, Input};
use portway::live::numbering;
use portway::route::Routing;
use portway::router::hops_of;
use portway::store::{Changes, Options, Store, Verification};

pub const TABLE: &str = include_str!("../../tests/fixtures/every-column.csv");
pub const NOW: i64 = 1_893_456_000;
/// A redirected peer, a trusted and legacy one, two that are proxied, and the next hop.
pub const SOURCES: [&str; 5] =
    ["192.0.2.1:5060", "192.0.2.2:5060", "192.0.2.3:5060", "[2001:db8::4]:5060", "192.0.2.5:5060"];

/// Every list of the configuration has these rows.
pub const LIST: &str =
    "number,rn,via,x_spid,caller\n+4416329*,,e nobody d,\"a;\"\"b\",\n+447700900555,+447992000,d,1,+44\n";

const CONFIG: &str = r#"
call_records = "unused"
network = { country = "GB", rn = ["+447991"], ranges = ["+4477009"], cic = ["0288"], override = "local" }
sip = { listen = ["udp:192.0.2.9:5060", "udp:[2001:db8::9]:5060", "tcp:192.0.2.9:5060"], redirect_expires = "1m" }
enum = { listen = ["192.0.2.9"], services = ["pstn:tel", "pstn:sip"] }
dialect.old = { ported = "{rn}{number};ocn={carrier};spid={x_spid}", number_form = "national", headers = { X-Spid = "{x_spid}" } }
peer = [
    { name = "a", from = ["192.0.2.1"], caller_check = { ranges = ["+4416"] } },
    { name = "b", from = ["192.0.2.2"], trusted = true, tenant = "t", dialect = "old", rn_prefixes = ["5xxxxx"] },
    { name = "c", from = ["192.0.2.3"], mode = "proxy", query = "on_release", ignores_record_route = true },
    { name = "d", from = ["2001:db8::4"], to = ["udp:[2001:db8::4]:5060"], mode = "redirect_ported", trusted = true },
    { name = "e", from = ["192.0.2.5"], to = ["udp:192.0.2.5:5060"], mode = "proxy", trusted = true, learn = true },
]
route = [{ own = true, via = ["e"] }, { rn = "+44799", via = ["e", "d"] }, { list = "lcr" }, { default = true, via = ["e", "d"] }]
rule = [
    { name = "invalid", caller_is = "invalid", action = "refuse", reason = "invalid" },
    { name = "listed", peers = ["b", "c"], caller_in = "lcr", action = "withhold" },
    { name = "ours", caller_is = "ours", number_not_in = "local", action = "report" },
]
"#;

static SETTING: LazyLock<(Routing, Addresses)> = LazyLock::new(|| {
    let config = Config::parse(CONFIG, "fuzz".as_ref()).unwrap();
    let addresses = Addresses(config.startup.listen.iter().copied().map(Endpoint::sip).collect());
    let hops = Arc::new(hops_of(&config.policy, &Default::default(), &addresses, &Default::default()));
    let directory = tempfile::tempdir().unwrap();
    let store = Store::new(directory.path());
    store.build(read(&store, &Format::default(), TABLE.as_bytes()).unwrap(), Options::default()).unwrap();
    for list in config.policy.lists() {
        let rows = read(&store, &Format::default(), LIST.as_bytes()).unwrap();
        store.build(rows.for_list(Some(list)), Options::default()).unwrap();
    }
    let numbering = numbering(&store.current(Verification::Entries).unwrap());
    (Routing { hops, ..Routing::new(config.policy, numbering) }, addresses)
});

pub fn read(store: &Store, format: &Format, mut file: &[u8]) -> Result<Changes, ImportError> {
    let (mut changes, mut faults) = (store.changes(NOW)?, Faults::default());
    let mut import = Import { format, changes: &mut changes, faults: &mut faults, progress: &|_| {} };
    import.read(Input { name: String::new(), bytes: &mut file, arrival: None })?;
    faults.finish().map(|_| changes)
}

pub struct Rig<'a> {
    pub routing: Routing,
    engine: Engine,
    counters: Arc<Counters>,
    outbox: &'a mut Outbox,
    now: Now,
}

pub fn with_rig(work: impl FnOnce(Rig)) {
    // Both are slow to make.
    thread_local!(static OUTBOX: std::cell::RefCell<Outbox> = Outbox::new(256).into());
    static MEMORY: LazyLock<Arc<Caches>> = LazyLock::new(Arc::default);
    let ((routing, addresses), counters) = (SETTING.clone(), Arc::<Counters>::default());
    routing.hops.iter().for_each(|hop| hop.health.take_out_of_service_until(0));
    let engine =
        Engine::new(Secret([1; 16]), addresses, Shard::ONLY, Arc::clone(&counters), Arc::clone(&MEMORY));
    let now = Now { unix_ns: NOW as u64 * 1_000_000_000, ticks_ms: 1_000_000 };
    OUTBOX.with_borrow_mut(|outbox| work(Rig { routing, engine, counters, outbox, now }));
}

impl Rig<'_> {
    /// Returns what is sent, and checks that the packet is counted once.
    pub fn handle(&mut self, source: &str, local: Local, bytes: &[u8]) -> Vec<(SocketAddr, Vec<u8>)> {
        let before = self.packets_counted();
        let packet = Packet { bytes, source: source.parse().unwrap(), local, arrived_ns: 0 };
        portway::engine::look_ahead(&self.routing, [packet].into_iter());
        self.engine.handle(&self.routing, &packet, self.now, self.outbox);
        assert_eq!(self.packets_counted(), before + 1);
        self.take_sent()
    }

    pub fn wait(&mut self, milliseconds: u64) -> Vec<(SocketAddr, Vec<u8>)> {
        self.now.ticks_ms += milliseconds;
        self.engine.handle_timers(&self.routing, self.now, self.outbox);
        self.take_sent()
    }

    fn take_sent(&mut self) -> Vec<(SocketAddr, Vec<u8>)> {
        let outbox = &mut *self.outbox;
        let sent = outbox
            .messages()
            .iter()
            .map(|sent| (sent.envelope.destination, outbox.bytes_of(sent).to_vec()))
            .collect();
        let outcomes = record::fields(&outbox.records.bytes).filter(|(name, _)| *name == "outcome");
        assert_eq!(outcomes.count() as u64, outbox.records.count);
        outbox.records.clear();
        outbox.take_tasks();
        outbox.clear();
        sent
    }

    fn packets_counted(&self) -> u64 {
        let counters = Counter::ALL
            .iter()
            .filter(|counter| matches!(counter.1, CounterGroup::Outcomes | CounterGroup::Drops));
        counters.map(|counter| self.counters.get(counter.0)).sum()
    }
}
