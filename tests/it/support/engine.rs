//! The engine in-process, on a clock that the test sets. Nothing here opens a socket.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use portway::config::Config;
use portway::control::numbering;
use portway::engine::{Counter, CounterGroup, Counters, Engine, Local, Outbox, Packet, Secret};
use portway::import::{Faults, Format, Import, Input};
use portway::route::Routing;
use portway::store::{Changes, Options, Scrutiny, Store};

use super::sip::{Answer, request};

/// 2030-01-01T00:00:00Z.
pub const NOW: i64 = 1_893_456_000;
pub const CALLER: &str = "127.0.0.1:5070";

pub fn changes(store: &Store, csv: &str, now: i64) -> Changes {
    let (mut changes, mut faults) = (store.changes(now).unwrap(), Faults::default());
    let mut import =
        Import { format: &Format::default(), changes: &mut changes, faults: &mut faults, progress: &|_| {} };
    import.read(Input { name: "test".to_owned(), bytes: &mut csv.as_bytes(), receipt: None }).unwrap();
    faults.finish().unwrap();
    changes
}

pub struct Node {
    pub now: i64,
    pub routing: Routing,
    pub engine: Engine,
    pub counters: Arc<Counters>,
    outbox: Outbox,
    directory: tempfile::TempDir,
}

impl Node {
    /// An empty `table` gives a node with no table at all.
    pub fn new(config: &str, table: &str) -> Self {
        let policy =
            Config::parse(config, Path::new("test.toml")).unwrap_or_else(|error| panic!("{error}")).policy;
        let counters = Arc::<Counters>::default();
        let mut node = Self {
            now: NOW,
            routing: Routing { policy, numbering: None },
            engine: Engine::new(Secret([1; 16]), Arc::clone(&counters)),
            counters,
            outbox: Outbox::new(64),
            directory: tempfile::tempdir().unwrap(),
        };
        if !table.is_empty() {
            node.apply(table);
        }
        node
    }

    pub fn apply(&mut self, csv: &str) {
        let store = Store::new(self.directory.path());
        store.apply(changes(&store, csv, self.now), Options::default()).unwrap();
        self.routing.numbering = Some(numbering(&store.current(Scrutiny::Entries).unwrap()));
    }

    /// What is sent in return, and where to. It also checks that the packet is counted once.
    pub fn handle(&mut self, source: &str, bytes: impl AsRef<[u8]>) -> Vec<(Answer, SocketAddr)> {
        let before = self.packets_counted();
        let packet = Packet {
            bytes: bytes.as_ref(),
            source: source.parse().unwrap(),
            local: Local::default(),
            arrived_ns: 0,
        };
        self.outbox.clear();
        self.engine.handle(&self.routing, &packet, self.now, &mut self.outbox);
        assert_eq!(self.packets_counted(), before + 1);
        let text = |span| Answer(String::from_utf8_lossy(&self.outbox.bytes()[span]).into_owned());
        self.outbox
            .messages()
            .iter()
            .map(|message| (text(message.span.clone()), message.destination))
            .collect()
    }

    #[track_caller]
    pub fn ask(&mut self, bytes: impl AsRef<[u8]>) -> Answer {
        let mut answers = self.handle(CALLER, bytes);
        assert_eq!(answers.len(), 1, "{answers:#?}");
        answers.remove(0).0
    }

    /// The gist of the answer to an INVITE from `source`.
    #[track_caller]
    pub fn dip_from(&mut self, source: &str, uri: &str) -> String {
        self.handle(source, request("INVITE", uri, &format!("{source};branch=z9hG4bK1"))).remove(0).0.gist()
    }

    #[track_caller]
    pub fn dip(&mut self, uri: &str) -> String {
        self.dip_from(CALLER, uri)
    }

    fn packets_counted(&self) -> u64 {
        let per_packet = Counter::ALL
            .iter()
            .filter(|counter| matches!(counter.1, CounterGroup::Outcomes | CounterGroup::Drops));
        per_packet.map(|counter| self.counters.get(counter.0)).sum()
    }
}
