//! Many calls at once across a network that loses, repeats and reorders, with seeded faults.

use std::collections::{BTreeMap, HashMap, HashSet};

use portway::engine::Counter;

use crate::support::SAMPLE;
use crate::support::calls::config;
use crate::support::engine::{CALLER, Node};
use crate::support::sip::{Answer, request};

const CALLS: u64 = 60;
const URI: &str = "sip:+447700900123@h";

struct Network {
    random: fastrand::Rng,
    loss_percent: u8,
    /// By arrival time and a serial number: the source, whether it is for the proxy, and the message.
    in_flight: BTreeMap<(u64, u64), (String, bool, Answer)>,
    serial: u64,
}

impl Network {
    fn send(&mut self, now: u64, far_end: &str, is_for_proxy: bool, message: String) {
        let copies = if self.random.u8(..100) < self.loss_percent {
            0
        } else {
            1 + u64::from(self.random.u8(..10) == 0)
        };
        for _ in 0..copies {
            let delay =
                if self.random.u8(..10) == 0 { self.random.u64(..4000) } else { self.random.u64(1..40) };
            self.serial += 1;
            self.in_flight.insert(
                (now + delay, self.serial),
                (far_end.to_owned(), is_for_proxy, Answer(message.clone())),
            );
        }
    }
}

#[derive(Default)]
struct Phones {
    /// The final responses that each caller has seen.
    finals: HashMap<String, HashSet<u16>>,
    /// For each branch that a callee has seen: its INVITE, and its final response once it has one.
    callee: HashMap<String, (Answer, Option<u16>)>,
    acknowledged: HashSet<String>,
}

impl Phones {
    /// What a caller or callee sends in return for a message, and after how long.
    fn react(&mut self, random: &mut fastrand::Rng, message: &Answer) -> Vec<(u64, String)> {
        let (id, branch) = (message.header("Call-ID").to_owned(), message.headers("Via")[0].to_owned());
        match message.kind() {
            "INVITE" => {
                let fate = [None, None, Some(200), Some(200), Some(486), Some(503)][random.usize(..6)];
                let (invite, fate) = self.callee.entry(branch).or_insert((message.clone(), fate));
                let repeats = fate
                    .iter()
                    .flat_map(|&code| [100, 600, 1600, 3600].map(|after| (after, invite.respond(code, ""))));
                [(0, invite.respond(180, ""))].into_iter().chain(repeats).collect()
            }
            // It has overtaken its INVITE, so the proxy has passed it on with no transaction.
            "CANCEL" if message.headers("Via").len() > 1 && !self.callee.contains_key(&branch) => {
                vec![(0, message.respond(481, ""))]
            }
            "CANCEL" => {
                let (invite, fate) =
                    self.callee.get_mut(&branch).expect("a CANCEL comes only after a provisional response");
                vec![(0, message.respond(200, "")), (0, invite.respond(*fate.get_or_insert(487), ""))]
            }
            "ACK" => {
                assert!(
                    self.callee[&branch].1.is_some_and(|code| code >= 300),
                    "an ACK of the proxy's own is for a failure"
                );
                self.acknowledged.insert(branch);
                Vec::new()
            }
            _ if message.code() >= 200 && message.header("CSeq") == "1 INVITE" => {
                assert_eq!(message.headers("Via").len(), 1);
                self.finals.entry(id.clone()).or_default().insert(message.code());
                let ack = caller_request("ACK", &id)
                    .replace(&format!("To: <{URI}>"), &format!("To: {}", message.header("To")));
                if message.code() >= 300 { vec![(0, ack)] } else { Vec::new() }
            }
            _ => Vec::new(),
        }
    }
}

fn caller_request(method: &str, id: &str) -> String {
    request(method, URI, &format!("{CALLER};branch=z9hG4bK{id}")).replace("call-1", id)
}

#[test]
fn every_transaction_ends_and_the_tables_drain() {
    for seed in 0..24 {
        let loss_percent = [0, 5, 25][seed as usize % 3];
        let mut network = Network {
            random: fastrand::Rng::with_seed(seed),
            loss_percent,
            in_flight: BTreeMap::new(),
            serial: 0,
        };
        let (mut node, mut phones) = (Node::new(&config("", "", ""), SAMPLE), Phones::default());
        for call in 0..CALLS {
            let (id, start) = (format!("id{call}"), node.ticks_ms + 100 * call);
            [0, 500, 1500, 3500, 7500, 15_500]
                .iter()
                .for_each(|after| network.send(start + after, CALLER, true, caller_request("INVITE", &id)));
            if call % 3 == 0 {
                let hang_up = start + network.random.u64(..6000);
                [0, 500, 1500].iter().for_each(|after| {
                    network.send(hang_up + after, CALLER, true, caller_request("CANCEL", &id))
                });
            }
        }

        let (mut has_arrived, mut has_been_told) = (HashSet::new(), HashSet::new());
        let end = node.ticks_ms + 600_000;
        while node.ticks_ms < end {
            let before = node.ticks_ms;
            let next =
                network.in_flight.first_key_value().map_or(end, |(key, _)| key.0).clamp(before, before + 100);
            let mut sent: Vec<_> =
                node.wait(next - before).into_iter().map(|(_, message, to)| (message, to)).collect();
            if let Some((far_end, is_for_proxy, message)) = network
                .in_flight
                .first_entry()
                .filter(|entry| entry.key().0 <= next)
                .map(|entry| entry.remove())
            {
                if is_for_proxy {
                    has_arrived
                        .extend((message.kind() == "INVITE").then(|| message.header("Call-ID").to_owned()));
                    sent.extend(node.handle(&far_end, &message.0));
                } else {
                    for (after, reply) in phones.react(&mut network.random, &message) {
                        network.send(next + after, &far_end, true, reply);
                    }
                }
            }
            for (message, to) in sent {
                if message.0.starts_with("SIP/")
                    && message.code() >= 200
                    && message.header("CSeq") == "1 INVITE"
                {
                    has_been_told.insert(message.header("Call-ID").to_owned());
                }
                network.send(next, &to.to_string(), false, message.0);
            }
        }

        assert_eq!(
            (node.counters.get(Counter::Transactions), node.counters.get(Counter::TransactionBytes)),
            (0, 0),
            "seed {seed}"
        );
        assert_eq!(
            (&has_been_told, node.counters.get(Counter::Forwarded)),
            (&has_arrived, has_arrived.len() as u64),
            "seed {seed}"
        );
        for (id, codes) in &phones.finals {
            assert!(
                codes.iter().filter(|&&code| code != 200).count() <= 1 && !codes.contains(&503),
                "seed {seed}, {id}: {codes:?}"
            );
        }
        // With nothing lost, no phone is left ringing or unacknowledged, and every answer reaches its caller.
        for (branch, (invite, fate)) in phones.callee.iter().filter(|_| loss_percent == 0) {
            let is_settled = match fate {
                Some(200) => phones.finals[invite.header("Call-ID")].contains(&200),
                _ => phones.acknowledged.contains(branch),
            };
            assert!(is_settled, "seed {seed}: {fate:?} for {}", invite.0);
        }
    }
}
