//! A router's status in Prometheus's text format. Every label's values come from a fixed set, the
//! configuration or the names of the lists, and none from a packet or a row.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::status::HopStatus;
use super::{Monitor, Status};
use crate::live::{Alarm, FeedState, FeedStatus};

const LATENCY_BOUNDS_US: [u64; 14] =
    [10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 50_000, 250_000, 1_000_000, u64::MAX];

/// A group of counters, its metric, its label, and its help.
const GROUPS: [[&str; 4]; 9] = [
    ["outcomes", "outcomes", "outcome", "Packets that were handled, by what was done with them."],
    ["drops", "drops", "reason", "Packets that were discarded."],
    ["dips", "dips", "result", "What dips found, or why they were skipped."],
    ["callers", "caller_checks", "result", "What checks of callers' numbers found."],
    ["list_events", "list_events", "event", "What lists did to calls' routes."],
    ["remote", "remote_dip_events", "event", "What became of the dips that other services make."],
    ["errors", "io_errors", "kind", "Sends and receives that failed."],
    ["proxy", "proxy_events", "event", "What the proxy did of its own accord."],
    ["connections", "connection_events", "event", "What became of TCP and TLS connections."],
];

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
struct Family {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
    series: Vec<(Labels, f64)>,
}

/// One scrape.
#[derive(Debug)]
pub struct Metrics {
    families: Vec<Family>,
    latency_buckets: Vec<(f64, u64)>,
    latency_seconds: f64,
}

impl Metrics {
    pub fn of(monitor: &Monitor) -> Self {
        let (status, latencies) = monitor.status_and_latencies();
        let counts = latencies.counts_within(LATENCY_BOUNDS_US.map(|bound| bound.saturating_mul(1000)));
        let bounds =
            LATENCY_BOUNDS_US.map(|bound| if bound == u64::MAX { f64::INFINITY } else { bound as f64 / 1e6 });
        let mut metrics = Self {
            families: Vec::new(),
            latency_buckets: bounds.into_iter().zip(counts).collect(),
            latency_seconds: latencies.total_seconds(),
        };
        metrics.add_table(&status);
        metrics.add_counters(&status);
        metrics.add_parts(&status);
        metrics.add_feeds(&status.feeds);
        metrics.add_screening(&status);
        metrics
    }

    /// A counter's name is given without its `_total`.
    pub fn add(
        &mut self,
        kind: MetricType,
        name: &'static str,
        help: &'static str,
        series: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        self.families.push(Family { name, help, kind, series: series.into_iter().collect() });
    }

    pub fn gauge(&mut self, name: &'static str, help: &'static str, value: Option<u64>) {
        self.add(MetricType::Gauge, name, help, value.map(|value| (Vec::new(), value as f64)));
    }

    pub fn into_text(self) -> Result<String, fmt::Error> {
        let (mut registry, mut text) = (Registry::with_prefix("portway"), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry).map(|()| text)
    }

    fn add_table(&mut self, status: &Status) {
        let build = vec![("version", status.version.clone()), ("io", status.io.name().to_owned())];
        self.add(MetricType::Gauge, "build_info", "The version, and the datapath in use.", [(build, 1.0)]);
        let seconds = |time: jiff::Timestamp| time.as_second() as u64;
        self.gauge("start_time_seconds", "When the router started.", Some(seconds(status.started)));
        self.gauge(
            "generation",
            "The live generation; 0 until there is a table.",
            status.generation.or(Some(0)),
        );
        self.gauge(
            "generation_time_seconds",
            "When the live generation was made.",
            status.generation_time.map(seconds),
        );
        self.gauge("table_rows", "The keys in the live table.", Some(status.rows));
        self.gauge("overlay_entries", "The entries that wait to be merged.", Some(status.overlay_entries));
        let lag = status.fleet.as_ref().map(|fleet| (Vec::new(), fleet.lag_seconds));
        self.add(
            MetricType::Gauge,
            "fleet_lag_seconds",
            "Since this node last knew that it had every change.",
            lag,
        );
        let alarms = Alarm::ALL
            .map(|alarm| (vec![("alarm", alarm.name())], f64::from(status.alarms.contains_key(&alarm))));
        self.add(MetricType::Gauge, "alarm", "Whether each alarm stands.", alarms);
    }

    fn add_counters(&mut self, status: &Status) {
        let group = |name: &str| status.totals.get(name).into_iter().flatten();
        let count = |name: &str, counter: &str| status.totals.get(name)?.get(counter).copied();
        for [name, metric, label, help] in GROUPS {
            let series = group(name).map(|(counter, count)| (vec![(label, counter.clone())], *count as f64));
            self.add(MetricType::Counter, metric, help, series);
        }
        for (name, prefix, metric, label, help) in [
            ("exports", "records_", "call_records", "result", "Call records that were written or dropped."),
            ("exports", "hep_", "hep_messages", "result", "HEP copies that were sent or dropped."),
            ("datapath", "xdp_", "xdp_messages", "way", "Messages that an AF_XDP worker moved."),
        ] {
            let series = group(name).filter_map(|(counter, count)| {
                Some((vec![(label, counter.strip_prefix(prefix)?.to_owned())], *count as f64))
            });
            self.add(MetricType::Counter, metric, help, series);
        }
        let idle = count("datapath", "idle_polling_ns").map(|idle| (Vec::new(), idle as f64 / 1e9));
        self.add(MetricType::Counter, "idle_polling_seconds", "Time spent polling that found nothing.", idle);
        for (name, help) in [
            ("transactions", "Proxy transactions that are remembered."),
            ("open_transactions", "Proxy transactions that have more to do."),
            ("transaction_bytes", "The memory of the proxy's transactions."),
        ] {
            self.gauge(name, help, count("gauges", name));
        }
        let shed = count("gauges", "shed_percent").map(|percent| (Vec::new(), percent as f64 / 100.0));
        self.add(
            MetricType::Gauge,
            "shed_ratio",
            "The share of new calls that the busiest worker refuses.",
            shed,
        );
        self.gauge("open_connections", "Open TCP and TLS connections.", Some(status.open_connections as u64));
        self.gauge("cached_dips", "Answers of remote dips that are kept.", Some(status.dips_cached as u64));
    }

