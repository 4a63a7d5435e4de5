//! Builds a router's parts from its configuration, and starts their threads.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::bail;

use super::background::{self, Maintenance, TICK, every};
use super::control_server::ControlSocket;
use super::listeners::Listeners;
use super::next_hops::NextHops;
use super::reload::Reloadable;
use super::secret;
use super::service::{Helpers, WorkerService};
use super::settings::store_of;
use super::systemd::DescriptorStore;
use crate::config::{Config, IoMode, MAX_WORKERS, Startup};
use crate::engine::{Addresses, Caches, Counters, Engine, Shard};
use crate::feeds::{Feeds, Incoming, Learner};
use crate::http::{self, Api};
use crate::io::{
    Backend, IoSettings, KeptPrograms, Listener, Mail, StreamListener, StreamThreads, Workers, Xdp,
    report_icmp_errors,
};
use crate::live::{Alarms, FleetFollower, LiveRouting, LiveTable, Merger, Submitter};
use crate::orders::OrderService;
use crate::remote::DipClient;
use crate::route::Routing;
use crate::store::Store;
use crate::watch::{Exports, HopWatch, Monitor, Watched, listen_list};

/// What the main thread keeps of a router that has started.
#[derive(Debug)]
pub struct Parts {
    /// The one in force.
    pub config: Config,
    pub table: Arc<LiveTable>,
    pub alarms: Alarms,
    pub reloadable: Reloadable,
    pub monitor: Arc<Monitor>,
    pub listeners: Arc<[Listener]>,
    pub addresses: Addresses,
    /// `None` if the data directory cannot be written.
    pub control: Option<ControlSocket>,
}

/// Returns once calls are being answered.
pub fn start(config: Config) -> anyhow::Result<Parts> {
    let (store, startup) = (store_of(&config)?, &config.startup);
    let count = startup
        .workers
        .unwrap_or_else(|| thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS));
    let mut inherited = DescriptorStore::inherit()?;
    let io = io_settings(startup, inherited.take_programs());
    let bound = Listeners::bind(&config, count, inherited)?;
    let http_sockets = http::Sockets::bind(&startup.http_listen, startup.floating)?;
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    // Bound before the table is loaded, so that no generation can slip in between unannounced.
    let control = open_for_writing(&store)?;
    let secret = secret::load_or_improvise(store.root())?;
    let (addresses, listeners) = (bound.addresses(), Arc::<[Listener]>::from(bound.udp));

    let alarms = Alarms::default();
    let (submitter, follower) = open_table(store, &config, &alarms)?;
    let (table, live) = (Arc::clone(&submitter.table), submitter.table.routing.clone());
    let (caches, mail) = (Arc::new(Caches::new(startup.dip_cache_size)), Mail::new(count)?);
    let mut reloadable = Reloadable {
        table: Arc::clone(&table),
        next_hops: Arc::new(NextHops::new(
            live.clone(),
            Arc::clone(&listeners),
            addresses.clone(),
            startup.floating,
        )),
        dip_client: DipClient::start(Arc::clone(&caches), mail.clone())?,
        exports: Arc::new(Exports::start()?),
        orders: Arc::new(OrderService::new(submitter.clone())),
        feeds: Arc::new(Feeds::new(submitter.clone(), follower.clone(), alarms.clone())),
        file_limits: Arc::default(),
        access: Arc::default(),
        counter_slots: Default::default(),
    };
    reloadable.apply(&config)?;
    let Reloadable { next_hops, dip_client, exports, orders, feeds, file_limits, access, .. } = &reloadable;

    let mut learner = Learner::new(submitter.clone(), Arc::clone(&caches));
    let service = |index, worker, counters| {
        let helpers = Helpers {
            dip_client: dip_client.clone(),
            learned_ports: learner.queue.clone(),
            recorder: exports.records.recorder(),
            taps: exports.taps.clone(),
            worker,
        };
        let engine =
            Engine::new(secret, addresses.clone(), Shard { index, count }, counters, Arc::clone(&caches));
        WorkerService::new(live.clone(), engine, Some(helpers))
    };
    let (workers, streams) = start_workers(io, (&listeners, &bound.streams), (mail.clone(), count), service)?;
    feeds.step();
    let watched = Watched {
        table: Arc::clone(&table),
        alarms: alarms.clone(),
        follower: follower.clone(),
        feeds: feeds.board.clone(),
        dip_client: dip_client.clone(),
        caches,
        listeners: Arc::clone(&listeners),
        addresses: addresses.clone(),
        background_counters: [&dip_client.counters, &learner.counters, &exports.counters]
            .map(Arc::clone)
            .into(),
    };
    let monitor = Arc::new(Monitor::new(watched, workers, streams, http_sockets.listeners()));
    let api = Api::new(Arc::clone(&monitor), submitter.clone(), Arc::clone(orders), Arc::clone(access));
    http_sockets.serve(api, alarms.clone())?;
    tracing::info!("listening on {} with {count} worker(s)", listen_list(&addresses).join(", "));

    let mut maintenance = Maintenance {
        table: Arc::clone(&table),
        alarms: alarms.clone(),
        listeners: Arc::clone(&listeners),
        exports: Arc::clone(exports),
        follower: follower.clone(),
        merger: control.is_some().then(|| Merger::new(Arc::clone(&table), alarms.clone())),
        list_watch: Default::default(),
    };
    let (mut hop_watch, floating) = (HopWatch::new(live, alarms.clone()), Arc::clone(next_hops));
    every(2 * TICK, "hops", move || {
        floating.follow_floating_addresses();
        hop_watch.step();
    })?;
    let (sampled, next_hops) = (Arc::clone(&monitor), Arc::clone(next_hops));
    every(Duration::from_secs(1), "sampler", move || sampled.sample())?;
    every(TICK, "maintenance", move || maintenance.step())?;
    every(Duration::from_secs(1), "resolver", move || next_hops.refresh())?;
    let listened = Arc::clone(&listeners);
    every(TICK, "icmp", move || report_icmp_errors(&listened, &mail))?;
    every(5 * TICK, "learner", move || learner.step())?;
    follower.iter().try_for_each(|follower| background::follow_fleet(&table, follower))?;
    let feeds = Arc::clone(feeds);
    every(TICK, "feeds", move || feeds.step())?;
    if control.is_some() {
        background::remove_old_files(table.store.clone(), Arc::clone(file_limits))?;
        let mut incoming = Incoming::new(submitter, alarms.clone());
        every(TICK, "incoming", move || while incoming.apply_next() {})?;
    }
    Ok(Parts { config, table, alarms, reloadable, monitor, listeners, addresses, control })
}

