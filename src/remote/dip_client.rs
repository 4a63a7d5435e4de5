//! The thread that takes the workers' questions. Calls to one number share a query, and each remote dip has
//! limits of its own, so that a slow service cannot crowd out another.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::mpsc;
use tokio::task::{LocalSet, spawn_local};

use super::Sources;
use crate::engine::{Caches, Counter, Counters, Question, Reply, Waiter};
use crate::io::Mail;
use crate::number::Number;
use crate::route::RemoteDips;

/// Between the workers and this thread.
const MAX_QUEUED: usize = 4096;
/// For each remote dip. Each query has a socket.
const MAX_QUERIES: usize = 1024;
const MAX_WAITING_BYTES: usize = 16 << 20;
/// What a waiting call counts for at least, which allows 8,192 of them.
const WAITER_BYTES: usize = 2048;

/// By the id of their dip.
type OpenSources = HashMap<u64, Arc<Sources>>;

#[derive(Clone, Debug)]
pub struct DipClient {
    /// Each with the worker that its reply goes to.
    questions: mpsc::Sender<(usize, Question)>,
    sources: Arc<ArcSwap<OpenSources>>,
    pub counters: Arc<Counters>,
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct SourceStatus {
    pub source: String,
    pub in_service: bool,
}

impl DipClient {
    /// The thread ends with the last copy of this.
    pub fn start(caches: Arc<Caches>, mail: Mail) -> std::io::Result<Self> {
        let (questions, mut asked) = mpsc::channel(MAX_QUEUED);
        let dip_client = Self { questions, sources: Arc::default(), counters: Arc::default() };
        let (sources, counters) = (Arc::clone(&dip_client.sources), Arc::clone(&dip_client.counters));
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(16).build()?;
        std::thread::Builder::new().name("dip-client".to_owned()).spawn(move || {
            let dispatcher =
                Rc::new(Dispatcher { caches, mail, counters, sources, open: RefCell::default() });
            LocalSet::new().block_on(&runtime, async {
                while let Some((worker, question)) = asked.recv().await {
                    dispatcher.take(worker, question);
                }
            })
        })?;
        Ok(dip_client)
    }

    /// Takes a new configuration's dips, or none of them if a file cannot be read.
    pub fn replace_sources(&self, dips: &RemoteDips) -> anyhow::Result<()> {
        let opened = dips.all.iter().map(|dip| Ok((dip.id, Arc::new(Sources::open(dip)?))));
        self.sources.store(Arc::new(opened.collect::<anyhow::Result<_>>()?));
        Ok(())
    }

    pub fn status(&self) -> Vec<SourceStatus> {
        let sources = self.sources.load();
        let all = sources.values().flat_map(|sources| sources.health());
        let mut all: Vec<_> =
            all.map(|(source, in_service)| SourceStatus { source: source.to_string(), in_service }).collect();
        all.sort_by(|a, b| a.source.cmp(&b.source));
        all
    }

    /// Never waits. If there is no room, it gives back the waiter.
    pub fn ask(&self, worker: usize, question: Question) -> Option<Waiter> {
        self.questions.try_send((worker, question)).err().map(|refused| refused.into_inner().1.waiter)
    }
}

struct Dispatcher {
    caches: Arc<Caches>,
    mail: Mail,
    counters: Arc<Counters>,
    sources: Arc<ArcSwap<OpenSources>>,
    /// By the id of their dip.
    open: RefCell<HashMap<u64, Queries>>,
}

#[derive(Default)]
struct Queries {
    waiters: HashMap<Number, Vec<(usize, Waiter)>>,
    bytes: usize,
}

impl Dispatcher {
    fn take(self: &Rc<Self>, worker: usize, Question { dip, number, waiter }: Question) {
        // The answer may have come while the question was on its way.
        let answer = self.caches.answer(&dip, number, crate::io::now().seconds());
        let mut open = self.open.borrow_mut();
        let queries = open.entry(dip.id).or_default();
        let is_first = !queries.waiters.contains_key(&number);
        let has_room =
            queries.bytes < MAX_WAITING_BYTES && (!is_first || queries.waiters.len() < MAX_QUERIES);
        // A reload may have replaced the dip since.
        let Some(sources) =
            self.sources.load().get(&dip.id).cloned().filter(|_| has_room && answer.is_none())
        else {
            self.counters.add(if answer.is_some() { Counter::CacheHit } else { Counter::TooManyWaiting }, 1);
            return self.counters.add(
                Counter::QueueFull,
                self.mail.post_reply(worker, Reply { waiter, answer }).is_some().into(),
            );
        };
        queries.bytes += waiter.bytes().max(WAITER_BYTES);
        queries.waiters.entry(number).or_default().push((worker, waiter));
        if is_first {
            spawn_local(Rc::clone(self).query(sources, number));
        } else {
            self.counters.add(Counter::QueryJoined, 1);
        }
    }

    async fn query(self: Rc<Self>, sources: Arc<Sources>, number: Number) {
        let answer = sources.ask(number, |_, failure| {
            self.counters.add(Counter::QuerySent, 1);
            failure.into_iter().for_each(|failure| self.counters.add(failure.counter(), 1));
        });
        let (answer, id) = (answer.await.map(Arc::new), sources.dip.id);
        answer
            .iter()
            .for_each(|answer| self.caches.keep_answer(&sources.dip, answer, crate::io::now().seconds()));
        let waiters = self.open.borrow_mut().get_mut(&id).and_then(|queries| queries.waiters.remove(&number));
        for (worker, waiter) in waiters.unwrap_or_default() {
            let (bytes, mut reply) =
                (waiter.bytes().max(WAITER_BYTES), Reply { waiter, answer: answer.clone() });
            // It still counts as waiting, so a worker that is far behind makes this refuse more, and not grow.
            while let Some(returned) = self.mail.post_reply(worker, reply) {
                reply = returned;
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            self.open.borrow_mut().entry(id).and_modify(|queries| queries.bytes -= bytes);
        }
        self.open.borrow_mut().retain(|_, queries| queries.bytes > 0);
    }
}
