//! The engine in-process, on a clock that the test sets. Nothing here sends on a socket.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use portway::config::Config;
use portway::engine::{
    Addresses, BranchId, Counter, CounterGroup, Counters, Endpoint, Engine, Local, Now, Outbox, Outgoing,
    Packet, Protocol, Reply, Secret, Shard, Task, Waiter,
};
use portway::import::{Faults, Format, Import, Input};
use portway::live::numbering;
use portway::number::{Code, Number};
use portway::route::{Knowledge, RemoteAnswer, Routing, Transport};
use portway::router::hops_of;
use portway::store::{Changes, Options, Store, Verification};

use super::sip::{Answer, request};

/// 2030-01-01T00:00:00Z.
pub const NOW: i64 = 1_893_456_000;
pub const CALLER: &str = "127.0.0.1:5070";

pub fn changes(store: &Store, csv: &str, now: i64) -> Changes {
    changes_to(store, None, csv, now)
}

pub fn changes_to(store: &Store, list: Option<&str>, csv: &str, now: i64) -> Changes {
    let list = list.map(|name| name.parse().unwrap());
    let (mut changes, mut faults) = (store.changes(now).unwrap().for_list(list.as_ref()), Faults::default());
    let mut import =
        Import { format: &Format::default(), changes: &mut changes, faults: &mut faults, progress: &|_| {} };
    import.read(Input { name: "test".to_owned(), bytes: &mut csv.as_bytes(), arrival: None }).unwrap();
    faults.finish().unwrap();
    changes
}

/// A remote source's answer.
pub fn ported_to(rn: Option<&str>) -> impl FnOnce(Number) -> Option<RemoteAnswer> {
    move |number| {
        let (rn_context, cic, cic_context, carrier, rate_code) = Default::default();
        let rn = rn.map(|rn| Code::parse(rn.bytes()).unwrap());
        Some(RemoteAnswer {
            number,
            target: None,
            knowledge: Knowledge::Dipped,
            rn,
            rn_context,
            cic,
            cic_context,
            carrier,
            rate_code,
            extras: Box::default(),
            holds_until: NOW + 30,
        })
    }
}

pub struct Node {
    pub now: i64,
    pub ticks_ms: u64,
    /// What the last event sent.
    pub sent: Vec<Outgoing>,
    /// What has been asked for and not yet done.
    pub tasks: Vec<Task>,
    pub routing: Routing,
    pub engine: Engine,
    pub counters: Arc<Counters>,
    outbox: Outbox,
    directory: tempfile::TempDir,
}

impl Node {
    /// An empty `table` gives a node with no table at all.
    pub fn new(config: &str, table: &str) -> Self {
        Self::with_secret(config, table, Secret([1; 16]))
    }

    pub fn with_secret(config: &str, table: &str, secret: Secret) -> Self {
        let config = Config::parse(config, Path::new("test.toml")).unwrap_or_else(|error| panic!("{error}"));
        let (policy, addresses) =
            (config.policy, Addresses(config.startup.listen.into_iter().map(Endpoint::sip).collect()));
        let hops = Arc::new(hops_of(&policy, &Default::default(), &addresses, &Default::default()));
        let counters = Arc::<Counters>::default();
        portway::watch::CounterSlots::default().assign(&policy);
        let mut node = Self {
            now: NOW,
            ticks_ms: 1_000_000,
            sent: Vec::new(),
            tasks: Vec::new(),
            routing: Routing { hops, ..Routing::new(policy, None) },
            engine: Engine::new(secret, addresses, Shard::ONLY, Arc::clone(&counters), Arc::default()),
            counters,
            outbox: Outbox::new(256),
            // Syncing to a disk would take most of the time.
            directory: tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap(),
        };
        if !table.is_empty() {
            node.apply(table);
        }
        node
    }

    pub fn apply(&mut self, csv: &str) {
        self.change(|store, now| drop(store.apply(changes(store, csv, now), Options::default()).unwrap()));
    }

    pub fn build(&mut self, csv: &str) {
        let options = Options { force: true, ..Options::default() };
        self.change(|store, now| drop(store.build(changes(store, csv, now), options).unwrap()));
    }

    pub fn apply_to(&mut self, list: &str, csv: &str) {
        self.change(|store, now| {
            drop(store.apply(changes_to(store, Some(list), csv, now), Options::default()).unwrap())
        });
    }

    pub fn merge(&mut self) {
        self.change(|store, now| {
            store
                .prepare_merge(now)
                .unwrap()
                .into_iter()
                .for_each(|merged| assert!(store.finish_merge(merged).unwrap()))
        });
    }

    /// Changes the data directory, and answers from it as a router that has just started would.
    pub fn change(&mut self, change: impl FnOnce(&Store, i64)) {
        let store = Store::new(self.directory.path());
        change(&store, self.now);
        self.routing.numbering = numbering(&store.current(Verification::Entries).unwrap());
    }

