//! A whole country on the real engine and a fake clock. Its networks are set up at random, numbers move among them,
//! and each network's copy of the table lags. The oracle is only who truly serves each number.
//!
//! `PORTWAY_COUNTRIES=1000..3000` runs other seeds; each places [`ROUNDS`] times [`CALLS_PER_ROUND`] calls.

mod copies;
mod layout;
mod signalling;

use std::collections::BTreeMap;

use fastrand::Rng;
use portway::engine::Secret;

use self::copies::{Copy, Truth};
use self::layout::{Layout, NUMBERS_PER_RANGE, WINDOW};
use self::signalling::{Ending, Journey};
use crate::support::engine::{NOW, Node};

const ROUNDS: usize = 20;
const CALLS_PER_ROUND: usize = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Lag {
    None,
    /// A port's donor and recipient know of it at once, and the others within the window.
    WithinWindow,
    Any,
}

struct Country {
    layout: Layout,
    truth: Truth,
    nodes: Vec<Node>,
    copies: Vec<Copy>,
    calls: u64,
}

impl Country {
    fn new(random: &mut Rng, lag: Lag) -> Self {
        let layout = Layout::random(random);
        let truth = Truth::new(layout.networks.len());
        let (mut nodes, mut copies) = (Vec::new(), Vec::new());
        for at in 0..layout.networks.len() {
            let seconds = match lag {
                Lag::None => 0,
                Lag::WithinWindow if layout.must_be_up_to_date(at) => 0,
                Lag::WithinWindow => random.i64(0..WINDOW),
                Lag::Any => random.i64(0..4 * WINDOW),
            };
            let copy = Copy::new(&truth, at, seconds, lag != Lag::Any);
            nodes.push(Node::with_secret(
                &layout.config(at, random),
                &copy.table(&layout, &truth),
                Secret([at as u8; 16]),
            ));
            copies.push(copy);
        }
        Self { layout, truth, nodes, copies, calls: 0 }
    }

    fn pass_time(&mut self, now: i64, random: &mut Rng) {
        for _ in 0..random.usize(..6) {
            self.truth.move_a_number(now, random);
        }
        for (node, copy) in self.nodes.iter_mut().zip(&mut self.copies) {
            node.now = now;
            node.wait(200_000);
            let Some(delta) = copy.catch_up(&self.layout, &self.truth, now) else { continue };
            if random.u8(..3) == 0 {
                node.build(&copy.table(&self.layout, &self.truth))
            } else {
                node.apply(&delta)
            }
            if random.u8(..5) == 0 {
                node.merge();
            }
        }
    }

    /// What is wrong with a call, if anything is.
    fn fault_in(&self, journey: &Journey, number: usize, lag: Lag) -> Option<&'static str> {
        let server = self.truth.current(number).server;
        let stale =
            journey.networks.iter().filter(|&&at| !self.copies[at].is_current(&self.truth, number)).count();
        match (journey.ending, server) {
            _ if journey.networks.len() > 4 * self.nodes.len() => Some("it took too many hops"),
            (Ending::Answered(by), _) => (Some(by) != server).then_some("the wrong network answered"),
            (Ending::Refused(404), None) => None,
            _ if stale == 0 => Some("every network on its way was up to date"),
            (_, Some(_)) if lag != Lag::Any => Some("it was lost within the window"),
            (Ending::Refused(482), _) if !journey.has_had_a_second_dip => {
                Some("it circled after a single dip")
            }
            (Ending::Refused(code), _) => {
                (!matches!(code, 404 | 482)).then_some("it ended with a strange code")
            }
        }
    }
}

#[test]
fn every_call_reaches_the_network_that_serves_it_and_none_circles() {
    let seeds = std::env::var("PORTWAY_COUNTRIES").unwrap_or("0..60".to_owned());
    let (first, end) = seeds.split_once("..").expect("PORTWAY_COUNTRIES is a range such as 0..60");
    let (mut tally, mut most_hops) = (BTreeMap::<(Lag, u16), u64>::new(), 0);
    for seed in first.parse().unwrap()..end.parse::<u64>().unwrap() {
        let (mut random, mut now) = (Rng::with_seed(seed), NOW);
        let lag = [Lag::None, Lag::WithinWindow, Lag::Any][seed as usize % 3];
        let mut country = Country::new(&mut random, lag);
        for _ in 0..ROUNDS {
            now += if random.u8(..10) == 0 { 3 * WINDOW } else { random.i64(1..WINDOW / 2) };
            country.pass_time(now, &mut random);
            for _ in 0..CALLS_PER_ROUND {
                let origin = random.usize(..country.nodes.len());
                let any = random.usize(..country.nodes.len() * NUMBERS_PER_RANGE);
                let number = random
                    .choice(country.truth.lately_moved())
                    .filter(|_| random.u8(..4) > 0)
                    .map_or(any, |moved| *moved);
                let journey = country.call(origin, number, &mut random);
                if let Some(fault) = country.fault_in(&journey, number, lag) {
                    let versions: Vec<usize> =
                        country.copies.iter().map(|copy| copy.version_of(number)).collect();
                    panic!(
                        "seed {seed}, lag {lag:?}, at {now}: {fault}\n{}\n{:?}\nversions known: {versions:?}\n{:?}",
                        journey.log.join("\n"),
                        country.truth.history(number),
                        country.layout
                    );
                }
                most_hops = most_hops.max(journey.networks.len());
                *tally
                    .entry((lag, if let Ending::Refused(code) = journey.ending { code } else { 200 }))
                    .or_default() += 1;
            }
        }
    }
    println!("calls by lag and status: {tally:?}; at most {most_hops} hops");
    // Otherwise the countries have become too tame to show anything.
    assert!(
        [(Lag::None, 404), (Lag::WithinWindow, 200), (Lag::Any, 404), (Lag::Any, 482)]
            .iter()
            .all(|case| tally.contains_key(case))
    );
}
