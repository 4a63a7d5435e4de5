//! The engine alone, with no sockets: its time for a dip, by stage, and how it scales over threads.

use std::hint::black_box;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use anyhow::ensure;
use portway::config::Config;
use portway::engine::{Addresses, Engine, Local, Now, Outbox, Packet, Secret, Shard};
use portway::io::Service;
use portway::live::{LiveRouting, numbering};
use portway::route::{Call, Decision, Routing};
use portway::router::WorkerService;
use portway::sip::{Address, Message, StartLine, Uri, Via};
use portway::store::{Store, Verification};

use crate::contenders;
use crate::measure::{Scale, interleave, median, median_ratio};
use crate::messages::{Callers, Traffic};
use crate::rig::{Rig, pin};
use crate::table::Generated;

const CALLS_PER_BATCH: usize = 32;
const BATCHES: usize = 3000;

/// How far each INVITE is taken.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Parse,
    Decide,
    Answer,
}

pub struct Bench {
    routing: Routing,
    live: LiveRouting,
    table: Generated,
    callers: Callers,
}

impl Bench {
    pub fn new(data: &Path, table: Generated, traffic: Traffic) -> anyhow::Result<Self> {
        let generation = Store::new(data).current(Verification::Checksums)?;
        let policy = Config::parse("[[peer]]\nname = 'load'\nfrom = ['0.0.0.0/0']", Path::new(""))?.policy;
        let routing = Routing::new(policy, numbering(&generation));
        let callers = Callers::new(traffic, "UDP", &[client()], ([127, 0, 0, 1], 5060).into());
        Ok(Self { live: LiveRouting::new(routing.clone()), routing, table, callers })
    }

    pub fn service(&self) -> WorkerService {
        let engine =
            Engine::new(Secret([7; 16]), Addresses::default(), Shard::ONLY, Arc::default(), Arc::default());
        WorkerService::new(self.live.clone(), engine, None)
    }

    pub fn is_right(&self, callers: &Callers, answer: &[u8]) -> bool {
        let number = self.table.dialled(callers.any().call_of(answer).unwrap_or_default());
        callers.any().rn_in(answer, number) == Some(self.table.rn_of(number))
    }

    /// Nanoseconds for each dip, INVITE and ACK, with every answer checked.
    pub fn time(&self, stage: Stage) -> anyhow::Result<f64> {
        let Self { table, callers, .. } = self;
        let (mut service, mut outbox) = (self.service(), Outbox::new(2 * CALLS_PER_BATCH));
        let mut calls = fastrand::u64(..900_000) * 1_000_000..;
        let (mut requests, mut spent) = (vec![Vec::new(); 2 * CALLS_PER_BATCH], Duration::ZERO);
        for _ in 0..BATCHES {
            for (pair, call) in requests.chunks_exact_mut(2).zip(&mut calls) {
                pair.iter_mut().for_each(Vec::clear);
                callers.of(call).1.invite.append(call, table.dialled(call), &mut pair[0]);
                callers.of(call).1.append_ack(call, table.dialled(call), b"", &mut pair[1]);
            }
            outbox.clear();
            let started = Instant::now();
            if stage == Stage::Answer {
                let packets = requests.iter().map(|bytes| Packet {
                    bytes,
                    source: client(),
                    local: Local::default(),
                    arrived_ns: 0,
                });
                service.serve(packets, Now::default(), &mut outbox);
            } else {
                requests
                    .iter()
                    .step_by(2)
                    .try_for_each(|invite| self.begin(invite, stage))
                    .ok_or_else(|| anyhow::anyhow!("an INVITE did not parse"))?;
            }
            spent += started.elapsed();
            let right = outbox
                .messages()
                .iter()
                .filter(|answer| self.is_right(callers, outbox.bytes_of(answer)))
                .count();
            ensure!(stage != Stage::Answer || right == CALLS_PER_BATCH, "the engine gave a wrong answer");
        }
        Ok(spent.as_nanos() as f64 / (BATCHES * CALLS_PER_BATCH) as f64)
    }

    /// The engine's first steps, made by the same calls.
    fn begin(&self, invite: &[u8], stage: Stage) -> Option<()> {
        let mut message = Message::EMPTY;
        message.read(invite);
        let StartLine::Request { uri, .. } = message.start else { return None };
        let uri = Uri::parse(uri).ok()?;
        black_box((
            &Via::parse(message.via_row)?,
            &Address::parse(message.from)?,
            &Address::parse(message.to)?.tag(),
            &uri,
        ));
        if stage == Stage::Decide {
            let peer = self.routing.policy.peers.sender(client())?;
            let mut decision = Decision::pending();
            let _ = decision.make(&self.routing, &Call::of(&message, peer, &uri, 0));
            black_box(&decision);
        }
        Some(())
    }

    /// Dips a second, with a thread on each of the cores at once.
    fn rate_on(&self, stage: Stage, cores: &[usize]) -> anyhow::Result<f64> {
        let together = Barrier::new(cores.len());
        let on = |core: usize| {
            pin(&[core])?;
            together.wait();
            anyhow::Ok(1e9 / self.time(stage)?)
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = cores.iter().map(|&core| scope.spawn(move || on(core))).collect();
            threads.into_iter().map(|thread| thread.join().expect("a thread panicked")).sum()
        })
    }
}

fn client() -> SocketAddr {
    ([127, 0, 0, 1], 40_000).into()
}

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    for traffic in Traffic::BOTH {
        let (bench, cores) = (Bench::new(&data, table, traffic)?, [rig.load_core, rig.server_core]);
        // One thread's rate is the mean of the two cores', which need not be alike.
        let rates = interleave(4, 2 * scale.rounds, |index| {
            match (index % 2, [Stage::Answer, Stage::Parse][index / 2]) {
                (0, stage) => {
                    Ok((bench.rate_on(stage, &cores[..1])? + bench.rate_on(stage, &cores[1..])?) / 2.0)
                }
                (_, stage) => bench.rate_on(stage, &cores),
            }
        })?;
        let [scaling, control] = [0, 2].map(|one| median_ratio(&rates[one + 1], &rates[one], |rate| *rate));
        let rate = median(rates[0].iter().copied());
        println!("The engine alone, {traffic}: {rate:.0} dips a second, {:.0} ns each.", 1e9 / rate);
        println!(
            "Two threads make {scaling:.2} times as many; with parsing alone, which shares nothing, {control:.2} times."
        );
    }
    Ok(())
}