    fn add_screening(&mut self, status: &Status) {
        let rows =
            status.lists.iter().map(|list| (vec![("list", list.name.as_str().to_owned())], list.rows as f64));
        self.add(MetricType::Gauge, "list_rows", "The keys in each list; 0 if it is not loaded.", rows);
        let matches = status.rules.iter().map(|rule| {
            (vec![("rule", rule.name.clone()), ("action", rule.action.clone())], rule.matches as f64)
        });
        self.add(MetricType::Counter, "rule_matches", "New calls that each rule matched.", matches);
    }

    fn add_feeds(&mut self, feeds: &[FeedStatus]) {
        let label = |feed: &FeedStatus| ("feed", feed.name.clone());
        let states = feeds.iter().flat_map(|feed| {
            FeedState::ALL
                .map(|state| (vec![label(feed), ("state", state.name())], f64::from(feed.state == state)))
        });
        self.add(MetricType::Gauge, "feed_state", "Whether a feed is in each state.", states);
        let ages = feeds.iter().map(|feed| (vec![label(feed)], feed.age_seconds as f64));
        self.add(MetricType::Gauge, "feed_age_seconds", "Since a feed's latest file was applied.", ages);
        let waiting = feeds.iter().map(|feed| (vec![label(feed)], feed.waiting as f64));
        self.add(
            MetricType::Gauge,
            "feed_waiting_files",
            "A feed's files that are not applied yet.",
            waiting,
        );
    }

    fn add_parts(&mut self, status: &Status) {
        let workers = status.workers.iter().enumerate().map(|(index, worker)| {
            let packets: u64 =
                worker.counts.get("outcomes").into_iter().flat_map(|counts| counts.values()).sum();
            (vec![("worker", index.to_string())], packets as f64)
        });
        self.add(MetricType::Counter, "worker_packets", "Packets that each worker handled.", workers);
        let peers = status.peers.iter().flat_map(|peer| {
            [("served", peer.served), ("refused", peer.refused)].map(|(result, count)| {
                (vec![("peer", peer.name.clone()), ("result", result.to_owned())], count as f64)
            })
        });
        self.add(MetricType::Counter, "peer_requests", "Each peer's requests and queries.", peers);
        let labels_of = |hop: &HopStatus| vec![("peer", hop.peer.clone()), ("address", hop.address.clone())];
        let mut calls = BTreeMap::<Labels, f64>::new();
        for (hop, (class, count)) in
            status.next_hops.iter().flat_map(|hop| hop.calls.iter().map(move |it| (hop, it)))
        {
            *calls.entry([labels_of(hop), vec![("class", class.clone())]].concat()).or_default() +=
                *count as f64;
        }
        self.add(
            MetricType::Counter,
            "next_hop_calls",
            "Calls sent to an address, by their final response.",
            calls,
        );
        let hops = status.next_hops.iter().map(|hop| (labels_of(hop), hop.fault.is_none()));
        self.add(MetricType::Gauge, "next_hop_up", "Whether a proxied peer's address is up.", any_up(hops));
        let sources = status
            .dip_sources
            .iter()
            .map(|source| (vec![("source", source.source.clone())], source.in_service));
        self.add(
            MetricType::Gauge,
            "dip_source_up",
            "Whether a remote dip's source is in service.",
            any_up(sources),
        );
    }
}

/// A configuration can name one address twice, and a series must come once.
fn any_up(series: impl Iterator<Item = (Labels, bool)>) -> impl Iterator<Item = (Labels, f64)> {
    let mut merged = BTreeMap::new();
    series.for_each(|(labels, is_up)| *merged.entry(labels).or_insert(false) |= is_up);
    merged.into_iter().map(|(labels, is_up)| (labels, f64::from(is_up)))
}

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for family in self.families.iter().filter(|family| !family.series.is_empty()) {
            let mut metric = encoder.encode_descriptor(family.name, family.help, None, family.kind)?;
            for (labels, value) in &family.series {
                let mut series = metric.encode_family(labels)?;
                match (family.kind, value.fract() == 0.0) {
                    (MetricType::Counter, true) => {
                        series.encode_counter::<NoLabelSet, _, u64>(&(*value as u64), None)
                    }
                    (MetricType::Counter, false) => series.encode_counter::<NoLabelSet, _, u64>(value, None),
                    (_, true) => series.encode_gauge(&(*value as i64)),
                    (_, false) => series.encode_gauge(value),
                }?;
            }
        }
        let help = "From the kernel receiving a packet to its answer being ready.";
        let count = self.latency_buckets.iter().map(|bucket| bucket.1).sum();
        encoder
            .encode_descriptor("latency_seconds", help, None, MetricType::Histogram)?
            .encode_histogram::<NoLabelSet>(self.latency_seconds, count, &self.latency_buckets, None)
    }
}