    /// What is sent in return, and where to. It also checks that the packet is counted once.
    pub fn handle(&mut self, source: &str, bytes: impl AsRef<[u8]>) -> Vec<(Answer, SocketAddr)> {
        self.handle_on(Local::default(), source, bytes.as_ref(), 0)
    }

    pub fn handle_on(
        &mut self,
        local: Local,
        source: &str,
        bytes: &[u8],
        waited_ms: u64,
    ) -> Vec<(Answer, SocketAddr)> {
        self.deliver(local, source, bytes, waited_ms);
        self.take_sent()
    }

    /// The answer to an ENUM query.
    pub fn query(&mut self, source: &str, transport: Transport, bytes: &[u8]) -> Option<Vec<u8>> {
        self.deliver(Local { protocol: Protocol::Enum, transport, ..Local::default() }, source, bytes, 0);
        let answer = self.outbox.messages().first().map(|answer| self.outbox.bytes_of(answer).to_vec());
        assert!(self.take_sent().len() <= 1);
        answer
    }

    /// Ends the one remote dip that is open, with what `answer` makes of its number.
    pub fn reply(
        &mut self,
        answer: impl FnOnce(Number) -> Option<RemoteAnswer>,
    ) -> Vec<(Answer, SocketAddr)> {
        let (Some(Task::Ask(question)), 0) = (self.tasks.pop(), self.tasks.len()) else {
            panic!("not one question")
        };
        let (reply, now) =
            (Reply { waiter: question.waiter, answer: answer(question.number).map(Arc::new) }, self.clock());
        self.engine.handle_reply(&self.routing, &reply, now, &mut self.outbox);
        self.take_sent()
    }

    fn deliver(&mut self, local: Local, source: &str, bytes: &[u8], waited_ms: u64) {
        let (before, now) = (self.packets_counted(), self.clock());
        let packet = Packet {
            bytes,
            source: source.parse().unwrap(),
            local,
            arrived_ns: now.unix_ns - waited_ms * 1_000_000,
        };
        self.engine.handle(&self.routing, &packet, now, &mut self.outbox);
        let tasks = self.outbox.take_tasks();
        let is_parked = |task: &&Task| matches!(task, Task::Ask(question) if matches!(question.waiter, Waiter::Packet(_)));
        assert_eq!(self.packets_counted() + tasks.iter().filter(is_parked).count() as u64, before + 1);
        self.tasks.extend(tasks);
    }

    /// Moves the clock on, and returns what the timers sent, with when.
    pub fn wait(&mut self, milliseconds: u64) -> Vec<(u64, Answer, SocketAddr)> {
        let (start, mut sent) = (self.ticks_ms, Vec::new());
        loop {
            let now = self.clock();
            let next = self.engine.handle_timers(&self.routing, now, &mut self.outbox);
            sent.extend(
                self.take_sent().into_iter().map(|(message, to)| (now.ticks_ms - start, message, to)),
            );
            if self.ticks_ms == start + milliseconds && next.is_none_or(|next| next > self.ticks_ms) {
                return sent;
            }
            self.ticks_ms = next.unwrap_or(u64::MAX).clamp(self.ticks_ms, start + milliseconds);
        }
    }

    /// Reports that the last request sent could not be delivered.
    pub fn fail_delivery(&mut self) -> Vec<(Answer, SocketAddr)> {
        let (branch, now) = (self.sent.last().unwrap().envelope.branch.unwrap(), self.clock());
        self.engine.handle_transport_error(&self.routing, branch, now, &mut self.outbox);
        self.take_sent()
    }

    /// An ICMP error comes back with the start of this request.
    pub fn quote_in_icmp_error(&mut self, request: &Answer) -> Vec<(Answer, SocketAddr)> {
        let (branch, now) = (BranchId::in_quoted(&request.0.as_bytes()[..200]).unwrap(), self.clock());
        self.engine.handle_icmp_error(&self.routing, branch, now, &mut self.outbox);
        self.take_sent()
    }

    pub fn last_transport(&self) -> Transport {
        self.sent.last().unwrap().envelope.local.transport
    }

    fn clock(&self) -> Now {
        Now { unix_ns: self.now as u64 * 1_000_000_000, ticks_ms: self.ticks_ms }
    }

    fn take_sent(&mut self) -> Vec<(Answer, SocketAddr)> {
        self.tasks.extend(self.outbox.take_tasks());
        self.sent = self.outbox.messages().to_vec();
        let text = |message| Answer(String::from_utf8_lossy(self.outbox.bytes_of(message)).into_owned());
        let sent = self.sent.iter().map(|message| (text(message), message.envelope.destination)).collect();
        self.outbox.clear();
        sent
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