/// Loads the table, and joins the fleet if the configuration has one.
fn open_table(
    store: Store,
    config: &Config,
    alarms: &Alarms,
) -> anyhow::Result<(Submitter, Option<Arc<FleetFollower>>)> {
    let Startup { fleet, enum_listen, .. } = &config.startup;
    let live = LiveRouting::new(Routing::new(Arc::clone(&config.policy), None));
    let table = Arc::new(LiveTable::open(store, live, alarms.clone(), !enum_listen.is_empty())?);
    if let Err(error) = table.store.set_follows_a_fleet(fleet.is_some()) {
        tracing::warn!("cannot mark whether this node follows a fleet: {error}");
    }
    let join = |settings| FleetFollower::new(settings, Arc::clone(&table), alarms.clone()).map(Arc::new);
    let follower = fleet.clone().map(join).transpose()?;
    Ok((Submitter { table, fleet: follower.as_ref().map(|follower| Arc::clone(&follower.fleet)) }, follower))
}

fn io_settings(
    Startup { io, xdp, busy_poll, dscp, .. }: &Startup,
    kept_programs: KeptPrograms,
) -> IoSettings {
    let backend = match io {
        IoMode::Auto => None,
        IoMode::Uring => Some(Backend::Uring),
        IoMode::Xdp => Some(Backend::Xdp),
        IoMode::Socket => Some(Backend::Socket),
    };
    let (interfaces, may_zero_copy) = (xdp.interfaces.clone(), xdp.may_zero_copy);
    IoSettings { backend, interfaces, may_zero_copy, kept_programs, busy_poll: *busy_poll, dscp: *dscp }
}

/// Starts `count` workers, and the stream threads beside them. `service` is given the shard of proxied calls that a
/// thread owns, the worker that gets its replies from remote dips, and its counters.
fn start_workers(
    settings: IoSettings,
    (udp, stream_listeners): (&[Listener], &[StreamListener]),
    (mail, count): (Mail, usize),
    service: impl Fn(usize, usize, Arc<Counters>) -> WorkerService,
) -> std::io::Result<(Workers, StreamThreads)> {
    let (asked, dscp) = (settings.backend, settings.dscp);
    // With no stream listener, one thread is enough for the connections that we open ourselves.
    let mut streams = StreamThreads::new(if stream_listeners.is_empty() { 1 } else { count }, mail);
    let workers =
        Workers::start(udp, &streams.links, settings, |index, counters| service(index, index, counters))?;
    workers.xdp.iter().flat_map(Xdp::programs_to_keep).for_each(DescriptorStore::keep_program);
    let cores = workers.handles.iter().map(|worker| worker.core);
    // Plain tokio is faster than tokio-uring, so `auto` takes it.
    let uses_uring = asked == Some(Backend::Uring);
    // A shard past the last one owns no calls.
    streams.start(stream_listeners, udp.len(), cores, (uses_uring, dscp), |beside, counters| {
        service(count, beside, counters)
    })?;
    log_datapath(&workers, asked);
    if let Some(bytes) = udp.iter().filter_map(Listener::capped_buffer_bytes).min() {
        tracing::warn!(
            "the kernel caps a socket's buffer at {} KiB, so bursts may be lost; raise net.core.rmem_max and wmem_max to 16777216",
            bytes >> 10
        );
    }
    Ok((workers, streams))
}

fn log_datapath(workers: &Workers, asked: Option<Backend>) {
    let name = workers.backend.name();
    match &workers.passed_over[..] {
        [] if asked.is_none() => {
            let interface = if workers.backend == Backend::Xdp { "AF_XDP" } else { "io_uring" };
            tracing::info!("using the {name} datapath, because {interface} is available")
        }
        [] => tracing::info!("using the {name} datapath, as configured"),
        reasons => {
            reasons.iter().for_each(|reason| tracing::warn!("using the {name} datapath, because {reason}"))
        }
    }
    for interface in workers.xdp.iter().flat_map(Xdp::interfaces) {
        tracing::info!("AF_XDP on {interface}");
    }
}

/// `None` for a data directory that can only be read.
fn open_for_writing(store: &Store) -> anyhow::Result<Option<ControlSocket>> {
    let data = store.root();
    let opened = ControlSocket::bind(data).and_then(|control| {
        // Made now so that they are the service's own, whoever runs the first build.
        store.create_directories().map_err(std::io::Error::other)?;
        Incoming::create_directories(data).map(|()| control)
    });
    match opened {
        Ok(opened) => Ok(Some(opened)),
        Err(error) if store.newest()?.is_none() => bail!("cannot use {}: {error}", data.display()),
        Err(error) => {
            tracing::warn!(
                "cannot write to {}: {error}; status, reload and incoming/ are off",
                data.display()
            );
            Ok(None)
        }
    }
}
