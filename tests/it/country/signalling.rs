//! Carries one call's messages among the networks, and plays each one's core and any switch that asks for redirects.

use fastrand::Rng;
use portway::engine::Counter;

use super::Country;
use super::layout::{self, core_address, router_address};
use crate::support::engine::ported_to;
use crate::support::sip::{Answer, request};

#[derive(Clone, Copy, Debug)]
pub enum Ending {
    Answered(usize),
    Refused(u16),
}

pub struct Journey {
    pub ending: Ending,
    /// Each one that an INVITE reached.
    pub networks: Vec<usize>,
    pub has_had_a_second_dip: bool,
    pub log: Vec<String>,
    number: usize,
    /// The INVITEs that switches are working on, by which they find a loop.
    at_switches: Vec<(usize, String)>,
}

/// A final response's code, and its Contact row if it is a redirect.
type Final = (u16, String);

fn uri_of(invite: &Answer) -> &str {
    invite.first_line().split(' ').nth(1).unwrap()
}

fn final_of(response: &Answer) -> Final {
    (
        response.code(),
        response.headers("Contact").iter().map(|contact| format!("Contact: {contact}\r\n")).collect(),
    )
}

impl Country {
    pub(super) fn call(&mut self, origin: usize, number: usize, random: &mut Rng) -> Journey {
        let (networks, log, at_switches) = Default::default();
        let mut journey = Journey {
            ending: Ending::Refused(0),
            networks,
            has_had_a_second_dip: false,
            log,
            number,
            at_switches,
        };
        let dialled = layout::number(number).replace("+44", random.choice(["+44", "0", "0044"]).unwrap());
        self.calls += 1;
        let (core, dips) = (core_address(origin), self.dips());
        let invite = request(
            "INVITE",
            &format!("sip:{dialled}@portway.invalid"),
            &format!("{core};branch=z9hG4bK{}", self.calls),
        );
        let (code, _) = self.deliver(&core, &router_address(origin), &Answer(invite), &mut journey);
        if code != 200 {
            journey.ending = Ending::Refused(code);
        }
        journey.has_had_a_second_dip = self.dips() > dips + 1;
        journey
    }

    fn dips(&self) -> u64 {
        let kinds = [Counter::Ported, Counter::NotPorted, Counter::PortedOn];
        self.nodes.iter().flat_map(|node| kinds.map(|kind| node.counters.get(kind))).sum()
    }

    fn deliver(&mut self, from: &str, to: &str, invite: &Answer, journey: &mut Journey) -> Final {
        journey.log.push(format!("{from} -> {to} {}", uri_of(invite)));
        let at =
            (0..self.nodes.len()).find(|&at| to == router_address(at) || to == core_address(at)).unwrap();
        let answer = if to == core_address(at) {
            let is_for_it = uri_of(invite).starts_with(&format!("sip:{}", layout::number(journey.number)));
            let serves = is_for_it && self.truth.current(journey.number).server == Some(at);
            journey.ending = Ending::Answered(at);
            (if serves { 200 } else { 404 }, String::new())
        } else if self.layout.networks[at].mode == "redirect" {
            journey.networks.push(at);
            self.switch(at, from, invite, journey)
        } else {
            journey.networks.push(at);
            self.proxy(at, from, invite, journey)
        };
        journey.log.push(format!("{from} <- {to} {} {}", answer.0, answer.1.trim()));
        answer
    }

    /// What a router sends for a message, once any remote dip has been answered. ACKs and 100s are left out.
    fn feed(&mut self, at: usize, from: &str, message: &str, journey: &Journey) -> (Answer, String) {
        let mut sent = self.nodes[at].handle(from, message);
        while !self.nodes[at].tasks.is_empty() {
            let rn = self.copies[at].rn(&self.layout, &self.truth, journey.number);
            sent.extend(self.nodes[at].reply(ported_to(rn.as_deref())));
        }
        sent.retain(|(message, _)| !matches!(message.kind(), "ACK" | "100"));
        assert_eq!(sent.len(), 1, "{sent:#?} after\n{}", journey.log.join("\n"));
        sent.pop().map(|(message, to)| (message, to.to_string())).unwrap()
    }

    fn proxy(&mut self, at: usize, from: &str, invite: &Answer, journey: &mut Journey) -> Final {
        let (mut sent, mut to) = self.feed(at, from, &invite.0, journey);
        while sent.kind() == "INVITE" {
            let (code, contact) = self.deliver(&router_address(at), &to, &sent, journey);
            (sent, to) = self.feed(at, &to, &sent.respond(code, &contact), journey);
        }
        final_of(&sent)
    }

    /// A switch asks its router where each call goes, and where each redirect that it gets leads.
    fn switch(&mut self, at: usize, from: &str, invite: &Answer, journey: &mut Journey) -> Final {
        let (mut from, mut uri, depth) =
            (from.to_owned(), uri_of(invite).to_owned(), journey.at_switches.len());
        let answer = loop {
            let call = (at, format!("{} from {from}", uri.split('@').next().unwrap()));
            if journey.at_switches.contains(&call) {
                break (482, String::new());
            }
            journey.at_switches.push(call);
            let redirect = self.feed(at, &from, &invite.0.replacen(uri_of(invite), &uri, 1), journey).0;
            if !matches!(redirect.code(), 301 | 302) {
                break final_of(&redirect);
            }
            let contact = redirect.header("Contact").trim_matches(['<', '>']);
            from = contact.split(['@']).nth(1).unwrap().split(';').next().unwrap().to_owned();
            self.calls += 1;
            let via = format!(
                "SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK{}\r\n",
                router_address(at),
                self.calls
            );
            let onward = invite.0.replacen(uri_of(invite), contact, 1).replacen("SIP/2.0\r\n", &via, 1);
            match self.deliver(&router_address(at), &from, &Answer(onward), journey) {
                (301 | 302, contact) => {
                    let user = contact.split(['<', '@']).nth(1).unwrap();
                    uri = format!("{user}@portway.invalid;user=phone");
                }
                other => break other,
            }
        };
        journey.at_switches.truncate(depth);
        answer
    }
}
