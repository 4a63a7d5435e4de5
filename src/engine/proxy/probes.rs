//! OPTIONS probes that take a next hop out of service, and put it back.

use std::sync::Arc;

use hashbrown::HashMap;

use super::forward::write_our_via;
use super::send::Sender;
use crate::engine::shard::call_hash;
use crate::engine::{BranchId, Counter, Leg, Shard};
use crate::route::{Hop, Hops};

/// One lost datagram must not take a hop out.
const MISSES_TO_FAIL: u32 = 2;

#[derive(Debug)]
struct Probe {
    hop: Arc<Hop>,
    interval_ms: u64,
    next_at: u64,
    /// The key of the probe that is unanswered.
    awaited: Option<u64>,
    misses: u32,
}

#[derive(Debug, Default)]
pub struct Probes {
    /// The address of the [`Hops`] that these were made from, to notice a new one. Holding a
    /// weak reference keeps that address from being used again.
    source: std::sync::Weak<Hops>,
    probes: Vec<Probe>,
    by_key: HashMap<u64, usize, foldhash::fast::RandomState>,
    next_at: Option<u64>,
    serial: u32,
}

impl Probes {
    pub fn next_deadline(&self) -> Option<u64> {
        self.next_at
    }

    /// Follows the configuration, and sends the probes that are due, as far as the outbox has room.
    pub fn run(&mut self, sender: &mut Sender, shard: Shard) {
        let now = sender.now.ticks_ms;
        if self.source.as_ptr() != Arc::as_ptr(&sender.routing.hops) {
            self.follow(sender);
        }
        if self.next_at.is_none_or(|at| at > now) {
            return;
        }
        for (index, probe) in self.probes.iter_mut().enumerate().filter(|(_, probe)| probe.next_at <= now) {
            if !sender.outbox.has_room() {
                break;
            }
            if let Some(unanswered) = probe.awaited.take() {
                self.by_key.remove(&unanswered);
                probe.miss();
            }
            // The answer would go to the router that has the address.
            if probe.hop.health.is_on_standby() {
                (probe.misses, probe.next_at) = (0, now + probe.interval_ms);
                probe.hop.health.set_fails_probes(false);
                continue;
            }
            self.serial = self.serial.wrapping_add(1);
            let key = sender.secret.probe_key(self.serial, now);
            (probe.awaited, probe.next_at) = (Some(key), now + probe.interval_ms);
            self.by_key.insert(key, index);
            send(sender, &probe.hop, key, shard);
        }
        self.next_at = self.probes.iter().map(|probe| probe.next_at).min();
    }

    /// Any final response shows that the hop is alive, except the one that says it is not. `code`
    /// is 503 for a transport error too. False if no probe has this key.
    pub fn on_response(&mut self, key: u64, code: u16) -> bool {
        let Some(probe) = self.by_key.get(&key).and_then(|&index| self.probes.get_mut(index)) else {
            return false;
        };
        if code >= 200 {
            self.by_key.remove(&key);
            probe.awaited = None;
            if code == 503 {
                probe.miss();
            } else {
                probe.misses = 0;
                probe.hop.health.note_answer();
                probe.hop.health.set_fails_probes(false);
            }
        }
        true
    }

    fn follow(&mut self, sender: &Sender) {
        let routing = sender.routing;
        let mut old: HashMap<_, _, foldhash::fast::RandomState> =
            self.probes.drain(..).map(|probe| (Arc::as_ptr(&probe.hop.health), probe)).collect();
        for hop in routing.hops.iter() {
            let Some(interval_ms) =
                routing.policy.peers.get(hop.peer).and_then(|peer| peer.probe_interval_ms)
            else {
                continue;
            };
            let earlier = old.remove(&Arc::as_ptr(&hop.health));
            let (next_at, awaited, misses) =
                earlier.map_or((0, None, 0), |probe| (probe.next_at, probe.awaited, probe.misses));
            let next_at = next_at.min(sender.now.ticks_ms + interval_ms);
            self.probes.push(Probe { hop: Arc::clone(hop), interval_ms, next_at, awaited, misses });
        }
        // A hop that is no longer probed could never be put back.
        old.values().for_each(|probe| probe.hop.health.set_fails_probes(false));
        self.by_key = self
            .probes
            .iter()
            .enumerate()
            .filter_map(|(index, probe)| Some((probe.awaited?, index)))
            .collect();
        self.next_at = self.probes.iter().map(|probe| probe.next_at).min();
        self.source = Arc::downgrade(&routing.hops);
    }
}

impl Probe {
    fn miss(&mut self) {
        self.misses = self.misses.saturating_add(1);
        if self.misses >= MISSES_TO_FAIL {
            self.hop.health.set_fails_probes(true);
        }
    }
}

fn send(sender: &mut Sender, hop: &Hop, key: u64, shard: Shard) {
    // The response goes to the worker that owns the Call-ID, so one is chosen that this worker owns.
    let call_id = (0..)
        .map(|salt| format!("{key:016x}-{salt}"))
        .find(|id| shard.owner_of(call_hash(id.as_bytes())) == shard.index);
    let branch = BranchId { key, leg: Leg::PROBE };
    sender.count(Counter::ProbeSent);
    let (advertised, host) = (&sender.routing.policy.advertised, hop.target.uri_host());
    sender.send(&hop.flow, 0, Some(branch), |out| {
        out.put("OPTIONS sip:").put(host).put(" SIP/2.0\r\n");
        write_our_via(out, advertised, &hop.flow, branch, None);
        advertised
            .write(out.put("Max-Forwards: 0\r\nFrom: <sip:portway@"), hop.flow.local)
            .put(">;tag=")
            .put_hex(key);
        out.put("\r\nTo: <sip:").put(host).put(">\r\nCall-ID: ").put(call_id.unwrap_or_default());
        // RFC 3261 does not ask for a Contact here, but some peers do.
        advertised.write(out.put("\r\nContact: <sip:portway@"), hop.flow.local);
        if hop.flow.transport.is_stream() {
            out.put(";transport=").put(hop.flow.transport.name());
        }
        out.put(">\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n");
    });
}
