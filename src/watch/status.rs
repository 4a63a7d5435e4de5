//! What `portway status` reports. Counts and latencies are since the router started.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::hops::{address_of, peer_name};
use super::reading::{Counts, Reading, RuleCount};
use super::{Latency, Monitor, Sample};
use crate::engine::{Addresses, Counter, CounterGroup, Endpoint, Protocol, Verdict};
use crate::io::{Backend, InterfaceStatus, Latencies, Xdp};
use crate::live::{Alarm, FeedStatus, FleetStatus};
use crate::remote::SourceStatus;
use crate::route::{ENDINGS, Policy};
use crate::snapshot::ListName;
use crate::store::Generation;

/// Counts by group, then by name.
pub type CountsByGroup = BTreeMap<String, BTreeMap<String, u64>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// Its name in its fleet, or else that of its host.
    #[serde(default)]
    pub node: String,
    pub pid: u32,
    pub started: jiff::Timestamp,
    pub io: Backend,
    pub listen: Vec<String>,
    /// URLs.
    #[serde(default)]
    pub http: Vec<String>,
    /// Those that AF_XDP serves.
    #[serde(default)]
    pub interfaces: Vec<InterfaceStatus>,
    /// `None` until there is a table.
    pub generation: Option<u64>,
    pub generation_time: Option<jiff::Timestamp>,
    #[serde(default)]
    pub generation_age_seconds: Option<u64>,
    pub rows: u64,
    /// The numbers, prefixes and ranges that wait to be merged.
    pub overlay_entries: u64,
    pub alarms: BTreeMap<Alarm, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fleet: Option<FleetStatus>,
    #[serde(default)]
    pub feeds: Vec<FeedStatus>,
    #[serde(default)]
    pub lists: Vec<ListStatus>,
    #[serde(default)]
    pub rules: Vec<RuleCount>,
    pub open_connections: usize,
    #[serde(default)]
    pub peers: Vec<PeerStatus>,
    pub next_hops: Vec<HopStatus>,
    #[serde(default)]
    pub dip_sources: Vec<SourceStatus>,
    #[serde(default)]
    pub dips_cached: usize,
    /// The reasons that requests were refused for, of those that have occurred.
    #[serde(default)]
    pub refusals: BTreeMap<String, u64>,
    /// The latest first.
    #[serde(default)]
    pub unknown_sources: Vec<UnknownSource>,
    #[serde(flatten)]
    pub totals: CountsByGroup,
    pub latency_us: Latency,
    #[serde(default)]
    pub last_second: Sample,
    pub workers: Vec<WorkerStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerStatus {
    /// `None` if it is not pinned.
    pub core: Option<usize>,
    #[serde(default)]
    pub packets_per_second: f64,
    #[serde(flatten)]
    pub counts: CountsByGroup,
}

/// Of a list that the generation has, or that the configuration names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListStatus {
    pub name: ListName,
    pub loaded: bool,
    pub rows: u64,
    /// That of its latest change.
    pub generation: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    pub name: String,
    pub served: u64,
    pub refused: u64,
    pub requests_per_second: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HopStatus {
    pub peer: String,
    pub address: String,
    pub in_service: bool,
    /// Why it is down, if it is.
    #[serde(default)]
    pub fault: Option<String>,
    /// The calls that were sent to it, by the class of their final response.
    #[serde(default)]
    pub calls: BTreeMap<String, u64>,
    /// The share of them that were answered.
    #[serde(default)]
    pub answer_ratio: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnknownSource {
    pub address: std::net::SocketAddr,
    pub time: jiff::Timestamp,
}

impl Monitor {
    pub fn status(&self) -> Status {
        self.status_and_latencies().0
    }

    pub(super) fn status_and_latencies(&self) -> (Status, Latencies) {
        let ((history, latencies), reading, watched) = (self.up_to_date(), self.read(), &self.watched);
        let [before, last] = &history.readings;
        let workers =
            self.handles.iter().zip(&reading.workers).enumerate().map(|(index, (handle, counts))| {
                WorkerStatus {
                    core: handle.core,
                    packets_per_second: last.rate_since(
                        before,
                        last.workers[index].packets(),
                        before.workers[index].packets(),
                    ),
                    counts: by_group(counts),
                }
            });
        let (io, interfaces) = {
            let workers = self.workers();
            (workers.backend, workers.xdp.iter().flat_map(Xdp::interfaces).collect())
        };
        let fleet = watched.follower.as_ref().map(|follower| follower.status());
        let (generation, routing, now) =
            (watched.table.generation(), watched.table.routing.current(), crate::io::now());
        let next_hops = routing.hops.iter().map(|hop| {
            let endings = hop.health.endings();
            let calls: u64 = endings.iter().sum();
            HopStatus {
                peer: peer_name(&routing, hop).to_owned(),
                address: address_of(hop),
                in_service: hop.health.is_in_service(now.ticks_ms),
                fault: hop.health.fault(now.ticks_ms).map(str::to_owned),
                calls: ENDINGS.map(str::to_owned).into_iter().zip(endings).collect(),
                answer_ratio: (calls > 0)
                    .then(|| (1000.0 * endings[0] as f64 / calls as f64).round() / 1000.0),
            }
        });
        let strangers = watched.caches.strangers.latest().into_iter().map(|(address, time)| UnknownSource {
            address,
            time: jiff::Timestamp::from_second(time).unwrap_or_default(),
        });
        let lists = lists(&routing.policy, generation.as_ref());
        let generation = generation.as_ref().filter(|live| !live.manifest.lacks_table);
        let generation_time = generation.map(|live| live.manifest.event.time);
        let status = Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            node: fleet.as_ref().map_or(&routing.policy.host_label, |fleet| &fleet.node).clone(),
            pid: std::process::id(),
            started: self.started,
            io,
            listen: listen_list(&watched.addresses),
            http: self.http.iter().map(ToString::to_string).collect(),
            interfaces,
            generation: generation.map(|live| live.number()),
            generation_time,
            generation_age_seconds: generation_time
                .map(|time| (now.seconds() - time.as_second()).max(0) as u64),
            rows: generation.map_or(0, |live| live.manifest.census.rows),
            overlay_entries: generation.map_or(0, |live| live.table.overlay_patterns()),
            alarms: watched.alarms.raised(),
            fleet,
            feeds: watched.feeds.read(),
            lists,
            rules: reading.rules.clone(),
            open_connections: self.streams.links.count(),
            peers: peers(&reading, before, last),
            next_hops: next_hops.collect(),
            dip_sources: watched.dip_client.status(),
            dips_cached: watched.caches.answers_kept(),
            refusals: refusals(&reading.totals),
            unknown_sources: strangers.collect(),
            totals: by_group(&reading.totals),
            latency_us: Latency::of(&latencies),
            last_second: history.samples.back().cloned().unwrap_or_default(),
            workers: workers.collect(),
        };
        (status, latencies)
    }
}

fn lists(policy: &Policy, live: Option<&Generation>) -> Vec<ListStatus> {
    let names: BTreeSet<_> =
        live.iter().flat_map(|live| live.manifest.lists.keys()).chain(policy.lists()).collect();
    let of_list = |name: &ListName| {
        let loaded =
            live.filter(|live| live.lists.contains_key(name)).and_then(|live| live.manifest.lists.get(name));
        ListStatus {
            name: name.clone(),
            loaded: loaded.is_some(),
            rows: loaded.map_or(0, |list| list.summary.rows),
            generation: loaded.map(|list| list.summary.change),
        }
    };
    names.into_iter().map(of_list).collect()
}

fn by_group(counts: &Counts) -> CountsByGroup {
    let members = |group| {
        let members = Counter::ALL.iter().filter(|counter| counter.1 == group);
        members.map(|&(counter, _, name)| (name.to_owned(), counts.get(counter))).collect()
    };
    CounterGroup::ALL.into_iter().map(|(group, name)| (name.to_owned(), members(group))).collect()
}

fn refusals(counts: &Counts) -> BTreeMap<String, u64> {
    let is_reason = |counter: Counter| match counter {
        Counter::TimedOut | Counter::NoNextHop => true,
        _ => counter.group() == CounterGroup::Outcomes && counter.verdict() == Some(Verdict::Refused),
    };
    let reasons = Counter::ALL.iter().filter(|(counter, ..)| is_reason(*counter) && counts.get(*counter) > 0);
    reasons.map(|&(counter, _, name)| (name.to_owned(), counts.get(counter))).collect()
}

/// With their rates between `before` and `last`.
fn peers(now: &Reading, before: &Reading, last: &Reading) -> Vec<PeerStatus> {
    let [earlier, later] = [before, last].map(|reading| {
        reading.peers.iter().map(|(name, counts)| (name, counts.iter().sum())).collect::<BTreeMap<_, u64>>()
    });
    let of_peer = |(name, [served, refused]): &(String, [u64; 2])| PeerStatus {
        name: name.clone(),
        served: *served,
        refused: *refused,
        requests_per_second: (later.get(name).zip(earlier.get(name)))
            .map_or(0.0, |(&later, &earlier)| last.rate_since(before, later, earlier)),
    };
    now.peers.iter().map(of_peer).collect()
}

impl Status {
    /// A line for each group that has counted anything, such as `outcomes: ack 3, redirected 3`.
    pub fn summary(&self) -> Vec<String> {
        let line = |(_, group): &(CounterGroup, &str)| {
            let counts = counted(self.totals.get(*group)?);
            (!counts.is_empty()).then(|| format!("{group}: {counts}"))
        };
        CounterGroup::ALL.iter().filter_map(line).collect()
    }
}

/// Those that have occurred, such as `ack 3, redirected 3`.
pub fn counted(counts: &BTreeMap<String, u64>) -> String {
    let occurred = counts.iter().filter(|(_, count)| **count > 0);
    occurred.map(|(name, count)| format!("{name} {count}")).collect::<Vec<_>>().join(", ")
}

pub fn listen_list(addresses: &Addresses) -> Vec<String> {
    // An ENUM address is always both UDP and TCP.
    let listed = addresses
        .0
        .iter()
        .filter(|endpoint| endpoint.protocol == Protocol::Sip || !endpoint.transport.is_stream());
    let (sip, others): (Vec<_>, Vec<_>) = listed.partition(|endpoint| endpoint.protocol == Protocol::Sip);
    sip.into_iter().chain(others).map(Endpoint::to_string).collect()
}
